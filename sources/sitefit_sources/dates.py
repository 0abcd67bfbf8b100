"""A column of dates, and the days between two of them."""

import datetime
import math
from collections.abc import Sequence

import numpy as np

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError
from sitefit_sources.cells import CellReader
from sitefit_sources.date_text import Moment, moment_of
from sitefit_sources.placeholders import DateRules, day_of, standing_apart
from sitefit_sources.table import Column, SourceTable, Values
from sitefit_sources.text import Cell, clean

_SECONDS_A_DAY = 86_400
_NOTHING = Moment(*(math.nan,) * 4)
_OR_RECODE = advice(
    "Or recode it in the mapping to the date that it stands for, which may be itself.",
    without_mapping="",
)


class DateReader(CellReader):
    """Gives three numbers a row: the day, the seconds into it, and the zone's offset in seconds.

    The last two are NaN where the cell does not state them.
    """

    def __init__(
        self, table: SourceTable, column: Column, variable: str, recode: dict[str, str]
    ) -> None:
        super().__init__(table, column, variable, recode)
        self._rules = DateRules(table, column)
        # What the steward said about whole days, however a cell spells them.
        self._told = dict.fromkeys(self._rules.missing_days, _NOTHING) | {
            day: moment
            for text, target in recode.items()
            if not math.isnan(day := day_of(text))
            and (moment := self._stated(target))
            and not _has_two_readings(moment)
        }
        self._shown: dict[str, str] = {}  # each kind of cell, and where it was first seen
        self._suspects: dict[float, str] = {}

    def convert(self, cells: Sequence[Cell]) -> Values:
        return self.by_distinct_cell(cells, self._read)

    def finish(self) -> Values:
        self._check_not_half_converted()
        values = super().finish()[:, [1 if self._order() == "mdy" else 0, 2, 3]]
        self._check_suspects(values[:, 0])
        if (values[:, 0] > self._rules.today + 1).any():
            self.table.note(f"Some dates in {self.title} lie in the future.")
        if self.column.period:
            self.table.note(f"In {self.title}, each {self.column.period} is read as its first day.")
        return values

    def _read(self, cell: Cell) -> tuple[float, ...]:
        text = clean(cell)
        if (target := self.replacement(text)) is not None:
            if (stated := self._stated(target)) is None:
                raise self._not_a_date(cell)
            if _has_two_readings(stated):
                self._saw("either", cell)
            return stated[:4]
        if self.is_missing(text, "None"):
            return _NOTHING[:4]
        text += "-01-01" * (self.column.period == "year")
        moment = moment_of(text, iso_only=self.table.date_order == "ymd")
        if moment and moment.day in self._told:
            return self._told[moment.day][:4]
        if self._rules.is_missing(text):
            return _NOTHING[:4]
        if moment is None:
            raise self._not_a_date(cell)
        days = [day for day in moment[:2] if not math.isnan(day) and day not in self._told]
        if days and not any(map(self._rules.is_plausible, days)):
            raise self._rules.refusal(self.where(cell), days[0], _OR_RECODE)
        if self._rules.is_suspect(moment.day) and moment.day not in self._suspects:
            self._suspects[moment.day] = self.where(cell)
        self._saw(_kind_of(moment), cell)
        dmy, mdy = (self._told[day].day if day in self._told else day for day in moment[:2])
        return dmy, mdy, moment.seconds, moment.offset

    def _stated(self, target: str) -> Moment | None:
        """What a cell is recoded to. A date is taken on the steward's word, however unlikely."""
        moment = _NOTHING if self.is_missing(target, "None") else moment_of(clean(target))
        if moment is None or math.isnan(moment.day):
            return moment
        return moment._replace(dmy=moment.day, mdy=moment.day)

    def _not_a_date(self, cell: Cell) -> DataError:
        return self.refusal(
            cell,
            "is not a date that can be read with certainty",
            advice(
                "Write dates as YYYY-MM-DD, or declare the value with {}.", setting("missing=CODE")
            ),
        )

    def _saw(self, kind: str, cell: Cell) -> None:
        if kind not in self._shown:
            self._shown[kind] = self.where(cell)

    def _check_suspects(self, days: Values) -> None:
        if self._suspects:
            others = days[~np.isnan(days) & ~np.isin(days, list(self._suspects))]
            for day in standing_apart(self._suspects, others.min()) if len(others) else ():
                raise self._rules.refusal(self._suspects[day], day, _OR_RECODE)

    def _check_not_half_converted(self) -> None:
        """A spreadsheet that expects the other order swaps what it can, and leaves the rest.

        What it left then has no day up to 12, and what it converted has none above.
        """
        shown = self._shown
        left = shown.get("dmy") or shown.get("mdy")
        if left and "swappable" in shown and not {"either", "settled"} <= shown.keys():
            raise DataError(
                f"{left} is written in another way than {shown['swappable']}. A spreadsheet may "
                "have swapped day and month in the dates that it converted, and left the others "
                "as text.",
                "Export the column again from its origin, as YYYY-MM-DD. If the dates are right, "
                "write them all one way.",
            )

    def _order(self) -> str:
        stated = self.table.date_order
        shown = [order for order in self._shown if order in ("dmy", "mdy")]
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
        if not stated and not shown and "either" in self._shown:
            raise DataError(
                f"{self._shown['either']} is ambiguous: the day or the month may come first.",
                advice("Use {} or {}.", setting("dates=dmy"), setting("dates=mdy")),
            )
        return shown[0] if shown else stated


def _has_two_readings(moment: Moment) -> bool:
    return abs(moment.dmy - moment.mdy) > 0


def _kind_of(moment: Moment) -> str:
    """What a cell shows about the order of day and month."""
    if moment.has_year_last:
        if moment.dmy == moment.mdy:
            return "neutral"
        return "mdy" if math.isnan(moment.dmy) else "dmy" if math.isnan(moment.mdy) else "either"
    date = datetime.date.fromordinal(int(moment.dmy))
    return "settled" if date.day > 12 else "neutral" if date.day == date.month else "swappable"


def days_between(start: DateReader, end: DateReader) -> Values:
    """Elapsed days where both cells have a time of day, and calendar days elsewhere."""
    first, last = start.finish(), end.finish()
    days, seconds, offsets = (last - first).T
    timed = ~np.isnan(seconds + days)
    if (timed & (np.isnan(first[:, 2]) != np.isnan(last[:, 2]))).any():
        raise DataError(
            f"{start.table.name}: a time with a zone meets one without, between "
            f"{start.title} and {end.title}.",
            "Give both columns a time zone, or neither.",
        )
    elapsed = (days * _SECONDS_A_DAY + seconds - np.nan_to_num(offsets)) / _SECONDS_A_DAY
    return np.asarray(np.where(timed, elapsed, days), dtype=np.float64)
