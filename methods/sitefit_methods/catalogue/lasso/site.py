"""The lasso's site half. Subset 0 is all rows; subset k is all but fold k."""

from collections.abc import Iterator

import msgspec
import numpy as np
from numpy.random import PCG64

from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf, Table
from sitefit_methods.regression.model import Census, Likelihood, Model
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import DataFacts, QueryFacts

_FOLD_SEED = 1


def deal_folds(census: Census, folds: int) -> Indices:
    """A fold from 1 up for each row, at random but with events spread evenly."""
    rows = len(census.order)
    if rows < folds:
        raise DataError(f"There are {rows} rows for {folds} folds.", 'Use select = "bic".')
    chance = PCG64(_FOLD_SEED).random_raw(rows)  # the raw stream is the same in every NumPy
    dealt = np.empty(rows, dtype=np.intp)
    dealt[np.lexsort([chance, *census.events.values()])] = np.arange(rows) % folds + 1
    return dealt


class LassoSiteHalf(SiteHalf):
    def __init__(self, model: Model, folds: int, table: Table, place: Place) -> None:
        self._rows, census = model.load(table, place)
        self.used = census.frame.used
        self.facts = census.facts()
        self._subsets = 1 + folds
        dealt = deal_folds(census, folds) if folds else np.zeros(len(census.order), dtype=np.intp)
        self._fold = dealt[census.order]
        # The sums without a fold, taken from the sums with it, are that fold's own.
        for fold in range(1, self._subsets):
            self.facts = _joined(self.facts, census.facts(dealt == fold, f"In fold {fold}: "))

    def _subset(self, index: int) -> Likelihood:
        return self._rows.subset(np.flatnonzero(self._fold != index)) if index else self._rows

    def answer(self, query: Query) -> Answer:
        if query.step == "totals":
            return Answer(_stacked([*map(_totals, map(self._subset, range(self._subsets)))]))
        found = list(self._evaluations(query))
        drops, tops = zip(*((f.likelihood_drop, f.top_weight) for _, f in found), strict=True)
        facts = QueryFacts(likelihood_drop=float(np.max(drops)), top_weight=float(np.max(tops)))
        return Answer(_stacked([arrays for arrays, _ in found]), facts)

    def _evaluations(self, query: Query) -> Iterator[tuple[Arrays, QueryFacts]]:
        centre, rows, current = query.arrays["centre"], self._rows, 0
        for index, point in zip(query.arrays["subsets"], query.arrays["points"], strict=True):
            if index != current:
                rows, current = self._subset(int(index)), int(index)
            found = rows.at(point, centre, curved="information" in query.shapes)
            squares = {"squares": _squares(rows, centre)} if query.step == "start" else {}
            yield found.packed() | squares, found.facts


def _totals(rows: Likelihood) -> Arrays:
    weight = np.asarray(rows.sample.weights_or_ones().sum())
    return rows.totals() | {"weight": weight, "sums": rows.sample.sums()}


def _squares(rows: Likelihood, centre: Floats) -> Floats:
    sample, weights = rows.sample, rows.sample.weights_or_ones()
    shifts = zip(sample.matrix, sample.centres - centre, strict=True)
    return np.array([weights @ (column + shift) ** 2 for column, shift in shifts])


def _stacked(each: list[Arrays]) -> Arrays:
    return {name: np.array([arrays[name] for arrays in each]) for name in each[0]}


def _joined(whole: DataFacts, fold: DataFacts) -> DataFacts:
    advice = 'Use fewer folds, or select = "bic".'
    events, cells = (
        tuple(msgspec.structs.replace(count, advice=advice) for count in counts)
        for counts in (fold.events, fold.cells)
    )
    worst = max(whole, fold, key=lambda facts: facts.leverage)
    return msgspec.structs.replace(
        whole,
        events=whole.events + events,
        cells=whole.cells + cells,
        leverage=worst.leverage,
        leverage_terms=worst.leverage_terms,
    )
