"""Arithmetic on arrays that both the disclosure rules and the methods need.

A matrix of data has a row for each model column and a column for each patient row, so that one
variable is contiguous. Products run over blocks of patients, to keep temporaries in the cache.
"""

import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

_N = TypeVar("_N", bound=np.generic)

_BLOCK_NUMBERS = 65_536
_STRETCH_NUMBERS = 16_384


class ReadInParts(Protocol):
    """A matrix, or anything else that gives some rows of all its columns as `matrix[:, rows]`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: tuple[slice, slice | Indices], /) -> Floats: ...


def triangle(side: int) -> int:
    return side * (side + 1) // 2


def pack(symmetric: Floats) -> Floats:
    return np.asarray(symmetric[np.tri(len(symmetric), dtype=bool)])


def unpack(packed: Floats) -> Floats:
    side = math.isqrt(2 * len(packed))
    lower = np.zeros((side, side))
    lower[np.tri(side, dtype=bool)] = packed
    return lower + np.tril(lower, -1).T


def blocks(matrix: ReadInParts) -> Iterator[slice]:
    columns, rows = matrix.shape
    size = max(_BLOCK_NUMBERS // max(columns, 1), 256)
    return (slice(start, start + size) for start in range(0, rows, size))


def stretches(values: Sized) -> Iterator[slice]:
    """Of one column, short enough for a few temporaries to share the cache."""
    starts = range(0, len(values), _STRETCH_NUMBERS)
    return (slice(start, start + _STRETCH_NUMBERS) for start in starts)


def distinct(values: NDArray[_N]) -> NDArray[_N]:
    """As `np.unique`, whose hash table takes thirty times as long on many whole numbers."""
    ordered = np.sort(values)
    is_first = np.ones(len(ordered), dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def has_gaps(values: Floats) -> bool:
    return bool(np.isnan(values.max(initial=0)))


def only_zeros(rows: int) -> Indices:
    """The code 0 for each row. It takes no memory, and cannot be written to."""
    return np.broadcast_to(np.intp(0), rows)


def without_gaps(values: Floats) -> Floats:
    return values[~np.isnan(values)] if has_gaps(values) else values


def ranked(codes: NDArray[np.intp]) -> NDArray[np.intp]:
    """Each code's place among the distinct ones. None is negative."""
    if codes.max(initial=0) > len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1).take(codes))


def gram(matrix: ReadInParts, weights: Floats | None = None) -> Floats:
    """Σ w·x·xᵀ. Weights may be negative."""
    total = np.zeros((matrix.shape[0],) * 2)
    is_signed = weights is not None and weights.min(initial=0) < 0
    for block in blocks(matrix):
        part = matrix[:, block]
        if weights is not None and is_signed:
            total += (part * weights[block]) @ part.T
            continue
        if weights is not None:
            part = part * np.sqrt(weights[block])
        total += part @ part.T
    return total


def squares(matrix: Floats) -> Floats:
    """Σ x² of each column."""
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))


def group_sums(groups: NDArray[np.intp], values: Floats, size: int = 0) -> Floats:
    return np.asarray(np.bincount(groups, values, size), dtype=float)


def centre_in_place(matrix: Floats) -> Floats:
    """Subtract a value near each column's mean, and return it. A constant becomes exactly zero."""
    centres = np.zeros(len(matrix))
    for index, column in enumerate(matrix if matrix.size else ()):
        centres[index] = column[0] + (column - column[0]).mean()
        column -= centres[index]
    return centres


def classes_of(columns: Iterable[NDArray[Any]], rows: int) -> tuple[Indices, Indices]:
    """Sort rows into classes, so that two rows share a class only if all the columns agree.

    Returns each row's class, and one row of each class. A million rows often have only a few
    dozen classes, which makes it cheap to count them in many ways.
    """
    codes: NDArray[Any] = np.zeros(rows, dtype=np.uint8)
    size = 1
    for column in columns:
        if not rows or column.min() == column.max():
            continue
        own = column if column.dtype.kind != "f" else _places_of_values(column)
        many = int(own.max(initial=0)) + 1
        if size * many > 2**62:
            codes, size = ranked(codes), rows
        size *= many
        # The narrowest type that holds the codes is several times quicker than the widest.
        codes = codes.astype(np.min_scalar_type(size) if size < 2**32 else np.intp, copy=False)
        codes *= many
        np.add(codes, own, out=codes, casting="unsafe")
    classes = ranked(codes.astype(np.intp, copy=False))
    first = np.full(int(classes.max(initial=-1)) + 1, rows)
    for part in stretches(classes):
        np.minimum.at(first, classes[part], np.arange(*part.indices(rows)))
        if len(first) <= _STRETCH_NUMBERS and first.max() < rows:  # each class has been seen
            break
    return classes, first


def _places_of_values(values: Floats) -> Flags | Indices:
    """Each value's place among the distinct ones. A column with two needs no sorting."""
    is_highest = values == values.max()
    if (is_highest | (values == values.min())).all():
        return np.asarray(is_highest)
    return np.searchsorted(distinct(values), values)


def middle_value(values: Floats) -> float:
    """A middling value that occurs, or 0 if all are missing."""
    present = without_gaps(values)
    middle = len(present) // 2
    return float(np.partition(present, middle)[middle]) if len(present) else 0.0


def with_middle_value(values: Floats) -> Floats:
    """The values, with a middling one that occurs in place of each that is missing."""
    return np.where(np.isnan(values), middle_value(values), values) if has_gaps(values) else values
