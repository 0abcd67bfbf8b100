"""Statistics that R gives and the sites do not sign, worked out from those that they do."""

from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy import special

from sitefit._curves.differences import with_differences
from sitefit._curves.groups import has_curves
from sitefit_methods.formula.syntax import Call
from sitefit_methods.registry import design_of, wording_of
from sitefit_methods.regression.estimates import (
    LIKELIHOOD_RATIO,
    ONLY_WALD_IS_ROBUST,
    chi_square,
    tests_table,
)
from sitefit_methods.regression.families import family_named
from sitefit_methods.regression.newton import restricted_inverse
from sitefit_methods.reporting import is_rounded, plain, steps_at, to_precision
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

Values = dict[str, Any]


def with_derived(outcome: Outcome, task: Task) -> Outcome:
    values, wording = outcome.values, wording_of(task.method)
    if wording.report == "baseline table":
        return _with_t_tests(outcome)
    if has_curves(values):
        return with_differences(outcome, task)
    if (regression := wording.regression) is None or "loglik" not in values:
        return outcome
    with np.errstate(all="ignore"):
        if regression.is_hazard_model:
            aic = 2 * (_estimated(values) - values["loglik"])
            line = f"AIC {aic:.{0 if has_rounded_likelihood(values) else 3}f}"
            outcome = replace(outcome, headline=[*outcome.headline, line])
            return _with_likelihood_ratio(outcome, values["loglik_null"], _estimated(values))
        if regression.outcome_has_levels and not design_of(task).offsets:
            counts = np.array(values["counts"], dtype=float)
            intercepts = (len(counts) - 1) * regression.has_model_for_each_level
            null = float(counts @ np.log(counts / counts.sum()))
            return _with_likelihood_ratio(outcome, null, _estimated(values) - intercepts)
        lacks_null_deviance = regression.has_deviance and values["null_deviance"] is None
        if lacks_null_deviance and not design_of(task).intercept:
            deviance = _deviance_at_zero(values, task)
            null_deviance = plain(np.rint(deviance) if has_rounded_likelihood(values) else deviance)
            return replace(outcome, values=values | {"null_deviance": null_deviance})
    return outcome


def has_rounded_likelihood(values: Values) -> bool:
    is_withheld = not {"digits", "likelihood_decimals"}.isdisjoint(values.get("withheld", ()))
    return is_withheld or "rounding" in values


def _estimated(values: Values) -> int:
    return sum(each is not None for each in values["coef"])


def _with_likelihood_ratio(outcome: Outcome, null_loglik: float, df: int) -> Outcome:
    """A single study leaves this test out beside robust errors. R gives it, with a caveat.

    From likelihoods that are whole numbers, the statistic could be off by 2, so there is then none.
    """
    values = outcome.values
    if LIKELIHOOD_RATIO in values["tests"] or has_rounded_likelihood(values):
        return outcome
    tests = values["tests"] | {
        LIKELIHOOD_RATIO: chi_square(2 * (values["loglik"] - null_loglik), df)
    }
    table = tests_table(outcome.tables["tests"].title, "test", tests)
    return replace(
        outcome,
        values=values | {"tests": tests},
        tables=outcome.tables | {"tests": table},
        headline=[*outcome.headline, ONLY_WALD_IS_ROBUST],
    )


def _deviance_at_zero(values: Values, task: Task) -> float:
    """R's null deviance of a model with no intercept, whose null model has every coefficient zero.

    NaN where it would take a sum that the sites have not released.
    """
    family, link, design = values["family"], values["link"], design_of(task)
    is_plain = not (design.offsets or task.options.get("weights") or task.options.get("propensity"))
    is_counted_pairs = isinstance(design.response, Call) and design.response.function == "cbind"
    if family == "binomial" and is_plain and not is_counted_pairs and not values.get("interim"):
        risk, events = family_named(family, link).link.mean(np.zeros(())), values["n_events"]
        return -2 * float(
            special.xlogy(events, risk) + special.xlogy(values["n"] - events, 1 - risk)
        )
    if values["robust"] or not (values["converged"] and values["dispersion"] and "cov" in values):
        return np.nan

    # The covariance is the dispersion over the information, which is X'WX.
    kept = np.array([each is not None for each in values["coef"]])
    coefficients = np.nan_to_num(np.array(values["coef"], dtype=float))
    try:
        information = restricted_inverse(np.nan_to_num(np.array(values["cov"], dtype=float)), kept)
    except np.linalg.LinAlgError:
        return np.nan
    information *= values["dispersion"]
    if (family, link) == ("gaussian", "identity"):  # the squares of residuals and of fitted values
        return float(values["deviance"] + coefficients @ information @ coefficients)
    if family.endswith("poisson") and link == "log" and is_plain:
        for term, span in zip(design.terms, design.spans().values(), strict=True):
            if all(part.variable.is_categorical and not part.first_level for part in term.parts):
                # This term's columns add up to 1 in each row, so the information gives X'μ. At the
                # optimum that equals X'y, and the gain in log-likelihood is Σ (y·η − μ + 1).
                ones = np.isin(np.arange(len(kept)), span).astype(float)
                gain = (coefficients - ones) @ information @ ones + values["n"]
                is_whole = kept[span.start : span.stop].all()
                return float(values["deviance"] + 2 * gain) if is_whole else np.nan
    return np.nan


def _with_t_tests(outcome: Outcome) -> Outcome:
    """The sites' formula for Welch's test divides by each group's variance. R's t.test does not.

    So where one of two groups does not vary, the p-value is worked out here.
    """
    values, grid = outcome.values, outcome.tables["table"]
    p_values, rows = dict(values["p"]), [list(row) for row in grid.rows]
    for label in (label for label, p in p_values.items() if p is None):
        groups = compared_groups(values, label)
        if label in values["levels"] or len(groups) != 2:
            continue
        numbers = [[each[key] for each in groups] for key in ("n", "mean", "sd")]
        sizes, means, sds = np.array(numbers, dtype=float)
        if (sds == 0).sum() == 1 and np.isfinite([sizes, means, sds]).all():
            at = int(np.argmax(sds))
            statistic = np.ptp(means) / sds[at] * np.sqrt(sizes[at])
            p = 2 * special.stdtr(sizes[at] - 1, -statistic)
            p_values[label] = plain(to_precision(p, p / 10) if is_rounded(values) else p)
            rows[grid.index.index(f"{label}: mean")][-2] = p_values[label]
    tables = outcome.tables | {"table": replace(grid, rows=rows)}
    return replace(outcome, values=values | {"p": p_values}, tables=tables)


def compared_groups(values: Values, label: str) -> list[Values]:
    """A table's entries for one variable, in each group that is not known to lack it altogether.

    Each also has `n`, the number of its rows that have a value, which is None if it is hidden. Its
    `steps` are those to which its statistics were rounded.
    """
    found = []
    for at, group in enumerate(values["groups"][1:], 1):
        steps = steps_at(values, "groups", at, "variables", label) or {}
        entries = group["variables"][label] | {"steps": steps}
        is_hidden = group["n"] is None or entries["missing"] is None
        found.append(entries | {"n": None if is_hidden else group["n"] - entries["missing"]})
    return [each for each in found if each["n"] != 0]
