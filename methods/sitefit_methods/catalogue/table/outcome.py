"""A table's sums as a result. A p-value or a difference is given only if all its parts are."""

from itertools import compress
from typing import Any

import numpy as np

from sitefit_methods.catalogue.table import comparison
from sitefit_methods.catalogue.table.layout import Layout
from sitefit_methods.catalogue.table.solver import Sums
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats
from sitefit_methods.reporting import (
    HIDDEN,
    HIDDEN_NOTE,
    floats,
    is_rounded,
    plain,
    provenance,
    steps_at,
    to_precision,
    whole,
)
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
from sitefit_protocol.outcome import Cell, Grid, Outcome
from sitefit_protocol.study import Task

_STATISTICS = ("mean", "sd", "q1", "median", "q3")
_FEWEST_EXPECTED = 5
_ARRAY_KINDS: Kinds = {
    "sizes": Kind.COUNT,
    "patients_by_column": Kind.COUNT,
    "missing": Kind.SIZE,
    "counts": Kind.COUNT,
    "means": Scaled(Kind.MEAN, spread="sds", patients="recorded"),
    "sds": Scaled(Kind.DEVIATION, patients="recorded"),
    "quartiles": Scaled(Kind.QUANTILE, spread="spreads_for_quartiles"),
}
TABLE_KINDS: Kinds = {
    **_ARRAY_KINDS,
    **dict.fromkeys(("p_of_counts", "smd_of_counts"), Kind.FROM_COUNTS),
    **dict.fromkeys(("is_counted", "is_sparse", "is_cut_short"), Kind.SETTING),
    **dict.fromkeys(("recorded", "spreads_for_quartiles"), Kind.SCALE),
}
_QUARTILES_APART = 1.35  # in standard deviations of a normal distribution

_Entries = dict[str, Any]  # of one variable in one column


def values_of(layout: Layout, sums: Sums) -> Values:
    """What `solve` returns. The result's own values are arranged from these, once released."""
    arrays = {name: plain(getattr(sums, name)) for name in _ARRAY_KINDS} | _of_counts(layout, sums)
    # Where the standard deviation is hidden, the quartiles stand in for it.
    from_quartiles = (sums.quartiles[:, 2] - sums.quartiles[:, 0]) / _QUARTILES_APART
    spreads = np.where(np.isnan(sums.sds), from_quartiles, sums.sds)
    arrays["spreads_for_quartiles"] = plain(np.broadcast_to(spreads[:, None], sums.quartiles.shape))
    arrays["recorded"] = plain((sums.sizes - sums.missing)[layout.measures])
    return arrays | {"is_counted": sums.is_counted.tolist(), "is_cut_short": sums.is_cut_short}


def _of_counts(layout: Layout, sums: Sums) -> Values:
    """All that follows from the shown counts, which an interim result then rounds."""
    missing, counts = np.array([*map(_with_zeros, sums.missing)]), sums.counts.copy()
    p, smd = np.full((2, len(missing)), np.nan)
    is_sparse = [False] * len(missing)
    for index in np.flatnonzero(sums.is_counted):
        span = layout.spans[index]
        counts[span] = _filled(counts[span], sums.sizes - missing[index])
        groups = counts[span][:, 1:]
        if groups.any() and not np.isnan(groups).any():
            p[index] = comparison.chi_squared(groups)
            smd[index] = comparison.difference_of_shares(groups)
            has_few = comparison.expected_counts(groups).min() < _FEWEST_EXPECTED
            is_sparse[index] = bool(has_few and p[index] >= 0)
    found = {"missing": missing, "counts": counts, "p_of_counts": p, "smd_of_counts": smd}
    return {key: plain(each) for key, each in found.items()} | {"is_sparse": is_sparse}


def _sums_of(released: Values) -> Sums:
    return Sums(
        rows=released["n"],
        patients=released.get("n_patients") or released["n"],
        is_counted=np.array(released["is_counted"], dtype=bool),
        is_cut_short=released["is_cut_short"],
        **{name: floats(released[name]) for name in _ARRAY_KINDS},
    )


