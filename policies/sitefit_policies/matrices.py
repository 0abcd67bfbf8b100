"""Matrices of data that are never in memory as a whole.

Ten million rows of twenty columns take 1.6 GB, so a screening cannot afford a copy of a model's
design. Most of a design's columns are in the site's table already. So a `ColumnStack` only refers
to them, and the arithmetic asks for a few thousand rows at a time, as `matrix[:, rows]`.

As in `arrays`, a matrix has a row for each model column and a column for each patient row.
"""

from collections.abc import Iterable, Iterator
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from sitefit_policies.arrays import Flags, Floats, Indices

ChosenRows = slice | Indices | Flags


class ValuesOnRows:
    """A column's values on some of its rows. They are copied only while they are being read."""

    def __init__(self, whole: Floats, rows: Indices) -> None:
        self._whole, self._rows = whole, rows

    def __getitem__(self, rows: ChosenRows) -> Floats:
        return self._whole.take(self._rows[rows])

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Floats:
        return self[:]


class ColumnStack:
    """Separate columns of one length, which can be indexed like the matrix that they would make.

    A column may hold true and false, which take an eighth of the memory of ones and zeros. Whatever
    is read from the stack is floating point.
    """

    def __init__(self, columns: Iterable[NDArray[Any] | ValuesOnRows], rows: int) -> None:
        self._columns = list(columns)
        self.shape = len(self._columns), rows

    @classmethod
    def joined(cls, *matrices: "Floats | ColumnStack") -> "ColumnStack":
        """The columns of each matrix in turn, none of which is copied."""
        columns = (each._columns if isinstance(each, ColumnStack) else each for each in matrices)
        return cls((column for each in columns for column in each), matrices[0].shape[1])

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator[Floats]:
        return (np.asarray(column, dtype=float) for column in self._columns)

    @overload
    def __getitem__(self, key: slice) -> "ColumnStack": ...

    @overload
    def __getitem__(self, key: int | tuple[slice, ChosenRows]) -> Floats: ...

    def __getitem__(self, key: int | slice | tuple[slice, ChosenRows]) -> "ColumnStack | Floats":
        """One column, a stack of some columns, or a new matrix of some columns' chosen rows."""
        if isinstance(key, slice):
            return ColumnStack(self._columns[key], self.shape[1])
        if not isinstance(key, tuple):
            return np.asarray(self._columns[key], dtype=float)
        columns, rows = key
        if parts := [column[rows] for column in self._columns[columns]]:
            return np.array(parts, dtype=float)
        return np.zeros((0, self.shape[1]))[:, rows]

    def __setitem__(self, key: tuple[int | slice, Flags], value: float) -> None:
        """The stack gets changed copies of those columns, so the table keeps its own values."""
        columns, rows = key
        for number in np.atleast_1d(np.arange(len(self))[columns]) if rows.any() else ():
            self._columns[number] = np.where(rows, value, self._columns[number])

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Floats:
        return self[:, :]


Matrix = Floats | ColumnStack


def copy_of_rows(matrix: Matrix, rows: slice | Indices) -> Floats:
    """Those rows of every column, as a matrix that the caller may change."""
    part = matrix[:, rows]
    return part if isinstance(matrix, ColumnStack) else part.copy()
