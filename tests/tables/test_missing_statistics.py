"""A statistic that the sites do not sign has R's value, or a reason why it has none."""

import numpy as np
import openpyxl
import pytest

from sitefit._manuscript.assembly import assemble
from sitefit._shown import shown_outcome
from support import every_method, fitting, r
from support.models import NO_RULES, VARIABLES, centres
from support.plans import analysis, cox, logistic, plan, summary, table
from tables.in_memory import results_of

ROWS = centres(5).assign(
    half=lambda rows: rows.index // 300,
    id=lambda rows: rows.index // 3,
    dose=lambda rows: np.where(rows.treated == 1, rows.marker, 0.0),
    same=2.5,
    everyone=1,
    rare=lambda rows: (rows.index < 2).astype(int),
    twice=lambda rows: 2 * rows.age,
)
WITH_NO_INTERCEPT = {
    "linear": ("cost ~ 0 + age + offset(marker)", "gaussian", {"weights": "w"}),
    "logistic": ("response ~ 0 + stage + marker", "binomial", {"robust": True}),
    "cloglog": ("response ~ 0 + stage", 'binomial("cloglog")', {}),
    "poisson": ("visits ~ 0 + marker + stage", "poisson", {}),
    "quasi": ("stays ~ 0 + stage + age", "quasipoisson", {}),
}
R_SCRIPT = """
library(survival)
d <- read.csv("rows.csv")
d$grade <- factor(d$grade, c("none", "mild", "bad", "worst"))
gain <- function(fit) deviance(update(fit, . ~ 1)) - deviance(fit)
split <- do.call(rbind, lapply(split(d, d$half), function(rows)
  finegray(Surv(time, factor(cause, 0:3)) ~ ., rows, etype = "1")))
fine <- coxph(Surv(fgstart, fgstop, fgstatus) ~ age + strata(half), split, weights = fgwt)
out <- list(
  cox = AIC(coxph(Surv(time, status) ~ age + twice + sex + strata(half), d)),
  fine_aic = AIC(fine), fine = 2 * diff(fine$loglik),
  ordinal = gain(MASS::polr(grade ~ age, d, control = list(reltol = 1e-14))),
  multinomial = gain(nnet::multinom(grade ~ age, d, trace = FALSE, reltol = 1e-14)),
  welch = t.test(dose ~ treated, d)$p.value)
"""


def results(analyses, waived=()):
    return results_of(plan(analyses, variables=VARIABLES), ROWS, waived)


def result(one, waived=()):
    return results({"it": one}, waived)["it"]


def shown_of_a_single_study(one):
    """Its sites sign fewer statistics than a plan's, so the investigator's machine adds them."""
    spec = fitting.study(one["method"], one["formula"], variables=VARIABLES, **one["options"])
    halves = [rows for _, rows in ROWS.groupby("half")]
    return shown_outcome(fitting.fit(spec, halves, None).outcome, spec.task())


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    fits = (
        f"out${name} <- glm({formula}, {family}, d, {more.get('weights', 'NULL')})$null.deviance"
        for name, (formula, family, more) in WITH_NO_INTERCEPT.items()
    )
    return r.answers(tmp_path_factory.mktemp("r"), ROWS, R_SCRIPT + "\n".join(fits))


@pytest.mark.parametrize("name", WITH_NO_INTERCEPT)
def test_the_null_deviance_of_a_model_with_no_intercept_is_rs(name, expected):
    formula, family, more = WITH_NO_INTERCEPT[name]
    one = analysis("glm", formula, family=family, **more)
    # With `cell` waived, a count's deviance keeps its decimals.
    for found in (result(one, waived=["cell"]).to_dict(), shown_of_a_single_study(one).values):
        assert found["null_deviance"] == pytest.approx(expected[name], rel=1e-6)


def test_a_hazard_model_has_rs_aic(expected):
    assert f"AIC {expected['cox']:.3f}" in result(cox("age + twice + sex")).summary()
    fine_gray = result(analysis("fine-gray", "Surv(time, cause) ~ age"))
    assert f"AIC {expected['fine_aic']:.3f}" in fine_gray.summary()