def outcome(layout: Layout, released: Values, task: Task) -> Outcome:
    sums = _sums_of(released)
    if "interim" in released:  # the first column's size is the number of rows, which is exact
        sums.sizes[0] = sums.rows
    described, p, smd, sparse = {}, {}, {}, []
    for index, variable in enumerate(layout.variables):
        label, missing = variable.label, sums.missing[index]
        recorded = sums.sizes - missing
        if sums.is_counted[index]:
            counts = sums.counts[layout.spans[index]]
            described[label] = [{"counts": whole(column)} for column in counts.T]
            p[label], smd[label] = floats([released[f"{e}_of_counts"][index] for e in ("p", "smd")])
            sparse += [label] * released["is_sparse"][index]
        else:
            at = layout.measures.index(index)
            numbers = np.vstack([sums.means[at], sums.sds[at], sums.quartiles[at]])
            described[label] = [dict(zip(_STATISTICS, plain(c), strict=True)) for c in numbers.T]
            sizes, means, sds = np.vstack([recorded, numbers[:2]])[:, 1:][:, recorded[1:] != 0]
            p[label] = comparison.welch(sizes, means, sds)
            smd[label] = comparison.difference_of_means(means, sds)
            if is_rounded(released):
                p[label] = float(to_precision(p[label], p[label] / 10))
                smd[label] = float(to_precision(smd[label], 1 / sums.rows))
        for entries, count in zip(described[label], whole(missing), strict=True):
            entries["missing"] = count

    groups_found = [
        {"label": name, "n": size, "variables": {v: each[c] for v, each in described.items()}}
        for c, (name, size) in enumerate(zip(layout.labels, whole(sums.sizes), strict=True))
    ]
    for group, patients in zip(groups_found, whole(sums.patients_by_column), strict=False):
        group["n_patients"] = patients
    values = {
        "groups": groups_found,
        "levels": {
            each.label: list(each.levels or "01")
            for each, is_counted in zip(layout.variables, sums.is_counted, strict=True)
            if is_counted
        },
        "quartiles": _measured(layout, sums, layout.has_quartiles & (not sums.is_cut_short)),
        "p": {label: plain(each) for label, each in p.items() if layout.columns > 1},
        "smd": {label: plain(each) for label, each in smd.items() if layout.columns > 1},
    }
    if is_rounded(released):
        values["rounding"] = {"groups": _steps_by_group(layout, sums, released)}
    grid = _grid(layout, values)
    methods = _methods(layout, sums, has_quartiles=bool(values["quartiles"]))
    return Outcome(
        values=values,
        tables={"table": grid},
        headline=[HIDDEN_NOTE] * any(HIDDEN in row for row in grid.rows),
        warnings=_warnings(layout, sums, sparse),
        methods_text=methods + provenance(task, sums.rows, are_complete=False),
    )


def _steps_by_group(layout: Layout, sums: Sums, released: Values) -> list[dict[str, Any]]:
    """Arranged like the result's own groups."""

    def steps_of(at: int, column: int) -> _Entries:
        steps = [steps_at(released, key, at, column) for key in ("means", "sds")]
        steps += [steps_at(released, "quartiles", at, which, column) for which in range(3)]
        return dict(zip(_STATISTICS, steps, strict=True))

    measured = [(at, i) for at, i in enumerate(layout.measures) if not sums.is_counted[i]]
    found: list[dict[str, Any]] = [
        {"variables": {layout.variables[i].label: steps_of(at, column) for at, i in measured}}
        for column in range(layout.columns)
    ]
    for column, group in enumerate(found if "interim" in released else ()):
        group["n"] = steps_at(released, "sizes", column) if column else None
        for i in np.flatnonzero(sums.is_counted):
            levels = range(len(sums.counts))[layout.spans[i]]
            steps = [steps_at(released, "counts", level, column) for level in levels]
            group["variables"][layout.variables[i].label] = {"counts": steps}
    return found


def _measured(layout: Layout, sums: Sums, chosen: Flags) -> list[str]:
    """Of the layout's measures, leaving out those that proved to be only 0 and 1."""
    return [
        layout.variables[i].label
        for i in compress(layout.measures, chosen)
        if not sums.is_counted[i]
    ]


