"""What must hold for any data: the split into sites, row order, units, and an honest fit's cost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sitefit_methods.interface import Table
from sitefit_methods.registry import method_for
from support.models import NO_RULES, centres, fitted, plan_of, visits
from support.plans import analysis

TERMS = "age + stage + marker"
WHO = {"earlier": analysis("propensity", "chosen ~ age + sex"), "propensity": "earlier"}
# A site means nothing to these, so any split of the rows gives one answer.
POOLED = [
    ("ordinal", f"grade ~ {TERMS}", {}),
    ("multinomial", f"grade ~ {TERMS}", {"robust": True}),
    ("glm", f"stays ~ {TERMS}", {"family": "negative-binomial"}),
    *(
        ("parametric-survival", f"Surv(time, status) ~ {TERMS}", {"distribution": each})
        for each in ("weibull", "log-normal", "log-logistic")
    ),
    ("propensity", f"chosen ~ {TERMS}", {}),
    ("glm", "score ~ age + chosen", WHO),
]
BY_SITE = [
    ("mixed", f"score ~ {TERMS} + (1 | site())", {}),
    ("mixed", "score ~ age + (age | site())", {}),
    ("mixed", f"response ~ {TERMS} + (1 | site())", {"family": "binomial"}),
    ("mixed", f"visits ~ {TERMS} + (1 | site())", {"family": "poisson"}),
    ("fine-gray", f"Surv(time, cause) ~ {TERMS}", {}),
    ("cox", f"Surv(time, status) ~ {TERMS}", {"heterogeneity": "age"}),
]


def cases(listed):
    names = [
        f"{method} {formula} {options.get('distribution', '')}"
        for method, formula, options in listed
    ]
    return pytest.mark.parametrize(("method", "formula", "options"), listed, ids=names)


def slopes(found):
    """Each coefficient but the intercepts, in its standard errors."""
    return [
        z for term, z in zip(found["terms"], found["statistic"], strict=True) if "(" not in term
    ]


@cases(POOLED)
def test_any_split_and_order_give_one_answer(method, formula, options):
    rows = centres(4, 300)
    expected = fitted(rows.assign(site=0), method, formula, **options)
    for seed in range(3):
        site = np.r_[:3, np.random.default_rng(seed).integers(3, 5 + seed, 297)]
        found = fitted(
            rows.sample(frac=1, random_state=seed).assign(site=site), method, formula, **options
        )
        assert_allclose([found["coef"], found["se"]], [expected["coef"], expected["se"]], rtol=1e-7)


def test_patients_may_move_between_sites_whole():
    rows = visits(4)
    found, moved = (
        fitted(each, "mixed", "score ~ week + (week | pid)")
        for each in (rows, rows.sample(frac=1, random_state=0).eval("site = pid // 50"))
    )
    assert_allclose(moved["cov"], found["cov"], rtol=1e-7)


@cases(POOLED + BY_SITE)
def test_units_and_origins_change_no_test(method, formula, options):
    rows = centres(5, 300)
    other = rows.assign(
        age=rows.age * 365.25e3 + 1e9,
        marker=rows.marker / 1e6,
        score=rows.score * 1e4 - 1e8,
        time=rows.time * 24,
    )
    found, expected = (fitted(each, method, formula, **options) for each in (other, rows))
    assert_allclose(slopes(found), slopes(expected), rtol=1e-5, atol=1e-5)


@cases(POOLED + BY_SITE)
def test_an_honest_fit_converges_within_its_budget_and_is_never_too_far(method, formula, options):
    for seed in range(6):
        size, sites = (150, 400, 1200)[seed % 3], (2, 4, 12, 25)[seed % 4]
        found = fitted(centres(seed, size, sites), method, formula, waived=NO_RULES[:5], **options)
        assert found["converged"] and not found.refusals and found.budget_used < 1, seed


@pytest.mark.parametrize("seed", range(6))
def test_the_area_is_that_of_the_ranks(seed):
    rows = centres(seed, (60, 400, 60_000)[seed % 3])
    rows["s"] = np.random.default_rng(seed).standard_t(5, len(rows)) + rows.response * (seed > 2)
    rows["s"] = rows.s.round(1) if seed % 2 else rows.s
    found = fitted(rows, "validation", "response ~ I(s / 2)", waived=NO_RULES)
    with_event, without = (rows.s[rows.response == each] for each in (1, 0))
    pairs = stats.mannwhitneyu(with_event, without).statistic
    assert found["auc"] == pytest.approx(pairs / len(with_event) / len(without), abs=2e-5)


@pytest.mark.parametrize("values", [300, 3000, 20_000])
def test_the_area_among_many_shared_scores(values):
    random = np.random.default_rng(values)
    rows = pd.DataFrame(
        {"s": random.integers(0, values, 200_000), "y": random.integers(0, 2, 200_000), "site": 0}
    )
    found = fitted(rows, "validation", f"y ~ I(s / {values})")
    pairs = stats.mannwhitneyu(rows.s[rows.y == 1], rows.s[rows.y == 0]).statistic
    assert found["auc"] == pytest.approx(pairs / rows.y.sum() / (1 - rows.y).sum(), abs=2e-5)


def test_scores_that_other_processors_might_round_apart_are_tied():
    rows = centres(0, 400)
    rows["s"] = np.exp(rows.treated) * (1 + 4e-16 * rows.response)
    found, expected = (
        fitted(rows, "validation", f"response ~ {each}") for each in ("log(s)", "treated")
    )
    assert found["auc"] == pytest.approx(expected["auc"], abs=1e-12)


def test_imputation_repeats_exactly_and_keeps_to_the_levels():
    rows = centres(6, 300).query("stage != 'II'")
    rows.loc[::4, "stage"] = np.nan
    rows.loc[::5, "marker"] = np.nan
    first, again = (fitted(rows, "glm", "score ~ stage + log(marker)", impute=3) for _ in range(2))
    assert first.outcome == again.outcome and first["aliased"] == ["stageII"]


@pytest.mark.parametrize("method", ["ordinal", "multinomial"])
def test_predicted_chances_add_up_and_a_missing_value_gives_none(method):
    rows = centres(7, 300)
    values = fitted(rows, method, "grade ~ age").outcome.values
    model = method_for(plan_of({"a": analysis(method, "grade ~ age")}, rows)._spec.task("a"))
    chances = model.predict(values, Table(3, {"age": np.array([20, np.nan, 90])}), None)
    assert list(chances) == ["none", "mild", "bad", "worst"]
    assert_allclose(sum(chances.values()), [1, np.nan, 1])
