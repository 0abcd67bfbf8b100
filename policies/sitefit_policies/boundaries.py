"""The places at which a condition such as `age >= 75` or `stage == "II"` divides the patients.

A site keeps each result's boundaries. A follow-up chooses its own, and `facts/neighbouring_cells`
makes sure that enough patients lie between those and all the earlier ones.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import TypeAlias

from sitefit_protocol.encoding import Record


class Side(IntEnum):
    JUST_BELOW = -1  # the cut point of `x < 75` and of `x >= 75`
    AT = 0  # the value itself is picked out, as by `x == 2`
    JUST_ABOVE = 1  # the cut point of `x <= 75` and of `x > 75`


class Boundary(Record, frozen=True, order=True, array_like=True):
    value: float  # for a variable with levels, the position of a level
    side: Side

    @property
    def is_cut_point(self) -> bool:
        return self.side is not Side.AT


class UsedBoundary(Record, frozen=True, array_like=True):
    boundary: Boundary
    # The analysis left out a patient or two for missing values, and so told on which side they are.
    is_beside_few_gaps: bool = False


UsedBoundaries: TypeAlias = Mapping[str, tuple[UsedBoundary, ...]]  # by variable
