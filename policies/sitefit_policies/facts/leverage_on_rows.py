"""Measures how nearly a model's sums could single out one patient.

Take a column that is 1 for one patient and 0 for all others. The sum of that column times age,
which a regression releases, is that patient's age. The same holds if some mix of the columns has
that form, however harmless each column looks.

Leverage finds such a mix. For a row x of the design X with weights W, it is

    h = w·xᵀ(XᵀWX)⁻¹x

which is the diagonal of the hat matrix. It is the largest part of any mix's sum of squares that
this row can hold. An ordinary row has about columns / rows, and a row that is singled out has 1.
`isolation` extends the idea from one row to a few.

To compute it, the columns are centred and turned into an orthonormal basis, in which h is a row's
squared length plus its part of the intercept.
"""

from collections.abc import Iterator

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats, Indices
from sitefit_policies.declaration import Block
from sitefit_policies.facts import isolation
from sitefit_policies.facts.records import GroupKind, HighestLeverage, RowFact, SmallestGroup
from sitefit_policies.matrices import copy_of_rows
from sitefit_policies.scope import View

_WELL_CONDITIONED = 1e-9  # an eigenvalue that cross-products can still resolve
_ROUNDING = 1e-13  # a mix this small beside its columns is rounding, not a direction
_SEARCHED_ROWS = 1000  # those of the highest leverage


def facts_of(block: Block, below: int, *, own_part: str = "") -> Iterator[RowFact]:
    """The highest leverage of the block's columns beside an intercept for each of its groups.

    Also any group of rows `below` that size which a mix of the columns sets apart.
    """
    if not (block.matrix.shape[1] if block.weights is None else block.weights.any()):
        return
    if block.is_separate:
        yield _of_single_columns(block)
        return
    if block.weights is not None and (block.weights == 1).all():
        block = block._replace(weights=None)  # which is the same, and quicker
    columns = _CentredColumns(block)
    hats = columns.leverages()
    most = min(below - 1, isolation.LARGEST_SET)
    if most > 1 and hats.max() >= isolation.least_suspect_leverage(most):
        suspects = np.argsort(-hats)[:_SEARCHED_ROWS]
        white, groups = columns.whitened(suspects), columns.groups[suspects]
        shares = np.sqrt(columns.through_intercept(suspects))
        by_groups = np.outer(shares, shares) * (groups[:, None] == groups)
        if few := isolation.isolated_rows(white.T @ white, by_groups, most):
            direction = np.linalg.svd(white[:, few], full_matrices=False).U[:, 0]
            terms = ", ".join(columns.leaders(direction))
            yield SmallestGroup(
                view=View.OWN_ROWS,
                own_part=own_part,
                kind=GroupKind.SET_APART,
                term=terms,
                patients=len(few),
                cell=f"Set apart from the rest by {terms}",
            )
    for part in arrays.stretches(hats):
        hats[part] += columns.through_intercept(part)
    top = int(np.argmax(hats))
    leaders = columns.leaders(columns.whitened(slice(top, top + 1))[:, 0])
    value = min(float(hats[top]), 1.0)
    yield HighestLeverage(view=View.OWN_ROWS, own_part=own_part, value=value, terms=leaders)


def sums_by_group(block: Block, shifts: Floats) -> Floats:
    """The weighted total of each column less its shift, within each of the block's groups."""
    weights, groups = block.weights, block.groups
    size = 1 if groups is None else int(groups.max(initial=-1)) + 1
    sums = np.zeros((len(shifts), size))
    for total, column, shift in zip(sums, block.matrix, shifts, strict=True):
        if groups is not None and size > 1:
            total += np.bincount(groups, (column - shift) * (1 if weights is None else weights))
            continue
        for part in arrays.stretches(column):
            shifted = column[part] - shift
            total += shifted.sum() if weights is None else weights[part] @ shifted
    return sums


