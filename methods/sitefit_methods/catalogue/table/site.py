"""A site's sums for a table. What is hidden never leaves in a round of the fit."""

import copy

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.catalogue.table.layout import Layout
from sitefit_methods.declaring import patients_of
from sitefit_methods.formula.frame import Flags, check_magnitude
from sitefit_methods.interface import Answer, Arrays, Floats, Query, SiteHalf, Table
from sitefit_policies.arrays import distinct
from sitefit_policies.rules.hiding import tables
from sitefit_policies.rules.hiding.small_counts import marked, shares_of
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Hiding


class TableHalf(SiteHalf):
    def __init__(self, layout: Layout, table: Table, patient: str, scope: Scope) -> None:
        self._scope = scope
        patients = patients_of(table, patient)
        self._layout, self._frame = layout, layout.selection.take(table)
        frame, self.used = self._frame, self._frame.used
        patients = None if patients is None else patients[self.used]
        self._patients = patients
        self._shares = shares_of(patients, np.ones(frame.rows, dtype=bool))
        self._codes = layout.grouping.codes(frame)
        self._values = [frame[each] for each in layout.variables]
        self._measured = [self._values[i] for i in layout.measures]
        for i, values in zip(layout.measures, self._measured, strict=True):
            check_magnitude(layout.variables[i].label, algebra.without_gaps(values))
        self._sorted: dict[int, tuple[Floats, Floats]] = {}
        self._counted = np.arange(frame.rows + 1.0)
        self.dropped = frame.dropped
        self._hide(Hiding())

    def under(self, hiding: Hiding) -> "TableHalf":
        half = copy.copy(self)
        half._hide(hiding)
        return half

    def answer(self, query: Query) -> Answer:
        if query.step == "totals":
            return Answer(self._totals())
        if query.step == "patients":
            return Answer({"patients": self._patients_by_group()})
        if query.step == "squares":
            return Answer({"squares": self._squares(query.arrays["means"])})
        places = query.arrays["places"].astype(int).tolist()
        if query.step == "ranks":
            asked = zip(places, query.arrays["thresholds"].tolist(), strict=True)
            return Answer({"ranks": np.array([self._rank(*each) for each in asked], dtype=float)})
        sides = np.array([*map(self._sides, places, query.arrays["bounds"])])
        if query.step == "sides":
            return Answer({"sides": sides})
        # The ranks on each side are rows; the rest are patients, with any ties.
        views = [sides]
        if "sides" in query.arrays:
            views = [query.arrays["sides"], query.arrays["sides"] - sides]
            views = views[: 1 if self._scope.has_lighter_rules else 2]
        ranks, smallest_cell = query.arrays["ranks"], self._smallest_cell
        return Answer(
            {"small": tables.is_quartile_hidden(ranks, views, smallest_cell).astype(float)}
        )

    def _hide(self, hiding: Hiding) -> None:
        """The entries that the screening chose, and the totals that the rules withhold."""
        layout, self._smallest_cell = self._layout, hiding.limits.cell
        self._scope = self._scope.under(hiding.limits)
        withheld = np.array(
            [
                tables.hidden_columns(e.inputs, layout.columns, hiding.withheld)
                for e in layout.variables
            ]
        )
        self._hidden: dict[str, Flags] = {
            "sizes": np.zeros((1, layout.columns), dtype=bool),
            "patients": np.zeros((1, layout.columns), dtype=bool),
            "absent": np.zeros_like(withheld),
            "counts": np.repeat(withheld, layout.widths, axis=0),
            "moments": withheld[layout.measures],
        }
        for what, flags in hiding.entries.items():
            self._hidden[what] |= np.frombuffer(flags, dtype=bool).reshape(-1, layout.columns)

    def _totals(self) -> Arrays:
        layout, codes, ones = self._layout, self._codes, np.ones(len(self._codes))
        missing = np.array([layout.totals(codes, np.isnan(each) * 1.0) for each in self._values])
        counts = [layout.counts(i, each, codes, ones) for i, each in enumerate(self._values)]
        sums = [layout.totals(codes, np.nan_to_num(each)) for each in self._measured]
        known = [*map(algebra.without_gaps, self._measured)]
        kinds = [[(x * (x - 1)).any(), (x != np.floor(x)).any()] for x in known]
        sizes, moments = self._hidden["sizes"], self._hidden["moments"]
        # 0 for a number that has all its entries in a column, 1 without moments, and the mark
        # of a hidden entry without any.
        lacking = marked(moments, self._hidden["absent"][layout.measures])
        return {
            "sizes": marked(layout.totals(codes, ones), sizes),
            "missing": marked(missing, np.repeat(sizes, len(missing), axis=0)),
            "counts": marked(np.vstack(counts), self._hidden["counts"]),
            "sums": np.where(moments, 0.0, np.reshape(sums, moments.shape)),
            "lacking": lacking,
            "kinds": np.array(kinds, dtype=float).reshape(-1, 2),
        }

    def _patients_by_group(self) -> Floats:
        """A patient counts once in each group in which they have a row."""
        assert self._patients is not None
        groups = self._layout.columns - 1
        memberships = distinct(self._patients * groups + self._codes)
        counts = np.bincount(memberships % groups, minlength=groups)
        return marked(counts, self._hidden["patients"][:, 1:])

    def _squares(self, means: Floats) -> Floats:
        members = self._layout.members(self._codes)
        squares = [
            [np.nansum((values[rows] - mean) ** 2) for rows, mean in zip(members, row, strict=True)]
            for values, row in zip(self._measured, means[0], strict=True)
        ]
        return np.where(self._hidden["moments"] | (means[1] == 0), 0.0, squares)

    def _ordered(self, place: int) -> tuple[Floats, Floats]:
        """One number's values in one column, and the patients below each; or none, if hidden."""
        number, column = divmod(place, self._layout.columns)
        if self._hidden["absent"][self._layout.measures[number], column]:
            return np.zeros(0), np.zeros(1)
        if place not in self._sorted:
            values = self._measured[number]
            rows = np.flatnonzero(~np.isnan(values) & ((self._codes == column - 1) | (column == 0)))
            if self._patients is None:
                self._sorted[place] = np.sort(values.take(rows)), self._counted[: len(rows) + 1]
            else:
                rows = rows[np.argsort(values[rows])]
                self._sorted[place] = values[rows], np.r_[0, np.cumsum(self._shares[rows])]
        return self._sorted[place]

    def _rank(self, place: int, threshold: float) -> int:
        return int(np.searchsorted(self._ordered(place)[0], threshold, side="right"))

    def _sides(self, place: int, bounds: Floats) -> list[float]:
        """The patients at or below the first bound, and above the second."""
        below = self._ordered(place)[1]
        return [
            below[self._rank(place, bounds[0])],
            below[-1] - below[self._rank(place, bounds[1])],
        ]
