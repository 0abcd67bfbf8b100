"""The method `table`, as a paper's Table 1."""

import re
from collections.abc import Iterator
from typing import Any

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import WITHHELD, Paragraph, ReportPart, Row, Span, Table
from sitefit._shown import precision
from sitefit._shown.captions import (
    COUNTS_ARE_OF_ROWS,
    PATIENTS_IN_SEVERAL_GROUPS,
    has_patients_in_several_groups,
)
from sitefit._shown.derived import compared_groups
from sitefit._shown.reasons import HIDDEN_COMPARISON, comparisons, why_not_compared
from sitefit_methods.formula.expressions import Expression

_MOST_GROUPS = 4  # beside each other on a page

_Group = dict[str, Any]


def is_first_table(analysis: Analysis) -> bool:
    return bool(re.fullmatch(r"table[_-]?(1|one)|baseline", analysis.name, re.I))


def part(analysis: Analysis) -> ReportPart:
    by, names = analysis.groups
    variables = analysis.formula.covariates
    usual = (
        "Baseline characteristics"
        if is_first_table(analysis)
        else f"Characteristics of the {'rows' if analysis.has_repeated_rows else 'patients'}"
    )
    if len(variables) <= 2 and not is_first_table(analysis):
        usual = numbers.listed([*map(analysis.labels.title, variables)])
    overall, *groups = analysis.values["groups"]
    named = list(zip(names, groups, strict=False))

    tables = []
    for start in range(0, max(len(named), 1), _MOST_GROUPS):
        chosen = [("Overall", overall), *named[start : start + _MOST_GROUPS]]
        tests = ["p", "SMD"] * (len(named) > 1 and start + _MOST_GROUPS >= len(named))
        shown = [group for _, group in chosen]
        header = [f"{name}\n{_size(analysis, group)}" for name, group in chosen]
        tables.append(
            Table(
                _title(analysis, usual) + ", continued" * bool(start),
                ["Characteristic", *header, *tests],
                [row for each in variables for row in _rows(analysis, each, shown, bool(tests))],
                [Span("", 1), Span(by, len(chosen) - 1), Span("", len(tests))] if named else [],
                [_note(analysis, bool(tests)), *_caveats(analysis, bool(tests))],
            )
        )
    return ReportPart(
        [analysis.name], [*tables], [Paragraph("", _methods(analysis) + analysis.about_rows())]
    )


def _title(analysis: Analysis, usual: str) -> str:
    """A name such as `table1` says no more than the usual title does."""
    if is_first_table(analysis) and not analysis.labels.is_titled(analysis.name):
        return usual + f" ({analysis.subgroup})" * bool(analysis.subgroup)
    return analysis.heading(usual)


def _size(analysis: Analysis, group: _Group) -> str:
    if not analysis.has_repeated_rows:
        is_rounded = (
            analysis.is_interim and group["n"] and group is not analysis.values["groups"][0]
        )
        return f"N {'≈' if is_rounded else '='} {numbers.count(group['n'])}"
    if group is analysis.values["groups"][0]:
        return analysis.size
    rows = f"{analysis.group_count(group['n'])} rows"
    if "n_patients" not in group:  # the sites of an earlier release did not count them
        return rows
    return f"{analysis.group_count(group['n_patients'])} patients ({rows})"


def _caveats(analysis: Analysis, has_tests: bool) -> Iterator[str]:
    """What its counts are of, and why a cell for p or SMD is empty."""
    values = analysis.values
    yield from [COUNTS_ARE_OF_ROWS.replace("`", "")] * analysis.has_repeated_rows
    yield from [PATIENTS_IN_SEVERAL_GROUPS] * has_patients_in_several_groups(values)
    for variable in analysis.formula.covariates if has_tests else ():
        keys = tuple(key for key in ("p", "smd") if values[key][variable.label] is None)
        if keys and (why := why_not_compared(values, variable.label)) != HIDDEN_COMPARISON:
            yield f"There is no {comparisons(keys)} for {analysis.labels.title(variable)}: {why}."


