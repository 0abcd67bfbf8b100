"""Cox's partial likelihood on one site's rows, with its first and second derivatives.

With r = w·exp(xᵀβ + offset) as a row's risk, the log-likelihood is

    Σ over events of w·(xᵀβ + offset) − Σ over event times of d·mean over k of log(S − (k/m)·E)

At each time, S is the total risk of the rows at risk. Its m tied events have the total risk E and
the total weight d, and k runs from 0 to m − 1. That is Efron's approximation for ties, as in R's
`coxph`. Breslow's leaves out the (k/m)·E.

A row is compared only with rows of its own site and stratum. So the sites' log-likelihoods and
derivatives add up to those of the pooled, stratified model, and no event time has to leave a site.

The score is Xᵀ(observed − expected events). The information is Xᵀ·diag(expected)·X, less the outer
products of each risk set's mean row. `risk_sets` turns every sum in these into a cumulative one,
so nothing here loops over rows or times.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.interface import Floats
from sitefit_methods.regression.risk_sets import RiskSets

_CANCELLED = 1e-11  # a difference this small beside its two sides is rounding


class PartialLikelihood:
    """Takes arrays in the order of `sets`, with columns centred."""

    def __init__(
        self,
        sets: RiskSets,
        matrix: Floats,
        weights: Floats | None,
        offset: Floats | None,
        *,
        efron: bool,
    ) -> None:
        self.sets = sets
        self.matrix = matrix[:, : sets.rows]
        self.weights = None if weights is None else weights[: sets.rows]
        self.offset = None if offset is None else offset[: sets.rows]
        self.observed = np.zeros(sets.rows)
        self.observed[sets.events] = 1 if weights is None else weights[sets.events]
        self.slot_weights = sets.over_events(self.observed[sets.events])
        self.event_weight = float(self.slot_weights.sum())

        # Efron's approximation takes k/m of m tied events out of the k-th term's risk set.
        self.tied = np.flatnonzero(sets.deaths > 1) if efron else np.zeros(0, dtype=np.intp)
        self.ties = sets.deaths[self.tied]
        self._tie_edges = sets.event_edges(self.tied)
        self.tie_starts = np.cumsum(self.ties) - self.ties
        place = np.arange(self.ties.sum()) - np.repeat(self.tie_starts, self.ties)
        self.fractions = place / np.repeat(self.ties, self.ties)
        self._null_loglik: float | None = None

    def at(self, coefficients: Floats) -> "Evaluation":
        """Every fit starts at zero, so that evaluation also gives `null_loglik`."""
        evaluation = Evaluation(self, coefficients)
        if self._null_loglik is None and not coefficients.any():
            self._null_loglik = evaluation.loglik
        return evaluation

    @property
    def null_loglik(self) -> float:
        if self._null_loglik is None:
            return self.at(np.zeros(len(self.matrix))).loglik
        return self._null_loglik

    def tie_sums(self, values: Floats) -> Floats:
        """For each slot with a tie, the total over its events."""
        return np.add.reduceat(values, self._tie_edges)[::2]

    def tie_means(self, per_term: Floats, untied: float) -> Floats:
        """For each slot, the mean over Efron's terms."""
        means = np.full(self.sets.slots, untied)
        means[self.tied] = np.add.reduceat(per_term, self.tie_starts) / self.ties
        return means


