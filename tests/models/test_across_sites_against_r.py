"""Benchmarks, validations, causal weights and GEE, against R on the pooled rows."""

import numpy as np
import pytest
from msgspec.structs import replace
from numpy.testing import assert_allclose

from sitefit_methods import registry, rounds
from sitefit_methods.interface import Place
from support import fitting, r, screening
from support.models import VARIABLES, by_site, centres
from support.plans import analysis, cox, logistic, plan

ROWS = centres(seed=8, rows=1400, sites=8)
ROWS.loc[ROWS.index[-2:], "site"] = 8  # a site with two patients
_RANDOM = np.random.default_rng(0)
ROWS["ward"] = ROWS.site * 100 + _RANDOM.integers(0, 9, len(ROWS))
ROWS["risk"] = (0.02 * (ROWS.age - 50) + 0.1 * ROWS.marker).clip(0, 1).round(2)  # some are 0
ROWS["score"] += ROWS.treated * (ROWS.site % 4) * 2
ROWS["response"] |= ROWS.treated * (_RANDOM.random(len(ROWS)) < 0.15 * (ROWS.site % 4))
ROWS["time"] = (ROWS.time * (1 + ROWS.treated * (ROWS.site % 4) / 2)).round(1)
GEE = {"gaussian": "score", "binomial": "response", "poisson": "stays"}
THRESHOLDS = [0.4, 0.5, 0.6]

SCRIPT = """
library(survival); d <- read.csv("rows.csv", stringsAsFactors = TRUE); out <- list()
d <- d[order(d$ward), ]; tight <- glm.control(1e-14, 100)
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
fitted_by <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))

outcomes <- c(gaussian = "score", binomial = "response", poisson = "stays")
for (family in names(outcomes)) {
  fit <- geepack::geeglm(reformulate(c("treated", "age", "sex"), outcomes[family]), family, d,
    id = ward, corstr = "exchangeable", control = geepack::geese.control(1e-12, 100))
  out[[family]] <- c(fitted_by(fit), alpha = unname(fit$geese$alpha))
}

p <- fitted(glm(chosen ~ age + sex, binomial, d, control = tight))
by_estimand <- list(treated = ifelse(d$chosen, 1, p / (1 - p)), overlap = abs(d$chosen - p))
for (estimand in names(by_estimand)) out[[estimand]] <- fitted_by(coxph(
  Surv(time, status) ~ chosen + strata(site), d, by_estimand[[estimand]], robust = TRUE,
  control = exact))

model <- glm(response ~ age + marker + sex, binomial, d, control = tight); p <- fitted(model)
z <- tapply(d$response - p, d$site, sum) / sqrt(tapply(p * (1 - p), d$site, sum))
z <- z[1:8]  # a site with two patients is not compared
out$benchmark <- c(mean(z^2), sum(z > 3.09), sum(z < -3.09))
refit <- update(model, data = d[d$site < 8, ])
out$expected <- unname(c(tapply(fitted(refit), refit$data$site, sum)))

area <- function(score) concordance(d$response ~ score)$concordance
benefit <- function(p) sapply(c(0.4, 0.5, 0.6), function(t) {
  mean((p >= t) * (d$response - (1 - d$response) * t / (1 - t)))
})
out$probability <- c(area(d$risk), mean((d$response - d$risk)^2), benefit(d$risk))
without <- function(steps) unsplit(lapply(split(d, d$site), function(own) predict(suppressWarnings(
  update(model, data = d[d$site != own$site[1], ], start = coef(model),
         control = glm.control(1e-14, steps))), own)), d$site)
measures <- function(s) c(area(s), mean((d$response - plogis(s))^2),
  coef(glm(d$response ~ s, binomial, control = tight))[[2]],
  coef(glm(d$response ~ offset(s), binomial, control = tight))[[1]], benefit(plogis(s)))
d$s <- without(1); out$one_step <- measures(d$s); out$refitted <- measures(without(50))

# Each site's own estimate and variance, summed up by metafor.
large <- split(d, d$site)[1:8]
summed_up <- function(own) {
  each <- sapply(large, own); fit <- metafor::rma(each[1, ], each[2, ], method = "DL")
  margin <- qt(0.975, fit$k - 2) * sqrt(fit$tau2 + fit$se^2)
  c(fit$beta, fit$se, sqrt(fit$tau2), fit$QE, c(fit$beta) + c(-margin, margin))
}
last <- function(fit, dispersion = NULL) {
  c(tail(coef(fit), 1), tail(diag(vcov(fit, dispersion = dispersion)), 1))
}
out$intercepts <- summed_up(function(own) last(glm(response ~ offset(s), binomial, own)))
out$slopes <- summed_up(function(own) last(glm(response ~ s, binomial, own)))
all <- do.call(rbind, large)
fit <- lm(score ~ treated + age, all); b <- coef(fit)[["age"]]
out$linear <- summed_up(function(own) {
  last(glm(score ~ treated + offset(b * age), data = own), sigma(fit)^2)
})
b <- coef(glm(response ~ treated + age, binomial, all))[["age"]]
out$logistic <- summed_up(function(own) {
  last(glm(response ~ treated + offset(b * age), binomial, own))
})
b <- coef(coxph(Surv(time, status) ~ treated + age + strata(site), all))[["age"]]
out$cox <- summed_up(function(s) last(coxph(Surv(time, status) ~ treated + offset(b * age), s)))

fit <- survreg(Surv(time, status) ~ age + marker, all, rel.tolerance = 1e-13)
all$risk <- psurvreg(20, predict(fit, type = "lp"), fit$scale)
all$event <- all$status * (all$time <= 20); all$cut <- pmin(all$time, 20)
pairs <- concordance(Surv(cut, event) ~ risk + strata(site), all, reverse = TRUE)
slope <- coxph(Surv(cut, event) ~ log(-log(1 - risk)) + strata(site), all, control = exact)
curves <- summary(survfit(Surv(time, status) ~ site, all), times = 20)
observed <- weighted.mean(1 - curves$surv, curves$n)
out$survival <- c(pairs$concordance, observed, mean(all$risk), coef(slope))
of_observed <- sum((curves$n / nrow(all) * curves$std.err)^2)
out$survival_errors <- sqrt(c(pairs$var, of_observed, vcov(slope)))
out <- rapply(out, unname, how = "replace")
"""
LARGE = ROWS[ROWS.site < 8]


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    return r.answers(tmp_path_factory.mktemp("r"), ROWS, SCRIPT)


