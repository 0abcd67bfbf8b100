"""Each way in which effects, tests, shapes and flows can go wrong, and what the rules hold back."""

from contextlib import nullcontext

import msgspec
import numpy as np
import pytest

from sitefit import StudyError
from sitefit._manuscript.assembly import assemble
from sitefit._manuscript.document import Forest, Table
from sitefit_protocol.study import Analysis
from support import screening
from support.models import VARIABLES, by_site, centres, fitted
from support.plans import analysis, cox, curve, logistic, plan
from support.sites_in_memory import SitesInMemory
from tables.in_memory import results_of

ROWS = centres(seed=5, rows=600, sites=4)
SPLINE = "ns(age, knots = 60, Boundary.knots = c(40, 80))"
DEATH = "Surv(time, status)"


def rounded(analyses, **more):
    return plan(analyses, version=3, **{"variables": VARIABLES} | more)


def piecewise(terms, **options):
    return analysis(
        "parametric-survival", f"{DEATH} ~ {terms}", distribution="piecewise", **options
    )


def flow(*conditions, **options):
    steps = [{"label": f"Step {n}", "keep": keep} for n, keep in enumerate(conditions)]
    return analysis("flow", steps=steps, **options)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        (logistic("age", effects="sex"), "sex is not a variable of the model's terms"),
        (logistic("log(age)", effects="age"), "age has no levels to compare"),
        (logistic("I(treated * age)", effects="treated"), r"also a part of I\(treated \* age\)"),
        (cox("sex + strata(stage)", effects="stage", times=[9]), "stage is not a variable"),
        (piecewise("sex", breaks=[9], effects="sex"), "gives the risks by some times"),
        (piecewise("sex"), "`breaks`"),
        (cox("sex", compare="nothing"), "nothing is no other analysis"),
        (cox("sex", compare="other"), "other has age, which this model does not hold"),
        (cox("age", compare="other"), "other is the same model"),
        (logistic("age + sex", compare="other"), "the method of other is cox"),
        (cox("age + sex + strata(stage)", compare="other"), "other has other strata"),
        (cox("stage", contrasts={"late": {"stageIV": 1}}), "late has a weight for stageIV"),
        (cox("stage", shape={"variable": "stage"}), "stage is not a number"),
        (cox("age * sex", shape={"variable": "age", "at": [50]}), "because of the term age:sex"),
        (cox("log(age)", shape={"variable": "age", "at": [0, 1]}), "age has no value at 0"),
        (analysis("glm", "score ~ age", firth=True), "`firth`"),
        (flow(), "there must be 1 to 10 steps"),
        (flow("age >"), "the option `steps`"),
    ],
)
def test_a_mistake_in_the_plan_is_named(asked, cause):
    with pytest.raises(StudyError, match=cause):
        rounded({"it": asked, "other": cox("age")})


def test_a_number_that_is_not_yes_or_no_has_no_effects_and_the_fit_stands():
    fit = fitted(ROWS, "glm", "response ~ age", family="binomial", effects="age").outcome
    assert [each["mean"] for each in fit.values["effects"]] == [None, None]
    assert "no effects of age: it has values other than 0 and 1" in " ".join(fit.warnings)
    assert np.isfinite(fit.values["coef"]).all()


def test_a_level_without_patients_has_no_effect_and_the_others_have_theirs():
    rows = ROWS[ROWS.stage != "II"]
    fit = fitted(rows, "glm", "response ~ stage", family="binomial", effects="stage").outcome
    risks = rows.groupby("stage").response.mean()
    found = [each["mean"] for each in fit.values["effects"]]
    assert found == [pytest.approx(risks["I"]), None, pytest.approx(risks["III"])]
    assert "There is no effect of stage = II" in " ".join(fit.warnings)


def test_risks_are_hidden_at_a_time_just_after_another():
    deaths = np.sort(ROWS.time[ROWS.status == 1].unique())
    counts = ROWS.time[ROWS.status == 1].value_counts()
    place = next(at for at in range(20, len(deaths)) if counts[deaths[at]] == 1)
    times = [float(deaths[place - 1]), float(deaths[place])]
    study = rounded({"it": cox("treated + age", effects="treated", times=times)})
    fit = screening.outcome(study, "it", by_site(ROWS)).outcome
    is_given = [each["mean"] is not None for each in fit.values["effects"]]
    assert is_given == [True, True, False, False]
    assert "very few events have happened since the time before" in " ".join(fit.warnings)


def test_a_diverging_logistic_fit_advises_firths_penalty():
    rows = ROWS.assign(response=ROWS.response * (ROWS.stage != "III"))
    study = rounded({"plain": logistic("stage"), "penalised": logistic("stage", firth=True)})
    found = results_of(study, rows)
    assert "firth = true" in found["plain"].summary()
    assert found["penalised"].to_dict()["converged"]
    assert -9 < found["penalised"].to_dict()["coef"][2] < -3