def _rows(
    analysis: Analysis, variable: Expression, groups: list[_Group], has_tests: bool
) -> Iterator[Row]:
    values, label = analysis.values, variable.label
    entries = [group["variables"][label] for group in groups]
    title, blank = analysis.labels.title(variable), [""] * 2 * has_tests
    is_counted = label in values["levels"]
    lines = dict((_counted if is_counted else _measured)(analysis, variable, groups))

    tests = []
    if has_tests:
        p, smd = values["p"][label], values["smd"][label]
        is_withheld = None in (p, smd) and why_not_compared(values, label) == HIDDEN_COMPARISON
        tests = [WITHHELD] * 2 if is_withheld else _comparison(analysis, label)

    if is_counted and analysis.labels.levels(variable) == ["No", "Yes"]:
        yield Row(title, [*lines[1, "Yes"], *tests], "heading")
    else:
        yield Row(title, [*[""] * len(groups), *tests], "heading")
        yield from (Row(name, [*cells, *blank], "indented") for (_, name), cells in lines.items())
    if entries[0]["missing"]:
        missing = [numbers.count(each["missing"]) for each in entries]
        yield Row("Missing", [*missing, *blank], "indented")


def _comparison(analysis: Analysis, label: str) -> list[str]:
    """The cells for p and SMD. Those of rounded means lose the digits that are left in doubt."""
    p, smd = analysis.values["p"][label], analysis.values["smd"][label]
    means = [
        precision.GroupMean(e["n"], e["sd"], e["steps"]["mean"] or 0, e["steps"]["sd"] or 0)
        for e in compared_groups(analysis.values, label)
        if "mean" in e["steps"] and None not in (e["n"], e["sd"])
    ]
    bounds = precision.bounds_of_equal_means(p, means) if means and p is not None else None
    if smd is None:
        return [numbers.p_value(p, bounds), ""]
    of_smd = precision.of_standardised_difference(means) if means else 0
    return [numbers.p_value(p, bounds), numbers.fixed(smd, 2, of_smd)]


_Lines = Iterator[tuple[tuple[int, str], list[str]]]  # each one's place and name, and its cells


def _counted(analysis: Analysis, variable: Expression, groups: list[_Group]) -> _Lines:
    every = [group["variables"][variable.label] for group in groups]
    recorded = [
        None if group["n"] is None else group["n"] - each["missing"]
        for group, each in zip(groups, every, strict=True)
    ]

    if analysis.is_interim:  # its rounded counts need not add up to the group's size
        recorded = [_total(each["counts"], n) for each, n in zip(every, recorded, strict=True)]

    def text(count: int | None, of: int | None) -> str:
        if not (count and of):
            return numbers.count(count)
        precision = 0.1 * analysis.is_interim  # which leaves whole percents
        return f"{count:,} ({numbers.percent(count / of, of=groups[0]['n'], precision=precision)}%)"

    for level, name in enumerate(names := analysis.labels.levels(variable)):
        yield (level, name), [*map(text, (each["counts"][level] for each in every), recorded)]
    # Where even their totals are withheld, what is left over is worth a row.
    withheld = [at for at, count in enumerate(every[0]["counts"]) if count is None]
    if 1 < len(withheld) < len(names) and not analysis.is_interim:
        others = ([c for at, c in enumerate(e["counts"]) if at not in withheld] for e in every)
        left = (
            None if n is None or None in each else n - sum(each)
            for n, each in zip(recorded, others, strict=True)
        )
        yield (len(names), "Withheld levels together"), [*map(text, left, recorded)]


def _total(counts: list[int | None], recorded: int | None) -> int | None:
    """What to take rounded counts as shares of, so that no share is above the whole."""
    shown = sum(filter(None, counts))
    return recorded and max(recorded, shown + counts.count(None)) if None in counts else shown


