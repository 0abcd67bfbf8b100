"""Cases whose answers can be worked out on paper, or by brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sitefit_methods.imputation import rubin
from support.models import NO_RULES, centres, fitted, visits
from support.plans import analysis

ROWS = centres(3, 400, sites=3)


def solved(columns, *given, **options):
    rows = pd.DataFrame(columns)
    return fitted(rows.assign(site=rows.get("site", 0)), *given, waived=NO_RULES, **options)


@pytest.mark.parametrize("reml", [True, False])
def test_a_balanced_random_intercept_is_the_analysis_of_variance(reml):
    y = np.array([[1.0, 2, 6], [7, 9, 8], [3, 6, 3], [12, 10, 14]])
    within, between = y.var(axis=1, ddof=1).mean(), 3 * y.mean(axis=1).var(ddof=int(reml))
    found = solved(
        {"y": y.ravel(), "site": np.repeat(range(4), 3)}, "mixed", "y ~ (1 | site())", reml=reml
    )
    variance = (between - within) / 3
    assert [each["sd"] ** 2 for each in found["random"]] == pytest.approx(
        [variance, within], rel=1e-6
    )
    assert (*found["coef"], *found["se"]) == pytest.approx(
        (y.mean(), (between / 12) ** 0.5), rel=1e-6
    )
    assert found["icc"]["estimate"] == pytest.approx(variance / (variance + within), rel=1e-6)
    # Each mean square is a scaled chi-square, which gives the variances' own variances.
    of_within, of_between = 2 * within**2 / 8, 2 * between**2 / (4 - reml)
    errors = [(of_within + of_between) ** 0.5 / 3 / variance / 2, of_within**0.5 / within / 2]
    widths = [np.log(each["upper"] / each["sd"]) / special.ndtri(0.975) for each in found["random"]]
    assert widths == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize(("family", "outcome"), [("binomial", "response"), ("poisson", "count")])
def test_a_random_slopes_likelihood_on_a_fine_grid(family, outcome):
    """lme4 has no quadrature for two effects. The fit must be this integral's optimum."""
    rows = visits(5, 150)
    # With `cell` waived, a count's likelihood keeps its decimals.
    formula = f"{outcome} ~ week + (week | pid)"
    found = fitted(rows, "mixed", formula, family=family, waived=["cell"])
    line = np.linspace(-7, 7, 113)
    first, second = (each.ravel() for each in np.meshgrid(line, line))
    prior = stats.norm.logpdf([first, second]).sum(axis=0) + 2 * np.log(line[1] - line[0])
    week, y = rows.week.to_numpy()[:, None], rows[outcome].to_numpy()[:, None]

    def loglik(point):
        intercept, slope, a, b, r = point
        eta = intercept + a * first + week * (slope + b * (r * first + (1 - r**2) ** 0.5 * second))
        logs = y * eta - (
            np.logaddexp(0, eta) if family == "binomial" else np.exp(eta) + special.gammaln(y + 1)
        )
        by_patient = np.add.reduceat(logs, np.flatnonzero(week[:, 0] == 0))
        return special.logsumexp(by_patient + prior, axis=1).sum()

    best = np.array(
        [*found["coef"], *(e["sd"] for e in found["random"]), found["correlation"]["estimate"]]
    )
    assert found["loglik"] == pytest.approx(loglik(best), abs=1e-4)
    for move in np.diag([1, 0.2, 1, 0.2, 2]) / 1000:
        up, down = loglik(best + move), loglik(best - move)
        assert (
            abs(up - down) / 2 < 1e-3 * (2 * loglik(best) - up - down) ** 0.5
        )  # in standard errors


def test_two_levels_are_the_logistic_model():
    logistic = fitted(ROWS, "glm", "sex ~ age + stage", family="binomial")
    multinomial, ordinal = (
        fitted(ROWS, m, "sex ~ age + stage") for m in ("multinomial", "ordinal")
    )
    assert multinomial["terms"] == [f"M:{term}" for term in logistic["terms"]]
    assert_allclose(multinomial["coef"], logistic["coef"], rtol=1e-9)
    assert_allclose(
        [-ordinal["thresholds"]["estimate"][0], *ordinal["coef"]], logistic["coef"], rtol=1e-9
    )
    for method in ("multinomial", "ordinal"):
        robust = fitted(ROWS, method, "sex ~ age + cluster(id)")
        expected = fitted(ROWS, "glm", "sex ~ age + cluster(id)", family="binomial")
        assert robust["se"][-1] == pytest.approx(expected["se"][-1], rel=1e-6)


def test_a_saturated_multinomial_model_gives_the_tables_odds_ratios():
    counts = pd.crosstab(ROWS.treated, ROWS.stage).to_numpy()
    found = fitted(ROWS, "multinomial", "stage ~ treated")
    odds = counts[:, 1:] / counts[:, :1]
    assert_allclose(found["coef"][1::2], np.log(odds[1] / odds[0]))
    assert_allclose(
        found.array("se")[1::2] ** 2, (1 / counts[:, 1:] + 1 / counts[:, :1]).sum(axis=0)
    )


def test_with_no_censoring_the_log_normal_model_is_least_squares():
    found = fitted(
        ROWS,
        "parametric-survival",
        "Surv(time, time > 0) ~ treated",
        distribution="log-normal",
        times=[20],
    )
    logs = np.log(ROWS.time).groupby(ROWS.treated)
    scale = (np.log(ROWS.time) - logs.transform("mean")).std(ddof=0)
    assert (*found["coef"], found["scale"]) == pytest.approx(
        (logs.mean()[0], logs.mean().diff()[1], scale)
    )
    risks = [each["risk"][0] for each in found["risks"]]
    assert risks == pytest.approx([*special.ndtr((np.log(20) - logs.mean()) / scale)])