def fitted(asked, earlier=None, rows=ROWS):
    """With every digit, and under the standard rules."""
    study = plan({"it": asked} | ({"earlier": earlier} if earlier else {}), variables=VARIABLES)
    fit = screening.outcome(study, "it", by_site(rows))
    assert fit.budget_used <= 1
    return fit.outcome.values


MODEL = logistic("age + marker + sex")


@pytest.mark.parametrize("family", GEE)
def test_gee_with_an_exchangeable_correlation(in_r, family):
    formula = f"{GEE[family]} ~ treated + age + sex + cluster(ward)"
    asked = analysis("glm", formula, family=family, correlation="exchangeable")
    found = before_rounding({"it": asked}, ROWS)
    for key in ("coef", "se"):
        assert_allclose(found[key], in_r[family][key], rtol=1e-6)
    assert found["working_correlation"] == pytest.approx(in_r[family]["alpha"], rel=1e-6)


@pytest.mark.parametrize("estimand", ["treated", "overlap"])
def test_a_cox_model_weighted_for_an_estimand(in_r, estimand):
    who = analysis("propensity", "chosen ~ age + sex", estimand=estimand)
    found = fitted(cox("chosen", propensity="earlier"), who)
    for key in ("coef", "se"):
        assert_allclose(found[key], in_r[estimand][key], rtol=1e-6)


def test_a_benchmark(in_r):
    found = fitted(analysis("benchmark", model="earlier"), MODEL)
    spread = [found[key] for key in ("dispersion", "sites_above", "sites_below")]
    assert_allclose(spread, in_r["benchmark"], rtol=1e-7)
    assert found["sites"] == 8 and found["sites_above"] > 0 and "named_sites" not in found


