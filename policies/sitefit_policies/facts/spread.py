"""Leverage from sums, also over rows that this site cannot see.

With G = Σ z·zᵀ over all sites' rows, a site finds its own rows' leverages h = zᵀG⁻¹z exactly. That
does not work without one site, since only that site knows what is left of G, and only the others
know their rows. So the sites also add up M = Σ h·z·zᵀ.

Take coordinates in which G is the identity, and let R and M be the two sums without one site. If a
mix c of the columns is zero in all those rows but one, then R·c and M·c both point along that row.
So c is a generalised eigenvector of the two, and its *concentration*

    cᵀMc / cᵀR²c

is 1. By the Cauchy-Schwarz inequality, a mix that rests on k rows has a concentration of at least
1/k. A patient's rows count as one throughout.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats, Indices, ReadInParts

_ALIASED = 1e-13
_ABSENT = 1e-7  # of a mix's sum of squares; rounding in M swamps any less
_CHUNK_NUMBERS = 1 << 20


class Basis:
    """Coordinates in which the summed products are the identity."""

    def __init__(self, products: Floats) -> None:
        self.scale = np.sqrt(np.maximum(np.diag(products), 0))
        divisor = np.where(self.scale > 0, self.scale, np.inf)
        values, vectors = np.linalg.eigh(products / divisor / divisor[:, None])
        kept = values > _ALIASED * len(values)
        self.into = (vectors[:, kept] / np.sqrt(values[kept])).T / divisor
        self.back = vectors[:, kept] * np.sqrt(values[kept]) * self.scale[:, None]

    def turned(self, products: Floats) -> Floats:
        return np.asarray(self.into @ products @ self.into.T)

    def pull(self, direction: Floats) -> Floats:
        """How much each column has to do with a direction."""
        return np.asarray(np.abs(direction @ self.into) * self.scale)


def fourth_moments(
    basis: Basis,
    matrix: ReadInParts,
    units: Indices | None,
    floor: Floats | None = None,
    copies: Floats | float = 1.0,
) -> tuple[Floats, float, Floats]:
    """This site's part of M, its highest leverage, and that row's direction.

    The columns of `matrix` are already scaled by the roots of their weights. `floor` is each row's
    leverage through its group's intercept. Without `units`, a row may stand for several `copies`.
    """
    width, rows = matrix.shape
    moments, top, direction = np.zeros((width, width)), 0.0, np.zeros(len(basis.into))
    if not (len(basis.into) and rows):
        return moments, top, direction
    for block in arrays.blocks(matrix):
        part = matrix[:, block]
        white = basis.into @ part
        hats = np.einsum("ij,ij->j", white, white)
        own = hats if floor is None else hats + floor[block]
        highest = int(np.argmax(own))
        # A leverage that is not a number stays the highest, so that the rule refuses it.
        if not block.start or own[highest] > top or np.isnan(own[highest]):
            top, direction = float(own[highest]), white[:, highest].copy()
        if units is None:
            moments += arrays.gram(part, hats / np.broadcast_to(copies, rows)[block])
    if units is None:
        return moments, top, direction
    squares = np.zeros((len(basis.into),) * 2)
    for blocks in _products_by_unit(basis, matrix, units):
        squares += (blocks @ blocks).sum(axis=0)
        for block in blocks[np.einsum("ijj->i", blocks) > top]:
            values, vectors = np.linalg.eigh(block)
            if values[-1] > top:
                top, direction = float(values[-1]), vectors[:, -1]
    return basis.back @ squares @ basis.back.T, top, direction


def present_and_absent(rest: Floats) -> tuple[Floats, Floats]:
    """Columns that span the mixes which the other sites have, and those which they lack."""
    values, vectors = np.linalg.eigh(rest)
    return vectors[:, values > _ABSENT], vectors[:, values <= _ABSENT]


def concentration(mix: Floats, rest: Floats, moments: Floats) -> float:
    return float(mix @ moments @ mix / np.sum((rest @ mix) ** 2))


def highest_concentration(rest: Floats, moments: Floats) -> float:
    """Of any mix. Below 1/k, it proves that no mix rests on k patients or fewer."""
    present, _ = present_and_absent(rest)
    if not present.size:
        return 0.0
    scaled = present / np.einsum("ij,ik,kj->j", present, rest, present)
    return float(np.linalg.eigvalsh(scaled.T @ moments @ scaled)[-1])


def most_isolated(rest: Floats, moments: Floats) -> tuple[float, Floats]:
    """How nearly a mix is zero in all the other sites' rows but one, from 0 to 1; and that mix."""
    present, _ = present_and_absent(rest)
    if not present.size:
        return 0.0, np.zeros(len(rest))
    _, vectors = scipy.linalg.eigh(present.T @ moments @ present, present.T @ rest @ present)
    mixes = (present @ vectors).T
    found = np.array([concentration(mix, rest, moments) for mix in mixes])
    nearness = np.minimum(found, 1 / np.maximum(found, 1))
    return float(nearness.max()), mixes[int(np.argmax(nearness))]


def powers(
    columns: Iterable[Floats], centres: Floats, sizes: Floats, weights: Floats | None = None
) -> Floats:
    """For each column, centred and scaled, the weighted sums of its powers 0 to 4."""
    sums = np.zeros((len(centres), 5))
    for total, column, centre, size in zip(sums, columns, centres, sizes, strict=True):
        for part in arrays.stretches(column):
            first = column[part] - centre
            first /= size
            second = first * first
            if weights is None:
                total += len(first), first.sum(), first @ first, second @ first, second @ second
            else:
                own, squares = weights[part], weights[part] * second
                total += own.sum(), own @ first, squares.sum(), squares @ first, squares @ second
    return sums.T


def central(sums: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """From `powers`: each column's mean, and its second to fourth moments about that."""
    _, mean, second, third, fourth = sums / np.where(sums[0] > 0, sums[0], np.inf)
    return (
        mean,
        second - mean**2,
        third - 3 * mean * second + 2 * mean**3,
        fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4,
    )


def _products_by_unit(basis: Basis, matrix: ReadInParts, units: Indices) -> Iterator[Floats]:
    """Σ u·uᵀ in the basis over each unit's rows, for many units of one size at a time."""
    order, width = np.argsort(units, kind="stable"), len(basis.into)
    _, starts, sizes = np.unique(units[order], return_index=True, return_counts=True)
    for size in np.unique(sizes).tolist():
        rows = order[starts[sizes == size][:, None] + np.arange(size)]
        chunk = max(_CHUNK_NUMBERS // (width * max(width, size)), 1)
        for start in range(0, len(rows), chunk):
            white = basis.into @ matrix[:, rows[start : start + chunk].ravel()]
            each = np.ascontiguousarray(white.T).reshape(-1, size, width)
            yield each.transpose(0, 2, 1) @ each