@pytest.mark.parametrize("model", [logistic, cox])
def test_effects_with_weights_and_with_imputation_come_near_the_plain_ones(model):
    rows = ROWS.assign(gappy=ROWS.marker.where(ROWS.index % 9 > 0))
    asked = {"effects": "chosen"} | ({"times": [20]} if model is cox else {})
    analyses = {
        "plain": model("chosen + age + sex + marker", **asked),
        "imputed": model("chosen + age + sex + gappy", impute=5, **asked),
        "who": analysis("propensity", "chosen ~ age + sex + marker"),
        "weighted": model("chosen", propensity="who", **asked),
    }
    found = results_of(plan(analyses, variables=VARIABLES), rows)
    plain = found["plain"].to_dict()["effects"][1]
    for name in ("imputed", "weighted"):
        own = found[name].to_dict()["effects"][1]
        assert own["difference"] == pytest.approx(plain["difference"], abs=0.02)
        assert 0.95 < own["difference_se"] / plain["difference_se"] < 1.3


def test_a_flow_counts_each_step_and_takes_a_missing_value_as_left_out():
    rows = ROWS.assign(marker=ROWS.marker.where(ROWS.index % 9 > 0))
    found = results_of(rounded({"it": flow("age >= 50", "marker > 0.5", by="sex")}), rows)[
        "it"
    ].to_dict()
    older = rows[rows.age >= 50]
    expected = [
        [len(kept), *kept.groupby("sex").size()]
        for kept in (rows, older, older[older.marker > 0.5])
    ]
    assert [each["n"] for each in found["steps"]] == expected


def test_a_step_that_leaves_out_one_patient_cannot_be_worked_out():
    rows = ROWS.assign(withdrew=1 * (ROWS.index == 7))
    asked = flow("age >= 50", "withdrew == 0", "marker > 0.5")
    rows.loc[7, "age"] = 70
    steps = results_of(rounded({"it": asked}), rows)["it"].to_dict()["steps"]
    assert steps[2]["left_out"] == [None]
    assert None in (steps[1]["n"][0], steps[2]["n"][0])


def test_a_subgroups_counts_are_given_by_arm_unless_one_is_small():
    study = rounded({"it": cox("treated * sex")})
    counts = screening.outcome(study, "it", by_site(ROWS)).outcome.values["subgroup_counts"]
    by_cell = ROWS.groupby(["sex", "treated"]).status
    assert counts["n"] == by_cell.size().unstack().to_numpy().tolist()
    assert counts["n_events"] == by_cell.sum().unstack().to_numpy().tolist()

    rows = ROWS.copy()
    deaths = rows.index[(rows.sex == "M") & (rows.treated == 1) & (rows.status == 1)]
    rows.loc[deaths[1:], "status"] = 0
    values = screening.outcome(study, "it", by_site(rows)).outcome.values
    assert "n_events" not in values.get("subgroup_counts", {})


@pytest.mark.parametrize(
    ("options", "is_answered"),
    [
        ({"contrasts": {"late": {"stageIII": 1, "stageII": -1}}}, True),
        ({"contrasts": {"late": {"stageIII": 1.001}}}, False),
        ({"shape": {"variable": "age"}}, True),
        ({"shape": {"variable": "age", "at": [61.001]}}, False),
    ],
)
def test_a_follow_up_cannot_scale_a_coefficient_to_move_its_rounding(options, is_answered):
    terms = f"stage + {SPLINE}"
    further = msgspec.convert(cox(terms, **options), Analysis)
    study = rounded({"it": cox(terms)})._spec.replace(follow_ups={"further": further})
    refusal = pytest.raises(StudyError, match=r"cannot be a follow-up.*that value of the option")
    with nullcontext() if is_answered else refusal:
        found = SitesInMemory(by_site(ROWS)).run(study)["further"]
        assert found.outcome.values.keys() >= options.keys()


def test_a_variable_that_declares_its_event_may_be_compared_with_zero():
    rows = ROWS.assign(status=np.where(ROWS.status, "died", "alive"))
    declared = {"status": {"levels": ["alive", "died"], "event": "died"}}
    study = plan({"it": analysis("count", where="status == 0")}, variables=declared)
    assert results_of(study, rows)["it"].to_dict()["n"] == (ROWS.status == 0).sum()


def test_a_report_shows_each_of_them():
    analyses = {
        "patients": flow("age >= 50", by="sex"),
        "crude": cox("treated + age"),
        "risks": cox("treated + age", effects="treated", times=[20]),
        "curves": cox("treated + age", effects="treated"),
        "spline": cox(f"treated + {SPLINE}", compare="crude"),
        "by_sex": cox("treated * sex"),
        "doses": logistic("stage", contrasts={"late": {"stageIII": 1, "stageII": -1}}),
        "summed_up": curve("sex", times=[20], restricted_mean=30),
    }
    study = rounded(analyses, variables=VARIABLES | {"treated": {"levels": ["0", "1"]}})
    report = assemble(results_of(study, ROWS)._saved)
    titles = " | ".join(each.title for each in report.exhibits)
    for words in ("Flow of patients", "standardised risks", "adjusted curves", "contrasts"):
        assert words in titles
    rows = [row for each in report.exhibits if isinstance(each, Table) for row in each.rows]
    assert sum("As a curve" in row.cells for row in rows) == 1
    assert not any("Basis" in row.label for row in rows)
    assert any(row.label.startswith("Restricted mean") for row in rows)

    contents = (getattr(each, "content", None) for each in report.exhibits)
    forest = next(each for each in contents if isinstance(each, Forest))
    assert [each.label for each in forest.effects if each.label.startswith("All")] == [
        "All patients, crude",
        "All patients, spline",
    ]
    women = ROWS[(ROWS.sex == "F") & (ROWS.treated == 1)]
    assert forest.effects[-2].by_arm[0] == f"{women.status.sum()}/{len(women)}"
