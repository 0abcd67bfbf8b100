"""The further tables that are counted for a follow-up, since no steward has read it.

Every table whose counts its result could show must have patients in every cell. That holds over the
whole cohort, because the rest of the cohort is one subtraction away from the subgroup. Each sum is
then charged to the patients of the cell that it rests on, for the rule `allowance`.
"""

import math
from collections import Counter
from itertools import combinations_with_replacement

import numpy as np

from sitefit_policies.arrays import Floats
from sitefit_policies.declaration import Declaration, Division, SubgroupCondition, Variable
from sitefit_policies.facts.adding import Arrays, beyond_largest, with_powers
from sitefit_policies.facts.records import GroupKind, SmallestGroup
from sitefit_policies.facts.rows import CountedRows, NumberShapes, by_levels, crossed
from sitefit_policies.scope import View

_MOST_CELLS = 32_768  # of all its tables; beyond that, the next is taken to have a small one

_Axes = frozenset[str]  # the labels of a table's own axes, apart from the subgroup's


class FollowUpTables:
    def __init__(
        self, cohort: Declaration, subgroup: tuple[SubgroupCondition, ...], shapes: NumberShapes
    ) -> None:
        """`cohort` declares the same analysis without its subgroup."""
        self._cohort, self._rows = cohort, CountedRows(cohort.rows)
        declared, rows = cohort.rows, self._rows
        self._has_axes = np.ones(rows.size, dtype=bool)  # so it is known to be in or out
        around = rows.by_levels(declared.groups, shapes)
        for axis in (each.axis() for each in subgroup):
            values = axis.evaluate(declared.columns)[declared.used]
            self._has_axes &= np.isfinite(values)
            around.append(by_levels(axis, values, shapes.thresholds))

        single = {each.label: each for each in rows.by_levels(declared.summed, shapes)}
        self._sums = _sums_by_table(cohort, shapes)
        self._tables: dict[_Axes, Division] = {}
        self._uncounted = ""
        room = _MOST_CELLS
        for axes in self._sums:
            divisions = {d.label: d for d in (*around, *(single[label] for label in sorted(axes)))}
            room -= math.prod(each.size for each in divisions.values())
            if room < 0:
                self._uncounted = ":".join(divisions)
                break
            self._tables[axes] = crossed(divisions.values(), rows.size)

    def counts(self) -> Arrays:
        return {axes: with_powers(self._rows.count(each)) for axes, each in self._tables.items()}

    def facts(self, sums: Arrays, view: View) -> list[SmallestGroup]:
        smallest = {each.label: sums[axes][0].min() for axes, each in self._tables.items()}
        return [
            SmallestGroup(
                view=view,
                kind=GroupKind.FOLLOW_UP_TABLE,
                term=label,
                patients=round(float(count)),
                counts_empty_cells=True,
            )
            for label, count in (*smallest.items(), *[(self._uncounted, 0)] * bool(self._uncounted))
        ]

    def charges(self, totals: Arrays) -> dict[str, Floats]:
        """For each variable and each of the site's rows, the numbers released per patient."""
        declared = self._cohort.rows
        per_sum = {
            axes: self._has_axes / np.maximum(beyond_largest(totals[axes]), 1)[table.codes]
            for axes, table in self._tables.items()
        }
        inputs = declared.summed_inputs
        least = per_sum[frozenset()] * self._cohort.size.numbers / max(len(inputs), 1)
        charges = {}
        for name in inputs:
            by_cell = sum(each * self._sums[axes][name] for axes, each in per_sum.items())
            charges[name] = np.zeros(len(declared.used))
            charges[name][declared.used] = np.maximum(least, by_cell)
        return charges


def _sums_by_table(declared: Declaration, shapes: NumberShapes) -> dict[_Axes, Counter[str]]:
    """The tables that products of terms are summed in, and a cell's sums of each variable."""
    rows = declared.rows
    terms: list[tuple[Variable, ...]] = [(), *rows.terms, *((each,) for each in rows.others)]
    if declared.multiplies_terms:
        products = [one + other for one, other in combinations_with_replacement(terms, 2)]
    else:
        products = [*terms, *(term + term for term in terms)]
    if declared.is_sums_over_cells and all(map(shapes.is_discrete, rows.covariates)):
        products.append(tuple(rows.covariates))  # a few such fits would solve the whole table
    found: dict[_Axes, Counter[str]] = {}
    for factors in products:
        numbers = [each for each in factors if not shapes.is_discrete(each)]
        names = {name for each in numbers for name in each.inputs}
        width = math.prod(len(each.levels) or 1 for each in numbers)
        axes = frozenset(each.label for each in factors if shapes.is_discrete(each))
        found.setdefault(axes, Counter()).update(dict.fromkeys(names, width / max(len(names), 1)))
    return found
