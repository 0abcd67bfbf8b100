"""Each method on split rows against R on the pooled rows. R runs once, for all of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sitefit_methods.formula.design import Design
from sitefit_methods.formula.frame import Selection
from support import r as r_program
from support.fitting import fit, patients, study, table

ROWS = patients(seed=1, rows=600).assign(site=np.arange(600) % 3)
ROWS.loc[::41, "marker"] = np.nan
ROWS["trials"] = ROWS.visits + 2 + ROWS.treated
ROWS["whole"] = np.ceil(ROWS.w * 2)
ROWS["exact"] = ROWS.time - np.linspace(0, 0.9, 600)
ROWS["near"] = ROWS.time * (1 + 1e-12 * (np.arange(600) % 7))
ROWS["id"] = ROWS.id * 3 + ROWS.site
ROWS["odd name"] = ROWS.w**2
SITES = [rows for _, rows in ROWS.groupby("site")]
TERMS = "age + stage + treated + log(marker)"

DESIGNS = [
    "age * sex * stage",
    "0 + stage + sex",
    "age:stage + sex - 1",
    "sex:stage",
    "stage / age + treated",
    "age %in% sex + sex",
    "(age + sex + treated)^2 - age:sex",
    "treated:age + age + stage:treated:sex",
    "I(age > 60) * sex + (marker <= 1)",
    "I(-age^2/100 + 2^-1 * w) + I(age * 100000) + I(time %% 7 + time %/% 7)",
    'I(stage %in% c("I", "III") & !treated == 1 | age < 50)',
    "I(marker > 1 | age > 0) + I(marker > 1 & age < 0) + is.na(marker)",
    "ifelse(treated == 1, sqrt(age), 0) + pmin(age, 65) + log(w, 2) + `odd name`",
    "cut(age, c(0, 50, 62.5, 200)) + cut(time, c(1, 10, 30), right = FALSE, include.lowest = TRUE)",
    'cut(age, breaks = c(-Inf, 60, Inf), labels = c("young", "old")) + factor(site, levels = 0:2)',
    "ns(age, knots = c(55, 65), Boundary.knots = c(45, 75)) * sex",
    "bs(age, knots = 60, Boundary.knots = c(45, 75)) + poly(w, 2, raw = TRUE)",
    "bs(age, knots = c(50, 70), Boundary.knots = c(10, 110), degree = 1)",
]
COX = [
    (f"Surv(time, status) ~ {TERMS}", {"ph_test": "log"}),
    (f"Surv(exact, status) ~ {TERMS} + strata(sex)", {"ph_test": "identity", "robust": True}),
    (f"Surv(near, status) ~ {TERMS} + offset(w)", {"ph_test": "log", "ties": "breslow"}),
    (f"Surv(start, time, status) ~ {TERMS} + strata(sex)", {"ph_test": "identity"}),
    (f"Surv(start, time, status) ~ {TERMS} + cluster(id)", {"ph_test": "log", "weights": "w"}),
    (f"Surv(time, status) ~ {TERMS}", {"ph_test": "log", "weights": "w", "ties": "breslow"}),
    ("Surv(time, status) ~ age + strata(sex, stage)", {"ph_test": "log", "weights": "whole"}),
]
GLM = [
    ("cost", "gaussian", "identity", " + offset(age)", {"weights": "w"}),
    ("cost", "gaussian", "identity", "", {"robust": True}),
    ("cost", "gaussian", "log", "", {}),
    ("cost", "gaussian", "inverse", "", {}),
    ("response", "binomial", "logit", " + offset(w)", {"weights": "whole"}),
    ("response", "binomial", "logit", " + cluster(id)", {}),
    ("response", "binomial", "probit", "", {"robust": True}),
    ("response", "binomial", "cloglog", " + offset(log(w))", {}),
    ("response", "binomial", "cauchit", "", {}),
    ("I(response * (visits < 3))", "binomial", "log", "", {}),
    ("sex", "binomial", "logit", " - 1", {}),
    ("cbind(visits, trials - visits)", "binomial", "logit", "", {}),
    ("I(visits/trials)", "quasibinomial", "logit", "", {"weights": "trials"}),
    ("visits", "poisson", "log", " + offset(log(w))", {}),
    ("visits", "poisson", "identity", "", {}),
    ("visits", "poisson", "sqrt", "", {"weights": "whole"}),
    ("cost", "quasipoisson", "log", " - 1", {}),
    ("cost", "gamma", "inverse", "", {"weights": "w"}),
    ("cost", "gamma", "log", "", {}),
    ("cost", "gamma", "identity", " - 1", {}),
]
LASSO = [
    ("cost", "gaussian", 0.5, "", [20, 5, 0.5]),
    ("cost", "gaussian", 0, "w", [50, 5]),
    ("response", "binomial", 1, "w", [0.08, 0.05, 0.03, 0.02, 0.01, 0.001]),
    ("visits", "poisson", 0.7, "", [0.4, 0.2, 0.1, 0.01]),
    ("Surv(time, status)", "cox", 1, "", [0.15, 0.1, 0.05, 0.005]),
]
GRID = [10, 25, 50]

PRELUDE = """
suppressMessages({library(survival); library(splines); library(glmnet); library(sandwich)})
d <- read.csv("rows.csv", check.names = FALSE, stringsAsFactors = TRUE)
whole <- d[!is.na(d$marker), ]
x <- model.matrix(~ %s, whole)[, -1]
design <- function(f) { m <- model.matrix(f, d); list(names = I(colnames(m)), x = unname(m)) }
cox <- function(f, transform) list(
  terms = I(names(coef(f))), coef = I(coef(f)), cov = vcov(f), loglik = f$loglik,
  tests = c(2 * diff(f$loglik), f$wald.test, f$score), concordance = f$concordance[["concordance"]],
  ph = cox.zph(f, transform)$table[, "chisq"])
