"""Which entries of a baseline table are hidden.

Threat. A table prints counts and means for each group, and its first column has those of all rows.
    A mean over one patient is that patient's value, and an entry that is hidden alone can be
    subtracted from the first column.
Example. Only one treated patient has a BMI. The treated group's mean BMI is that patient's.
Check. Step 2 builds on step 1, and the others build on both:
    1. Small groups lose their size, and all their entries.
    2. A variable that few patients of a group have loses its entries there, and all its counts.
    3. Small levels lose their counts.
    4. A number loses its means and deviations if they would tell of a few patients.
    5. Where a patient may have several rows, `patients_in_groups` decides whether each group also
       shows its number of patients.
    What is hidden of the groups is known together, from the first column. So the later steps judge
    that remainder as a group of its own. Two more things are hidden later: the rule `difference`
    may withhold a variable's totals, and a quartile needs enough patients on each side of it.
    Under the lighter rules, steps 3 and 4 and the quartiles look only at all sites' rows together.
Remedy. Merge small groups or rare levels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.declaration import Declaration
from sitefit_policies.facts.adding import Adding, Rounds, side_by_side
from sitefit_policies.facts.row_sets import ShownEntries
from sitefit_policies.facts.rows import CountedRows, NumberShapes, crossed
from sitefit_policies.rules.hiding import patients_in_groups
from sitefit_policies.rules.hiding.small_counts import (
    ChosenEntries,
    Cover,
    cover,
    is_small,
    shares_of,
)
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Withheld
from sitefit_protocol.facts import Limits

_POWERS = 7  # from 0, which is enough to tell a number that has only three values
_EXACT = 1e-9


def choose(
    rounds: Rounds, declared: Declaration, rows: CountedRows, limits: Limits, scope: Scope
) -> Adding[ChosenEntries]:
    variables = declared.rows.covariates
    values = [declared.rows.values[each.label] for each in variables]
    groups = crossed(rows.by_levels(declared.rows.groups, NumberShapes()), rows.size)
    columns = 1 + groups.size * bool(declared.rows.groups)
    shares = shares_of(rows.units, np.ones(rows.size, dtype=bool))

    def by_group(counted: Flags | bool) -> Floats:
        return arrays.group_sums(groups.codes, shares * counted, groups.size)

    def sizes_and_gaps() -> Adding[tuple[Flags, dict[int, Cover]]]:
        # 1. Small groups.
        sizes = {0: by_group(True)[:, None]}
        small = (yield from cover(rounds, "groups", sizes, limits.cell))[0].rows
        # 2. Groups in which few patients have a value.
        recorded = {i: by_group(~np.isnan(each))[:, None] for i, each in enumerate(values)}
        return small, (yield from cover(rounds, "recorded", recorded, limits.cell, at_least=small))

    numbers = [i for i, each in enumerate(variables) if each.kind != "categories"]
    measured = [values[i] for i in numbers]
    (small_groups, few), scales = yield from side_by_side(
        sizes_and_gaps(), _scales(rounds, measured)
    )
    absent = np.array([[not each.is_enough, *each.rows][:columns] for each in few.values()])
    unsized = np.array([False, *small_groups][:columns])

    # 3. Small levels. A number whose values are all 0 or 1 is counted too, as two levels.
    is_counted = np.ones(len(values), dtype=bool)
    is_counted[numbers] = scales[2] == 0
    counts = [np.ones((len(each.levels) or 2, columns), dtype=bool) for each in variables]
    # Where a group has few values, their number is known, and an empty level would place them all.
    is_thin = np.array([not e.is_enough or (e.rows != small_groups).any() for e in few.values()])
    tables = {
        i: _merged(np.array([by_group(values[i] == k) for k in range(len(counts[i]))]), few[i].rows)
        for i in np.flatnonzero(is_counted & ~is_thin).tolist()
    }
    is_lighter = scope.has_lighter_rules
    steps: list[Adding[Any]] = [
        cover(rounds, "levels", tables, limits.cell, is_total_only=is_lighter)
    ]

    # 4. Means and deviations that tell of a few patients.
    parts = [_part_codes(groups.codes, few[i].rows) for i in numbers]
    steps.append(_telling(rounds, measured, parts, shares, scales, limits, groups.size, scope))

    # 5. Each group's number of patients.
    if rows.units is not None and columns > 1:
        steps.append(
            patients_in_groups.are_hidden(
                rounds, rows.units, groups.codes, small_groups, limits.cell
            )
        )

    # Those three steps share their rounds.
    levels, telling, *hides_patients = yield from side_by_side(*steps)
    for i, found in levels.items():
        counts[i][:] = found.rows[:, None] | absent[i]
        counts[i][:, 0] &= found.row_totals or columns == 1
    moments = absent[numbers]
    moments[:, 0] |= telling[:, 0]
    moments[:, 1:] |= np.any(telling, axis=1, keepdims=True)

    shown = [ShownEntries(None, ~unsized)] + [
        ShownEntries(each, ~absent[i], counts[i] if is_counted[i] else None)
        for i, each in enumerate(variables)
    ]
    hides = absent.any() or moments[~is_counted[numbers]].any() or any(hides_patients)
    hides |= any(counts[i].any() for i in np.flatnonzero(is_counted))
    hidden = {"sizes": unsized, "absent": absent, "counts": np.vstack(counts), "moments": moments}
    if hides_patients:
        hidden["patients"] = unsized | any(hides_patients)
    return ChosenEntries(hidden, shown, declared.size.numbers, bool(hides))


def hidden_columns(inputs: tuple[str, ...], columns: int, withheld: Withheld) -> Flags:
    """The columns in which `difference` withholds the totals of a term with these inputs."""
    by_group, overall = (
        not set(inputs).isdisjoint(e) for e in (withheld.by_group, withheld.overall)
    )
    return np.array([overall, *[by_group] * (columns - 1)])


def is_quartile_hidden(ranks: Floats, patients: Sequence[Floats], smallest_cell: int) -> Flags:
    """For each quartile, from the rows on its two sides and the patients there in each view."""
    has_few = is_small([ranks, *patients], smallest_cell).any(axis=(0, 2))
    return np.asarray(has_few | ((ranks == 0).any(axis=1) & (smallest_cell > 1)))


def _merged(table: Floats, hidden: Flags) -> Floats:
    """With the hidden groups as one."""
    return np.c_[table[:, ~hidden], table[:, hidden].sum(axis=1)] if hidden.any() else table


def _part_codes(codes: Indices, hidden: Flags) -> Indices:
    return np.where(hidden[codes], np.argmax(hidden), codes)


def _scales(rounds: Rounds, measured: list[Floats]) -> Adding[Floats]:
    """For each number: its mean, its deviation, and how many values are other than 0 and 1."""
    if not measured:
        return np.zeros((3, 0))
    known = [*map(arrays.without_gaps, measured)]
    own = [[len(x), x.sum(), np.abs(x).sum(), np.count_nonzero(x * (x - 1))] for x in known]
    rows, sums, sizes, others = (yield from rounds.add_up("scales", {0: np.array(own)})).total[0].T
    means, sizes = sums / np.maximum(rows, 1), np.where(sizes > 0, sizes / np.maximum(rows, 1), 1)
    squares = [np.sum(((x - m) / s) ** 2) for x, m, s in zip(known, means, sizes, strict=True)]
    spreads = (yield from rounds.add_up("spreads", {0: squares})).total[0] / np.maximum(rows, 1)
    return np.array([means, sizes * np.where(spreads > 1e-26, np.sqrt(spreads), 1), others])


def _telling(
    rounds: Rounds,
    measured: list[Floats],
    parts: list[Indices],
    shares: Floats,
    scales: Floats,
    limits: Limits,
    groups: int,
    scope: Scope,
) -> Adding[Flags]:
    """For each number, whether its mean and deviation tell too much: of all rows, and by group."""
    if not measured:
        return np.zeros((0, 1 + groups), dtype=bool)
    own = np.zeros((len(measured), groups, _POWERS + 1))
    for sums, values, codes, mean, scale in zip(own, measured, parts, *scales[:2], strict=True):
        has = ~np.isnan(values)
        for group, found in enumerate(sums):
            rows = np.flatnonzero(has & (codes == group))
            term, known = shares.take(rows), values.take(rows)
            found[-1], scaled = term @ (known != 0), (known - mean) / scale
            for power in range(_POWERS):
                found[power] = term.sum()
                term *= scaled
    summed = yield from rounds.add_up("shapes", {0: own})
    doubts = np.zeros((len(measured), 1 + groups))
    for view in (summed.total[0], summed.rest[0])[: 1 if scope.has_lighter_rules else 2]:
        columns = np.concatenate([view.sum(axis=1, keepdims=True), view], axis=1)
        doubts += [[_tells_of_few(each, limits) for each in number] for number in columns]
    # This round is needed even with one view, as unlike processors could differ on a close call.
    said = yield from rounds.add_up("shapes-hidden", {0: doubts})
    return np.asarray(said.total[0] != 0)


def _tells_of_few(sums: Floats, limits: Limits) -> bool:
    """`sums` are of the powers, and then the number of values other than zero."""
    patients, nonzero = sums[0], sums[-1]
    if is_small([patients, nonzero], limits.cell).any():
        return True
    if patients < 1e-6:
        return False
    raw = sums[:_POWERS] / patients
    moments = raw.copy()
    for done in range(1, _POWERS):  # from moments about zero to moments about the mean
        moments[done:] -= raw[1] * moments[done - 1 : -1].copy()
    if moments[2] <= _EXACT * raw[2] + 1e-20:
        return False
    # A bound on one patient's part of the sum of squares.
    if np.sqrt(max(moments[4], 0) / patients) / moments[2] > limits.leverage * (1 + _EXACT):
        return True
    counts = patients * _shares_of_values(moments / np.sqrt(moments[2]) ** np.arange(_POWERS))
    return patients > len(counts) + 0.5 and bool(is_small(counts.round(3), limits.cell).any())


def _shares_of_values(moments: Floats) -> Floats:
    """The share of each of a number's values, if it has so few that its mean and SD give them.

    `moments` are standardised. The shares are the weights of Gauss's quadrature (Golub and Welsch).
    """
    skew, fourth, fifth, sixth = moments[3:]
    second = fourth - skew**2 - 1  # the squared size of the second orthogonal polynomial
    jacobi = np.array([[0, 1], [1, skew]])
    if second > _EXACT * fourth:
        along = fifth - skew * fourth - skew
        if sixth - skew**2 - fourth**2 - along**2 / second > 100 * _EXACT * sixth:
            return np.zeros(0)
        jacobi = np.pad(jacobi, (0, 1))
        jacobi[2, 1:] = np.sqrt(second), along / second - skew
    return np.asarray(np.linalg.eigh(jacobi)[1][0] ** 2)
