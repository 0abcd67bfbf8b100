"""Formulas and families as R's users write them give R's terms and numbers. R runs once."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sitefit_methods.formula.design import Design
from sitefit_methods.formula.frame import Selection
from support import r as r_program
from support.fitting import LEVELS, fit, patients, study, table

ROWS = patients(seed=3, rows=600).assign(site=np.arange(600) % 3)
CHANCE = np.random.default_rng(0)
ROWS["ecog"], ROWS["grade"] = CHANCE.integers(0, 4, 600), CHANCE.integers(1, 4, 600)
ROWS["dose"], ROWS["level"] = (CHANCE.choice(x, 600) for x in ([0.5, 1.5, 2.25], [0.1, 0.2, 0.3]))
ROWS["arm"] = CHANCE.choice(["b", "a", "c"], 600)  # text, and not declared
ROWS["odd name"], ROWS["id"] = ROWS.w**2, ROWS.id * 3 + ROWS.site
ROWS["gappy"] = ROWS.marker.where(np.arange(600) % 17 > 0)
SITES = [rows for _, rows in ROWS.groupby("site")]
VARIABLES = LEVELS | {"dose": {"levels": [0.5, 1.5, 2.25]}, "grade": {"levels": [1, 2, 3]}}

DESIGNS = [
    "base::log(marker) + base:::sqrt(age) + base::I(w^2) + base::factor(ecog, base::c(0, 1, 2, 3))",
    "splines::ns(age, knots = c(55, 65), Boundary.knots = c(40, 80)) * sex",
    "splines::bs(age, k = 60, deg = 2, Boundary = c(20, 100), intercept = FALSE)",
    "bs(age, degree = 2, Boundary.knots = c(20, 100)) + ns(w, Boundary.knots = 0:1 * 3)",
    "ns(age, knots = seq(50, 70, 10), Boundary.knots = c(20, 100))",
    "stats::poly(age, 3, raw = T) + poly(w, degree = 2L, raw = TRUE) + poly(marker, raw = TRUE)",
    'factor(ecog, levels = 0:3, labels = c("none", "mild", "bad", "worst"))',
    "factor(ecog, 0:3, c('0', '1', '2+', '2+')) * age",
    'factor(ecog, levels = 3:0, labels = c("b", "a", "b", "c"))',
    'factor(ecog, lev = seq(0, 3), lab = rep(c("low", "high"), each = 2))',
    'factor(ecog, levels = c(0L, 1L, 2L, 3L), labels = rep(c("low", "high"), c(1, 3)))',
    'factor(ecog, levels = seq(0, 3, by = 1), labels = "E")',
    "factor(ecog, levels = rev(0:3), labels = seq_len(4) / 2)",
    'factor(ecog - 1, levels = -1:2) + factor(treated, levels = c("1", "0"))',
    "factor(ecog, levels = c(none = 0, some = 1, much = 2, all = 3), ordered = FALSE)",
    'factor(sex, labels = c("Female", "Male")) + factor(stage, labels = c("I", "I", "III"))',
    'factor(stage, levels = c("III", "I", "II"), labels = c(3, 1, 2), exclude = NA)',
    'factor(age > 60, labels = c("no", "yes")) + factor(w > 1, levels = c(T, F))',
    'factor(arm, levels = c("c", "a", "b"), labels = c("C", "A", "B")) + I(arm == "a"):age',
    'relevel(factor(arm, levels = c("a", "b", "c")), "b")',
    "as.factor(stage) + as.factor(age > 60) + droplevels(sex) + factor(x = grade)",
    'relevel(stage, ref = "II") + relevel(sex, 2) + stats::relevel(factor(grade), ref = "3")',
    "relevel(factor(ecog, levels = 0:3), ref = 2) + relevel(as.factor(grade), r = 3L)",
    'relevel(relevel(stage, "II"), "III") * relevel(x = sex, ref = "M")',
    'relevel(factor(ecog, 0:3, c("a", "b", "b", "c")), ref = "c")',
    'relevel(cut(age, c(0, 55, 65, 200)), ref = "(55,65]") + relevel(factor(w > 1), "TRUE")',
    'factor(relevel(stage, "III"), labels = c("x", "y", "z"))',
    '0 + relevel(stage, "III") + I(relevel(sex, "M") == "F")',
    'dose + I(dose == 1.5):age + I(dose %in% c(0.5, 2.25)):w + I(dose != "0.5"):marker',
    'relevel(dose, ref = "1.5") + factor(dose, levels = c(2.25, 0.5, 1.5)):age',
    "factor(level, levels = seq(0.1, 0.3, by = 0.1))",
    "factor(level * 3, levels = c(0.3, 0.6, 0.9))",
    "factor(level/1000, levels = 1:3/10000) + factor(ecog * 1e5, levels = 0:3 * 1e5):age",
    'cut(age, seq(20, 100, by = 20), labels = c("out", "a", "b", "out"), right = F)',
    "cut(age, breaks = seq(0, 120, length.out = 4), include.lowest = T)",
    "cut(cost, c(0, 123.456, 1234.5, 1e5), dig.lab = 5) + cut(time, c(0, 1, 9) * 30.5)",
    "cut(age, c(0, 55, 65, 200), labels = FALSE) + as.integer(cut(w, c(0, 1, 1.5, 2)))",
    "as.numeric(stage) + as.integer(sex) + as.numeric(grade) + as.double(age > 60)",
    "as.numeric(as.character(dose)) + as.numeric(factor(dose)) + as.integer(-age)",
    'as.numeric(sex == "M") + I(treated == "1") + I(ecog - 1 == -1) + I(ecog %in% 1:2)',
    'ifelse(age > 60, "old", "middle") + ifelse(w > 1.5, "c", ifelse(w > 1, "a", "b"))',
    'factor(ifelse(age < 60, "<60", "60+"), levels = c("<60", "60+"))',
    'ifelse(is.na(gappy), NA, "x") == "x"',
    "ifelse(test = w > 1, no = NA_real_, yes = age)",
    'interaction(sex, stage) + interaction(w > 1, grade, sep = "_", drop = TRUE)',
    "pmin(age, 65, cost) + pmax(gappy, 1, na.rm = TRUE) + pmin(gappy, w, na.rm = F)",
    "log(marker, base = 2) + log(w, b = 10) + log(x = age) + log1p(visits) + expm1(w)",
    "round(marker, 2) + round(w, digits = 1) + round(-age/20, 2) + trunc(-w) + round(age)",
    "qlogis(w/3) + plogis(w) + asin(sqrt(w/3)) + atan(age) + tanh(w) + asinh(cost)",
    "scale(age, center = 60, scale = 10) + scale(w, 1, FALSE) + scale(cost, center = F, s = 1/2)",
    "I(age**2) + I(age/10L) + I(.5 * `odd name`) + I(w * 1e-3)",
    "age +  # years\n  sex *\n  treated\n  + w",
    "(age + sex + relevel(stage, 2))^2 - 1",
]
SURV = "Surv(time, status) ~ "
COX = [
    'survival::Surv(time, status, type = "right") ~ age + survival::strata(sex)',
    "survival:::Surv(event = status == 1, time = time) ~ age + stats::offset(w)",
    'Surv(ev = status, time, ty = "r", origin = 0) ~ age + survival::cluster(id)',
    "Surv(time, time2 = status) ~ age + strata(sex, na.group = FALSE, shortlabel = TRUE)",
    'Surv(time2 = time, event = status, time = start, type = "counting") ~ age',
    "Surv(start, time + 1, status, 'count', origin = age - 60) ~ treated",
    "Surv(time) ~ age",
    SURV + "age:strata(sex)",
    SURV + "age * survival::strata(stage) + treated",
    SURV + "strata(sex)/age + w",
    SURV + "age %in% strata(sex) + strata(stage)",
    SURV + "stage * strata(sex)",
    SURV + "stage:strata(sex) + age",
    SURV + "stage + stage:strata(sex)",
    SURV + "strata(sex)/stage",
    SURV + "sex * strata(sex) + age",
    SURV + "(age + treated) * strata(sex) + offset(w) + strata(ecog)",
    SURV + "age * stage * strata(sex)",
    SURV + "age + age:strata(sex, stage)",
    SURV + "age:strata(sex) + w:strata(stage)",
    SURV + "age:strata(sex):strata(grade)",
    SURV + "age:strata(sex, w > 1) + treated",
    SURV + 'age:strata(dose, stage, shortlabel = FALSE, sep = "/")',
    SURV + "age * strata(factor(ecog, levels = 0:3)) + w:strata(factor(treated == 1))",
    SURV + 'treated * strata(relevel(stage, "III"))',
    "Surv(start, time, status) ~ log(marker):strata(cut(age, c(0, 60, 200)))",
]
FAMILIES = [
    ("cost", "Gamma"),
    ("cost", "stats::Gamma(link = log)"),
    ("cost", "Gamma('identity')"),
    ("cost", "gaussian()"),
    ("cost", 'gaussian(link = "log")'),
    ("cost", "inverse.gaussian"),
    ("cost", "inverse.gaussian(link = 1/mu^2)"),
    ("cost", 'inverse.gaussian("log")'),
    ("cost", 'inverse.gaussian("inverse")'),
    ("cost", 'inverse.gaussian("identity")'),
    ("response", "stats::binomial"),
    ("response", 'binomial("logit")'),
    ("response", 'binomial(link = "probit")'),
    ("response", 'binomial(l = make.link("cloglog"))'),
    ("response", "binomial(link = 'identity')"),
    ('relevel(factor(response, 0:1), "1")', "quasibinomial()"),
    ("visits", "poisson()"),
    ("visits", "stats:::quasipoisson(link = 'sqrt')"),
    ("cost", "quasi"),
    ("visits", 'quasi(link = "log", variance = "mu")'),
    ("cost", "quasi(log, mu^2)"),
    ("cost", 'quasi(variance = "mu^3", link = "log")'),
    ("response", 'quasi(link = "logit", variance = "mu(1-mu)")'),
]
TERMS = "treated + sex + w"

PRELUDE = """
suppressMessages({library(survival); library(splines)})
d <- read.csv("rows.csv", check.names = FALSE)
for (name in c("sex", "stage", "dose", "grade")) d[[name]] <- factor(d[[name]])
design <- function(f) { m <- model.matrix(f, d); list(names = I(colnames(m)), x = unname(m)) }
estimates <- function(f) list(
  terms = I(names(coef(f))), coef = I(coef(f)), se = I(sqrt(diag(vcov(f)))), aic = AIC(f))