glm_ <- function(f, cov) list(
  terms = names(coef(f)), coef = coef(f), cov = cov(f), p = coef(summary(f))[, 4],
  deviance = deviance(f), null = f$null.deviance, aic = AIC(f))
path <- function(f) list(path = t(as.matrix(coef(f))), lambda = f$lambda)
glmnet.control(epsnr = 1e-14, mxitnr = 1000)
out <- list()
"""


def r_script():
    lines = [PRELUDE % TERMS]
    lines += [f"out$design{i} <- design(~ {terms})" for i, terms in enumerate(DESIGNS)]
    for i, (formula, options) in enumerate(COX):
        arguments = f"ties = '{options.get('ties', 'efron')}', eps = 1e-11, toler.chol = 1e-13"
        arguments += f", weights = {options['weights']}" if "weights" in options else ""
        arguments += ", robust = TRUE" * ("robust" in options)
        call = f"coxph({formula} + strata(site), d, {arguments})"
        lines.append(f"out$cox{i} <- cox({call}, '{options['ph_test']}')")
    for i, (outcome, family, link, more, options) in enumerate(GLM):
        cov = "sandwich" if options.get("robust") else "vcov"
        if "cluster" in more:
            cov, more = "function(f) vcovCL(f, whole$id, type = 'HC0', cadjust = FALSE)", ""
        arguments = f"{family.replace('gamma', 'Gamma')}('{link}'), whole"
        arguments += f", weights = {options['weights']}" if "weights" in options else ""
        starts = {("binomial", "log"): -2, ("poisson", "identity"): 3}
        if (family, link) in starts:
            arguments += f", start = c({starts[family, link]}, rep(0, 5))"
        # R stops on the deviance, so further steps from its answer sharpen the coefficients.
        lines.append(f"f <- glm({outcome} ~ {TERMS}{more}, {arguments}, epsilon = 1e-15)")
        lines.append("for (k in 1:12) f <- update(f, start = coef(f))")
        lines.append(f"out$glm{i} <- glm_(f, {cov})")
    for i, (outcome, family, alpha, weights, lambdas) in enumerate(LASSO):
        y = f"stratifySurv({outcome}, site)" if family == "cox" else outcome
        x = "scale(x, scale = FALSE)" if family == "cox" else "x"  # uncentred, R takes far longer
        common = f"{x}, {y}, '{family}', weights = {weights or 'NULL'}, alpha = {alpha}"
        given = f"glmnet({common}, lambda = c({str(lambdas)[1:-1]}), thresh = 1e-22)"
        lines.append(f"out$lasso{i} <- with(whole, path({given}))")
        lines.append(f"out$lasso{i}$top <- with(whole, glmnet({common}, nlambda = 5)$lambda[1])")
    lines.append(f"""
        out$sites <- glm_(glm(response ~ factor(site) + age, binomial, d, epsilon = 1e-14), vcov)
        grid <- c({str(GRID)[1:-1]})
        up <- c(grid, 1e9)[findInterval(d$time, grid, left.open = TRUE) + 1]
        for (type in c("log", "log-log")) out[[type]] <- summary(
          survfit(Surv(up, status) ~ sex, d, conf.type = type), times = grid
        )[c("n.risk", "surv", "std.err", "lower", "upper")]
    """)
    return "\n".join(lines)


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    return r_program.answers(tmp_path_factory.mktemp("r"), ROWS, r_script())


def assert_same_estimates(result, expected):
    cov = np.atleast_2d(expected["cov"])
    se = np.sqrt(np.diag(cov))
    assert_allclose((result.array("coef") - expected["coef"]) / se, 0, atol=1e-7)
    assert_allclose((result.array("cov") - cov) / np.outer(se, se), 0, atol=1e-6)
    assert result["converged"]
    assert not result.outcome.warnings


@pytest.mark.parametrize("index", range(len(DESIGNS)), ids=DESIGNS)
def test_design_matrix(r, index):
    spec, expected = study("glm", f"~ {DESIGNS[index]}").task(), r[f"design{index}"]
    design = Design(spec, intercept="fitted", most_columns=100)
    selection = Selection(spec, design.variables)
    matrix = selection.frame(table(ROWS, selection.needs)).matrix(design)
    assert ["(Intercept)"] * design.intercept + design.names == expected["names"]
    assert_allclose(matrix, np.array(expected["x"]).T[int(design.intercept) :], 1e-12, 1e-13)


@pytest.mark.parametrize("index", range(len(COX)))
def test_cox(r, index):
    (formula, options), expected = COX[index], r[f"cox{index}"]
    result = fit(study("cox", formula, concordance=True, **options), SITES)
    assert result["terms"] == expected["terms"]
    assert_same_estimates(result, expected)
    assert_allclose([result["loglik_null"], result["loglik"]], expected["loglik"], 1e-10)
    assert_allclose([t["statistic"] for t in result["tests"].values()], expected["tests"], 1e-6)
    assert_allclose([t["statistic"] for t in result["ph_test"].values()], expected["ph"], 1e-5)
    assert_allclose(result["concordance"], expected["concordance"], 1e-10)


@pytest.mark.parametrize("index", range(len(GLM)), ids=[f"{c[1]}-{c[2]}" for c in GLM])
def test_glm(r, index):
    (outcome, family, link, more, options), expected = GLM[index], r[f"glm{index}"]
    spec = study("glm", f"{outcome} ~ {TERMS}{more}", family=family, link=link, **options)
    result = fit(spec, SITES)
    assert result["terms"] == expected["terms"]
    assert_same_estimates(result, expected)
    assert_allclose(result["deviance"], expected["deviance"], 1e-10)
    assert result["aic"] == (expected["aic"] and pytest.approx(expected["aic"], rel=1e-9))
    if "- 1" not in more:
        assert_allclose(result["null_deviance"], expected["null"], 1e-9)
    if not result["robust"]:
        assert_allclose(result["p"], expected["p"], 1e-3)


def test_glm_with_an_intercept_for_each_site(r):
    spec = study("glm", "response ~ age", family="binomial", site_intercepts=True, sites=3)
    result = fit(spec, SITES)
    assert result["terms"] == ["(Intercept)", "site[site 1]", "site[site 2]", "age"]
    assert_same_estimates(result, r["sites"])


@pytest.mark.parametrize("index", range(len(LASSO)), ids=[case[1] for case in LASSO])
def test_lasso(r, index):
    (outcome, family, alpha, weights, lambdas), expected = LASSO[index], r[f"lasso{index}"]
    options = {"family": family, "alpha": alpha, "weights": weights}
    result = fit(study("lasso", f"{outcome} ~ {TERMS}", lambdas=lambdas, **options), SITES)
    path = np.array(expected["path"])
    assert ((result.array("path") == 0) == (path == 0)).all()
    assert_allclose((result.array("path") - path) / np.abs(path).max(axis=0), 0, atol=1e-5)
    automatic = fit(study("lasso", f"{outcome} ~ {TERMS}", **options), SITES)
    assert automatic["lambdas"][0] == pytest.approx(expected["top"], rel=1e-9)


@pytest.mark.parametrize("conf_type", ["log", "log-log"])
def test_survival_curve(r, conf_type):
    spec = study("survival-curve", "Surv(time, status) ~ sex", times=GRID, conf_type=conf_type)
    curves = pd.concat(map(pd.DataFrame, fit(spec, SITES, policy=None)["curves"].values()))
    ours = curves[["at_risk", "survival", "se", "lower", "upper"]]
    assert_allclose(ours, pd.DataFrame(r[conf_type]), 1e-12)
