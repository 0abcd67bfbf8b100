"""A site's sums for a table. What is hidden never leaves in a round of the fit."""

import copy

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.catalogue.table import choice
from sitefit_methods.catalogue.table.layout import Layout
from sitefit_methods.formula.frame import Flags, check_magnitude
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf, Table
from sitefit_methods.screening import hiding
from sitefit_methods.screening.rows import patients_of
from sitefit_methods.screening.sums import Rounds
from sitefit_protocol.facts import Count, DataFacts, Hiding


class TableHalf(SiteHalf):
    def __init__(self, layout: Layout, table: Table, place: Place, patient: str) -> None:
        patients = patients_of(table, patient)
        self._layout, self._frame = layout, layout.selection.take(table)
        frame, self.used = self._frame, self._frame.used
        patients = None if patients is None else patients[self.used]
        self._shares = hiding.shares_of(patients, np.ones(frame.rows, dtype=bool))
        self._codes = layout.grouping.codes(frame)
        self._values = [frame[each] for each in layout.variables]
        self._measured = [self._values[i] for i in layout.measures]
        for i, values in zip(layout.measures, self._measured, strict=True):
            check_magnitude(layout.variables[i].label, algebra.without_gaps(values))
        self._sorted: dict[int, tuple[Floats, Floats]] = {}
        self._is_by_row, self._counted = patients is None, np.arange(frame.rows + 1.0)
        self._hiding = Hiding()
        # Under `pooled` these fail no rule. They tell the steward what a partner could read.
        sizes = np.bincount(self._codes).tolist() if place.is_pooled else []
        self.facts = DataFacts(
            rows=frame.rows,
            dropped=frame.dropped,
            columns=max(layout.columns - 2, 0),
            held=frame.rows * (len(self._values) + len(layout.grouping.variables)),
            variables=frame.variables,
            cells=tuple(Count("Rows in a group", size) for size in sizes),
        )

    def under(self, hiding: Hiding) -> "TableHalf":
        half = copy.copy(self)
        half._hiding = hiding
        return half

    def answer(self, query: Query) -> Answer:
        if query.step == "totals":
            return Answer(self._totals())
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
        views = [query.arrays["ranks"], sides]
        if "sides" in query.arrays:
            views[1:] = query.arrays["sides"], query.arrays["sides"] - sides
        is_small = hiding.is_small(views, self._hiding.limits.cell).any(axis=(0, 2))
        is_small |= (query.arrays["ranks"] == 0).any(axis=1) & (self._hiding.limits.cell > 1)
        return Answer({"small": is_small * 1.0})

    def _hidden(self, what: str) -> Flags:
        agreed, limits = self._hiding.agreed, self._hiding.limits
        if agreed is None:
            steps = choice.choose(self._layout, self._frame, self._shares, Rounds(), limits, 0)
            agreed = hiding.as_bytes(hiding.alone(steps).hidden)
            self._hiding = Hiding(limits, agreed)
        return np.frombuffer(agreed[what], dtype=bool).reshape(-1, self._layout.columns)

    def _totals(self) -> Arrays:
        layout, codes, ones = self._layout, self._codes, np.ones(len(self._codes))
        missing = np.array([layout.totals(codes, np.isnan(each) * 1.0) for each in self._values])
        counts = [layout.counts(i, each, codes, ones) for i, each in enumerate(self._values)]
        sums = [layout.totals(codes, np.nan_to_num(each)) for each in self._measured]
        known = [*map(algebra.without_gaps, self._measured)]
        kinds = [[(x * (x - 1)).any(), (x != np.floor(x)).any()] for x in known]
        sizes, moments = self._hidden("sizes"), self._hidden("moments")
        # 0 for a number that has all its entries in a column, 1 without moments, and the mark
        # of a hidden entry without any.
        lacking = hiding.marked(moments, self._hidden("absent")[layout.measures])
        return {
            "sizes": hiding.marked(layout.totals(codes, ones), sizes),
            "missing": hiding.marked(missing, np.repeat(sizes, len(missing), axis=0)),
            "counts": hiding.marked(np.vstack(counts), self._hidden("counts")),
            "sums": np.where(moments, 0.0, np.reshape(sums, moments.shape)),
            "lacking": lacking,
            "kinds": np.array(kinds, dtype=float).reshape(-1, 2),
        }

    def _squares(self, means: Floats) -> Floats:
        members = self._layout.members(self._codes)
        squares = [
            [np.nansum((values[rows] - mean) ** 2) for rows, mean in zip(members, row, strict=True)]
            for values, row in zip(self._measured, means[0], strict=True)
        ]
        return np.where(self._hidden("moments") | (means[1] == 0), 0.0, squares)

    def _ordered(self, place: int) -> tuple[Floats, Floats]:
        """One number's values in one column, and the patients below each; or none, if hidden."""
        number, column = divmod(place, self._layout.columns)
        if self._hidden("absent")[self._layout.measures[number], column]:
            return np.zeros(0), np.zeros(1)
        if place not in self._sorted:
            values = self._measured[number]
            rows = np.flatnonzero(~np.isnan(values) & ((self._codes == column - 1) | (column == 0)))
            if self._is_by_row:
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
