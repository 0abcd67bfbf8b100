"""Dates, and the days between two of them."""

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError
from sitefit_sources.cells import CellReader
from sitefit_sources.table import Column, SourceTable, Values
from sitefit_sources.text import Cell, clean, plain_digits

_SECONDS_A_DAY = 86_400
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {name[:size]: at for at, name in enumerate(_MONTH_NAMES, 1) for size in (3, 4, None)}
_TIME = (
    r"(?:[t :]\s*(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|[+-][01]\d(?::?[0-5]\d)?)?)?"
)
_ISO, _YEAR_LAST, *_OTHER_LAYOUTS = (
    re.compile(layout + _TIME, re.ASCII)
    for layout in (
        r"(?P<year>\d{4})-(?P<month>\d\d?)-(?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<year>\d{4})[/.](?P<month>\d\d?)[/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[- ]?(?P<month>[a-z]{3,9})[- ]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
)


class DateReader(CellReader):
    """Gives three numbers a row: the day, the seconds into it, and the zone's offset in seconds.

    The last two are NaN where the cell does not state them.
    """

    def __init__(
        self, table: SourceTable, column: Column, variable: str, recode: dict[str, str]
    ) -> None:
        super().__init__(table, column, variable, recode)
        iso_only = table.date_order == "ymd"
        self._layouts = [_ISO] if iso_only else [_ISO, _YEAR_LAST, *_OTHER_LAYOUTS]
        self._shown: dict[str, str] = {}  # dmy, mdy or either, and where it was first seen

    def convert(self, cells: Sequence[Cell]) -> Values:
        return self.by_distinct_cell(cells, self._read)

    def finish(self) -> Values:
        return super().finish()[:, [1 if self._order() == "mdy" else 0, 2, 3]]

    def _read(self, cell: Cell) -> tuple[float, ...]:
        """The day if the day comes first, the day if the month does, the time and the offset."""
        text = clean(cell)
        target = self.replacement(text)
        text = text if target is None else target
        if self.is_missing(text, "None"):
            return (math.nan,) * 4
        text = plain_digits(text).lower()
        match = next(filter(None, (layout.fullmatch(text) for layout in self._layouts)), None)
        try:
            if match is None:
                raise ValueError("no layout fits")
            return (*self._days(cell, match), _seconds(match), _offset(match["zone"]))
        except ValueError:
            raise self.refusal(
                cell,
                "is not a date that can be read with certainty",
                advice(
                    "Write dates as YYYY-MM-DD, or declare the value with {}.",
                    setting("missing=CODE"),
                ),
            ) from None

    def _days(self, cell: Cell, match: re.Match[str]) -> tuple[float, float]:
        year, day = int(match["year"]), int(match["day"])
        month = _MONTHS.get(match["month"]) or int(match["month"])
        dmy = _ordinal(year, month, day)
        mdy = _ordinal(year, day, month) if match.re is _YEAR_LAST else dmy
        if math.isnan(dmy) and math.isnan(mdy):
            raise ValueError("no such day")
        if dmy != mdy:
            order = "mdy" if math.isnan(dmy) else "dmy" if math.isnan(mdy) else "either"
            if order not in self._shown:
                self._shown[order] = self.where(cell)
        return dmy, mdy

    def _order(self) -> str:
        stated = self.table.date_order
        shown = [order for order in self._shown if order != "either"]
        if len(shown) > 1:
            raise DataError(
                f"{self._shown[shown[1]]} has day and month in another order than "
                f"{self._shown[shown[0]]}.",
                "Write the whole column one way, best as YYYY-MM-DD.",
            )
        if stated and shown and shown != [stated]:
            raise DataError(
                f"{self._shown[shown[0]]} does not fit the setting dates={stated}.",
                "Correct the cell or the setting.",
            )
        if not stated and not shown and self._shown:
            raise DataError(
                f"{self._shown['either']} is ambiguous: the day or the month may come first.",
                advice("Use {} or {}.", setting("dates=dmy"), setting("dates=mdy")),
            )
        return shown[0] if shown else stated


def days_between(start: DateReader, end: DateReader) -> Values:
    """Elapsed days where both cells have a time of day, and calendar days elsewhere."""
    first, last = start.finish(), end.finish()
    days, seconds, offsets = (last - first).T
    timed = ~np.isnan(seconds)
    if (timed & (np.isnan(first[:, 2]) != np.isnan(last[:, 2]))).any():
        raise DataError(
            f"{start.table.name}: a time with a zone meets one without, between "
            f"{start.title} and {end.title}.",
            "Give both columns a time zone, or neither.",
        )
    elapsed = (days * _SECONDS_A_DAY + seconds - np.nan_to_num(offsets)) / _SECONDS_A_DAY
    return np.asarray(np.where(timed, elapsed, days), dtype=np.float64)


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
    seconds = int(digits[:2]) * 3600 + int(digits[2:] or 0) * 60
    return -seconds if zone[0] == "-" else seconds
