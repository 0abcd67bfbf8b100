"""The option `times` may start at 0, in every method that takes it. R has the right values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sitefit
from support import fitting, r, screening
from support.plans import analysis, curve, plan

ROWS = fitting.patients(5, 600)
ROWS["ending"] = ROWS.status * (1 + ROWS.response)
ROWS["early"] = (ROWS.time - 4).clip(0)  # many events, and some censoring, at time 0 itself
SITES = fitting.split(ROWS)
TIMES = [0, 5, 20]
EVERY_KIND = {
    "exact": lambda times: curve(times=times),
    "grid": lambda times: analysis("survival-curve", "Surv(time, status) ~ 1", times=times),
    "incidence": lambda times: analysis(
        "cumulative-incidence", "Surv(time, status) ~ 1", times=times
    ),
    "parametric": lambda times: analysis(
        "parametric-survival", "Surv(time, status) ~ age", times=times
    ),
}
SCRIPT = """
library(survival)
d <- read.csv("rows.csv")
at <- function(formula) summary(survfit(formula, d), times = c(0, 5, 20))
survival <- function(s) list(
  survival = s$surv, se = s$std.err, lower = s$lower, upper = s$upper, at_risk = s$n.risk
)
incidence <- function(s) list(
  incidence = s$pstate[, 2], se = s$std.err[, 2], lower = s$lower[, 2], upper = s$upper[, 2]
)
out <- list(
  survival = list(time = survival(at(Surv(time, status) ~ sex)),
                  early = survival(at(Surv(early, status) ~ sex))),
  incidence = list(time = incidence(at(Surv(time, factor(ending)) ~ sex)),
                   early = incidence(at(Surv(early, factor(ending)) ~ sex)))
)
"""


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    return r.answers(tmp_path_factory.mktemp("r"), ROWS, SCRIPT)


def run(definition, waived=("cell", "events"), sites=SITES):
    return screening.outcome(plan({"a": definition}), "a", sites, waived=waived)


@pytest.mark.parametrize("time", ["time", "early"])
@pytest.mark.parametrize("quantity", ["survival", "incidence"])
def test_an_exact_curve_has_rs_values_from_time_zero(quantity, time, in_r):
    definition = curve("sex", outcome=f"Surv({time}, status)", times=TIMES)
    if quantity == "incidence":
        definition = analysis("cumulative-incidence", f"Surv({time}, ending) ~ sex", times=TIMES)
    curves = run(definition)["curves"]
    for key, expected in in_r[quantity][time].items():
        ours = np.array([each[key] for each in curves], dtype=float).ravel()
        assert_allclose(ours, expected, rtol=1e-9, equal_nan=False, err_msg=key)


@pytest.mark.parametrize("time", ["time", "early"])
@pytest.mark.parametrize("estimator", ["kaplan-meier", "actuarial"])
def test_a_grid_has_rs_values_at_time_zero(estimator, time, in_r):
    formula = f"Surv({time}, status) ~ sex"
    curves = run(analysis("survival-curve", formula, times=TIMES, estimator=estimator))["curves"]
    for key, expected in in_r["survival"][time].items():
        assert_allclose([each[key][0] for each in curves.values()], expected[::3], err_msg=key)


@pytest.mark.parametrize("distribution", ["weibull", "log-normal", "log-logistic"])
def test_a_parametric_risk_is_zero_at_time_zero_and_the_later_ones_stay(distribution):
    def study(times):
        formula = "Surv(time, status) ~ age"
        return fitting.study("parametric-survival", formula, distribution=distribution, times=times)

    fit, later = (fitting.fit(study(times), SITES) for times in (TIMES, TIMES[1:]))
    for key in ("risk", "lower", "upper"):
        assert fit["risks"][0][key] == pytest.approx([0, *later["risks"][0][key]])
    method, rows = fitting.method_of(study(TIMES)), ROWS[:2].assign(age=[60, np.nan])
    predicted = method.predict(fit.outcome.values, fitting.table(rows, method.predictors()), None)
    assert_allclose(predicted["0"], [0, np.nan])


def test_two_events_at_time_zero_are_hidden_or_refused():
    rows = ROWS.copy()
    rows.loc[:1, ["time", "status"]] = [0, 1]
    (exact,) = run(curve(times=TIMES), (), fitting.split(rows))["curves"]
    assert [each is None for each in exact["survival"]] == [True, False, False]
    grid = plan({"a": EVERY_KIND["grid"](TIMES)})
    assert [each.rule for each in screening.objections(grid, "a", fitting.split(rows))] == ["cell"]


@pytest.mark.parametrize("kind", EVERY_KIND)
@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([-1, 5], "the negative time -1"),
        ([0, 10, 5], "5 comes after 10"),
        ([0, 0], "0 comes after 0"),
        (5, "not a list of numbers"),
        (["soon"], "not a list of numbers"),
        ([*range(201)], "at most 200"),
    ],
)
def test_wrong_times_are_refused_in_plain_words(kind, times, words):
    with pytest.raises(sitefit.StudyError, match=words):
        plan({"a": EVERY_KIND[kind](times)})
