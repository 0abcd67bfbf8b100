"""Accelerated failure time models on one site's rows: log T = xᵀβ + σ·W, as R's `survreg`.

The fit moves γ = β/σ and τ = 1/σ. With z = τ·log t − xᵀγ, an event adds log f(z) + log(τ/t) to the
log-likelihood, and a censored row adds log S(z). That is concave in γ and τ, which it is not in β
and σ, so Newton's method needs no good start.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_methods.options import prediction_kind
from sitefit_methods.regression.cox_model import read_status, read_survival
from sitefit_methods.regression.model import Sample
from sitefit_methods.regression.row_likelihood import ModelRows, RowModel, Terms
from sitefit_policies.declaration import Block, Rows, Subset, Sums
from sitefit_policies.sum_routes import Route
from sitefit_protocol.errors import StudyError
from sitefit_protocol.numerals import spell_number
from sitefit_protocol.study import Task

DistributionName = Literal["weibull", "exponential", "log-normal", "log-logistic"]

_ByRow = tuple[Floats, Floats, Floats]  # the log of f or S, its slope by z, and minus its curvature


class Distribution(NamedTuple):
    """Of W."""

    terms: Callable[[Floats, Flags], _ByRow]
    risk: Callable[[Floats], Floats]
    quantile: Callable[[float], float]
    has_scale: bool = True  # or else σ is 1


def _extreme_value(z: Floats, event: Flags) -> _ByRow:
    hazard = np.exp(z)
    return event * z - hazard, event - hazard, hazard


def _logistic(z: Floats, event: Flags) -> _ByRow:
    risk, twice = special.expit(z), 1 + event
    return (
        event * z + twice * special.log_expit(-z),
        event - twice * risk,
        twice * risk * (1 - risk),
    )


def _normal(z: Floats, event: Flags) -> _ByRow:
    density, survival = -(z**2 + math.log(2 * math.pi)) / 2, special.log_ndtr(-z)
    hazard = np.exp(density - survival)
    if_censored = (survival, -hazard, np.clip(hazard * (hazard - z), 0, 1))
    logs, slopes, curvatures = np.where(event, [density, -z, np.ones_like(z)], if_censored)
    return logs, slopes, curvatures


_WEIBULL = Distribution(
    _extreme_value, lambda z: -np.expm1(-np.exp(z)), lambda p: math.log(-math.log1p(-p))
)
DISTRIBUTIONS: dict[DistributionName, Distribution] = {
    "weibull": _WEIBULL,
    "exponential": _WEIBULL._replace(has_scale=False),
    "log-normal": Distribution(_normal, special.ndtr, special.ndtri),
    "log-logistic": Distribution(_logistic, special.expit, special.logit),
}


class _Rows(ModelRows):
    def __init__(self, sample: Sample, logs: Floats, event: Flags, of: Distribution) -> None:
        self.sample, self._event, self._distribution = sample, event, of
        self._logs = logs if sample.offset is None else logs - sample.offset
        self._jacobian, events = -float(logs[event].sum()), int(event.sum())
        # The exponential model, whose fit is finite even on one row.
        rate = events / np.exp(self._logs).sum()
        self.null_loglik = float(special.xlogy(events, rate) - events + self._logs[event].sum())
        self.null_loglik += self._jacobian

    def totals(self) -> Arrays:
        logs, sample = self._logs, self.sample
        first = sample.matrix[:1] + sample.centres[:1, None]
        is_yes_no = (np.abs(np.abs(first - 0.5) - 0.5) < 1e-9).all()
        return {
            "events": np.array(float(self._event.sum())),
            "logs": np.array([logs.sum(), logs @ logs]),
            "not_yes_no": np.array(float(not is_yes_no)),
        }

    def terms(self, columns: Floats, given: Arrays) -> Terms:
        """The coefficients are the intercept's γ, the columns', and τ."""
        coefficients, events = given["coefficients"], int(self._event.sum())
        by_z = np.vstack([-np.ones(len(self._logs)), -columns, self._logs - given["log_centre"]])
        logs, slopes, curvatures = self._distribution.terms(coefficients @ by_z, self._event)
        scores, information = by_z * slopes, algebra.gram(by_z, curvatures)
        precision = float(coefficients[-1])
        scores[-1] += self._event / precision
        information[-1, -1] += events / precision**2
        loglik = float(logs.sum() + events * np.log(precision)) + self._jacobian
        if not self._distribution.has_scale:  # so Newton's method leaves τ alone, as if aliased
            scores[-1] = information[-1] = information[:, -1] = 0
        return Terms(loglik, scores, information, curvatures)

    def risks(self, columns: Floats, given: Arrays, time: float) -> tuple[Floats, Floats]:
        rows, offset = len(self._logs), self.sample.offset
        if not time:
            return np.zeros(rows), np.zeros((len(given["coefficients"]), rows))
        logs = np.full(rows, math.log(time)) - (0 if offset is None else offset)
        by_z = np.vstack([-np.ones(rows), -columns, logs - given["log_centre"]])
        z = given["coefficients"] @ by_z
        densities = np.exp(self._distribution.terms(z, np.ones(rows, dtype=bool))[0])
        return self._distribution.risk(z), by_z * densities


class LifetimeModel(RowModel):
    def __init__(self, task: Task, name: DistributionName, times: tuple[float, ...]) -> None:
        super().__init__(task, None, intercept="fitted", specials=("cluster", "offset"))
        self.require_intercept()
        self.distribution, self._times = DISTRIBUTIONS[name], times
        # A Weibull fit's covariance holds plain totals over the events. A log-normal fit's is a
        # linear model's, less a part from the censored rows.
        self.shows_events, self._shows_censored = name != "log-logistic", name == "log-normal"

    def _read_outcome(self) -> list[Expression]:
        if len(outcome := read_survival(self.design)) > 2:
            refuse(PLACE, "a parametric model takes no start time", "Write Surv(time, status).")
        return outcome

    def _log_times(self, frame: Frame) -> Floats:
        time = self.outcome[0]
        advice = f'Leave such rows out, with where = "{time.label} > 0".'
        frame.require(frame[time] > 0, f"The time {time.label} is not above zero", advice)
        return np.asarray(np.log(frame[time]))

    def rows_of(self, frame: Frame) -> ModelRows:
        logs, event = self._log_times(frame), read_status(frame, self.outcome[1])
        return _Rows(self._sample(frame, None), logs, event, self.distribution)

    def events(self, frame: Frame) -> list[Subset]:
        event, label = read_status(frame, self.outcome[1]), self.outcome[1].label
        censored = [self._events(f"{label} = 0", ~event)] * self._shows_censored
        return [self._events(label, event), *censored]

    def sums(self, rows: Rows, events: Sequence[Subset], covariance: Route) -> list[Sums]:
        by_level = Sums([(each,) for each in events], rows.terms, Route.PRINTED)
        return super().sums(rows, events, covariance) + [by_level] * self.shows_events

    def block(self, frame: Frame) -> Block:
        event = read_status(frame, self.outcome[1]).astype(float)
        return self._block(frame, event, None, **{"the times": self._log_times(frame)})

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        kind = prediction_kind(kind, "risk", "median", "linear")
        predictor, scale = self._linear_predictor(values, table), values["scale"]
        if kind != "risk":
            median = np.exp(predictor + scale * self.distribution.quantile(0.5))
            return {kind: predictor if kind == "linear" else median}
        if not self._times:
            raise StudyError("A risk needs its times.", "Give them, as in times=[365, 1825].")
        logs = {time: math.log(time) if time > 0 else -math.inf for time in self._times}
        return {
            spell_number(time): self.distribution.risk((log_time - predictor) / scale)
            for time, log_time in logs.items()
        }
