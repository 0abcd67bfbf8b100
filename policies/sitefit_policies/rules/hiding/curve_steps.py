"""Under the lighter rules, a whole curve is a step curve that moves only after several events.

Threat. A curve with every step has each patient's time of event. Hiding the points that lie too
    close together leaves each group a few points at times of its own, and lines drawn between
    those can reverse the groups.
Example. An arm's first deaths are on days 24, 99, 151 and 180. Its curve stays at 1 until the first
    time of the grid after day 151, and then falls by three deaths at once.
Check. One **event's worth** is how far one event would move the curve at that time.
    1. All groups share one grid of round times, which has 80 to 250 steps within the follow-up.
    2. A group's curve moves at a time of that grid once it has had enough events since it last
       moved. That is three under the standard profile. Until then it keeps its level, and its
       standard error.
    3. The new level is the true one, rounded onwards by up to one event's worth. So at each time of
       the grid, the curve is never more than two events' worth from the truth.
    4. A curve ends where few of its patients are still at risk. If its number of events is hidden,
       it ends where it last moved, as `curve_hidden_events` requires.
    `curve_points` finds the moves and the ends. A weighted curve has the times of its own grid, and
    takes step 2 alone.
Remedy. For an estimate at one time, to within one patient, give that time in the option `times`.
"""

import math

import numpy as np

from sitefit_policies import rounding
from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.rules.hiding.curves import minimum_of_events
from sitefit_policies.rules.hiding.small_counts import fewest, is_small
from sitefit_protocol.facts import Limits

# The sites count who is at risk at each of these, to find about how long the follow-up is.
LADDER_OF_TIMES = np.array([float(f"{m}e{power}") for power in range(-6, 13) for m in (1, 2, 5)])
_FEWEST_GRID_STEPS = 200  # up to the first time of that ladder which lies beyond the follow-up


def events_per_step(limits: Limits) -> int:
    return fewest(minimum_of_events(limits))


def fine_grid(times: Floats, at_risk: Floats, limits: Limits) -> Floats:
    """Check 1. `at_risk` has a row for each group, and a column for each of those times.

    The grid depends only on where the last time with enough patients lies on the ladder.
    """
    is_followed = (at_risk > fewest(limits.cell) - 0.5).any(axis=0)
    last = float(times[is_followed].max(initial=0)) or 0.5
    end = rounding.step_of_at_least(last * 1.001)
    step = rounding.step_of_at_most(end / _FEWEST_GRID_STEPS)
    return np.array([float(f"{k * step:.12g}") for k in range(1, math.floor(end / step + 0.5) + 1)])


def levels_to_round(true_levels: Floats, event_worths: Floats, *, rises: bool) -> Floats:
    """Check 3. `release` then rounds each by up to half an event's worth, in either direction."""
    return np.clip(true_levels + event_worths / (2 if rises else -2), 0, 1)


def last_moves(events: Floats, limits: Limits) -> Indices:
    """Check 2, for a weighted curve, from the events in each interval of its grid.

    For each time, it is the index of the time at which the curve last moved, or -1 before that.
    """
    found, last, since = [], -1, 0.0
    for time, count in enumerate(events.tolist()):
        since += count
        if since > events_per_step(limits) - 0.5:
            last, since = time, 0.0
        found.append(last)
    return np.array(found)


def times_far_enough_apart(events_so_far: Floats, at_risk: Floats, limits: Limits) -> Flags:
    """For a Cox model's standardised risks, which step at each event of any group.

    A time is shown unless few events lie between it and the last time that is shown, or few
    patients are still at risk, or none is.
    """
    shown, at_last_shown = [], 0.0
    for events, followed in zip(events_so_far.tolist(), at_risk.tolist(), strict=True):
        is_close = is_small(events - at_last_shown, minimum_of_events(limits))
        shown.append(followed > fewest(limits.cell) - 0.5 and not is_close)
        at_last_shown = events if shown[-1] else at_last_shown
    return np.array(shown, dtype=bool)


def hidden_numbers_at_risk(at_risk: Floats, limits: Limits) -> Flags:
    """For a weighted curve: those that are small, or differ by few from the last that is shown."""
    hidden, last_shown = [], at_risk[0]
    for count in at_risk:
        hidden.append(bool(is_small([count, last_shown - count], limits.cell).any()))
        last_shown = last_shown if hidden[-1] else count
    return np.array(hidden)
