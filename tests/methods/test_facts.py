"""A study that could single out a patient shows it in its facts, and so breaks a rule."""

import re

import numpy as np
import pytest

from sitefit_methods import registry
from support.fitting import findings, method_of, patients, profile, site, study

ROWS = patients(seed=9).assign(row=np.arange(300))
SURVIVAL = "Surv(time, status)"
BINOMIAL = {"family": "binomial"}
ONE, TWO = "(row == 7)", "(row %in% c(7, 99))"


def site_for(method, formula, rows=ROWS, **options):
    return site(method_of(study(method, formula, **options)), rows)


@pytest.mark.parametrize(
    ("method", "formula", "options", "rule", "named"),
    [
        ("cox", f"{SURVIVAL} ~ age + {ONE}", {}, "cell", "row == 7 = TRUE: 1 row"),
        ("cox", f"{SURVIVAL} ~ I(age * (row < 2))", {}, "cell", "other than 0: 2 rows"),
        ("cox", f"{SURVIVAL} ~ I(row < 9) * I(row > 6)", {}, "cell", "TRUE and .*TRUE: 2 rows"),
        ("cox", "Surv(time, row >= 0) ~ age + strata(pmax(row, 1))", {}, "leverage", ""),
        ("cox", "Surv(time, row >= 9) ~ age + strata(pmax(row, 9))", {}, "leverage", ""),
        ("cox", f"{SURVIVAL} ~ I(id == 4) + cluster(id)", {}, "cell", "cluster counted once"),
        ("cox", "Surv(time, row < 2) ~ age", {}, "events", "row < 2: 2 rows"),
        ("cox", f"{SURVIVAL} ~ age + I(age + 1e-8 * {ONE})", {}, "leverage", "age"),
        ("cox", f"{SURVIVAL} ~ age + I(age + (id == 4)) + cluster(id)", {}, "leverage", "cluster"),
        (
            "cox",
            f"{SURVIVAL} ~ I(treated + {ONE} / 9) + strata(treated)",
            {},
            "leverage",
            "treated",
        ),
        ("cox", "Surv(0 * time + 1, row != 7) ~ age", {}, "leverage", "the outcome"),
        ("cox", "Surv(time * (row < 3), row < 3) ~ age + w", {}, "leverage", ""),
        ("cox", f"{SURVIVAL} ~ age + w + offset(-99 * pmax(row, 2))", {}, "leverage", ""),
        ("glm", f"I(age + marker * {ONE}) ~ age", {}, "leverage", "age"),
        ("glm", f"I(treated != {ONE}) ~ treated", BINOMIAL, "leverage", "treated"),
        ("glm", "I(row > 1) ~ age", BINOMIAL, "events", "= 0: 2 rows"),
        ("glm", "I(visits * (row < 2)) ~ age", {"family": "poisson"}, "events", "above 0"),
        ("glm", f"cost ~ age + offset(age + {ONE})", {}, "leverage", "the offset"),
        ("glm", "cost ~ age + w", {"weights": "exp(-9 * pmax(row, 2))"}, "leverage", ""),
        ("glm", "cost ~ age", {"weights": "row < 9"}, "rows", "Rows used: 9"),
        ("glm", "cost ~ stage * sex * age", {"where": "row < 30"}, "columns", "11 columns"),
        ("lasso", "cost ~ I(row < 6)", {"select": "cv"}, "cell", 'In fold .*select = "bic"'),
        ("lasso", "I(row < 8) ~ age", BINOMIAL | {"select": "cv"}, "events", "In fold"),
        ("svd", f"~ age + I(age + {ONE})", {}, "leverage", "age"),
        ("summary", f"~ age + I(age + marker * {ONE})", {}, "leverage", "age"),
        ("summary", "~ age + I(age + (row %in% c(0, 299)))", {"by": "row < 99"}, "leverage", "age"),
        ("summary", "~ I(row < 101)", {"by": "row < 99"}, "cell", "FALSE and .*TRUE: 2 rows"),
        ("summary", "~ age", {"by": "row < 2"}, "cell", "row < 2 = TRUE: 2 rows"),
        ("cox", f"{SURVIVAL} ~ w + I(row > 97) + I(row > 99)", {}, "cell", "by .*row > 9.*: 2 r"),
        ("cox", f"{SURVIVAL} ~ I(treated + {TWO} / 9) + strata(treated)", {}, "cell", "2 rows"),
        ("cox", f"{SURVIVAL} ~ age + I(age + (id < 2)) + cluster(id)", {}, "cell", "cluster.*: 2"),
        ("glm", f"cost ~ w + age + I(age + 1e-6 * w * {TWO})", {}, "cell", "by .*age.*: 2 rows"),
        ("glm", f"I(age + {TWO}) ~ age + w", {}, "cell", "2 rows"),
        ("lasso", f"cost ~ age + I(age + {TWO})", {}, "cell", "2 rows"),
        ("svd", f"~ age + I(age + {TWO})", {}, "cell", "2 rows"),
        ("summary", f"~ age + I(age + w * {TWO})", {}, "cell", "2 rows"),
        ("count", "", {"where": "row < 2"}, "cell", "2 rows"),
        ("survival-curve", "Surv(row, row >= 0) ~ 1", {"times": [297]}, "cell", "past 297"),
    ],
)
def test_isolating_studies_break_a_rule(method, formula, options, rule, named):
    assert re.search(named, findings(site_for(method, formula, **options))[rule])


@pytest.mark.parametrize("apart", [2, 3, 5, 9, 10])
@pytest.mark.parametrize("policy", ["standard", "strict"])
def test_two_cut_points_make_a_cell_of_the_rows_between_them(policy, apart):
    terms = f"age + stage + marker + I(row >= 100) + I(row >= {100 + apart})"
    method = method_of(study("glm", f"response ~ {terms}", **BINOMIAL))
    found = findings(site(method, ROWS, policy=policy), policy)
    if apart < profile(policy).cell.minimum:
        assert f": {apart} rows" in found["cell"]
    else:
        assert not found


def test_small_strata_pass_since_nothing_is_released_for_each():
    for strata in ("row %/% 2", "row == 7"):
        assert not findings(site_for("cox", f"{SURVIVAL} ~ age + strata({strata})"))


def test_leverage_is_the_largest_hat_value_whatever_is_aliased():
    x = np.column_stack([np.ones(len(ROWS)), ROWS.age, ROWS.marker, ROWS.cost])
    expected = (np.linalg.qr(x).Q ** 2).sum(axis=1).max()
    for terms in ("age + marker", "age + marker + I(age * 0.1 + 1e6) + I(0 * age + 3)"):
        screened = site_for("glm", f"cost ~ {terms}").screened
        size, *_, highest = screened.facts
        assert highest.value == pytest.approx(expected, rel=1e-6)
    assert (size.patients, size.columns, screened.end.size.held) == (300, 4, 1500)


def test_a_refused_grid_comes_with_one_that_passes():
    formula = f"{SURVIVAL} ~ treated == 1"
    advice = findings(site_for("survival-curve", formula, times=[*range(2, 80, 2)]))["cell"]
    times = [int(time) for time in re.search(r"times = \[(.*?)\]", advice)[1].split(",")]
    assert len(times) >= 4
    assert not findings(site_for("survival-curve", formula, times=times))


def test_site_intercepts_come_with_a_caution():
    spec = study("glm", "cost ~ age", site_intercepts=True)
    assert "site-level rates" in registry.describe(method_of(spec)).cautions[0]