def _measured(analysis: Analysis, variable: Expression, groups: list[_Group]) -> _Lines:
    label, overall = variable.label, groups[0]["variables"][variable.label]
    spread = overall["sd"] or (overall["q3"] or 0) - (overall["q1"] or 0)
    decimals = numbers.decimals_for(spread or abs(overall["median"] or overall["mean"] or 1))

    def text(group: _Group, key: str, decimals: int) -> str:
        value, column = group["variables"][label][key], analysis.values["groups"].index(group)
        step = precision.step_at(analysis.values, "groups", column, "variables", label, key)
        return WITHHELD if value is None else numbers.fixed(value, decimals, step)

    def line(form: str, keys: tuple[str, ...], decimals: int) -> list[str]:
        return [
            _cell(
                group,
                label,
                form.format(*(text(group, key, decimals) for key in keys)),
                group["variables"][label][keys[0]],
            )
            for group in groups
        ]

    yield (0, "Mean (SD)"), line("{} ({})", ("mean", "sd"), decimals)
    if label in analysis.values["quartiles"]:
        keys = ("median", "q1", "q3")
        quartiles = [group["variables"][label][key] or 0.0 for group in groups for key in keys]
        if all(float(each).is_integer() for each in quartiles):
            decimals = 0
        elif (
            overall["q1"] is not None
            and overall["q3"] is not None
            and overall["q3"] > overall["q1"]
        ):
            decimals = max(decimals, numbers.decimals_for(overall["q3"] - overall["q1"]))
        yield (1, "Median [IQR]"), line("{} [{} to {}]", keys, decimals)


def _cell(group: _Group, label: str, text: str, first: float | None) -> str:
    """A group in which nobody has a value has nothing to withhold."""
    is_empty = group["n"] is not None and group["n"] == group["variables"][label]["missing"]
    return text if first is not None else "" if is_empty else WITHHELD


def _kinds(analysis: Analysis) -> tuple[bool, bool]:
    """Whether it has counts, and whether it has means."""
    counted = len(analysis.values["levels"])
    return counted > 0, counted < len(analysis.formula.covariates)


def _tests(analysis: Analysis) -> str:
    has_counts, has_means = _kinds(analysis)
    occupied = sum(group["n"] != 0 for group in analysis.values["groups"][1:])
    welch = "Welch's t test" if occupied == 2 else "Welch's analysis of variance"
    tests = ["Pearson's chi-squared test, without continuity correction,"] * has_counts
    tests += [welch] * has_means
    if len(tests) == 2:
        return f"{tests[0]} for counts and {tests[1]} for means"
    return tests[0].removesuffix(",")


def _note(analysis: Analysis, has_tests: bool) -> str:
    has_counts, has_means = _kinds(analysis)
    parts = ["Counts are n (%), of those with a value."] * has_counts
    parts += [f"p is from {_tests(analysis)}."] * has_tests
    terms = ["IQR, interquartile range"] * bool(analysis.values["quartiles"])
    terms += ["SD, standard deviation"] * has_means
    averaged = ", averaged over all pairs of groups" * (len(analysis.values["groups"]) > 3)
    terms += [f"SMD, absolute standardised mean difference{averaged}"] * has_tests
    return " ".join(parts + ["; ".join(terms) + "."] * bool(terms))


def _methods(analysis: Analysis) -> str:
    has_counts, has_means = _kinds(analysis)
    quartiles = " and as median and interquartile range" * bool(analysis.values["quartiles"])
    ways = ["categorical variables as counts and percentages"] * has_counts
    ways += [f"continuous variables as mean and standard deviation{quartiles}"] * has_means
    text = f"We describe {', and '.join(ways)}, each among those who have a value."
    is_compared = any(p is not None for p in analysis.values["p"].values())
    return text + f" We compared the groups by {_tests(analysis)}." * is_compared