def _with_zeros(counts: Floats) -> Floats:
    """Hidden groups that have nothing between them are known to have nothing each."""
    is_spent = counts[0] == np.nansum(counts[1:])
    return np.where(np.isnan(counts) & is_spent, 0, counts)


def _filled(counts: Floats, recorded: Floats) -> Floats:
    """With each hidden count that the totals show to be zero."""
    counts = np.where(np.isnan(counts) & (np.nansum(counts, axis=0) == recorded), 0, counts)
    is_unsized = np.isnan(recorded)
    is_open = np.isnan(counts[:, 0])  # the levels whose total is hidden
    left = recorded - np.nansum(counts[~is_open], axis=0)
    is_whole = np.isnan(counts[~is_open]).any(axis=0)
    if not (is_whole & ~is_unsized).any() and left[0] == left[1:][~is_unsized[1:]].sum():
        counts[np.ix_(is_open, is_unsized)] = 0
    return np.array([*map(_with_zeros, counts)])


def _grid(layout: Layout, values: dict[str, Any]) -> Grid:
    groups, tests = values["groups"], ["p", "smd"] * (layout.columns > 1)
    rows: dict[str, list[Cell]] = {}

    def add(name: str, cells: list[Cell], label: str = "") -> None:
        rows[name] = [*cells, *(values[test].get(label, "") for test in tests)]

    add("n", [HIDDEN if group["n"] is None else group["n"] for group in groups])
    if groups[0].get("n_patients", groups[0]["n"]) < groups[0]["n"]:
        add("patients", [HIDDEN if e["n_patients"] is None else e["n_patients"] for e in groups])
    for label in (each.label for each in layout.variables):
        entries: list[_Entries] = [group["variables"][label] for group in groups]
        blanks = [
            None if g["n"] == e["missing"] is not None else HIDDEN
            for g, e in zip(groups, entries, strict=True)
        ]
        lines = {
            f"{label} = {level}": [each["counts"][k] for each in entries]
            for k, level in enumerate(values["levels"].get(label, ()))
        } or {
            f"{label}: {key}": [each[key] for each in entries]
            for key in _STATISTICS[: 5 if label in values["quartiles"] else 2]
        }
        if entries[0]["missing"]:
            lines[f"{label}: missing"] = [each["missing"] for each in entries]
        for number, (name, cells) in enumerate(lines.items()):
            shown = [
                blank if cell is None else cell for cell, blank in zip(cells, blanks, strict=True)
            ]
            add(name, shown, label * (number == 0))
    title = "Table" + "".join(f" by {each.label}" for each in layout.grouping.variables)
    columns = [*layout.labels, *tests]
    return Grid(title=title, index=list(rows), columns=columns, rows=list(rows.values()))


def _warnings(layout: Layout, sums: Sums, sparse: list[str]) -> list[str]:
    mixed = _measured(layout, sums, ~layout.has_quartiles & layout.wants_quartiles)
    found = {
        f"There are no quartiles of {', '.join(mixed)}: one could spell out several of a patient's "
        "values. Make it a variable of its own at the sites.": mixed,
        f"The chi-squared test may be off for {', '.join(sparse)}: it expects under "
        f"{_FEWEST_EXPECTED} patients in some cell.": sparse,
        "Some patients have several rows, which the p-values take for independent. Choose one row "
        "for each with `where`.": sums.patients < sums.rows and layout.columns > 1,
        "The search for the quartiles was cut short. Use fewer numbers in one table, or ask the "
        "stewards to top the budget up.": sums.is_cut_short,
    }
    return [text for text, applies in found.items() if applies]


def _methods(layout: Layout, sums: Sums, *, has_quartiles: bool) -> str:
    counted, measured = bool(sums.is_counted.any()), not sums.is_counted.all()
    quartiles = " and by median and quartiles" * has_quartiles
    ways = ["levels by count and percentage"] * counted
    ways += [f"numbers by mean and standard deviation{quartiles}"] * measured
    text = f"We describe {', and '.join(ways)}, each over the rows that have a value. "
    if layout.columns > 1:
        tests = ["Pearson's chi-squared test"] * counted + ["Welch's test"] * measured
        by = layout.grouping.variables[0].label
        text += f"We compared the groups of {by} by {' or '.join(tests)}. "
    return text
