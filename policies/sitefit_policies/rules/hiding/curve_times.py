"""The times of a whole curve, for which the study names none, must not be patients' own times.

Threat. A curve steps at the time of each event, which is one patient's value. An axis that ends at
    the last event tells about that patient too.
Example. All deaths but one happen in the first year, and a treated patient dies in the fifth. The
    numbers at risk are given for years 1 to 4, so the last death was in the fifth year.
Check. An estimate is given only at a round time, on a grid of 400 to 1,000 steps. The grid is made
    without the events of a group that shows nothing. The times of the numbers at risk are made from
    the last estimate that is shown, so they tell nothing more than it does.
Remedy. To choose the times, give the option `times`.
"""

import math

import numpy as np

from sitefit_policies.arrays import Floats

_MOST_GRID_STEPS = 1000
_MOST_TICKS = 6
_ROUNDING = 1e-7  # of a step


def round_grid(event_times: Floats) -> Floats:
    """The first round time at or after each event."""
    step = _round_step((float(event_times.max(initial=0)) or 1.0) / _MOST_GRID_STEPS)
    return _tidied(np.unique(np.ceil(event_times / step - _ROUNDING)) * step)


def ticks_up_to(last_shown: float) -> Floats:
    """A few round times for the table of numbers at risk. `last_shown` is 0 if no estimate is."""
    last = last_shown or 1.0
    step = _round_step(last / _MOST_TICKS)
    return _tidied(np.arange(1, math.floor(last / step + _ROUNDING) + 1, dtype=float) * step)


def possible_ticks(grid: Floats) -> Floats:
    """Every tick that could be needed, wherever on the grid the last estimate turns out to lie."""
    return np.unique(np.concatenate([ticks_up_to(last) for last in [0.0, *grid.tolist()]]))


def _round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least so large."""
    power = int(f"{least:e}".partition("e")[2])
    return next(s for s in (float(f"{m}e{power}") for m in (1, 2, 5, 10)) if s >= least)


def _tidied(times: Floats) -> Floats:
    """Without the error of binary fractions, so that 3 × 0.1 is 0.3."""
    return np.array([float(f"{time:.12g}") for time in times.tolist()])
