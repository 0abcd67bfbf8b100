"""Linear algebra that the methods share.

A matrix of data has a row for each model column and a column for each patient row, so that one
variable is contiguous. Products run over blocks of patients, to keep temporaries in the cache.
"""

import math
from collections.abc import Iterator, Sized
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sitefit_methods.interface import Floats

_N = TypeVar("_N", bound=np.generic)

_BLOCK_NUMBERS = 65_536
_STRETCH_NUMBERS = 16_384
_ALIASED = 1e-11  # the part of a column's variance that the columns before it leave unexplained


def triangle(side: int) -> int:
    return side * (side + 1) // 2


def pack(symmetric: Floats) -> Floats:
    return np.asarray(symmetric[np.tri(len(symmetric), dtype=bool)])


def unpack(packed: Floats) -> Floats:
    side = math.isqrt(2 * len(packed))
    lower = np.zeros((side, side))
    lower[np.tri(side, dtype=bool)] = packed
    return lower + np.tril(lower, -1).T


def blocks(matrix: Floats) -> Iterator[slice]:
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


def without_gaps(values: Floats) -> Floats:
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values


def ranked(codes: NDArray[np.intp]) -> NDArray[np.intp]:
    """Each code's place among the distinct ones. None is negative."""
    if codes.max(initial=0) > len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1).take(codes))


def gram(matrix: Floats, weights: Floats | None = None) -> Floats:
    """Σ w·x·xᵀ. Weights may be negative."""
    total = np.zeros((len(matrix), len(matrix)))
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


def products_about(matrix: Floats, shift: Floats, weights: Floats | None = None) -> Floats:
    """Σ w·(x + shift)·(x + shift)ᵀ, with no copy of the matrix."""
    sums = matrix.sum(axis=1) if weights is None else matrix @ weights
    total = matrix.shape[1] if weights is None else weights.sum()
    half = np.outer(shift, sums + total * shift / 2)
    return np.asarray(gram(matrix, weights) + half + half.T)


def group_sums(groups: NDArray[np.intp], values: Floats, size: int = 0) -> Floats:
    return np.asarray(np.bincount(groups, values, size), dtype=float)


def centre_in_place(matrix: Floats) -> Floats:
    """Subtract a value near each column's mean, and return it. A constant becomes exactly zero."""
    centres = np.zeros(len(matrix))
    for index, column in enumerate(matrix if matrix.size else ()):
        centres[index] = column[0] + (column - column[0]).mean()
        column -= centres[index]
    return centres


def independent_columns(information: Floats) -> NDArray[np.bool_]:
    """Which columns to keep. Of aliased columns the later one goes, as in R."""
    variances = np.diag(information)
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = information / scale / scale[:, None]
    factor = np.zeros_like(correlation)
    for j in range(len(factor)):
        remainder = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if remainder[0] > _ALIASED:
            factor[j:, j] = remainder / math.sqrt(remainder[0])
    return np.diag(factor) > 0


def inverse(information: Floats) -> Floats:
    """Of a positive definite matrix, whatever the columns' units. Else LinAlgError."""
    if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
        raise np.linalg.LinAlgError
    scale = np.sqrt(np.diag(information))
    root = np.linalg.inv(np.linalg.cholesky(information / scale / scale[:, None])) / scale
    return np.asarray(root.T @ root)


def portable_inverse(information: Floats) -> Floats:
    """As `inverse`, but every processor gives the same digits, since no BLAS kernel is used.

    It sweeps each column in turn (Goodnight, 1979), which is slower.
    """
    scale = np.sqrt(np.diag(information))
    swept = information / scale / scale[:, None]
    for j in range(len(swept)):
        column, pivot = swept[j].copy(), swept[j, j]
        if not pivot > 0:
            raise np.linalg.LinAlgError
        swept -= np.outer(column, column) / pivot
        swept[j] = swept[:, j] = column / pivot
        swept[j, j] = -1 / pivot
    return np.asarray(-swept / scale / scale[:, None])


def sandwich(bread: Floats, packed_meat: Floats) -> Floats:
    product = bread @ unpack(packed_meat) @ bread
    return (product + product.T) / 2


def secant_update(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """BFGS: make `curvature` explain how far the score fell over `step`."""
    expected = curvature @ step
    if not step @ fall > 0.1 * (step @ expected) > 0:
        return curvature
    learnt = np.outer(fall, fall / (step @ fall))
    return np.asarray(curvature + learnt - np.outer(expected, expected / (step @ expected)))