# It stops on the deviance, so further steps from its answer sharpen the coefficients.
sharp <- function(formula, family) {
  f <- glm(update(formula, . ~ 1), family, d)
  start <- c(coef(f), 0, 0, 0)
  for (k in 1:12) start <- coef(f <- glm(formula, family, d, start = start, epsilon = 1e-15))
  f
}
out <- list()
"""


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    lines = [PRELUDE, *(f"out$design{i} <- design(~ {each})" for i, each in enumerate(DESIGNS))]
    for i, formula in enumerate(COX):
        # Some versions of R take these for ordinary terms if they have a prefix.
        formula = re.sub(r"\w+::(?=strata|cluster|offset)", "", formula)
        call = f"coxph({formula} + strata(site), d, eps = 1e-11, toler.chol = 1e-12)"
        lines.append(f"out$cox{i} <- estimates({call})")
    for i, (outcome, family) in enumerate(FAMILIES):
        lines.append(f"out$glm{i} <- estimates(sharp({outcome} ~ {TERMS}, {family}))")
    return r_program.answers(tmp_path_factory.mktemp("r"), ROWS, "\n".join(lines))


def assert_same(result, expected):
    assert result["terms"] == expected["terms"]
    coef, se = (np.array(expected[key], dtype=float) for key in ("coef", "se"))
    kept = np.isfinite(coef)
    assert result["aliased"] == [t for t, k in zip(result["terms"], kept, strict=True) if not k]
    assert_allclose((result.array("coef") - coef)[kept] / se[kept], 0, atol=1e-7)
    assert_allclose(result.array("se")[kept], se[kept], rtol=1e-6)
    assert result["converged"]


@pytest.mark.parametrize("index", range(len(DESIGNS)), ids=DESIGNS)
def test_columns_and_their_names(r, index):
    task = study("glm", f"~ {DESIGNS[index]}", variables=VARIABLES).task()
    design, expected = Design(task, intercept="fitted", most_columns=500), r[f"design{index}"]
    selection = Selection(task, design.variables)
    matrix = selection.frame(table(ROWS, selection.needs)).matrix(design)
    assert design.names == expected["names"][design.intercept :]
    assert_allclose(
        matrix.T, np.array(expected["x"])[:, design.intercept :], rtol=1e-13, atol=1e-13
    )


@pytest.mark.parametrize("index", range(len(COX)), ids=COX)
def test_cox(r, index):
    assert_same(fit(study("cox", COX[index], variables=VARIABLES), SITES), r[f"cox{index}"])


@pytest.mark.parametrize("index", range(len(FAMILIES)), ids=[each[1] for each in FAMILIES])
def test_families(r, index):
    outcome, family = FAMILIES[index]
    result = fit(study("glm", f"{outcome} ~ {TERMS}, data = d", family=family), SITES)
    assert_same(result, expected := r[f"glm{index}"])
    if expected["aic"] is not None:
        assert result["aic"] == pytest.approx(expected["aic"], rel=1e-9)
