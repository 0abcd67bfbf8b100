"""Finds figures that are far from the others, so that a steward can be told of them.

A mean or an event rate at this site that is far from the other sites' is usually a wrong unit or
code. It needs no round of its own: the screening has these sums already. Real centres differ by
much more than chance, so a difference must be both sure and large.

One patient's value that is far from the rest of this site's shows through a rounded result.
"""

import math

import numpy as np

from sitefit_policies.arrays import Floats
from sitefit_policies.facts import spread

_FEWEST_OTHERS = 10  # rows, so that the warning is never about a few patients elsewhere
_SURE = 4.0  # standard errors
_DEVIATIONS = 2.0  # of the other sites' values
_RATIO = 2.0  # of the means of a measure that is hardly ever negative; pounds are 2.2
_ODDS_RATIO = 5.0  # an event of 30 % that is coded the wrong way round gives 5.4
_EXTREME_DEVIATIONS = 5.0  # of the other patients' values. The threat model measures 4 and 7
_FEWEST_VALUES = 20  # with fewer, their standard deviation is too unsure


def is_mean_far(own: Floats, rest: Floats, zero: float) -> bool:
    """From `spread.powers` of shifted values, in which the variable's own 0 lies at `zero`."""
    if own[0] < 1 or rest[0] < _FEWEST_OTHERS:
        return False
    (here, _), (there, variance) = (map(float, spread.central(each)[:2]) for each in (own, rest))
    gap, deviation = abs(here - there), math.sqrt(max(variance, 1e-12))
    if gap < _SURE * deviation * math.sqrt(1 / own[0] + 1 / rest[0]):
        return False
    low, high = sorted((here - zero, there - zero))
    return gap > _DEVIATIONS * deviation or (
        low > 0 and high > _RATIO * low and gap > deviation / 2
    )


def is_rate_far(events: float, rows: float, other_events: float, other_rows: float) -> bool:
    if rows < 1 or other_rows < _FEWEST_OTHERS:
        return False
    rate = (events + other_events) / (rows + other_rows)
    error = math.sqrt(max(rate * (1 - rate), 0) * (1 / rows + 1 / other_rows))
    if abs(events / rows - other_events / other_rows) <= _SURE * error:
        return False
    odds = (events + 0.5) / (rows - events + 0.5)
    other_odds = (other_events + 0.5) / (other_rows - other_events + 0.5)
    return max(odds / other_odds, other_odds / odds) > _ODDS_RATIO


def has_extreme_value(column: Floats) -> bool:
    """Whether a measurement's lowest or highest value is far from all its others, taken together.

    A variable that is 0 or 1 has no extreme value, however rare either is.
    """
    values = column[np.isfinite(column)]
    if len(values) < _FEWEST_VALUES:
        return False
    (low, high), mean, others = (values.min(), values.max()), values.mean(), len(values) - 1
    if ((values == low) | (values == high)).all():
        return False
    distance = max(high - mean, mean - low) * len(values) / others  # from the others' mean
    squares_of_others = values.var() * len(values) - distance**2 * others / len(values)
    return bool(distance**2 * (others - 1) > _EXTREME_DEVIATIONS**2 * squares_of_others)
