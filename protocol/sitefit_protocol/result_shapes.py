"""Finds damage in a saved result that has no signed conclusion to be compared with.

Such a result can only be checked against itself: lists that belong together must be equally long,
and the table and plot of coefficients must repeat the values. That finds a shortened list or a
slip of the hand. It cannot find an edit that was made everywhere alike.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from statistics import NormalDist
from typing import Any

from sitefit_protocol.outcome import Grid, Outcome

# In each group, those that a result has as lists have an entry for each of the first one's.
_PARALLEL_LISTS = (
    ("terms", "coef", "se", "statistic", "p", "cov", "df", "fmi"),
    ("terms", "count", "mean", "sd", "v", "center", "scale"),
    ("lambdas", "path"),
    ("d", "variance_explained"),
    ("levels", "counts"),
)
_MATRIX_COLUMNS = {"cov": "terms", "path": "terms", "v": "d"}
# These values are records, or several of them, whose lists are the columns of one table.
_RECORDS = ("criteria", "balance", "thresholds")
_LISTS_OF_RECORDS = ("curves", "risks")
_NOT_COLUMNS = ("hidden", "hidden_medians")

_COPIED_COLUMNS = {"coef": "coef", "se": "se", "z": "statistic", "t": "statistic", "p": "p"}
_LIMITS = ("lower 95%", "upper 95%")
_Z_95 = NormalDist().inv_cdf(0.975)
_SMALLEST_RATIO = 1e-300  # below it, a float has too few digits to give its logarithm back


def damage_in(outcome: Outcome) -> str:
    """What is wrong with it, or "" if nothing shows."""
    try:
        for lists in _lists_that_belong_together(outcome):
            if len({len(each) for each in lists.values()}) > 1:
                lengths = ", ".join(f"{name} has {len(each)}" for name, each in lists.items())
                return f"lists that belong together differ in length ({lengths})"
        if term := next(_terms_with_two_answers(outcome), None):
            return f"its values, its table and its plot do not agree on the term {term}"
    except (LookupError, TypeError, AttributeError, ArithmeticError, ValueError):
        return "a value is missing, or is not of the kind that its method gives"
    return ""


def _lists_that_belong_together(outcome: Outcome) -> Iterator[Mapping[str, Any]]:
    values = outcome.values
    for names in _PARALLEL_LISTS:
        yield _lists_in(values, names)
    for matrix, columns in _MATRIX_COLUMNS.items():
        for row in values.get(matrix) or ():
            yield {columns: values[columns], f"a row of {matrix}": row}
    records = [values[name] for name in _RECORDS if name in values]
    for several in (values.get(name, ()) for name in _LISTS_OF_RECORDS):
        records += several.values() if isinstance(several, dict) else several
    for record in records:
        yield _lists_in(record, record.keys() - _NOT_COLUMNS)
    for ends in values.get("intervals", {}).values():
        yield {"an interval": ends, "a pair of limits": _LIMITS}
    if "risks" in values:
        times = [time for each in values["risks"] for time in each["time"]]
        yield {"risks": times, "their table": outcome.tables["risks"].rows}
    if "random" in values:
        shown = [*values["random"], *(name for name in ("correlation", "icc") if name in values)]
        yield {"random effects": shown, "their table": outcome.tables["random"].rows}
    if "risk_table" in values:
        at_risk = values["risk_table"]["at_risk"]
        yield {"curves": values["curves"], "risk_table": at_risk}
        yield from ({"time": values["risk_table"]["time"], "at_risk": row} for row in at_risk)
    yield from _lists_of_groups(outcome)
    for chart in outcome.charts.values():
        for series in chart.series:
            drawn = {"x": series.x, "y": series.y, "low": series.low, "high": series.high}
            yield _lists_in(drawn, drawn)


def _lists_of_groups(outcome: Outcome) -> Iterator[Mapping[str, Any]]:
    """A `summary` has its groups by name, and a `table` has a list of them."""
    values = outcome.values
    groups = values.get("groups", {})
    if isinstance(groups, dict):
        for group in groups.values():
            yield {"terms": values["terms"], **_lists_in(group, group)}
        return
    tests = ["p", "smd"] * (len(groups) > 1)
    yield {"groups with their tests": groups + tests, "the table": outcome.tables["table"].columns}
    for name, levels in values["levels"].items():
        yield from ({name: levels, "counts": each["variables"][name]["counts"]} for each in groups)


def _lists_in(record: Mapping[str, Any], names: Iterable[str]) -> dict[str, list[Any]]:
    return {name: record[name] for name in sorted(names) if isinstance(record.get(name), list)}


def _terms_with_two_answers(outcome: Outcome) -> Iterator[str]:
    values = outcome.values
    if "coef" not in values and "coefficients" not in outcome.tables:
        return
    table = outcome.tables["coefficients"]
    forest = outcome.charts["forest"].series if "forest" in outcome.charts else ()
    plotted = {
        term: point
        for each in forest
        for term, *point in zip(each.x, each.y, each.low or (), each.high or (), strict=True)
    }
    ratio = _ratio_column(table)
    for place, (term, name) in enumerate(zip(values["terms"], table.index, strict=True)):
        row: dict[str, Any] = dict(zip(table.columns, table.rows[place], strict=True))
        copied = (row[c] == values[key][place] for c, key in _COPIED_COLUMNS.items() if c in row)
        drawn = [row.get(column) for column in (ratio or "coef", *_LIMITS)]
        is_copied = term == name and all(copied) and plotted.get(term, drawn) == drawn
        if not (is_copied and _follows_from_its_estimate(row, ratio, _rounding_in(values))):
            yield name


def _ratio_column(table: Grid) -> str:
    """The column of exp(coef), such as "hazard ratio", if there is one. It follows `coef`."""
    return next((name for name in table.columns[1:2] if name not in _LIMITS), "")


def _rounding_in(values: Mapping[str, Any]) -> float:
    """In standard errors, how far a row's ratio and limits may together lie from the exact ones.

    If the sites rounded the estimates, they also cut those three numbers to the digits that mean
    something. An estimate's step is at most 16·se/√n, or se/40 if that is larger.
    """
    if "rounding" not in values and "digits" not in values.get("withheld", ()):
        return 0.0
    patients = min(values["n"], values.get("n_events") or values["n"])
    return 2 * max(16 / math.sqrt(patients), 1 / 40)


def _follows_from_its_estimate(row: Mapping[str, Any], ratio: str, rounding: float) -> bool:
    """Whether the row's ratio and interval are those of its coefficient and standard error."""
    shown = [row.get(column) for column in (ratio or "coef", *_LIMITS)]
    numbers = [each for each in shown if each is not None and (not ratio or each > _SMALLEST_RATIO)]
    if len(numbers) < len(shown):  # it has no interval, is aliased, or diverges
        return True
    estimate, lower, upper = map(math.log, numbers) if ratio else numbers
    # Student's quantile is not at hand here, so an interval that uses it need only be symmetric.
    reach = _Z_95 * row["se"] if "z" in row else (upper - lower) / 2
    expected = (row["coef"], row["coef"] - reach, row["coef"] + reach)
    slack: float = 1e-9 * (1 + abs(row["coef"]) + reach) + rounding * row["se"]
    return math.dist((estimate, lower, upper), expected) <= slack
