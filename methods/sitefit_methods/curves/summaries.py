"""What sums whole curves up: the groups' hazard ratios, and each one's restricted mean.

Like the curves, these follow from the numbers at risk and of events at each event time.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.curves.estimates import over
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression import newton
from sitefit_methods.regression.newton import Newton, Point

_T = TypeVar("_T")


class CountsOfGroup(NamedTuple):
    """At each time at which any group has an event."""

    times: Floats
    at_risk: Floats
    events: Floats


def log_hazard_ratios(at_risk: Floats, events: Floats) -> tuple[Floats, Floats]:
    """Of each group against the first, with their standard errors, as `coxph` with Efron's ties.

    The arrays have a row for each group, and a column for each event time of each stratum. A group
    has NaN if its ratio is infinite or unknown, as when it has no event.
    """
    found = np.full((2, len(events)), np.nan)
    compared = np.flatnonzero(events.sum(axis=1) > 0)
    if len(compared) < 2 or compared[0]:
        return found[0, 1:], found[1, 1:]
    # A group with no event has a ratio of zero, and so adds nothing to any risk set.
    at_risk, events = at_risk[compared], events[compared]
    ties = np.rint(events.sum(axis=0)).astype(np.intp)
    times = np.repeat(np.arange(len(ties)), ties)
    fractions = (np.arange(len(times)) - np.repeat(np.cumsum(ties) - ties, ties)) / ties[times]
    remaining, observed = at_risk[:, times] - fractions * events[:, times], events.sum(axis=1)

    def evaluate(logs: Floats) -> SolverSteps[Point]:
        yield from ()  # the counts are at hand, so no site is asked
        risks = remaining * np.exp(np.r_[0, logs])[:, None]
        shares = (risks / risks.sum(axis=0))[1:]
        loglik = float(observed[1:] @ logs - np.log(risks.sum(axis=0)).sum())
        information = np.diag(shares.sum(axis=1)) - algebra.gram(shares)
        return Point(logs, loglik, observed[1:] - shares.sum(axis=1), information)

    start = _without_rounds(evaluate(np.zeros(len(compared) - 1)))
    optimum = _without_rounds(Newton(evaluate, start, iterations=50).run())
    is_infinite = newton.diverging(optimum.drift, np.sqrt(np.diag(start.information)))
    is_known: Flags = optimum.kept & ~is_infinite & (optimum.converged or is_infinite.any())
    estimates = [optimum.coefficients, np.sqrt(np.diag(optimum.covariance()))]
    found[:, compared[1:]] = np.where(is_known, estimates, np.nan)
    return found[0, 1:], found[1, 1:]


def _without_rounds(steps: SolverSteps[_T]) -> _T:
    try:
        next(steps)
    except StopIteration as finished:
        found: _T = finished.value
        return found
    raise AssertionError("a fit to counts that are at hand asked the sites")


def restricted_mean(counts: CountsOfGroup, survival: Floats, limit: float) -> tuple[float, float]:
    """The area under one group's curve up to `limit`, and its standard error, as R's `survfit`.

    `survival` starts with the value before any event.
    """
    times, at_risk, events = counts
    areas = survival * np.diff(np.minimum(np.r_[0, times, limit], limit))
    later = np.cumsum(areas[::-1])[::-1][1:]
    variance = later**2 @ over(events, at_risk * (at_risk - events))
    return float(areas.sum()), float(np.sqrt(variance))
