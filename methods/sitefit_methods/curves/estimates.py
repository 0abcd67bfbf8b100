"""Curves from the numbers at risk and of events at each event time, as R's `survfit`.

With Y at risk and d events, the Kaplan-Meier estimate is S = Π(1 − d/Y). Aalen and Johansen's
estimate of a cause's incidence is F = Σ S₋·d₁/Y, where S₋ is S just before that time and d₁ are
that cause's events. Both variances are by the delta method, which for S is Greenwood's formula.
"""

from typing import Literal, NamedTuple

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_methods.regression.risk_sets import TIED
from sitefit_methods.reporting import Z_95

Scale = Literal["log", "log-log"]


class Curve(NamedTuple):
    """Each array starts with the value before any event."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats


def kaplan_meier(at_risk: Floats, events: Floats, scale: Scale) -> Curve:
    survival = _survival(at_risk, events)
    se = survival * np.sqrt(_running(over(events, at_risk * (at_risk - events))))
    return _with_interval(survival, np.where(survival > 0, se, np.nan), scale)


def aalen_johansen(at_risk: Floats, events: Floats, competing: Floats, scale: Scale) -> Curve:
    ended = events + competing
    before = _survival(at_risk, ended)[:-1]
    incidence = _running(before * over(events, at_risk))
    so_far = incidence[1:]
    greenwood = over(ended, at_risk * (at_risk - ended))
    both = before * over(events, at_risk**2)
    # Σ (F − Fⱼ)²·greenwood − 2(F − Fⱼ)·both + the cause's own term, in powers of F.
    own = before * both * over(at_risk - events, at_risk)
    variance = (
        incidence**2 * _running(greenwood)
        - 2 * incidence * _running(so_far * greenwood + both)
        + _running(so_far * (so_far * greenwood + 2 * both) + own)
    )
    return _with_interval(incidence, np.sqrt(np.maximum(variance, 0)), scale)


def event_worths(at_risk: Floats, ended: Floats) -> Floats:
    """How far one event moved the curve at its latest event. It starts with 0, like a `Curve`.

    `ended` has a row for the events, and one for any competing events.
    """
    worths = np.r_[0.0, over(_survival(at_risk, ended.sum(axis=0))[:-1], at_risk)]
    latest = np.maximum.accumulate(np.r_[False, ended[0] > 0] * np.arange(len(worths)))
    return np.asarray(worths[latest])


def with_limits_at_zero(incidence: Curve) -> Curve:
    """An incidence of 0 has no logarithm, and so no interval. R gives 0 to 0 at a curve's start."""
    lower, upper = np.where(incidence.estimate > 0, [incidence.lower, incidence.upper], 0.0)
    return incidence._replace(lower=lower, upper=upper)


def weighted_on_grid(
    weights: Floats, later: float, squares: Floats, later_squares: float, missed: Floats
) -> tuple[Floats, Floats]:
    """Survival, and the robust error of its log. The arrays have the censored, then the events.

    `missed` is the part of each interval that its censored rows are taken to miss.
    The variance adds up each patient's squared influence, which is alike within a cell.
    """
    censored, events = weights
    exposed = later + np.cumsum((censored + events)[::-1])[::-1] - missed * censored
    survival = np.cumprod(1 - events / exposed, dtype=float)
    survival[np.cumsum(survival == 0) > 0] = 0
    step = events / (exposed * (exposed - events))
    through = np.cumsum(step)  # the influence of a patient who outlasts each interval
    ended = squares[0] * (through - missed * step) ** 2
    ended += squares[1] * (through - 1 / (exposed - events)) ** 2
    onward = later_squares + squares.sum() - np.cumsum(squares.sum(axis=0))
    return survival, np.sqrt(np.cumsum(ended) + np.maximum(onward, 0) * through**2)


def interval(estimate: Floats, relative_se: Floats, scale: Scale) -> tuple[Floats, Floats]:
    margins = np.array([[-Z_95], [Z_95]]) * np.where(estimate > 0, relative_se, np.nan)
    if scale == "log":
        lower, upper = np.minimum(estimate * np.exp(margins), 1)
    else:
        lower, upper = estimate ** np.exp(margins / np.log(estimate))
    return lower, upper


def halfway(falling: Floats) -> tuple[int, int] | None:
    """The event times whose midpoint is the median. They differ if the curve rests at a half."""
    reached = np.flatnonzero(falling[1:] < 0.5 + TIED)
    if not reached.size:
        return None
    first = int(reached[0])
    below = reached[falling[1:][reached] < falling[first + 1]]
    rests = abs(falling[first + 1] - 0.5) < TIED and below.size
    return first, int(below[0]) if rests else first


def _with_interval(estimate: Floats, se: Floats, scale: Scale) -> Curve:
    return Curve(estimate, se, *interval(estimate, se / estimate, scale))


def _survival(at_risk: Floats, events: Floats) -> Floats:
    return np.cumprod(np.r_[1.0, 1 - over(events, at_risk)], dtype=float)


def _running(values: Floats) -> Floats:
    return np.asarray(np.cumsum(np.r_[0.0, values]), dtype=float)


def over(top: Floats, bottom: Floats) -> Floats:
    """The ratio, or zero where there is nobody to divide by."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))