class Evaluation:
    """The likelihood at one coefficient vector, and its derivatives on demand."""

    def __init__(self, model: PartialLikelihood, coefficients: Floats) -> None:
        self._model = model
        self._is_null = not coefficients.any()
        sets = model.sets
        predictor = coefficients @ model.matrix
        if model.offset is not None:
            predictor += model.offset
        predictor = sets.less_stratum_maximum(predictor)
        self.loglik = float(model.observed @ predictor)
        self._risk = np.exp(predictor, out=predictor)
        if model.weights is not None:
            self._risk *= model.weights
        self._at_risk = sets.sums(self._risk)
        if sets.leavers.size:
            left = algebra.group_sums(sets.leaves_at, self._risk[sets.leavers], sets.slots)
            self._at_risk[self._at_risk < _CANCELLED * sets.accumulate(left)] = np.nan

        # Each of Efron's terms has the slot's risk set times `remaining` as its denominator.
        share = np.repeat(model.tie_sums(self._risk) / self._at_risk[model.tied], model.ties)
        share *= model.fractions
        remaining = np.subtract(1, share, out=share)
        logs = np.log(self._at_risk) + model.tie_means(np.log(remaining), 0.0)
        self.loglik -= float(model.slot_weights @ logs)
        self._boost = np.divide(1, remaining, out=remaining)
        self._rate = model.slot_weights / self._at_risk
        self._first = self._moments(self._boost, 2)
        self.expected = self.expected_events()

    def _moments(self, per_term: Floats, count: int) -> list[Floats]:
        """For each slot, the mean of `per_term` times the powers of Efron's fraction."""
        means = [self._model.tie_means(per_term, 1.0)]
        for _ in range(count - 1):
            per_term = per_term * self._model.fractions
            means.append(self._model.tie_means(per_term, 0.0))
        return means

    def expected_events(self, by_time: Floats | float = 1.0) -> Floats:
        rate = self._rate * by_time
        expected = self._model.sets.exposure(rate * self._first[0], rate * self._first[1])
        expected *= self._risk
        return expected

    def residuals(self, by_time: Floats) -> Floats:
        """Observed less expected events, with each event time's term multiplied by `by_time`."""
        model, events = self._model, self._model.sets.events
        residuals = -self.expected_events(by_time)
        residuals[events] += model.observed[events] * model.sets.per_event(by_time)
        return residuals

    def score(self, by_time: Floats | None = None) -> Floats:
        model = self._model
        if by_time is None:
            return model.matrix @ (model.observed - self.expected)
        return model.matrix @ self.residuals(by_time)

    def information(self, by_time: Floats | None = None) -> Floats:
        model = self._model
        expected = self.expected if by_time is None else self.expected_events(by_time)
        weights = model.slot_weights if by_time is None else model.slot_weights * by_time
        plain, linear, square = (moment[model.tied] for moment in self._second)
        spread = np.maximum(square - linear**2 / plain, 0)
        means, tied_parts = self._means
        second_moments = algebra.gram(model.matrix, expected)
        information = second_moments - algebra.gram(means, weights * self._second[0])
        information -= algebra.gram(tied_parts, weights[model.tied] * spread)
        if self._is_null and by_time is None:
            # A column that is constant within every risk set must show as aliased.
            varies = np.diag(information) > _CANCELLED * np.diag(second_moments)
            information *= np.outer(varies, varies)
        return information

    @cached_property
    def _second(self) -> list[Floats]:
        return self._moments(self._boost**2, 3)

    def _column_sums(self) -> Iterator[tuple[Floats, Floats]]:
        """Each column's total over the risk set and over tied events, per unit of risk."""
        model, product = self._model, np.empty_like(self._risk)
        at_ties = self._at_risk[model.tied]
        for column in model.matrix:
            np.multiply(column, self._risk, out=product)
            at_risk = model.sets.sums(product)
            at_risk /= self._at_risk
            yield at_risk, model.tie_sums(product) / at_ties

    @cached_property
    def _means(self) -> tuple[Floats, Floats]:
        """Σ over Efron's terms of mean·meanᵀ is a sum of these two squares."""
        model = self._model
        means = np.empty((len(model.matrix), model.sets.slots))
        tied_parts = np.empty((len(model.matrix), len(model.tied)))
        pull = self._second[1][model.tied] / self._second[0][model.tied]
        for index, (at_risk, dying) in enumerate(self._column_sums()):
            at_risk[model.tied] -= pull * dying
            means[index], tied_parts[index] = at_risk, dying
        return means, tied_parts

    def baseline_jumps(self) -> tuple[Floats, Floats, Floats, Floats]:
        """For each slot: the baseline hazard's jump, the variance of that, minus its derivative by
        each coefficient, and the jump for each unit of weight that has an event there."""
        model, (plain, linear, _) = self._model, self._second
        falls, dying = np.empty((len(model.matrix), model.sets.slots)), np.zeros(model.sets.slots)
        for fall, (at_risk, at_ties) in zip(falls, self._column_sums(), strict=True):
            dying[model.tied] = at_ties
            fall[:] = self._rate * (at_risk * plain - dying * linear)
        per_event = self._first[0] / self._at_risk
        return self._rate * self._first[0], self._rate * plain / self._at_risk, falls, per_event

    def score_residuals(self) -> Iterator[Floats]:
        """For each column, every row's weighted part of the score."""
        model, sets = self._model, self._model.sets
        plain, linear, square = self._second
        martingale = model.observed - self.expected
        dying = np.zeros(sets.slots)
        for column, (at_risk, at_ties) in zip(model.matrix, self._column_sums(), strict=True):
            dying[model.tied] = at_ties
            per_slot = self._rate * (at_risk * plain - dying * linear)
            own_slot = self._rate * (at_risk * linear - dying * square)
            residuals = column * martingale + self._risk * sets.exposure(per_slot, own_slot)
            mean = at_risk * self._first[0] - dying * self._first[1]
            residuals[sets.events] -= model.observed[sets.events] * sets.per_event(mean)
            yield residuals
