"""Effects, tests, shapes and summaries with every digit, against R on the pooled rows."""

import msgspec
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sitefit._shown import shown_outcome
from support import r, screening
from support.models import VARIABLES, by_site, centres
from support.plans import analysis, plan

ROWS = centres(seed=3, rows=700, sites=9)
ROWS["id"] = ROWS.site * 1000 + ROWS.id % 25
ROWS["rare"] = np.where((ROWS.index % 23 == 0) & (ROWS.response == 0), "yes", "no")
SPLINE = "ns(log(marker), knots = c(-0.3, 0.4), Boundary.knots = c(-1.5, 1.5))"
DEATH, BREAKS, TIMES = "Surv(time, status)", [10, 25], [12, 30]

# The formula, the options, the variable, and R's further arguments.
GLM_EFFECTS = [
    ("response ~ treated * age + stage", {"family": "binomial"}, "treated", "binomial"),
    (
        "response ~ stage * sex + age",
        {"family": "binomial", "link": "probit"},
        "stage",
        "binomial('probit')",
    ),
    ("stays ~ sex + age + offset(log(w))", {"family": "poisson"}, "sex", "poisson"),
    (
        "cost ~ stage + age",
        {"family": "gamma", "link": "log", "weights": "w"},
        "stage",
        "Gamma('log'), weights = w",
    ),
]
COX_EFFECTS = [
    ("treated * age + stage", {}, "treated", ""),
    (
        "stage + age + offset(w) + strata(sex)",
        {"ties": "breslow"},
        "stage",
        ", ties = 'breslow'",
    ),
    ("treated + age", {"weights": "w"}, "treated", ", weights = w"),
]
# The method, the outcome, the smaller model's terms, the larger one's, the options, and R's fit.
COMPARED = [
    (
        "glm",
        "response",
        "treated + log(marker)",
        f"treated + {SPLINE}",
        {"family": "binomial"},
        "glm(%s, binomial, d, control = tight)",
    ),
    ("glm", "score", 'relevel(stage, "II")', "stage * age", {}, "glm(%s, gaussian, d)"),
    (
        "glm",
        "stays",
        "age",
        "poly(age, 3, raw = TRUE)",
        {"family": "negative-binomial"},
        "MASS::glm.nb(%s, d, control = tight)",
    ),
    ("cox", DEATH, 'treated + I(stage == "III")', "treated + stage + sex", {}, "cox(%s)"),
    (
        "parametric-survival",
        DEATH,
        "I(age > 60)",
        "cut(age, c(0, 50, 60, 200))",
        {},
        "survreg(%s, d)",
    ),
    (
        "ordinal",
        "grade",
        "age",
        "age + stage",
        {},
        "MASS::polr(%s, d, control = list(reltol = 1e-14))",
    ),
]

