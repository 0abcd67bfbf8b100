"""Finds a few patients that adding and subtracting row sets would isolate.

The sites add up G, the number of patients that each two sets share. For whole multiples c of the
sets, cᵀGc is the sum over patients of the square of what is left of each. So a combination that
leaves one or two patients is a short vector of the lattice whose products are G, and the reduction
of Lenstra, Lenstra and Lovász finds it. No site has to say who is in which set.
"""

from collections.abc import Iterator

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.facts import spread

_RIDGE = 1e-5  # gives a length to combinations that leave nobody, so that G can be factored
_SWAP_BELOW = 0.99
_MULTIPLES = range(2, 20)  # of a patient who is left: A + B − C can leave one twice
_SLACK = 1e-6


def isolating(
    basis: spread.Basis,
    overlaps: Floats,
    moments: Floats,
    most: int,
    old: Flags,
    among: Flags,
    needs_old: bool = False,
) -> Floats | None:
    """A combination that leaves 1 to `most` patients, and that the `old` sets alone do not give.

    Only the sets `among` are combined. `overlaps` and `moments` are G and M of `spread`, over the
    rows of some or all sites. With `needs_old`, the new sets alone must not give it either.
    """
    rest, turned = basis.turned(overlaps), basis.turned(moments)
    if not (among & ~old).any() or spread.highest_concentration(rest, turned) < 1 / most - _SLACK:
        return None
    known_from = [old & among, *[~old & among] * needs_old]
    known = [(sets, spread.Basis(overlaps[np.ix_(sets, sets)]).into) for sets in known_from]
    for short in _short_vectors(overlaps[np.ix_(among, among)]):
        mix = np.zeros(len(among))
        mix[among] = short
        pulls = overlaps @ mix
        size = float(mix @ pulls)
        explained = max(np.sum((into @ pulls[sets]) ** 2) for sets, into in known)
        if size - explained <= _SLACK * max(size, 1):
            continue  # it leaves nobody, or nothing new
        wholes = [k for k in _MULTIPLES if not np.mod([*pulls, size / k], k).any()]
        patients = size / max(wholes, default=1) ** 2
        # A patient with several rows counts as less than one in G, and other sizes can be
        # multiples by chance. Too low a concentration shows both.
        needed = 1 / (patients if size > most + _SLACK else most)
        if patients <= most + _SLACK and (
            spread.concentration(mix @ basis.back, rest, turned) >= needed - _SLACK
        ):
            return mix
    return None


def _short_vectors(overlaps: Floats) -> Iterator[Floats]:
    """A reduced basis, and the sums and differences of its shortest members."""
    vectors = _reduced(overlaps)
    products = vectors @ overlaps @ vectors.T
    sizes = np.diag(products)
    order = [k for k in np.argsort(sizes).tolist() if sizes[k] > _SLACK]
    yield from vectors[order]
    for index, one in enumerate(order[:8]):
        for other in order[:index]:
            yield vectors[one] - np.copysign(1, products[one, other]) * vectors[other]


def _reduced(overlaps: Floats) -> Floats:
    order = np.argsort(np.diag(overlaps), kind="stable")
    ridge = _RIDGE * max(1, overlaps.max() * 1e-8) * np.eye(len(order))
    lower = np.linalg.cholesky(overlaps[np.ix_(order, order)] + ridge)  # a row for each vector
    vectors = np.eye(len(order))[order]

    def shorten(row: int, by: int) -> None:
        if times := round(lower[row, by] / lower[by, by]):
            lower[row] -= times * lower[by]
            vectors[row] -= times * vectors[by]

    row = 1
    while row < len(order):
        shorten(row, row - 1)
        along, across = lower[row, row - 1], lower[row, row]
        if along**2 + across**2 < _SWAP_BELOW * lower[row - 1, row - 1] ** 2:
            pair, swapped = [row - 1, row], [row, row - 1]
            lower[pair], vectors[pair] = lower[swapped], vectors[swapped]
            turn = np.array([[along, -across], [across, along]]) / np.hypot(along, across)
            lower[row - 1 :, pair] = lower[row - 1 :, pair] @ turn
            row = max(row - 1, 1)
        else:
            # Shorten it by each earlier vector, last first, and skip those that change nothing.
            by = row - 1
            while (useful := np.flatnonzero(np.rint(lower[row, :by] / lower.diagonal()[:by]))).size:
                by = int(useful[-1])
                shorten(row, by)
            row += 1
    return vectors