def test_a_benchmark_of_named_sites(in_r):
    asked = analysis("benchmark", model="earlier", named_sites=True)
    found = fitted(asked, MODEL, LARGE)["named_sites"]
    assert [each["site"] for each in found] == [fitting.card(number).name for number in range(8)]
    assert [each["observed"] for each in found] == [*LARGE.groupby("site").response.sum()]
    assert_allclose([each["expected"] for each in found], in_r["expected"], rtol=1e-7)


def test_a_probability_of_exactly_zero_keeps_the_area(in_r):
    assert (ROWS.risk == 0).sum() > 5
    asked = analysis("validation", "response ~ risk", scale="probability", thresholds=THRESHOLDS)
    found = before_rounding({"it": asked}, ROWS)
    measures = [found["auc"], found["brier"], *found["net_benefit"]]
    assert_allclose(measures, in_r["probability"], rtol=1e-9)


def require_summary(found, expected, errors):
    """Within so many of the mean's standard errors."""
    keys = ("estimate", "estimate_se", "sd", "new_site_lower", "new_site_upper")
    assert found["sd"] > 0
    own = [found[key] for key in keys]
    assert_allclose(own, np.delete(expected, 3), rtol=0, atol=errors * expected[1])
    assert found["statistic"] == pytest.approx(expected[3], rel=errors / 2 + 1e-9)


def test_each_site_is_scored_by_a_fit_without_it(in_r):
    options = {"model": "earlier", "leave_site_out": True, "thresholds": THRESHOLDS}
    found = before_rounding({"earlier": MODEL, "it": analysis("validation", **options)}, ROWS)
    keys = ("auc", "brier", "calibration_slope", "calibration_intercept")
    measures = [*(found[key] for key in keys), *found["net_benefit"]]
    assert_allclose(measures[0], in_r["one_step"][0], atol=2e-5)
    assert_allclose(measures[1:], in_r["one_step"][1:], rtol=1e-6)
    assert_allclose(measures, in_r["refitted"], atol=0.003)
    # R has no finite estimate for the site with two patients, which takes part here.
    assert found["across_sites"][0]["sites"] == 9
    assert found["across_sites"][0]["sd"] == pytest.approx(in_r["intercepts"][2], rel=0.1)
    assert found["across_sites"][1]["estimate"] == pytest.approx(in_r["slopes"][0], abs=0.03)


@pytest.mark.parametrize(
    ("kind", "asked", "errors"),
    [
        ("linear", analysis("glm", "score ~ treated + age", effect_by_site="treated"), 1e-7),
        # A site takes one step from near its own estimate, where R finds that estimate itself.
        ("logistic", logistic("treated + age", effect_by_site="treated"), 0.05),
        ("cox", cox("treated + age", effect_by_site="treated"), 0.05),
    ],
)
def test_an_effect_by_site_as_metafor_sums_it_up(in_r, kind, asked, errors):
    (found,) = fitted(asked, rows=LARGE)["effect_by_site"]
    require_summary(found, in_r[kind], errors)


def before_rounding(analyses, rows):
    """What the solver of the analysis "it" finds in a rounded plan, with no rules."""
    spec = plan(analyses, variables=VARIABLES, version=3)._spec
    task = spec.task("it")

    def solved(task):
        method, sites = registry.method_for(task), []
        for at, own in enumerate(by_site(rows)):
            place = Place(at, 1, method.scope)
            sites.append((method.site(fitting.table(own, method.needs), place), place))
        method.scope = replace(method.scope, is_rounded=False)
        return rounds.fit_in_memory(method, sites).values

    return solved(replace(task, earlier_fit=task.earlier and solved(task.earlier)))


def test_a_survival_model_at_one_time(in_r):
    analyses = {
        "earlier": analysis("parametric-survival", "Surv(time, status) ~ age + marker"),
        "it": analysis("validation", model="earlier", time=20),
    }
    found = before_rounding(analyses, LARGE)
    keys = ("concordance", "observed_risk", "predicted_risk", "calibration_slope")
    assert_allclose([found[key] for key in keys], in_r["survival"], rtol=1e-6)
    widths = [np.ptp(found["intervals"][key]) for key in keys if key != "predicted_risk"]
    assert_allclose(np.array(widths) / 2 / 1.959964, in_r["survival_errors"], rtol=1e-6)