def test_with_no_censoring_fine_gray_keeps_the_competing_patients_at_risk():
    rows = ROWS.assign(cause=ROWS.cause.clip(1), kept=np.where(ROWS.cause > 1, 1e6, ROWS.time))
    found = fitted(rows, "fine-gray", "Surv(time, cause) ~ age + treated")
    expected = fitted(rows, "cox", "Surv(kept, cause == 1) ~ age + treated", robust=True)
    assert_allclose([found["coef"], found["se"]], [expected["coef"], expected["se"]], rtol=1e-9)


def test_identical_sites_have_no_heterogeneity():
    rows = pd.concat([ROWS.assign(site=site) for site in range(4)])
    test = fitted(rows, "cox", "Surv(time, status) ~ age + stage", heterogeneity="stage")[
        "heterogeneity"
    ]
    assert (test["statistic"], test["df"], test["i_squared"]) == (pytest.approx(0, abs=1e-9), 6, 0)


def test_a_saturated_propensity_model_balances_exactly_and_standardises():
    who = analysis("propensity", "chosen ~ stage")
    assert_allclose(
        fitted(ROWS, "propensity", who["formula"])["balance"]["smd_after"], 0, atol=1e-9
    )
    found = fitted(ROWS, "glm", "score ~ chosen", earlier=who, propensity="earlier")
    means = ROWS.groupby(["chosen", "stage"]).score.mean()
    assert found["coef"][1] == pytest.approx(
        (means[1] - means[0]) @ ROWS.stage.value_counts(normalize=True)
    )


@pytest.mark.parametrize("estimator", ["kaplan-meier", "actuarial"])
def test_a_weighted_curves_variance_is_the_sum_of_squared_influences(estimator):
    who, times = analysis("propensity", "chosen ~ age"), [10, 25]
    given = {"earlier": who, "propensity": "earlier", "times": times, "estimator": estimator}
    curve = fitted(ROWS, "survival-curve", "Surv(time, status) ~ 1", **given)["curves"]["all"]
    intercept, slope = fitted(ROWS, "propensity", who["formula"])["coef"]
    chance, share = special.expit(intercept + slope * ROWS.age), ROWS.chosen.mean()
    weights = np.where(ROWS.chosen, share / chance, (1 - share) / (1 - chance))
    interval, died = np.searchsorted(times, ROWS.time), ROWS.status.to_numpy() == 1
    exposed = np.array(
        [
            (interval >= k) - (estimator == "actuarial") * ((interval == k) & ~died) / 2
            for k in (0, 1)
        ]
    )
    events = (interval == np.c_[:2]) & died

    def survival(w):
        return np.cumprod(1 - (events @ w) / (exposed @ w), axis=0)

    influences = survival(weights[:, None] * (1 + 1e-20j * np.eye(len(ROWS)))).imag / 1e-20
    assert_allclose(
        [curve["survival"], curve["se"]],
        [survival(weights), np.linalg.norm(influences, axis=1)],
        rtol=1e-7,
    )


def test_the_area_counts_a_tie_as_half():
    found = solved({"y": [0, 0, 1, 0, 1, 1], "s": [-2, -1, -1, 0, 1, 0]}, "validation", "y ~ s")
    assert found["auc"] == pytest.approx((1.5 + 2.5 + 3) / 9)
    assert found["brier"] == pytest.approx(np.mean(special.expit([-2, -1, 1, 0, -1, 0]) ** 2))


def test_rubins_rules():
    shared = {"terms": ["x"], "diverging": [], "converged": True}
    fits = [shared | {"coef": [b], "cov": [[v]]} for b, v in ((1, 3), (2, 4), (3, 5))]
    estimates, found_df, fractions = rubin.pooled(fits, complete_df=20)
    # Within is 4 and between 1, so the total is 16/3, and a quarter of it is from imputing.
    df = 1 / (1 / 32 + 1 / (21 / 23 * 20 * 0.75))
    assert (*estimates.coefficients, *estimates.covariance[0], *found_df) == pytest.approx(
        (2, 16 / 3, df)
    )
    assert fractions == pytest.approx([(1 / 3 + 2 / (df + 3)) / (4 / 3)])


def test_with_nothing_missing_imputation_changes_nothing():
    given = (ROWS, "cox", "Surv(time, status) ~ age + stage")
    found, expected = fitted(*given, impute=2), fitted(*given)
    assert_allclose(found["cov"], expected["cov"], rtol=1e-12)
    assert found["coef"] == expected["coef"] and found["imputed"] == {}


@pytest.mark.parametrize(
    ("method", "more", "options"),
    [
        ("lasso", "", {"lambdas": [0.02]}),
        ("mixed", " + (1 | site())", {}),
        ("glm", "", {"impute": 2}),
    ],
)
def test_any_logistic_fit_is_validated_by_its_own_predictions(method, more, options):
    given = (method, f"response ~ age + marker{more}")
    intercept, age, marker = fitted(ROWS, *given, family="binomial", **options)["coef"]
    earlier = analysis(*given, family="binomial", **options)
    found = fitted(ROWS, "validation", earlier=earlier, model="earlier")
    risks = special.expit(intercept + age * ROWS.age + marker * ROWS.marker)
    assert found["brier"] == pytest.approx(((ROWS.response - risks) ** 2).mean(), rel=1e-12)
