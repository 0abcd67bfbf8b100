"""The ways in which a cell spells a date."""

import datetime
import math
import re
from typing import NamedTuple

from sitefit_sources.text import plain_digits

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:size]: at for at, name in enumerate(_MONTH_NAMES, 1) for size in (3, 4, None)}
# Before standard time, a zone's offset has seconds.
_TIME = (
    r"(?:[t :]\s*(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|[+-][01]\d(?::?[0-5]\d){0,2})?)?"
)
_LAYOUTS = _ISO, _YEAR_LAST, *_ = tuple(
    re.compile(f"(?P<date>{layout}){_TIME}", re.ASCII)
    for layout in (
        r"(?P<year>-?\d{4,9})-(?P<month>\d\d?)-(?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<year>\d{4})[/.](?P<month>\d\d?)[/.](?P<day>\d\d?)",
        r"(?P<year>1[89]\d\d|20\d\d|9999)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[- ]?(?P<month>[a-z]{3,9})[- ]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
)


class Moment(NamedTuple):
    """Days are ordinals. Whatever the cell does not state, or cannot mean, is NaN."""

    dmy: float  # the day, if the day comes before the month
    mdy: float  # the day, if the month comes first
    seconds: float  # into the day
    offset: float  # of the zone, in seconds
    has_year_last: bool = False  # as in 03/04/2020

    @property
    def day(self) -> float:
        """Where the cell has only one reading."""
        days = {each for each in (self.dmy, self.mdy) if not math.isnan(each)}
        return days.pop() if len(days) == 1 else math.nan


def moment_of(text: str, *, iso_only: bool = False) -> Moment | None:
    match = _match(text)
    if match is None or (iso_only and match.re is not _ISO):
        return None
    try:
        year, day = int(match["year"]), int(match["day"])
        month = _MONTHS.get(match["month"]) or int(match["month"])
        seconds = _seconds(match)
    except ValueError:
        return None
    dmy = _ordinal(year, month, day)
    mdy = _ordinal(year, day, month) if match.re is _YEAR_LAST else dmy
    if math.isnan(dmy) and math.isnan(mdy):
        return None
    return Moment(dmy, mdy, seconds, _offset(match["zone"]), match.re is _YEAR_LAST)


def without_time(text: str) -> str:
    """Also of a day that no calendar has, such as 0000-00-00."""
    match = _match(text)
    return match["date"] if match else text


def _match(text: str) -> re.Match[str] | None:
    text = plain_digits(text).lower()
    return next(filter(None, (layout.fullmatch(text) for layout in _LAYOUTS)), None)


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return datetime.date(year, month, day).toordinal()
    except ValueError:
        return math.nan


def _seconds(match: re.Match[str]) -> float:
    if match["hour"] is None:
        return math.nan
    hour = int(match["hour"])
    if hour > (12 if match["half"] else 23):
        raise ValueError("no such hour")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    return hour * 3600 + int(match["minute"]) * 60 + float(match["second"] or 0)


def _offset(zone: str | None) -> float:
    if zone is None:
        return math.nan
    if zone in ("z", "utc"):
        return 0
    digits = zone[1:].replace(":", "")
    seconds = int(digits[:2]) * 3600 + int(digits[2:4] or 0) * 60 + int(digits[4:] or 0)
    return -seconds if zone[0] == "-" else seconds