@pytest.mark.parametrize(
    ("name", "one"),
    [
        ("fine", analysis("fine-gray", "Surv(time, cause) ~ age")),
        ("ordinal", analysis("ordinal", "grade ~ age", robust=True)),
        ("multinomial", analysis("multinomial", "grade ~ age + cluster(id)")),
    ],
)
def test_beside_robust_errors_the_likelihood_ratio_is_rs_and_has_a_caveat(name, one, expected):
    found = result(one)
    statistic = found.tables["tests"].loc["likelihood ratio", "statistic"]
    assert statistic == pytest.approx(expected[name], rel=1e-6)
    assert found.summary().count("only Wald's allows for that") == 1
    single = shown_of_a_single_study(one)
    assert single.values["tests"]["likelihood ratio"]["statistic"] == pytest.approx(statistic)
    assert "only Wald's allows for that" in " ".join(single.headline)


def test_welchs_test_is_rs_where_one_group_does_not_vary(expected):
    found = result(table("dose", by="treated == 1", quartiles=False), NO_RULES)
    assert found.to_dict()["p"]["dose"] == pytest.approx(expected["welch"], rel=1e-6, abs=0)
    assert found.tables["table"].loc["dose: mean", "p"] == found.to_dict()["p"]["dose"]


@pytest.mark.parametrize(
    ("one", "key", "words"),
    [
        (analysis("glm", "stays ~ age", family="quasipoisson"), "aic", "has no likelihood"),
        (logistic("1"), "tests/likelihood ratio", "no estimated coefficient"),
        (cox("age + twice", ph_test="log"), "ph_test/twice", "no estimated coefficient"),
        (logistic("age + marker", impute=2), "aic", "Rubin's rules"),
        (analysis("lasso", "cost ~ age + marker", n_lambdas=3), "se", "glmnet"),
        (
            analysis("parametric-survival", "Surv(time, status) ~ 1"),
            "tests/likelihood ratio",
            "no estimated coefficient",
        ),
        (analysis("propensity", "chosen ~ age + same"), "balance/smd_after", "does not vary"),
        (summary("age", 'stage != "I"', by="stage"), "groups/stage = I", "no rows"),
        (table("same", by="sex"), "p/same", "does not vary within any group"),
        (table("everyone", by="sex"), "p/everyone", "the same level"),
        (table("treated", by="treated == 1"), "smd/treated", "share no level"),
        (table("age", 'sex == "F"', by="sex"), "p/age", "fewer than two groups"),
        (table("rare", by="sex"), "p/rare", "could give a hidden entry away"),
    ],
)
def test_a_statistic_with_no_value_says_why(one, key, words):
    found = result(one)
    assert words in found.summary() and words in found.to_dict()["why_missing"][key]


def test_the_report_says_why_a_cell_has_no_number(tmp_path):
    fitted = results({"a": table("same + rare", by="sex"), "b": cox("age + twice")})
    found = assemble(fitted._saved)
    described, model = found.tables
    assert "no p-value or standardised difference for same: it does not vary" in described.notes[1]
    assert described.rows[-3].cells[-2:] == ["‡", "‡"] and len(described.notes) == 2
    assert "or follows from the terms before it: twice." in model.notes[0]
    fitted.report(tmp_path / "tables.xlsx")
    last, *_ = reversed(list(openpyxl.load_workbook(tmp_path / "tables.xlsx")["Unrounded"].values))
    assert last[0] == "b" and last[1].startswith("There is no estimate for twice.")


def test_every_method_is_shown_with_what_was_signed_and_no_vague_reason():
    rows = every_method.with_columns(centres(1))
    fitted = results_of(plan(every_method.ANALYSES, variables=every_method.VARIABLES), rows)
    for name, each in fitted.items():
        signed, shown = fitted._saved.analyses[name].outcome.values, each.to_dict()
        assert all(shown[key] == signed[key] for key in signed.keys() - {"tests"}), name
        assert "no finite number" not in each.summary(), name
