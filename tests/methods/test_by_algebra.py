"""Small cases whose answers can be worked out on paper."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from support.fitting import fit, study


def solved(method, formula, columns, **options):
    return fit(study(method, formula, **options), [pd.DataFrame(columns)], policy=None)


def test_cox_without_ties():
    # With r = exp(β), L = r / ((2r + 1)(r + 1)), which peaks where 2r² = 1.
    result = solved("cox", "Surv(t, e) ~ x", {"t": [1, 2, 3], "e": [1, 1, 1], "x": [1, 0, 1]})
    r = math.sqrt(0.5)
    assert result["coef"] == pytest.approx([math.log(r)], abs=1e-10)
    assert result["loglik"] == pytest.approx(math.log(r / (2 * r + 1) / (r + 1)), rel=1e-12)
    assert result["se"][0] ** -2 == pytest.approx(2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2)


@pytest.mark.parametrize(("ties", "ratio"), [("breslow", 2), ("efron", math.sqrt(6))])
def test_cox_with_a_tie(ties, ratio):
    # Breslow: L = r / (r + 2)². Efron: L = r / ((r + 2)(r + 3)/2).
    columns = {"t": [1, 1, 2], "e": [1, 1, 0], "x": [1, 0, 0]}
    result = solved("cox", "Surv(t, e) ~ x", columns, ties=ties)
    assert result["coef"] == pytest.approx([math.log(ratio)], abs=1e-10)


def test_a_row_is_not_at_risk_at_its_own_start():
    # The last row enters at time 1, so L = r / (r + 1) · 1 / (r + 1), which peaks at r = 1.
    columns = {"s": [0, 0, 1], "t": [1, 2, 3], "e": [1, 1, 0], "x": [1, 0, 1]}
    result = solved("cox", "Surv(s, t, e) ~ x", columns)
    assert_allclose([*result["coef"], result["loglik"]], [0, math.log(1 / 4)], atol=1e-12)


def test_logistic_regression_on_a_two_by_two_table():
    columns = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 10, 15, 25]}
    result = solved("glm", "y ~ x", columns, family="binomial", weights="n")
    assert_allclose(result["coef"], np.log([10 / 30, 5]), 1e-10)
    assert result["se"][1] == pytest.approx(math.sqrt(1 / 30 + 1 / 10 + 1 / 15 + 1 / 25))


def test_poisson_rate():
    columns = {"y": [2, 0, 7], "t": [1e3, 5e2, 3e3]}
    result = solved("glm", "y ~ offset(log(t))", columns, family="poisson")
    assert_allclose([*result["coef"], *result["se"]], [math.log(9 / 4500), 1 / 3])


def test_lasso_on_orthogonal_columns_is_soft_thresholding():
    a, b = np.array([1, 1, -1, -1]), np.array([1, -1, 1, -1])
    result = solved("lasso", "y ~ a + b", {"a": a, "b": b, "y": 5 + 3 * a - b}, lambdas=[0.5, 2, 4])
    assert result["lambdas"] == [4, 2, 0.5]
    assert_allclose(result["path"], [[5, 0, 0], [5, 1, 0], [5, 2.5, -0.5]], 1e-11)


def test_svd_of_orthogonal_columns():
    result = solved("svd", "~ a + b", {"a": [3, 0, 0], "b": [0, -4, 0]})
    assert_allclose(result["d"], [4, 3])
    assert_allclose(result["v"], [[0, 1], [1, 0]], atol=1e-15)
    assert_allclose(result["variance_explained"], [16 / 25, 9 / 25])


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [("kaplan-meier", [3 / 5, 3 / 10, 3 / 10, None]), ("actuarial", [5 / 9, 5 / 18, 5 / 18, None])],
)
def test_survival_curve(estimator, expected):
    columns = {"t": [0, 1, 2 + 1e-12, 3, 5], "e": [1, 0, 1, 1, 0]}
    options = {"times": [2, 4, 6, 8], "estimator": estimator}
    curve = solved("survival-curve", "Surv(t, e) ~ 1", columns, **options)["curves"]["all"]
    assert curve["at_risk"] == [5, 2, 1, 0]
    assert curve["survival"] == pytest.approx(expected)


def test_count_follows_r_on_missing_values():
    columns = {"a": [1, 1, np.nan, np.nan, 0], "b": [0, np.nan, 1, 0, np.nan]}
    for where, rows in {"a | b": 3, "!(a & b)": 3, "!(a %in% c(1))": 3, "": 5, "a > 5": 0}.items():
        assert solved("count", "", columns, where=where)["n"] == rows
