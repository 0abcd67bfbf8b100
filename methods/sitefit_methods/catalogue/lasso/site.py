"""The lasso's site half. Subset 0 is all rows; subset k is all but fold k."""

from collections.abc import Iterator, Mapping

import msgspec
import numpy as np
from numpy.random import PCG64

from sitefit_methods.formula.frame import Flags, Indices
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf, Table
from sitefit_methods.regression.cox_model import CoxModel
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.model import Likelihood
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import DataFacts, QueryFacts

_FOLD_SEED = 1


def deal_folds(rows: int, events: Mapping[str, Flags], folds: int, place: Place) -> Indices:
    """A fold from 1 up for each row, at random but with events spread evenly."""
    if rows < folds and not place.is_pooled:
        raise DataError(f"There are {rows} rows for {folds} folds.", 'Use select = "bic".')
    chance = PCG64(_FOLD_SEED).random_raw(rows)  # the raw stream is the same in every NumPy
    dealt = np.empty(rows, dtype=np.intp)
    first = place.position * place.is_pooled  # or every small site would fill the first fold
    dealt[np.lexsort([chance, *events.values()])] = (first + np.arange(rows)) % folds + 1
    return dealt


class LassoSiteHalf(SiteHalf):
    def __init__(self, model: CoxModel | GlmModel, folds: int, table: Table, place: Place) -> None:
        self._rows: Likelihood
        self._rows, census = model.load(table, place)
        self.used = census.frame.used
        self.facts = census.facts()
        self._subsets = 1 + folds
        rows = len(census.order)
        dealt = deal_folds(rows, census.events, folds, place) if folds else np.zeros(rows, np.intp)
        self._fold = dealt[census.order]
        # The sums without a fold, taken from the sums with it, are that fold's own.
        for fold in range(1, 1 if place.is_pooled else self._subsets):
            self.facts = _joined(self.facts, census.facts(dealt == fold, f"In fold {fold}: "))

    def _subset(self, index: int) -> Likelihood | None:
        """None if the fold has all of a very small site's rows."""
        rest = np.flatnonzero(self._fold != index)
        return self._rows if not index else self._rows.subset(rest) if rest.size else None

    def answer(self, query: Query) -> Answer:
        if query.step == "totals":
            subsets = map(self._subset, range(self._subsets))
            return Answer(_stacked([_totals(rows) if rows else {} for rows in subsets], query))
        found = list(self._evaluations(query))
        drops, tops = zip(*((f.likelihood_drop, f.top_weight) for _, f in found), strict=True)
        facts = QueryFacts(
            likelihood_drop=float(np.max(drops)),
            top_weight=float(np.max(tops)),
            loss=float(np.max([each.loss for _, each in found])),
            basis=max(each.basis for _, each in found),
            loads=found[int(np.argmax(tops))][1].loads,
        )
        return Answer(_stacked([arrays for arrays, _ in found], query), facts)

    def _evaluations(self, query: Query) -> Iterator[tuple[Arrays, QueryFacts]]:
        centre, rows, current = query.arrays["centre"], self._subset(0), 0
        for index, point in zip(query.arrays["subsets"], query.arrays["points"], strict=True):
            if index != current:
                rows, current = self._subset(int(index)), int(index)
            if rows is None:
                yield {}, QueryFacts()
                continue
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


def _stacked(each: list[Arrays], query: Query) -> Arrays:
    """A subset with no rows has no arrays, and adds zeros."""
    return {
        name: np.array([arrays[name] if arrays else np.zeros(shape[1:]) for arrays in each])
        for name, shape in query.shapes.items()
        if shape
    }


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
