"""The lasso's site half. Subset 0 is all rows; subset k is all but fold k."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import PCG64

from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf, Table
from sitefit_methods.regression.cox_model import CoxModel
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.model import Likelihood
from sitefit_policies.declaration import Subset
from sitefit_policies.scope import Scope
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import QueryFacts

_FOLD_SEED = 1


def deal_folds(
    rows: int, events: Sequence[Subset], folds: int, position: int, scope: Scope
) -> Indices:
    """A fold from 1 up for each row, at random but with events spread evenly."""
    if 0 < rows < folds and not scope.judges_sites_together:
        raise DataError(f"There are {rows} rows for {folds} folds.", 'Use select = "bic".')
    chance = PCG64(_FOLD_SEED).random_raw(rows)  # the raw stream is the same in every NumPy
    dealt = np.empty(rows, dtype=np.intp)
    first = position * scope.judges_sites_together  # or every small site would fill the first fold
    order = np.lexsort([chance, *(each.flags for each in events)])
    dealt[order] = (first + np.arange(rows)) % folds + 1
    return dealt


class LassoSiteHalf(SiteHalf):
    def __init__(self, model: CoxModel | GlmModel, folds: int, table: Table, place: Place) -> None:
        frame = model.selection.take(table)
        self.used, self.dropped, self._subsets = frame.used, frame.dropped, 1 + folds
        dealt = np.zeros(frame.rows, np.intp)
        if folds:
            dealt = deal_folds(frame.rows, model.events(frame), folds, place.position, place.scope)
        self._rows: Likelihood = model.rows_of(frame, place)
        self._fold = dealt[self._rows.order]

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
