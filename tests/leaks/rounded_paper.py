"""One rounded plan that holds every method, on made-up patients of whom six are planted.

All the analyses are of the same few variables, which is the hardest case for rounding. Except for
`ACROSS_SITES`, all patients are at one site, so nothing is held back for the sake of a total
without one site.
"""

from unittest import mock

import numpy as np

from leaks import scenarios, slopes
from sitefit_methods.curves import solver
from support.plans import analysis, table

# Each planted patient's row. Even rows are treated.
PLANTED = {
    "alone on dialysis": 0,  # among the treated
    "alone in lacking a value": 2,  # among the treated, while five controls lack `smoker` too
    "the only one with no BMI": 4,
    "the only event": 6,  # of the treated, for the outcome `bled`
    "a BMI of 45": 10,  # which is four standard deviations above the mean
    "aged 130": 8,  # which is seven
}
CONTINUOUS = ("age", "score", "time", "bmi")


def patients(size, draw=0):
    """Each `draw` has other patients, of whom the same rows are planted."""
    rows = scenarios.patients(scenarios.PAIR, size, seed=2 * draw + 1)
    random = np.random.default_rng(2 * draw + 2)
    # A nudge must not swap two times, which would look like a steep slope.
    rows["time"] *= 1 + 10 * slopes.NUDGE * rows.time.rank()
    rows["bmi"] = random.normal(27, 4, size) + rows.score
    rows["smoker"], rows["male"] = 1.0 * (random.random((2, size)) < 0.4)
    rows["bled"] = 1 * (random.random(size) < 0.3) * (rows.treated == 0)
    rows.loc[[PLANTED["alone in lacking a value"], 11, 23, 35, 47, 59], "smoker"] = np.nan
    rows.loc[PLANTED["the only one with no BMI"], "bmi"] = np.nan
    rows.loc[PLANTED["the only event"], "bled"] = 1
    rows.loc[PLANTED["aged 130"], "age"] = 130.0
    rows.loc[PLANTED["a BMI of 45"], "bmi"] = 45.0
    return rows