SCRIPT = """
library(survival); library(splines)
d <- read.csv("rows.csv", stringsAsFactors = TRUE)
d$grade <- factor(d$grade, c("none", "mild", "bad", "worst"))
tight <- glm.control(1e-14, 100); out <- list()
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
cox <- function(f) coxph(update(f, . ~ . + strata(site)), d, control = exact)
at_levels <- function(v, predicted) {
  sapply(if (is.factor(d[[v]])) levels(d[[v]]) else 0:1, function(level) {
    set <- d; set[[v]][] <- level; predicted(set)
  })
}
# Means, and the errors of those and of the last one's difference and ratio, by the delta method.
standardised <- function(means, at, covariance) {
  found <- function(b) { m <- unname(means(b)); c(m, m[length(m)] - m[1], m[length(m)] / m[1]) }
  nudges <- diag(1e-4 * sqrt(diag(covariance)))
  slopes <- apply(nudges, 2, function(h) (found(at + h) - found(at - h)) / 2 / sum(h))
  list(estimate = found(at), se = sqrt(diag(slopes %*% covariance %*% t(slopes))))
}
of_glm <- function(fit, v) standardised(function(b) {
  fit$coefficients <- b
  at_levels(v, function(set) weighted.mean(predict(fit, set, "response"), fit$prior.weights))
}, coef(fit), vcov(fit))
# predict() mishandles an offset, so that becomes a term whose coefficient is held at 1.
without_offset <- function(fit) if (is.null(fit$offset)) fit else {
  update(fit, Surv(time, status) ~ stage + age + w + strata(sex) + strata(site),
         init = c(coef(fit), 1), control = coxph.control(iter.max = 0))
}
of_cox <- function(fit, v, time, weights) unname(at_levels(v, function(set) {
  weighted.mean(-expm1(-predict(fit, replace(set, "time", time), "expected")), weights)
}))
compared <- function(small, large) {
  gain <- if (identical(class(large), c("glm", "lm"))) {
    (deviance(small) - deviance(large)) / summary(large)$dispersion
  } else 2 * c(logLik(large) - logLik(small))
  c(gain, attr(logLik(large), "df") - attr(logLik(small), "df"))
}
combined <- function(fit, by) cbind(by %*% coef(fit), sqrt(diag(by %*% vcov(fit) %*% t(by))))
fitted <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
"""
SCRIPT += "".join(
    f"out$glm{n} <- of_glm(glm({f}, {more}, data = d, control = tight), '{v}')\n"
    for n, (f, _, v, more) in enumerate(GLM_EFFECTS)
)
SCRIPT += "".join(
    f"fit <- without_offset(coxph({DEATH} ~ {terms} + strata(site), d, control = exact{more}))\n"
    f"out$cox{n} <- c(sapply(c(12, 30), of_cox, fit = fit, v = '{v}', weights = "
    f"{'d$w' if 'weights' in more else 'd$w * 0 + 1'}))\n"
    for n, (terms, _, v, more) in enumerate(COX_EFFECTS)
)
SCRIPT += "".join(
    f"out$compared{n} <- compared({call % f'{y} ~ {small}'}, {call % f'{y} ~ {large}'})\n"
    for n, (_, y, small, large, _, call) in enumerate(COMPARED)
)
SCRIPT += f"""
# With one site and no other term, a standardised risk is one curve's, whose error R gives.
one <- summary(survfit(coxph({DEATH} ~ treated, d), data.frame(treated = 0:1)), times = c(12, 30))
out$cox_errors <- c(t(one$std.err))

fit <- cox({DEATH} ~ stage + {SPLINE})
basis <- function(marker) unclass({SPLINE})
out$shape <- combined(fit, cbind(0, 0, sweep(basis(c(0.4, 2, 3.5)), 2, basis(1))))
out$contrast <- combined(fit, rbind(c(-1, 1, 0, 0, 0)))
fit <- glm(response ~ treated + stage + age, binomial, d, control = tight)
robust <- sandwich::vcovCL(fit, d$id, type = "HC0", cadjust = FALSE)
out$wald <- c(coef(fit)[3:4] %*% solve(robust[3:4, 3:4], coef(fit)[3:4]))

x <- model.matrix(~ treated + rare + age, d); b <- numeric(4)
for (step in 1:200) {{
  p <- c(plogis(x %*% b)); inverse <- solve(crossprod(x * sqrt(p * (1 - p))))
  h <- hat(x * sqrt(p * (1 - p)), intercept = FALSE)
  b <- b + c(inverse %*% crossprod(x, d$response - p + h * (0.5 - p)))
}}
out$firth <- list(coef = b, se = unname(sqrt(diag(inverse))))

fit <- survreg({DEATH} ~ treated + age, d, dist = "exponential", rel.tolerance = 1e-13)
out$exponential <- fitted(fit)
fit <- survreg({DEATH} ~ treated * age, d, dist = "lognormal", rel.tolerance = 1e-13)
out$lognormal <- standardised(function(b) at_levels("treated", function(set) {{
  mean(pnorm((log(30) - model.matrix(~ treated * age, set) %*% b[1:4]) / exp(b[5])))
}}), c(coef(fit), log(fit$scale)), vcov(fit))
s <- survSplit(Surv(start, time, status) ~ ., d, cut = c(10, 25), episode = "k")
split <- status ~ 0 + factor(k) + treated + stage + offset(log(time - start))
out$late <- fitted(glm(split, poisson, s, control = tight))
s <- survSplit({DEATH} ~ ., d, cut = c(10, 25), episode = "k"); s$length <- s$time - s$tstart
fit <- glm(status ~ 0 + factor(k) + treated + age + offset(log(length)), poisson, s,
           control = tight)
out$piecewise <- fitted(fit)
out$piecewise_risks <- standardised(function(b) at_levels("treated", function(set) {{
  mean(-expm1(-sum(c(10, 15, 5) * exp(b[1:3])) * exp(b[4] * set$treated + b[5] * set$age)))
}}), coef(fit), vcov(fit))
s$shifted <- s$length * exp(s$site / 8)
fit <- lme4::glmer(status ~ 0 + factor(k) + treated + offset(log(shifted)) + (1 | site), s, poisson,
  nAGQ = 25, control = lme4::glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
out$frailty <- list(coef = unname(lme4::fixef(fit)), se = sqrt(diag(as.matrix(vcov(fit)))))
out$frailty$sd <- fit@theta

table <- summary(survfit({DEATH} ~ stage, d), rmean = 30)$table
out$restricted <- unname(table[, c("rmean", "se(rmean)")])
out$ratios <- fitted(coxph({DEATH} ~ stage, d, control = exact))
out$stratified_ratios <- fitted(coxph({DEATH} ~ stage + strata(sex), d, control = exact))
out$logrank <- c(survdiff({DEATH} ~ stage + strata(sex), d)$chisq,
                 survdiff({DEATH} ~ stage + strata(sex, site), d)$chisq)
out$gray <- cmprsk::cuminc(d$time, d$cause, d$stage, d$sex)$Tests[1, "stat"]
out$rates <- sapply(split(d, d$stage), function(g) {{
  test <- poisson.test(sum(g$status), sum(g$time) / 365.25); unname(c(test$estimate, test$conf.int))
}})
"""


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    return r.answers(tmp_path_factory.mktemp("r"), ROWS, SCRIPT)


