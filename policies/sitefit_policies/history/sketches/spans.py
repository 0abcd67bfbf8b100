"""Finds a few rows in which some mix of one study's columns differs from a mix of another's.

`marker` and `I(2 * pmin(marker, 9) + age)` share no value. Yet with the total of `age`, their
totals give away the one marker above 9. To see that without the rows, each column is totalled
within hashed buckets of rows. That is linear, so a mix that is zero in all rows but one is zero in
all buckets but one, and has a leverage of 1 there. Only an orthonormal basis of the totals is
kept, which has neither the columns' names nor their units.
"""

import numpy as np
from numpy.typing import NDArray

from sitefit_policies.arrays import Floats
from sitefit_policies.facts import isolation
from sitefit_policies.history.sketches import buckets
from sitefit_policies.history.sketches.buckets import BUCKETS, Hashes

Span = tuple[bytes, ...]  # for each table, a basis with a line for each bucket

_TABLES = 2  # three rows that share two buckets in one table will not in the other
_ROUNDING = 1e-12  # a direction this weak beside the columns is rounding
_SET_APART = 1e-3  # left unexplained, and that beside what either study leaves alone
_SPARE_BUCKETS = 3  # with fewer buckets than this beyond the columns, any can be set apart


class Totals:
    """Gathers columns. Rows with one key, such as a patient's visits, share a bucket."""

    def __init__(self, keys: Hashes) -> None:
        digits = buckets.places(keys)
        self._places = [digits[:, table].astype(np.intp) for table in range(_TABLES)]
        self._weights = 1 + digits[:, -1] / 256  # so that two rows in a bucket do not cancel
        self._columns = [self._totals(self._weights)]

    def of_column(self, values: Floats) -> Floats:
        shifted = values - values[0]  # a constant becomes exactly zero
        shifted -= shifted.mean()
        shifted *= self._weights
        return self._totals(shifted)

    def add(self, totals: Floats) -> None:
        """`totals` are what `of_column` gives for these keys."""
        if np.isfinite(totals).all():
            self._columns.append(totals)

    def span(self) -> Span:
        by_table = np.array(self._columns).transpose(1, 2, 0)
        return tuple(_basis(each).astype("<f8").tobytes() for each in by_table)

    def _totals(self, values: Floats) -> Floats:
        return np.array([np.bincount(each, values, BUCKETS) for each in self._places])


def rows_set_apart(one: Span, other: Span, most: int) -> int:
    """The size of a set of up to `most` rows that only the two together set apart, or 0.

    Both must be of the same rows, under the same keys.
    """
    sizes = []
    for pair in zip(one, other, strict=True):
        sizes.append(_set_apart(*_filled(*pair, np.ones(BUCKETS, dtype=bool)), most))
        if not sizes[-1]:
            return 0
    return max(sizes)


def have_a_column_in_common(one: Span, other: Span, among: NDArray[np.bool_]) -> bool:
    """Beyond the constant, and within these buckets of the first table."""
    ours, theirs = _filled(one[0], other[0], among)
    if len(ours) < ours.shape[1] + theirs.shape[1] + _SPARE_BUCKETS:
        return False
    cosines = np.linalg.svd(_basis(ours).T @ _basis(theirs), compute_uv=False)
    return int(np.count_nonzero(cosines > 1 - _ROUNDING)) > 1


def _filled(one: bytes, other: bytes, among: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    ours, theirs = (np.frombuffer(each, "<f8").reshape(BUCKETS, -1) for each in (one, other))
    filled = among & (ours.any(axis=1) | theirs.any(axis=1))
    return ours[filled], theirs[filled]


def _set_apart(one: Floats, other: Floats, most: int) -> int:
    while True:
        both = _basis(np.hstack([one, other]))
        spare = len(both) - both.shape[1]
        if both.shape[1] <= max(one.shape[1], other.shape[1]) or spare < _SPARE_BUCKETS:
            return 0
        # Where little is spare, a large set can be set apart by chance.
        few = _few_buckets(both, min(most, isolation.LARGEST_SET, (spare - 4) // 2))
        if not few:
            return 0
        alone = min(_unexplained(one[few]), _unexplained(other[few]))
        if alone > _ROUNDING and _unexplained(both[few]) < _SET_APART * alone:
            return len(few)
        # One study does that by itself, which is for the rules on cells and leverage to judge.
        one, other = (_basis(np.delete(each, few, axis=0)) for each in (one, other))


def _few_buckets(basis: Floats, most: int) -> list[int]:
    hat = basis @ basis.T
    top = int(np.argmax(np.diag(hat)))
    if hat[top, top] > 1 - _SET_APART:
        return [top]
    return isolation.isolated_rows(hat, np.zeros_like(hat), most) if most > 1 else []


def _unexplained(lines: Floats) -> float:
    """The least part of any mix of the columns that lies outside these buckets."""
    return float(1 - np.linalg.norm(lines, 2) ** 2)


def _basis(columns: Floats) -> Floats:
    scaled = columns / max(np.abs(columns).max(), 1e-300)
    norms = np.linalg.norm(scaled, axis=0)
    vectors, sizes, _ = np.linalg.svd(scaled / np.where(norms, norms, 1), full_matrices=False)
    return np.asarray(vectors[:, sizes > _ROUNDING] * np.any(columns, axis=1, keepdims=True))
