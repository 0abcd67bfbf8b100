"""A site's sums for the balance of the two groups, before and after weighting.

A mean by group can be a small count in disguise. So the sites first count each term's cells in each
group, and a term with a small one is left out of the sums. A weighted mean can be one patient's
value in disguise, so there are no sums at all if one weight dominates its group.
"""

import copy
from collections.abc import Iterator

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.catalogue.glm import GlmHalf
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame, Indices
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf
from sitefit_methods.leverage import heaviest_here, load_of
from sitefit_methods.outline import Split
from sitefit_methods.regression.earlier import own_chance, stabilised
from sitefit_methods.screening import hiding
from sitefit_methods.screening.rows import count_in, crossed, is_discrete, split_by
from sitefit_protocol.facts import Hiding, Limits, QueryFacts

EXTREME = 10  # of a stabilised weight, whose mean is 1
_HUGE = 1e9  # the fourth power of a larger one might not fit in a share


def numbers_of(design: Design) -> list[Expression]:
    return [each for each in design.variables if each.kind == "number"]


def cell_count(variable: Expression) -> int:
    return len(variable.levels) if variable.is_categorical else 1 + (variable.kind == "number")


def splits_of(design: Design, frame: Frame, means: Floats) -> Iterator[Split]:
    """Each term's cells. A number is cut at its mean, which parts the values if it has only two."""
    cuts = dict(zip((each.label for each in numbers_of(design)), means.tolist(), strict=True))
    for term in design.terms:
        variables = (part.variable for part in term.parts if is_discrete(part.variable, cuts))
        yield crossed((split_by(each, frame[each], cuts) for each in variables), frame.rows)


class BalanceHalf(SiteHalf):
    def __init__(
        self, fit: GlmHalf, design: Design, frame: Frame, patients: Indices | None, place: Place
    ) -> None:
        self.facts, self.used = fit.facts, fit.used
        self._fit, self._design, self._frame, self._patients = fit, design, frame, patients
        self._place, self._limits = place, Limits()
        self._groups = [fit.rows.y == 0, fit.rows.y == 1]

    def under(self, hidden: Hiding) -> "BalanceHalf":
        half = copy.copy(self)
        half._limits = hidden.limits
        return half

    def answer(self, query: Query) -> Answer:
        given = query.arrays
        if query.step == "means":
            return Answer(
                {"sums": np.array([self._frame[e].sum() for e in numbers_of(self._design)])}
            )
        if query.step == "cells":
            return Answer(
                {"counts": np.concatenate(self._counts(given)), "powers": self._powers(given)}
            )
        if query.step == "small":
            return Answer({"small": self._small(given), "dominated": self._dominated(given)})
        return self._balance(given) if query.step == "balance" else self._fit.answer(query)

    def _logits(self, given: Arrays) -> Floats:
        return self._fit.rows.predictor(given["coefficients"], given["centre"])

    def _counts(self, given: Arrays) -> list[Floats]:
        """In each group: the patients whose weight is trimmed, and then each term's cells."""
        is_trimmed = own_chance(self._fit.rows.y, self._logits(given)) < given["trim"]
        splits = [
            crossed([], len(is_trimmed))._replace(known=is_trimmed),
            *splits_of(self._design, self._frame, given["means"]),
        ]
        return [
            np.concatenate([count_in(each, self._patients, group) for group in self._groups])
            for each in splits
        ]

    def _small(self, given: Arrays) -> Floats:
        """For each of those, 1 if a count is small: here; or pooled, or so without this site."""
        own = self._counts(given)
        views = [np.concatenate(own)]
        if self._place.is_pooled:
            views = [given["counts"], given["counts"] - views[0]]
        is_small = hiding.is_small(views, self._limits.cell).any(axis=0)
        parts = np.split(is_small, np.cumsum([len(each) for each in own])[:-1])
        return np.array([each.any() for each in parts], dtype=float)

    def _weights(self, given: Arrays) -> Floats:
        share, trim = float(given["share"]), float(given["trim"])
        return stabilised(self._fit.rows.y, self._logits(given), share, trim)

    def _powers(self, given: Arrays) -> Floats:
        """The totals of each group's squared weights, and of their squares, by patient."""
        weights = np.minimum(self._weights(given), _HUGE) * self._groups
        if (patients := self._patients) is not None:
            weights = np.array([algebra.group_sums(patients, each) for each in weights])
        return np.array([algebra.squares(weights), algebra.squares(weights**2)])

    def _dominated(self, given: Arrays) -> Floats:
        """1 if one patient may have more of a group's squared weights than `leverage` allows."""
        views = [self._powers(given)]
        if self._place.is_pooled:
            views = [given["powers"], given["powers"] - views[0]]
        squares, fourths = np.swapaxes(views, 0, 1)
        shares = np.sqrt(np.abs(fourths)) / np.where(squares > 1e-6, squares, np.inf)
        return np.array(float(min(shares.max(), 1) > self._limits.leverage))

    def _balance(self, given: Arrays) -> Answer:
        sample, weights = self._fit.rows.sample, self._weights(given)
        columns = sample.matrix + (sample.centres - given["centre"])[:, None]
        columns *= given["shown"][:, None]
        plain = np.array(self._groups, dtype=float)
        weighted = plain * weights
        loads = tuple(load_of(sample.by_cluster(each)) for each in weighted)
        top = heaviest_here(loads, plain.sum(axis=1), is_pooled=self._place.is_pooled)
        arrays = {
            "weights": np.array([weighted.sum(axis=1), weighted @ weights]),
            "sums": np.array([plain @ columns.T, plain @ columns.T**2, weighted @ columns.T]),
            "extreme": np.array(float(weights.max() > EXTREME)),
        }
        return Answer(arrays, QueryFacts(top_weight=top, loads=loads))
