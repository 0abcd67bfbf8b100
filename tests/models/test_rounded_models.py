"""Every method's rounded result, beside the same plan's result with every digit."""

import json

import numpy as np
import pytest
from scipy import stats

import sitefit
from support import every_method
from support.models import centres
from support.plans import analysis, cox, cut, members, plan
from support.sites import approved, run
from support.sites_in_memory import SitesInMemory

ROWS = every_method.with_columns(centres(0, 900).drop(columns="site"))
VARIABLES = every_method.VARIABLES | {"stage": {"levels": ["I", "II", "III"]}}
ANALYSES = every_method.WITH_ADDITIONS | {
    "by_stage": cox("treated * stage + age"),
    "linear_by_stage": analysis("glm", "score ~ treated * stage + age"),
    "poisson": analysis("glm", "visits ~ treated + age", family="poisson"),
    "risk_ratio": analysis("glm", "response ~ treated + age", family="poisson", robust=True),
}


def results_of(analyses, **more):
    study = plan(analyses, variables=VARIABLES, version=3, **more)
    found = SitesInMemory(cut(ROWS, 300, 300).values(), waived=("allowance",)).run(study)
    return {name: each.outcome.values for name, each in found.items()}


@pytest.fixture(scope="module")
def exact():
    return results_of(ANALYSES, digits="all")


@pytest.fixture(scope="module")
def rounded():
    return results_of(ANALYSES)


def stepped(steps, *results):
    """Each step, with the number that each result has in its place."""
    if isinstance(steps, dict | list):
        for key, each in steps.items() if isinstance(steps, dict) else enumerate(steps):
            if not isinstance(steps, dict) or key in results[-1]:
                yield from stepped(each, *(result[key] for result in results))
    elif steps is not None:
        yield steps, *results


# A weighted step curve is tested with the other curves, and counts have nothing to round.
@pytest.mark.parametrize(
    "name", sorted(ANALYSES.keys() - {"each_weighted_curve", "each_count", "each_flow"})
)
def test_each_number_is_within_half_its_stated_step_of_the_exact_one(name, rounded, exact):
    numbers = [*stepped(rounded[name]["rounding"], rounded[name], exact[name])]
    assert numbers
    for step, shown, true in numbers:
        # The search for a quartile stops within a hundredth of the standard deviation.
        assert abs(shown - true) <= step * (0.95 if name == "each_table" else 0.501)


@pytest.mark.parametrize("name", ["each_cox", "each_weighted_cox", "each_weighted_glm", "by_stage"])
def test_the_main_estimate_is_within_a_hundredth_of_its_error(name, rounded, exact):
    """So a weighted model must have had its propensity model's exact coefficients."""
    place = int(exact[name]["terms"][0] == "(Intercept)")
    gap = rounded[name]["coef"][place] - exact[name]["coef"][place]
    assert abs(gap) < exact[name]["se"][place] / 100


@pytest.mark.parametrize("name", ["by_stage", "linear_by_stage"])
def test_joint_tests_and_subgroup_effects_are_those_of_the_covariance_matrix(name, rounded, exact):
    terms, found = exact[name]["terms"], rounded[name]
    coefficients, covariance = np.array(exact[name]["coef"]), np.array(exact[name]["cov"])
    crossed = [terms.index(f"treated:stage{level}") for level in ("II", "III")]
    block = covariance[np.ix_(crossed, crossed)]
    statistic = coefficients[crossed] @ np.linalg.solve(block, coefficients[crossed])
    p = stats.f.sf(statistic / 2, 2, found["df_resid"] or 1e9)
    assert list(found["term_tests"]) == ["stage", "treated:stage"]
    assert found["term_tests"]["treated:stage"] == {
        "statistic": pytest.approx(statistic, abs=0.051),
        "df": 2,
        "p": pytest.approx(p, rel=0.08),
    }

    contrasts = np.eye(len(terms))[crossed] + np.eye(len(terms))[terms.index("treated")]
    errors = np.sqrt(np.diag(contrasts @ covariance @ contrasts.T))
    assert found["subgroup_effects"] == {
        "terms": [terms[place] for place in crossed],
        "estimate": pytest.approx(contrasts @ coefficients, abs=2 * errors.max() / 30),
        "se": pytest.approx(errors, rel=0.01),
    }


def test_a_total_of_counts_is_rounded_and_a_number_of_patients_with_an_event_is_not(rounded):
    assert rounded["poisson"]["rounding"]["n_events"] == 5
    assert rounded["risk_ratio"]["n_events"] == ROWS.response.sum()
    assert "n_events" not in rounded["risk_ratio"]["rounding"]


def test_p_values_and_differences_follow_from_the_rounded_numbers(rounded):
    model, table = rounded["each_cox"], rounded["each_table"]
    p = 2 * stats.norm.sf(np.abs(np.divide(model["coef"], model["se"])))
    assert model["p"] == pytest.approx(p, rel=0.05)
    women, men = (each["variables"]["age"] for each in table["groups"][1:])
    spread = np.sqrt((women["sd"] ** 2 + men["sd"] ** 2) / 2)
    assert table["smd"]["age"] == pytest.approx(abs(women["mean"] - men["mean"]) / spread, abs=5e-4)


def test_a_plan_of_version_2_and_one_with_all_digits_give_the_same_numbers(exact):
    study = plan({"each_cox": ANALYSES["each_cox"]}, variables=VARIABLES)
    assert "version = 2" in study._spec.to_toml() and "digits" not in study._spec.to_toml()
    found = SitesInMemory(cut(ROWS, 300, 300).values()).run(study)["each_cox"].outcome.values
    assert found == exact["each_cox"] and "rounding" not in found
    with pytest.raises(sitefit.StudyError, match="`digits` needs version = 3"):
        plan(ANALYSES, variables=VARIABLES, digits="all")


def test_real_sites_sign_and_audit_only_the_rounded_numbers(rounded, exact, warm_host):
    names = ("each_propensity", "each_weighted_cox")
    with members(cut(ROWS, 300, 300)) as parties:
        analyses = {name: ANALYSES[name] for name in names}
        study = approved(parties, plan(analyses, variables=VARIABLES, version=3))
        results = run(parties, study)
        rows = [*parties.sites["a"].steward.log.rows()]
    audited = [json.loads(row.detail) for row in rows if row.run and not row.requests]
    for name in names:
        assert results[name].to_dict()["coef"] == rounded[name]["coef"] != exact[name]["coef"]
        (row,) = (each["result"] for each in audited if each["analysis"] == name)
        assert row["coef"] == rounded[name]["coef"] and "cov" not in row
