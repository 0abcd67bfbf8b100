"""Keeps the parts of a sketch that a plan's later analyses would work out again.

Most of a plan's analyses use the same rows and many of the same columns. What a sketch holds about
one column depends only on the snapshot, the rows that are used, and the salt.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from sitefit_policies.arrays import Flags

_T = TypeVar("_T")
_MOST_SETS_OF_ROWS = 4  # each keeps a bit for each row, and up to 16 kB for each column


class PartsForRows:
    """The parts that are known for one choice of a snapshot's rows, and one salt."""

    def __init__(self) -> None:
        self._parts: dict[Hashable, Any] = {}

    def get(self, name: Hashable, work_out: Callable[[], _T]) -> _T:
        if name not in self._parts:
            self._parts[name] = work_out()
        part: _T = self._parts[name]
        return part


class KeptParts:
    """For one snapshot. It forgets the choice of rows that has gone unused for longest."""

    def __init__(self) -> None:
        self._by_rows: dict[tuple[bytes, str], PartsForRows] = {}

    def for_rows(self, used: Flags, salt: str) -> PartsForRows:
        key = np.packbits(used).tobytes(), salt
        self._by_rows[key] = parts = self._by_rows.pop(key, None) or PartsForRows()
        if len(self._by_rows) > _MOST_SETS_OF_ROWS:
            del self._by_rows[next(iter(self._by_rows))]
        return parts
