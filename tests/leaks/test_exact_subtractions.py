"""A total that a result gives in an unusual place cannot be subtracted to leave one patient."""

import numpy as np
import pytest

from leaks.scenarios import EVENT, GAP, NOBODY, patients, plan
from support.plans import analysis, table
from support.sites_in_memory import Refusal, SitesInMemory


def _run(rows, **analyses):
    return SitesInMemory([rows]).run(plan(analyses))


def _by_arm(terms):
    return table(terms, by="treated == 1", quartiles=False)


def _six_lack(name):
    """One of them is treated."""
    rows = patients(GAP)
    return rows.assign(**{name: rows[name].where(rows.dialysis.notna())})


@pytest.mark.parametrize(("older", "is_refused"), [(1, True), (8, False)])
def test_two_columns_of_a_balance_may_not_differ_in_one_treated_patient(older, is_refused):
    rows = patients(NOBODY)
    rows["age"] = np.linspace(69, 45, len(rows))
    for arm, count in ((0, 8), (1, older)):
        rows.loc[rows.index[rows.treated == arm][:count], "age"] = np.linspace(73, 78, count)

    result = _run(rows, who=analysis("propensity", "treated ~ age + pmin(age, 70)"))["who"]

    assert isinstance(result, Refusal) == is_refused


def test_a_balance_does_not_show_a_count_that_the_table_hides():
    who = analysis("propensity", 'treated ~ age + I(grade == "low")')
    results = _run(patients(EVENT), baseline=_by_arm("grade"), who=who)
    assert results["baseline"]["groups"][2]["variables"]["grade"]["counts"][0] is None
    assert results["who"].rule == "difference"


def test_the_middle_of_a_calibration_curve_is_a_mean():
    score = "died ~ I(0.05 * age - 3)"
    results = _run(
        _six_lack("died"),
        baseline=_by_arm("age"),
        everyone=analysis("validation", score),
        controls=analysis("validation", score, "treated == 0"),
    )
    assert results["controls"].rule == "difference"


def test_the_risks_of_an_average_patient_give_a_mean():
    model = "Surv(time, died) ~ age"
    results = _run(
        _six_lack("time"),
        baseline=_by_arm("age"),
        everyone=analysis("parametric-survival", model, times=[20]),
        controls=analysis("parametric-survival", model, "treated == 0", times=[20]),
    )
    assert "digits" in results["controls"]["withheld"]


def test_a_robust_linear_model_gives_each_arms_total():
    # With two measurements, only a linear model is taken to give plain totals.
    model = analysis("glm", "died ~ treated + dialysis + age + score", robust=True)
    results = _run(patients(GAP), baseline=_by_arm("age + score"), model=model)
    assert "digits" in results["model"]["withheld"]


def test_the_first_penalty_of_a_lasso_gives_the_events_of_an_arm():
    lasso = analysis("lasso", "died ~ treated + age", family="binomial", n_lambdas=4)
    assert _run(patients(EVENT), lasso=lasso)["lasso"].rule == "cell"
