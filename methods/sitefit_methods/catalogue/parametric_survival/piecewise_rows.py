"""The piecewise exponential model on one site's rows.

The hazard is exp(α + xᵀβ), with one α for each interval between the breaks. That is the Poisson
model of follow-up split at the breaks, but no row is split here: it has a time in each interval.

A frailty adds σ·u to the predictor of all a site's rows, where u is standard normal. The site's
likelihood then depends on u only through its total events D and its total expected events A. So the
average over u is a small quadrature of exp(D·σu − A·exp(σu)), with nodes around its mode.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.declaring import each_alone
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_methods.options import prediction_kind
from sitefit_methods.regression.cox_model import read_status, read_survival
from sitefit_methods.regression.model import Sample
from sitefit_methods.regression.risk_sets import TIED
from sitefit_methods.regression.row_likelihood import ModelRows, RowModel, Terms
from sitefit_policies.declaration import EVERYONE, Block, Rows, Subset, Sums
from sitefit_policies.sum_routes import Route
from sitefit_protocol.errors import StudyError
from sitefit_protocol.numerals import spell_number
from sitefit_protocol.study import Task

POINTS = 25  # of the quadrature
_NODES, _NODE_WEIGHTS = hermegauss(POINTS)
_MODE_STEPS = 200


class _Frailty(NamedTuple):
    """A site's log-likelihood, less the events' predictors, and its derivatives by A and by σ."""

    loglik: float
    slopes: Floats
    curvature: Floats  # minus the second derivatives


def _frailty(events: float, expected: float, root: float) -> _Frailty:
    mode = 0.0
    for _ in range(_MODE_STEPS):
        mean = expected * np.exp(root * mode)
        curvature = 1 + root**2 * mean
        step = (root * (events - mean) - mode) / curvature
        mode += np.clip(step, -1 / max(abs(root), 1e-9), 1 / max(abs(root), 1e-9))
        if not abs(step) > 1e-12:
            break
    effects = mode + _NODES / np.sqrt(curvature)
    factors = np.exp(root * effects)
    logs = events * root * effects - expected * factors + (_NODES**2 - effects**2) / 2
    logs += np.log(_NODE_WEIGHTS / _NODE_WEIGHTS.sum() / np.sqrt(curvature))
    shares = special.softmax(logs)
    # By Louis's identities: the mean score at the nodes, and the mean information less its
    # variance.
    scores = np.array([-factors, effects * (events - expected * factors)])
    mixed, by_root = shares @ (effects * factors), expected * shares @ (effects**2 * factors)
    slopes = scores @ shares
    variance = algebra.gram(scores - slopes[:, None], shares)
    information = np.array([[0, mixed], [mixed, by_root]]) - variance
    return _Frailty(float(special.logsumexp(logs)), slopes, information)


class _Rows(ModelRows):
    def __init__(
        self, sample: Sample, model: "PiecewiseModel", spans: Floats, event: Flags
    ) -> None:
        """`spans` has each row's start and stop."""
        self.sample, self._model, self._event = sample, model, event
        self._offset = np.zeros(len(event)) if sample.offset is None else sample.offset
        self._times = model.time_in_intervals(spans[1]) - model.time_in_intervals(spans[0])
        self._last = model.interval_of(spans[1])
        events, exposure = int(event.sum()), self._times.sum(axis=0) @ np.exp(self._offset)
        self.null_loglik = float(self._offset[event].sum() - events)
        self.null_loglik += float(special.xlogy(events, events / exposure)) if exposure else 0.0

    def totals(self) -> Arrays:
        return {
            "events": np.bincount(self._last, self._event, len(self._times)).astype(float),
            "exposure": self._times @ np.exp(self._offset),
            "sites": np.array(1.0),
        }

    def _expected(self, columns: Floats, given: Arrays, times: Floats) -> tuple[Floats, Floats]:
        """Each row's predictor without α, and its expected events in each interval."""
        rates, slopes = np.split(given["coefficients"], [len(times)])
        predictor = slopes[: len(columns)] @ columns + self._offset
        return predictor, times * np.exp(rates)[:, None] * np.exp(predictor)

    def terms(self, columns: Floats, given: Arrays) -> Terms:
        """The coefficients are each interval's α, the columns' β, and any frailty's σ."""
        coefficients, event = given["coefficients"], self._event
        predictor, by_interval = self._expected(columns, given, self._times)
        expected, border = by_interval.sum(axis=0), by_interval @ columns.T
        has_event_in = (self._last == np.c_[: len(by_interval)]) & event
        observed = np.vstack([has_event_in, columns * event])
        slopes = np.vstack([by_interval, columns * expected])  # of each row's expected events
        information = np.block(
            [
                [np.diag(by_interval.sum(axis=1)), border],
                [border.T, algebra.gram(columns, expected)],
            ]
        )
        loglik = float((coefficients[self._last] + predictor)[event].sum())
        if not self._model.design.random:
            return Terms(loglik - float(expected.sum()), observed - slopes, information, expected)

        frailty = _frailty(float(event.sum()), float(expected.sum()), float(coefficients[-1]))
        # The derivatives of A and of σ, by all the coefficients.
        inner = np.array(
            [np.r_[slopes.sum(axis=1), 0], np.arange(len(coefficients)) == len(slopes)]
        )
        score = np.r_[observed.sum(axis=1), 0] + frailty.slopes @ inner
        information = np.pad(-frailty.slopes[0] * information, (0, 1))
        information += inner.T @ frailty.curvature @ inner
        return Terms(
            loglik + frailty.loglik, score[:, None], information, -frailty.slopes[0] * expected
        )

    def risks(self, columns: Floats, given: Arrays, time: float) -> tuple[Floats, Floats]:
        by_interval = self._expected(
            columns, given, self._model.time_in_intervals(np.array([time]))
        )[1]
        hazards = by_interval.sum(axis=0)
        return -np.expm1(-hazards), np.vstack([by_interval, columns * hazards]) * np.exp(-hazards)


