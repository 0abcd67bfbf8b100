"""Finds the times at which any site has an event, so that counts are asked for only there.

The sites add up the number, total and total of squares of the event times in each of a few
intervals. An interval whose times do not vary holds one time, their mean. Any other is cut up.
The number of intervals and of rounds is padded, as `curve_padding` requires.
"""

import numpy as np

from sitefit_methods.interface import Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_policies.rules.hiding import curve_padding
from sitefit_protocol.errors import FitError

MOST = 50_000
_FEWEST_PIECES = 4
_ROUNDING = 1e-13  # of a total of squares


def sums_within(times: Floats, bounds: Floats) -> Floats:
    """A site's answer. The intervals [low, high) are in order, and do not overlap."""
    low, high = bounds
    at = np.searchsorted(low, times, side="right") - 1
    inside = (at >= 0) & (times < high[at])
    at, offsets = at[inside], (times - low[at])[inside]
    return np.array([np.bincount(at, offsets**power, len(low)) for power in range(3)], dtype=float)


def find(highest: float, tolerance: float, room: int) -> SolverSteps[Floats]:
    """Times within `tolerance` of each other are one. A round may have `room` numbers."""
    found, bounds = np.zeros(0), np.array([[0.0], [2 * highest + tolerance]])
    rounds = 0
    while bounds.size or curve_padding.needs_another_round(
        rounds, curve_padding.FEWEST_SEARCH_ROUNDS
    ):
        bounds, rounds = _cut_up(bounds), rounds + 1
        parts = []
        for start in range(0, bounds.shape[1], room // 3):
            part = bounds[:, start : start + room // 3]
            query = Query("times", {"sums": (3, part.shape[1])}, {"bounds": part}, is_charged=False)
            parts.append((yield from ask(query))["sums"])
        sums = np.hstack(parts)
        bounds, (count, total, squares) = bounds[:, sums[0] > 0], sums[:, sums[0] > 0]
        spread = squares * (1 + _ROUNDING) - total**2 / count
        is_one = (count == 1) | (spread <= tolerance**2 / 4) | (np.ptp(bounds, axis=0) <= tolerance)
        found, bounds = np.r_[found, (bounds[0] + total / count)[is_one]], bounds[:, ~is_one]
        if len(found) + bounds.shape[1] > MOST:
            raise FitError(
                f"An exact curve takes events at up to {MOST:,} different times.",
                "Round the times up, as in Surv(ceiling(time), status).",
            )
    found.sort()
    distinct = found[np.diff(found, prepend=-np.inf) > tolerance]
    return np.array([float(f"{time:.12g}") for time in distinct.tolist()])


def _cut_up(bounds: Floats) -> Floats:
    """Cuts each interval into as many pieces as the padded round has room for."""
    intervals = bounds.shape[1]
    length = curve_padding.padded_length(_FEWEST_PIECES * intervals)
    length = max(length, curve_padding.FEWEST_INTERVALS)
    edges = np.linspace(bounds[0], bounds[1], length // max(intervals, 1) + 1, axis=1)
    pieces = np.array([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
    # The rest are intervals of no width after the last, in which no event can lie.
    return np.hstack([pieces, np.full((2, length - pieces.shape[1]), pieces.max(initial=0))])