def fitted(method, formula, *, smaller="", rows=ROWS, **options):
    """Its values, as the investigator is shown them."""
    shared = {key: options[key] for key in options.keys() & {"family"}}
    analyses = {"it": analysis(method, formula, **options)}
    analyses |= {"smaller": analysis(method, smaller, **shared)} if smaller else {}
    declared = VARIABLES | {"rare": {"levels": ["no", "yes"]}, "time": {"unit": "days"}}
    study = plan(analyses, variables=declared)
    fit = screening.outcome(study, "it", by_site(rows))
    assert fit.budget_used <= 1
    signed = msgspec.json.decode(msgspec.json.encode(fit.outcome), type=type(fit.outcome))
    return shown_outcome(signed, study._spec.task("it")).values


def require_standardised(effects, expected, rtol=1e-6):
    last = effects[-1]
    for suffix, key in (("", "estimate"), ("_se", "se")):
        found = [each[f"mean{suffix}"] for each in effects]
        found += [last[f"difference{suffix}"], last[f"ratio{suffix}"]]
        assert_allclose(found, expected[key], rtol=rtol)


def require_fit(values, expected, rtol=1e-6):
    for key in ("coef", "se"):
        assert_allclose(values[key], expected[key], rtol=rtol)


@pytest.mark.parametrize("case", range(len(GLM_EFFECTS)))
def test_a_glms_standardised_means(in_r, case):
    formula, options, variable, _ = GLM_EFFECTS[case]
    effects = fitted("glm", formula, effects=variable, **options)["effects"]
    require_standardised(effects, in_r[f"glm{case}"])
    is_risk = options["family"] == "binomial"
    assert effects[1].get("nnt") == (
        pytest.approx(1 / abs(effects[1]["difference"])) if is_risk else None
    )


@pytest.mark.parametrize("case", range(len(COX_EFFECTS)))
def test_a_cox_models_standardised_risks(in_r, case):
    terms, options, variable, _ = COX_EFFECTS[case]
    effects = fitted("cox", f"{DEATH} ~ {terms}", effects=variable, times=TIMES, **options)[
        "effects"
    ]
    assert_allclose([each["mean"] for each in effects], in_r[f"cox{case}"], rtol=1e-7)


def test_the_errors_of_cox_risks_allow_for_the_baseline(in_r):
    rows = ROWS.assign(site=0)
    effects = fitted("cox", f"{DEATH} ~ treated", rows=rows, effects="treated", times=TIMES)[
        "effects"
    ]
    assert_allclose([each["mean_se"] for each in effects], in_r["cox_errors"], rtol=1e-6)


@pytest.mark.parametrize("case", range(len(COMPARED)))
def test_the_likelihood_ratio_against_a_smaller_model(in_r, case):
    method, outcome, small, large, options, _ = COMPARED[case]
    found = fitted(
        method, f"{outcome} ~ {large}", smaller=f"{outcome} ~ {small}", compare="smaller", **options
    )
    test = found["comparison"]
    assert test["test"] == "likelihood ratio"
    assert_allclose([test["statistic"], test["df"]], in_r[f"compared{case}"], rtol=1e-6)


def test_with_robust_errors_the_comparison_is_by_walds_test(in_r):
    formula, smaller = "response ~ treated + stage + age + cluster(id)", "response ~ age + treated"
    test = fitted("glm", formula, smaller=smaller, compare="smaller", family="binomial")[
        "comparison"
    ]
    assert (test["test"], test["df"]) == ("Wald", 2)
    assert test["statistic"] == pytest.approx(in_r["wald"], rel=1e-6)