class PiecewiseModel(RowModel):
    def __init__(self, task: Task, breaks: tuple[float, ...], times: tuple[float, ...]) -> None:
        super().__init__(task, None, intercept="absorbed", specials=("cluster", "offset", "random"))
        self._edges, self._times = np.array([0, *breaks, np.inf]), times
        ends = [*map(spell_number, self._edges)]
        self.intervals = [f"({low}, {high}]" for low, high in pairwise(ends[:-1])]
        self.intervals.append(f"after {ends[-2]}")
        self.baselines = [f"baseline {each}" for each in self.intervals]
        random = self.design.random
        if random and (random.slope is not None or not random.is_by_site):
            problem = "a piecewise model takes no random term but (1 | site())"
            refuse(PLACE, problem, "For a patient with several rows, use cluster().")

    def _read_outcome(self) -> list[Expression]:
        return read_survival(self.design)

    def time_in_intervals(self, times: Floats) -> Floats:
        """For each interval, how much of it lies before each time."""
        return np.asarray(np.clip(times - self._edges[:-1, None], 0, np.diff(self._edges)[:, None]))

    def interval_of(self, times: Floats) -> Indices:
        return np.searchsorted(self._edges[1:] * (1 + TIED), times)

    def _spans(self, frame: Frame) -> Floats:
        *start, stop = (frame[each] for each in self.outcome[:-1])
        spans, labels = np.array([*(start or [0 * stop]), stop]), [e.label for e in self.outcome]
        frame.require(spans.min(axis=0) >= 0, f"The time {labels[-2]} is negative", "Correct it.")
        problem = f"The stop time {labels[-2]} is before the start time {labels[0]}"
        frame.require(spans[1] >= spans[0], problem, "Correct the times, or leave such rows out.")
        return spans

    def has_event(self, frame: Frame) -> Flags:
        return read_status(frame, self.outcome[-1])

    def rows_of(self, frame: Frame) -> ModelRows:
        spans, event = self._spans(frame), self.has_event(frame)
        return _Rows(self._sample(frame, None), self, spans, event)

    def events(self, frame: Frame) -> list[Subset]:
        return [self._events(self.outcome[-1].label, self.has_event(frame))]

    def sums(self, rows: Rows, events: Sequence[Subset], covariance: Route) -> list[Sums]:
        """As in any Poisson model, the covariance matrix holds each column's total over the events.

        A group's rate and its number of events also give its total time.
        """
        terms, times = [EVERYONE, *rows.terms], each_alone(rows.others[: len(self.outcome) - 1])
        return [
            *super().sums(rows, events, covariance),
            Sums([(each,) for each in events], terms, Route.PLAIN_IN_COVARIANCE),
            Sums(times, terms, Route.ESTIMATED),
        ]

    def block(self, frame: Frame) -> Block:
        times = {"the times": np.diff(self._spans(frame), axis=0)[0]}
        return self._block(frame, self.has_event(frame).astype(float), None, **times)

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        """With a frailty, it is for a site whose own effect is zero."""
        kind = prediction_kind(kind, "risk", "median", "linear")
        predictor = self._linear_predictor(values, table)
        rates = np.exp(np.array(values["coef"][: len(self.intervals)], dtype=float))
        if kind == "linear":
            return {kind: predictor}
        if kind == "median":
            reached = rates @ self.time_in_intervals(self._edges[:-1])
            needed = np.log(2) / np.exp(predictor)
            last = np.searchsorted(reached, needed, side="right") - 1
            return {kind: self._edges[last] + (needed - reached[last]) / rates[last]}
        if not self._times:
            raise StudyError("A risk needs its times.", "Give them, as in times=[365, 1825].")
        hazards = rates @ self.time_in_intervals(np.array(self._times))
        named = zip(map(spell_number, self._times), hazards, strict=True)
        return {time: -np.expm1(-hazard * np.exp(predictor)) for time, hazard in named}