_TERMS, _ARMS, _DEATH = "treated + dialysis + age", "I(treated == 1)", "Surv(time, died)"
_LOGISTIC = {"family": "binomial"}
ANALYSES = {
    "baseline": table("age + score + bmi + smoker + dialysis", by="treated == 1"),
    "count": analysis("count"),
    "summary": analysis("summary", "~ age + bmi", by="treated == 1"),
    "svd": analysis("svd", "~ age + score + bmi", center=True, scale=True, rank=1),
    "linear_crude": analysis("glm", "score ~ treated"),
    "linear": analysis("glm", f"score ~ {_TERMS} + smoker"),
    "linear_with_bmi": analysis("glm", "score ~ treated + age + bmi", robust=True),
    "logistic_crude": analysis("glm", "died ~ treated", **_LOGISTIC),
    "logistic": analysis("glm", f"died ~ {_TERMS} + bmi", **_LOGISTIC),
    "logistic_by_sex": analysis("glm", "died ~ treated * male + age", **_LOGISTIC),
    "bleeding": analysis("glm", "bled ~ treated + age + offset(log(time))", family="poisson"),
    "stays": analysis("glm", f"stays ~ {_TERMS}", family="negative-binomial"),
    "cox_crude": analysis("cox", f"{_DEATH} ~ treated"),
    "cox": analysis("cox", f"{_DEATH} ~ {_TERMS} + bmi", ph_test="log", concordance=True),
    "imputed": analysis("glm", "died ~ treated + age + smoker", impute=2, **_LOGISTIC),
    "fine_gray": analysis("fine-gray", f"Surv(time, cause) ~ {_TERMS}"),
    "weibull": analysis("parametric-survival", f"{_DEATH} ~ {_TERMS}", times=[20]),
    "ordinal": analysis("ordinal", f"grade ~ {_TERMS}"),
    "multinomial": analysis("multinomial", "grade ~ treated + age"),
    "lasso": analysis("lasso", f"score ~ {_TERMS} + smoker"),
    "mixed": analysis("mixed", f"score ~ {_TERMS} + (1 | ward)"),
    "who": analysis("propensity", "male ~ dialysis + age + bmi"),
    "weighted": analysis("cox", f"{_DEATH} ~ male", propensity="who"),
    "weighted_curve": analysis(
        "survival-curve", f"{_DEATH} ~ I(male == 1)", times=[10, 20, 30], propensity="who"
    ),
    "validation": analysis("validation", "died ~ I(0.05 * age + 0.5 * dialysis - 3)"),
    "curves": analysis("survival-curve", f"{_DEATH} ~ {_ARMS}", estimator="exact"),
    "incidence": analysis("cumulative-incidence", f"Surv(time, cause) ~ {_ARMS}", times=[15, 30]),
    "flow": analysis("flow", by="treated == 1", steps=[{"label": "BMI", "keep": "bmi < 30"}]),
    "risks": analysis("glm", f"died ~ {_TERMS} + bmi", effects="treated", **_LOGISTIC),
    "risks_by_time": analysis("cox", f"{_DEATH} ~ {_TERMS} + bmi", effects="treated", times=[20]),
    "adjusted_curves": analysis("cox", f"{_DEATH} ~ {_TERMS} + bmi", effects="treated"),
    "spline": analysis(
        "cox",
        f"{_DEATH} ~ treated + ns(bmi, knots = 27, Boundary.knots = c(20, 35))",
        compare="cox_crude",
        shape={"variable": "bmi"},
    ),
    "firth": analysis("glm", "bled ~ treated + age", firth=True, **_LOGISTIC),
    "piecewise": analysis(
        "parametric-survival", f"{_DEATH} ~ {_TERMS}", distribution="piecewise", breaks=[15, 30]
    ),
    "summed_up": analysis(
        "survival-curve",
        f"{_DEATH} ~ {_ARMS}",
        estimator="exact",
        times=[20],
        restricted_mean=30,
        rates=True,
    ),
    "gee": analysis("glm", f"score ~ {_TERMS} + cluster(ward)", correlation="exchangeable"),
    "overlap": analysis("propensity", "male ~ dialysis + age + bmi", estimand="overlap"),
    "weighted_imputed": analysis(
        "glm", "died ~ male + smoker", propensity="overlap", impute=2, **_LOGISTIC
    ),
    "survival_validated": analysis("validation", model="weibull", time=20, thresholds=[0.3, 0.5]),
}


# These compare sites, so for them the same patients are dealt to six, in the order of their rows.
ACROSS_SITES = {
    "risk_model": ANALYSES["logistic"],
    "benchmark": analysis("benchmark", model="risk_model"),
    "left_out": analysis("validation", model="risk_model", leave_site_out=True),
    "by_site": analysis("glm", f"score ~ {_TERMS} + smoker", effect_by_site="treated"),
}


def judged(size, names=ANALYSES, sites=1):
    """The rows, and each analysis's `slopes.ReleasedAnalysis` or refusal."""
    analyses = {name: (ANALYSES | ACROSS_SITES)[name] for name in names}
    rows, study = patients(size), scenarios.plan(analyses, version=3)
    return rows, slopes.judged(study, [rows[e[0] : e[-1] + 1] for e in np.split(rows.index, sites)])


def spreads_of(rows):
    """Of the ordinary patients."""
    ordinary = rows.drop(index=PLANTED.values())[list(CONTINUOUS)]
    return ordinary.std().to_dict() | {"time": slopes.LogSpread(np.log(ordinary.time).std())}


def slopes_of(released, rows):
    """A median is left out, like a table's quartiles.

    It is some patient's value by definition. A nudge would name that patient, which no reader can.
    """
    with mock.patch.object(solver, "_medians", lambda *_, **__: dict.fromkeys(solver.MEDIANS)):
        return slopes.slopes_of(released, spreads_of(rows))
