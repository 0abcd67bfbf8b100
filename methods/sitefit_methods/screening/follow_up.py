"""What a follow-up is screened for beyond a planned analysis, since no steward has read it.

Every table whose counts its result could show must have patients in every cell. That holds over the
whole cohort, because the rest of it is one subtraction away from the subgroup. Each sum is then
charged to the patients of the cell that it rests on.
"""

import math
from collections import Counter
from itertools import combinations_with_replacement

import numpy as np

from sitefit_methods import follow_ups
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats, Table
from sitefit_methods.outline import Split
from sitefit_methods.screening.rows import Rows, Thresholds, crossed, is_discrete, split_by
from sitefit_methods.screening.sums import Sums, beyond_largest, with_powers
from sitefit_methods.screening.tables import Cells

_MOST_CELLS = 32_768  # of all its tables; beyond that, the next is taken to have a small one
_REMEDY = (
    "A follow-up needs patients in every cell of these variables, over the whole cohort. Drop one "
    "of them, or add the analysis by an amendment."
)

_Axes = frozenset[str]  # the labels of a table's own axes, apart from the subgroup's


class FollowUpTables:
    def __init__(self, rows: Rows, cohort: Rows, table: Table, thresholds: Thresholds) -> None:
        self._cohort, self._rows = cohort, table.rows
        self._known = np.ones(cohort.size, dtype=bool)  # in or out of the subgroup
        around = cohort.split(cohort.outline.by, thresholds)
        for axis in follow_ups.subgroup_axes(rows.method.task):
            values = axis.evaluate(table.columns)[cohort.frame.used]
            self._known &= np.isfinite(values)
            around.append(split_by(axis, values, thresholds))

        single = {each.label: each for each in cohort.split(cohort.outline.summed, thresholds)}
        self._sums = _sums_by_table(cohort, thresholds)
        self._splits: dict[_Axes, Split] = {}
        self._within: dict[_Axes, Flags] = {}  # a table takes each variable on its own rows
        self._uncounted: list[Cells] = []
        room = _MOST_CELLS
        for axes in self._sums:
            splits = {s.label: s for s in (*around, *(single[label] for label in sorted(axes)))}
            room -= math.prod(split.size for split in splits.values())
            if room < 0:
                self._uncounted = [Cells("cell", ":".join(splits), np.zeros(1), _REMEDY)]
                break
            self._splits[axes] = crossed(splits.values(), cohort.size)
            has_values = (~np.isnan(cohort.frame.values[label]) for label in axes)
            self._within[axes] = np.all([self._known, *has_values], axis=0)

    def counts(self) -> Sums:
        count = self._cohort.count
        return {a: with_powers(count(s, self._within[a])) for a, s in self._splits.items()}

    def cells(self, sums: Sums) -> list[Cells]:
        found = (Cells("cell", s.label, sums[a][0], _REMEDY) for a, s in self._splits.items())
        return [*found, *self._uncounted]

    def charges(self, totals: Sums) -> dict[str, Floats]:
        """For each variable and each of the table's rows, the numbers released per patient."""
        outline = self._cohort.outline
        per_sum = {
            axes: self._known / np.maximum(beyond_largest(totals[axes]), 1)[split.codes]
            for axes, split in self._splits.items()
        }
        least = per_sum[frozenset()] * outline.numbers / max(len(outline.variables), 1)
        charges = {}
        for name in outline.variables:
            by_cell = sum(each * self._sums[axes][name] for axes, each in per_sum.items())
            charges[name] = np.zeros(self._rows)
            charges[name][self._cohort.frame.used] = np.maximum(least, by_cell)
        return charges


def _sums_by_table(rows: Rows, thresholds: Thresholds) -> dict[_Axes, Counter[str]]:
    """The tables that products of terms are summed in, and a cell's sums of each variable."""
    outline = rows.outline
    terms: list[tuple[Expression, ...]] = [(), *outline.terms, *((e,) for e in outline.others)]
    if outline.has_products:
        products = [one + other for one, other in combinations_with_replacement(terms, 2)]
    else:
        products = [*terms, *(term + term for term in terms)]
    if outline.gives_table and all(is_discrete(each, thresholds) for each in outline.covariates):
        products.append(tuple(outline.covariates))  # a few such fits would solve the whole table
    found: dict[_Axes, Counter[str]] = {}
    for parts in products:
        continuous = [each for each in parts if not is_discrete(each, thresholds)]
        names = {name for each in continuous for name in each.inputs}
        width = math.prod(len(each.levels) or 1 for each in continuous)
        axes = frozenset(each.label for each in parts if is_discrete(each, thresholds))
        found.setdefault(axes, Counter()).update(dict.fromkeys(names, width / max(len(names), 1)))
    return found
