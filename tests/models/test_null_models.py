"""A plan gives R's statistics of the model with no terms. A single study says that a plan does."""

import pytest

import sitefit
from sitefit._shown import shown_outcome
from sitefit_methods import registry, rounds
from sitefit_methods.interface import Place
from sitefit_policies.rounding import to_step
from sitefit_policies.withheld import ROUNDED
from support import fitting, r, screening
from support.models import VARIABLES, centres
from support.plans import analysis, plan

ROWS = centres(5).assign(half=lambda rows: rows.index % 2, id=lambda rows: rows.index // 2)
HALVES = fitting.split(ROWS)
NULL_DEVIANCE, LIKELIHOOD_RATIO, SCORE = "null_deviance", "tests/likelihood ratio", "tests/score"

R_SCRIPT = """
library(survival)
d <- read.csv("rows.csv")
d$grade <- factor(d$grade, c("none", "mild", "bad", "worst"))
tight <- glm.control(epsilon = 1e-12, maxit = 100)
ordinal <- function(formula) deviance(MASS::polr(formula, d, control = list(reltol = 1e-14)))
split <- do.call(rbind, lapply(split(d, d$half), function(rows)
  finegray(Surv(time, factor(cause, 0:3)) ~ ., rows, etype = "1")))
out <- list()
"""


def glm(formula, family, further_rounds, **options):
    in_r = f"glm({formula}, {family}, d, {options.get('weights', 'NULL')})$null.deviance"
    return analysis("glm", formula, family=family, **options), NULL_DEVIANCE, further_rounds, in_r


def counts(formula, further_rounds, **options):
    one = analysis("glm", formula, family="negative-binomial", **options)
    fit = f"MASS::glm.nb({formula}, d, {options.get('weights', 'NULL')}, control = tight)"
    return one, NULL_DEVIANCE, further_rounds, f"{fit}$null.deviance"


def lifetimes(terms, distribution):
    formula = f"Surv(time, status) ~ {terms}"
    one = analysis("parametric-survival", formula, distribution=distribution)
    in_r = f'2 * diff(survreg({formula}, d, dist = "{distribution}")$loglik)'
    return one, LIKELIHOOD_RATIO, 4, in_r


# Each has its analysis, the statistic, the most rounds that it may add, and how R works it out.
CASES = {
    "counts": counts("stays ~ age + sex", 1),
    "counts_weighted": counts("stays ~ age", 1, weights="w"),
    "counts_with_offset": counts("stays ~ age + offset(log(w))", 4),
    "counts_with_no_intercept": counts("stays ~ 0 + marker + offset(log(w))", 1),
    "linear": glm("cost ~ 0 + age + offset(marker)", "gaussian", 0, weights="w", robust=True),
    "probit": glm("response ~ 0 + stage", 'binomial("probit")', 0),
    "logistic_with_offset": glm("response ~ 0 + stage + offset(log(w))", "binomial", 1),
    "trials": glm("cbind(visits + 1, stays) ~ 0 + sex", "binomial", 1),
    "rate": glm("visits ~ 0 + age + offset(log(w))", "poisson", 1),
    "quasi": glm("stays ~ 0 + age", "quasipoisson", 1, weights="w"),
    "gamma": glm("cost ~ 0 + sex", "Gamma(log)", 1),
    "weibull": lifetimes("age + stage", "weibull"),
    "log_normal": lifetimes("age + offset(log(w))", "lognormal"),
    "log_logistic": lifetimes("treated + cluster(id)", "loglogistic"),
    "ordinal": (
        analysis("ordinal", "grade ~ age + offset(log(marker))"),
        *(LIKELIHOOD_RATIO, 3),
        "ordinal(grade ~ offset(log(marker))) - ordinal(grade ~ age + offset(log(marker)))",
    ),
    "fine_gray": (
        analysis("fine-gray", "Surv(time, cause) ~ age + sex"),
        *(SCORE, 0),
        "coxph(Surv(fgstart, fgstop, fgstatus) ~ age + sex + strata(half), split, fgwt)$score",
    ),
}
DERIVED_IN_A_SINGLE_STUDY = {"probit"}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    lines = (f"out${name} <- {in_r}" for name, (*_, in_r) in CASES.items())
    return r.answers(tmp_path_factory.mktemp("r"), ROWS, R_SCRIPT + "\n".join(lines))


def statistic(values, key):
    group, _, name = key.partition("/")
    return values[group].get(name, {}).get("statistic") if name else values[group]


def plan_of(one):
    return plan({"it": one}, variables=VARIABLES)


def in_a_plan(one, **how):
    return screening.outcome(plan_of(one), "it", HALVES, **how)


def shown(outcome, one):
    return shown_outcome(outcome, plan_of(one)._spec.task("it"))


@pytest.mark.parametrize("name", CASES)
def test_a_plan_gives_rs_value_in_few_further_rounds_and_a_single_study_says_so(name, expected):
    one, key, further_rounds, _ = CASES[name]
    planned = in_a_plan(one, waived=["cell"])  # so that a count's deviance keeps its decimals
    assert statistic(planned.outcome.values, key) == pytest.approx(expected[name], rel=1e-6)
    assert key not in shown(planned.outcome, one).values.get("why_missing", ())
    assert not planned.refusals and planned.budget_used <= 1

    spec = fitting.study(one["method"], one["formula"], variables=VARIABLES, **one["options"])
    single = fitting.fit(spec, HALVES, None)
    assert statistic(single.outcome.values, key) is None
    assert planned.rounds - single.rounds <= further_rounds
    if name not in DERIVED_IN_A_SINGLE_STUDY:
        reasons = shown_outcome(single.outcome, spec.task()).values["why_missing"]
        assert "A plan gives it." in reasons[key]


def test_real_sites_that_are_judged_alone_give_them_within_their_budgets(warm_host, expected):
    names = ("counts_with_offset", "gamma", "weibull", "ordinal")
    study = plan({name: CASES[name][0] for name in names}, "site", variables=VARIABLES)
    results = sitefit.dry_run(study, dict(zip("ab", HALVES, strict=True)))
    for name in names:
        found = statistic(results[name].to_dict(), CASES[name][1])
        # The rules round the deviance of a count to a whole number.
        wanted = round(expected[name]) if name == "counts_with_offset" else expected[name]
        assert found == pytest.approx(wanted, rel=1e-6)


def solver_at(step, one):
    """At its first query of that step."""
    method = registry.method_for(plan_of(one)._spec.task("it"))
    place = Place(0, 1, method.scope)
    sites = [(method.site(fitting.table(ROWS, method.needs), place), place)]
    solver = rounds.Solver(method)
    while solver.query.step != step:
        rounds.answer_in_memory(solver, sites)
    return solver


@pytest.mark.parametrize("name", ["counts", "counts_with_offset", "gamma", "weibull", "ordinal"])
@pytest.mark.parametrize("cause", ["a spent budget", "a refusal"])
def test_the_model_stands_if_the_sites_do_not_fit_the_null_model(name, cause):
    one, key, *_ = CASES[name]
    solver = solver_at("null", one)
    if cause == "a spent budget":
        assert solver.end_early()
    while solver.outcome is None:
        solver.advance(None)
    values = shown(solver.outcome, one).values
    assert values["converged"] and statistic(values, key) is None
    assert "within their rules and budgets" in values["why_missing"][key]


def test_a_spent_budget_still_ends_a_model_that_has_not_been_fitted():
    assert not solver_at("fit", CASES["weibull"][0]).end_early()


@pytest.mark.parametrize("name", ["counts", "linear", "gamma", "weibull", "ordinal", "fine_gray"])
def test_it_is_rounded_with_the_rest_of_a_model(name, expected):
    one, key, *_ = CASES[name]
    values = in_a_plan(one, withheld=ROUNDED).outcome.values
    found, step = statistic(values, key), statistic(values["rounding"], key)
    assert found == to_step(expected[name], step) != expected[name]
    # Fine-Gray's statistic is 0.92. A whole model's test is rounded as coarsely as its estimates.
    assert found == (1.0 if name == "fine_gray" else pytest.approx(expected[name], rel=0.02))
    assert float(f"{found:.4g}") == found


@pytest.mark.parametrize("name", ["log_logistic", "fine_gray"])
def test_the_sites_sign_that_it_ignores_robust_errors(name):
    one = CASES[name][0]
    signed = in_a_plan(one).outcome
    assert "only Wald's allows for that" in " ".join(signed.headline)
    assert shown(signed, one).tables["tests"] == signed.tables["tests"]


def test_no_site_is_asked_for_a_null_deviance_that_r_has_not_either():
    one = analysis("glm", "cost ~ 0 + sex", family="Gamma")
    planned = in_a_plan(one)
    assert not planned.refusals
    assert "here or in R" in shown(planned.outcome, one).values["why_missing"][NULL_DEVIANCE]