def test_a_shape_and_a_contrast(in_r):
    found = fitted(
        "cox",
        f"{DEATH} ~ stage + {SPLINE}",
        shape={"variable": "marker", "at": [0.4, 2, 3.5], "reference": 1},
        contrasts={"late": {"stageIII": 1, "stageII": -1}},
    )
    for records, key in ((found["shape"], "shape"), (found["contrasts"].values(), "contrast")):
        assert_allclose([[e["estimate"], e["estimate_se"]] for e in records], in_r[key], rtol=1e-6)


def test_firths_estimates_are_finite_for_a_level_with_no_events(in_r):
    formula = "response ~ treated + rare + age"
    require_fit(fitted("glm", formula, family="binomial", firth=True), in_r["firth"])


def test_the_exponential_model(in_r):
    found = fitted("parametric-survival", f"{DEATH} ~ treated + age", distribution="exponential")
    require_fit(found, in_r["exponential"])
    assert found["scale"] == 1


def test_a_parametric_models_standardised_risks(in_r):
    options = {"distribution": "log-normal", "effects": "treated", "times": [30]}
    found = fitted("parametric-survival", f"{DEATH} ~ treated * age", **options)
    require_standardised(found["effects"], in_r["lognormal"])


def test_the_piecewise_model_and_its_risks(in_r):
    options = {"distribution": "piecewise", "breaks": BREAKS}
    found = fitted(
        "parametric-survival", f"{DEATH} ~ treated + age", effects="treated", times=[30], **options
    )
    require_fit(found, in_r["piecewise"])
    require_standardised(found["effects"], in_r["piecewise_risks"])
    late = fitted("parametric-survival", "Surv(start, time, status) ~ treated + stage", **options)
    require_fit(late, in_r["late"])


def test_a_frailty_by_site(in_r):
    formula = f"{DEATH} ~ treated + offset(shift) + (1 | site())"
    rows = ROWS.assign(shift=ROWS.site / 8)
    found = fitted(
        "parametric-survival", formula, rows=rows, distribution="piecewise", breaks=BREAKS
    )
    require_fit(found, in_r["frailty"], rtol=1e-4)  # as for the mixed models, whose R is no finer
    assert found["random"][0]["sd"] == pytest.approx(in_r["frailty"]["sd"], rel=1e-4)


def require_ratios(values, expected):
    found = values["hazard_ratios"]
    require_fit({"coef": [e["log"] for e in found], "se": [e["log_se"] for e in found]}, expected)


def test_what_sums_curves_up(in_r):
    options = {"restricted_mean": 30, "rates": True, "hazard_ratios": True, "times": TIMES}
    found = fitted("survival-curve", f"{DEATH} ~ stage", estimator="exact", **options)
    curves = found["curves"]
    means = [[each["restricted_mean"], each["restricted_mean_se"]] for each in curves]
    assert_allclose(means, in_r["restricted"], rtol=1e-9)
    require_ratios(found, in_r["ratios"])
    # The time of follow-up is rounded in every study, by up to a patient's.
    rates = [[each[key] for each in curves] for key in ("rate", "rate_lower", "rate_upper")]
    assert_allclose(rates, in_r["rates"], rtol=1 / 200)

    (first, _), (second, _), _ = means
    by_kind = {(e["of"], e["time"]): e for e in found["differences"] if e["label"] == "stage = II"}
    assert by_kind["restricted_mean", 30]["difference"] == pytest.approx(second - first)
    at_12 = by_kind["survival", 12]
    assert at_12["difference"] == pytest.approx(curves[1]["survival"][0] - curves[0]["survival"][0])
    assert at_12["difference_se"] == pytest.approx(np.hypot(curves[0]["se"][0], curves[1]["se"][0]))


def test_curves_are_compared_within_the_formulas_strata(in_r):
    options = {"estimator": "exact", "times": TIMES, "hazard_ratios": True}
    found = fitted("survival-curve", f"{DEATH} ~ stage + strata(sex)", **options)
    tests = [found[key]["statistic"] for key in ("logrank", "stratified_logrank")]
    assert_allclose(tests, in_r["logrank"], rtol=1e-9)
    require_ratios(found, in_r["stratified_ratios"])
    competing = fitted(
        "cumulative-incidence", "Surv(time, cause) ~ stage + strata(sex)", times=TIMES
    )
    assert competing["gray"]["statistic"] == pytest.approx(in_r["gray"], rel=1e-9)
