"""Where in a source each row of an extract came from.

The methods see only columns, and count their rows from 1. A steward needs the row that the sheet
shows, below its titles and blank rows, or the record's id.
"""

import re
from bisect import bisect_right
from collections.abc import Sequence

import msgspec
import numpy as np

from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import DataError
from sitefit_sources.text import clean, show

_MOST_IDS = 2_000_000  # with their length, this bounds the memory
_ID_CHARACTERS = 64
_COUNTED_ROW = re.compile(r"(?<= in )row (\d+)(?=( and [\d,]+ more)?\.\Z)")


class Places(Record, frozen=True, kw_only=True):
    """Held only while a steward's act lasts, and never stored."""

    source: str = ""
    word: str = "row"
    # From each start on, rows have consecutive numbers, or the ids of one packed list.
    starts: list[int] = msgspec.field(default_factory=list)
    runs: list[int | bytes | None] = msgspec.field(default_factory=list)

    def add(self, start: int, places: Sequence[int | str]) -> None:
        if not places:
            return
        if isinstance(places[0], str):
            self.starts.append(start)
            ids = (clean(str(each))[:_ID_CHARACTERS] for each in places)
            self.runs.append(msgspec.msgpack.encode(list(ids)) if start < _MOST_IDS else None)
            return
        numbers = np.asarray(places[:1] if isinstance(places, range) else places)
        for at in (0, *(np.flatnonzero(np.diff(numbers) != 1) + 1).tolist()):
            self.starts.append(start + at)
            self.runs.append(int(numbers[at]))

    def locate(self, error: DataError) -> None:
        """Have an error of the methods name its row as the source does."""
        error.cause = _COUNTED_ROW.sub(lambda found: self._name(int(found[1]) - 1), error.cause)

    def _name(self, row: int) -> str:
        at = bisect_right(self.starts, row) - 1
        run = self.runs[at] if self.runs else None
        if run is None:  # as in a snapshot, where any number would point to another patient
            return "one of the rows"
        offset = row - self.starts[at]
        place = run + offset if isinstance(run, int) else show(msgspec.msgpack.decode(run)[offset])
        return f"{self.source}, {self.word} {place}"
