"""What an investigator asks of a catalogue, and what its sites answer."""

from typing import Annotated

import msgspec

from sitefit_protocol import limits
from sitefit_protocol.encoding import Record

COUNT = "count"  # a catalogue's run has one analysis, of this name
SMALLEST_SHOWN = 20


class CountRequest(Record, frozen=True, kw_only=True):
    where: Annotated[str, msgspec.Meta(max_length=limits.FILTER_CHARACTERS)]
    # The variables whose missing values are counted too, among the patients that `where` picks.
    missing: Annotated[tuple[str, ...], msgspec.Meta(max_length=limits.MISSING_COUNTS)]


class NoisyCounts(Record, frozen=True, kw_only=True):
    """Each has noise, and is rounded to tens. None stands for one that came out under 20."""

    patients: int | None
    missing: dict[str, int | None]


class CountAnswer(Record, frozen=True, kw_only=True):
    """The values of a count's conclusion, which is all that the master learns."""

    where: str
    total: NoisyCounts
    sites: dict[str, NoisyCounts]  # by name, of the sites whose own counts are shown
    margin: int  # about 95 in 100 totals are within this of the true number
    counts_left: int  # this month, at the site that has fewest
