"""A site's sums for the balance of the two groups, before and after weighting.

A mean by group can be a small count in disguise. So the sites first count each term's cells in each
group, and a term with a small one is left out of the sums. A weighted mean can be one patient's
value in disguise, so there are no sums at all if one weight dominates its group.
"""

import copy

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.catalogue.glm import GlmHalf
from sitefit_methods.catalogue.propensity import overlap
from sitefit_methods.declaring import Formula
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame, Indices
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf
from sitefit_methods.regression.earlier import estimand_of
from sitefit_methods.regression.estimands import own_chance, weights_for
from sitefit_policies.facts.loads import heaviest_here, load_of
from sitefit_policies.facts.rows import by_levels, count_in, crossed, within
from sitefit_policies.rules.hiding import balance
from sitefit_policies.withheld import Hiding
from sitefit_protocol.facts import QueryFacts

EXTREME = 10  # of a stabilised weight, whose mean is 1
_HUGE = 1e9  # the fourth power of a larger one might not fit in a share


def numbers_of(design: Design) -> list[Expression]:
    return [each for each in design.variables if each.kind == "number"]


def cell_count(variable: Expression) -> int:
    return len(variable.levels) if variable.is_categorical else 1 + (variable.kind == "number")


class BalanceHalf(SiteHalf):
    def __init__(
        self, fit: GlmHalf, formula: Formula, frame: Frame, patients: Indices | None, place: Place
    ) -> None:
        assert formula.design is not None
        self.used, self.dropped, self._formula = fit.used, fit.dropped, formula
        self._fit, self._design, self._frame, self._patients = fit, formula.design, frame, patients
        self._scope, self._hiding = place.scope, Hiding()
        self._groups = [fit.rows.y == 0, fit.rows.y == 1]

    def under(self, hidden: Hiding) -> "BalanceHalf":
        half = copy.copy(self)
        half._hiding = hidden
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
        if query.step == overlap.STEP:
            return overlap.answer(self._logits(given), self._groups, given)
        if query.step == "small":
            return Answer({"small": self._small(given), "dominated": self._dominated(given)})
        return self._balance(given) if query.step == "balance" else self._fit.answer(query)

    def _logits(self, given: Arrays) -> Floats:
        return self._fit.rows.predictor(given["coefficients"], given["centre"])

    def _counts(self, given: Arrays) -> list[Floats]:
        """In each group: the patients whose weight is trimmed, and then each term's cells.

        A number is cut at its mean, which parts its values if it has only two.
        """
        design, frame, rows = self._design, self._frame, self._frame.rows
        labels = (each.label for each in numbers_of(design))
        cuts = dict(zip(labels, given["means"].tolist(), strict=True))
        is_trimmed = own_chance(self._fit.rows.y, self._logits(given)) < given["trim"]
        tables = [[within("trimmed", is_trimmed)]] + [
            [
                by_levels(self._formula.variable(part.variable), frame[part.variable], cuts)
                for part in term.parts
                if part.variable.kind != "basis"
            ]
            for term in design.terms
        ]
        groups = [within("the group", each) for each in self._groups]
        return [
            np.concatenate([count_in(crossed([*each, g], rows), self._patients) for g in groups])
            for each in tables
        ]

    def _small(self, given: Arrays) -> Floats:
        """For each of those, 1 if the rules hide it."""
        hiding = self._hiding
        scope, own = self._scope.under(hiding.limits), self._counts(given)
        found = balance.has_small_cell(own, given.get("counts"), hiding.limits.cell, scope)
        variables = [
            {name for part in term.parts for name in part.variable.inputs}
            for term in self._design.terms
        ]
        found[1:] |= balance.withheld_terms(variables, hiding.withheld, scope)
        return found.astype(float)

    def _weights(self, given: Arrays) -> Floats:
        share, trim = float(given["share"]), float(given["trim"])
        estimand = estimand_of(self._formula.task)
        return weights_for(estimand, self._fit.rows.y, self._logits(given), share, trim)

    def _stabilised(self, weights: Floats, given: Arrays) -> Floats:
        """The controls' odds weights add up to the number of the treated, whatever that is."""
        if estimand_of(self._formula.task) != "treated":
            return weights
        return np.asarray(weights * self._groups[0] * (1 / given["share"] - 1))

    def _powers(self, given: Arrays) -> Floats:
        """The totals of each group's squared weights, and of their squares, by patient."""
        weights = np.minimum(self._weights(given), _HUGE) * self._groups
        if (patients := self._patients) is not None:
            weights = np.array([algebra.group_sums(patients, each) for each in weights])
        return np.array([algebra.squares(weights), algebra.squares(weights**2)])

    def _dominated(self, given: Arrays) -> Floats:
        own, limit = self._powers(given), self._hiding.limits.leverage
        return np.array(float(balance.is_dominated(own, given.get("powers"), limit)))

    def _balance(self, given: Arrays) -> Answer:
        sample, weights = self._fit.rows.sample, self._weights(given)
        columns = sample.matrix + (sample.centres - given["centre"])[:, None]
        columns *= given["shown"][:, None]
        plain = np.array(self._groups, dtype=float)
        weighted = plain * weights
        loads = tuple(load_of(sample.by_cluster(each)) for each in weighted)
        top = heaviest_here(loads, plain.sum(axis=1), self._scope)
        arrays = {
            "weights": np.array([weighted.sum(axis=1), weighted @ weights]),
            "sums": np.array([plain @ columns.T, plain @ columns.T**2, weighted @ columns.T]),
            "extreme": np.array(float(self._stabilised(weights, given).max() > EXTREME)),
        }
        return Answer(arrays, QueryFacts(top_weight=top, loads=loads))