def _of_single_columns(block: Block) -> HighestLeverage:
    """The highest leverage of an intercept and any one column."""
    rows = slice(None) if block.weights is None else np.flatnonzero(block.weights)
    found = HighestLeverage(view=View.OWN_ROWS, value=0.0, terms=())
    for label, whole in zip(block.labels, block.matrix, strict=True):
        column = whole[rows]
        shifted = column - column[0]
        squares = (shifted - shifted.mean()) ** 2
        if squares.any():
            value = min(1 / len(column) + float(squares.max() / squares.sum()), 1.0)
            if value > found.value:
                found = HighestLeverage(view=View.OWN_ROWS, value=value, terms=(label,))
    return found


class _CentredColumns:
    """A block's columns less their groups' means, worked out a part at a time to save memory."""

    def __init__(self, block: Block) -> None:
        self._block, (width, rows) = block, block.matrix.shape
        self._weights = np.broadcast_to(1.0, rows) if block.weights is None else block.weights
        self.groups = arrays.only_zeros(rows) if block.groups is None else block.groups
        # A column is first shifted by one of its values, so that a constant becomes exactly zero.
        heaviest = 0 if block.weights is None else int(np.argmax(block.weights))
        self._shift = block.matrix[:, heaviest : heaviest + 1]
        if block.groups is None or not block.groups.any():
            totals = self._weights.sum(keepdims=True)
        else:
            totals = np.bincount(block.groups, block.weights)
        self._totals = totals = np.maximum(totals, np.finfo(float).tiny)
        self._means = sums_by_group(block, self._shift[:, 0]) / totals
        self._products = sum((part @ part.T for part in self._parts()), np.zeros((width, width)))
        sizes = np.sqrt(np.diag(self._products) + (self._means + self._shift) ** 2 @ totals)
        self._whitening = _whitening(self._products, sizes, self._parts())

    def leverages(self) -> Floats:
        """Of every row, through the columns and not through its intercept."""
        hats = np.empty(len(self.groups))
        for part in arrays.blocks(self._block.matrix):
            white = self.whitened(part)
            np.einsum("ij,ij->j", white, white, out=hats[part])
        return hats

    def through_intercept(self, rows: slice | Indices) -> Floats:
        return np.asarray(self._weights[rows] / self._totals[self.groups[rows]])

    def whitened(self, rows: slice | Indices) -> Floats:
        return np.asarray(self._whitening @ self._centred(rows))

    def leaders(self, direction: Floats) -> tuple[str, ...]:
        """The labels of the columns that have most to do with a direction."""
        pull = np.abs(self._whitening.T @ direction) * np.sqrt(np.diag(self._products))
        leading = (j for j in np.argsort(-pull)[:3] if pull[j] > 0.3 * pull.max())
        return tuple(dict.fromkeys(self._block.labels[j] for j in leading))

    def _parts(self) -> Iterator[Floats]:
        return map(self._centred, arrays.blocks(self._block.matrix))

    def _centred(self, rows: slice | Indices) -> Floats:
        part = copy_of_rows(self._block.matrix, rows)
        part -= self._shift
        part -= self._means if self._means.shape[1] == 1 else self._means[:, self.groups[rows]]
        if self._block.weights is not None:
            part *= np.sqrt(self._block.weights[rows])
        return part


def _whitening(products: Floats, sizes: Floats, parts: Iterator[Floats]) -> Floats:
    """Maps a row to its coordinates in an orthonormal basis of the columns."""
    spreads = np.sqrt(np.diag(products))
    varies = spreads > _ROUNDING * sizes
    scale = spreads[varies]
    values, vectors = np.linalg.eigh(products[np.ix_(varies, varies)] / scale / scale[:, None])
    if values.min(initial=1) > _WELL_CONDITIONED:
        basis = (vectors / np.sqrt(values)).T / scale
    else:
        # Two columns may differ by a hair in one row, which only QR can tell from aliasing.
        scale = sizes[varies]
        factor = np.zeros((0, len(scale)))
        for part in parts:
            stacked = np.vstack([factor, part[varies].T / scale])
            factor = np.asarray(np.linalg.qr(stacked, mode="r"))
        _, values, vectors = np.linalg.svd(factor, full_matrices=False)
        basis = (vectors / values[:, None])[values > _ROUNDING] / scale
    whitening = np.zeros((len(basis), len(products)))
    whitening[:, varies] = basis
    return whitening
