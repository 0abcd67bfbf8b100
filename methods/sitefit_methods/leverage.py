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

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sitefit_methods import algebra, isolation
from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Floats
from sitefit_protocol.facts import OWN_RULES_FROM, Count, Load

_WELL_CONDITIONED = 1e-9  # an eigenvalue that cross-products can still resolve
_ROUNDING = 1e-13  # a mix this small beside its columns is rounding, not a direction
_SEARCHED_ROWS = 1000  # those of the highest leverage
_HIDDEN_CELL_ADVICE = "Check for typing errors; else drop or coarsen a term."


class Leverage(NamedTuple):
    value: float = 0.0
    terms: tuple[str, ...] = ()
    hidden_cells: tuple[Count, ...] = ()  # a few rows that a mix of columns sets apart

    def among(self, cells: Iterable[Count], smallest_cell: int) -> tuple[Count, ...]:
        """All the cells. A plain one that is too small would only be named twice."""
        plain = tuple(cells)
        is_explained = any(0 < cell.rows < smallest_cell for cell in plain)
        return plain if is_explained else plain + self.hidden_cells


def worst(found: Sequence[Leverage]) -> Leverage:
    hidden = [cell for each in found for cell in each.hidden_cells]
    highest = max(found, key=lambda each: each.value)
    return highest._replace(hidden_cells=tuple(sorted(hidden, key=lambda cell: cell.rows)[:1]))


def leverage(
    matrix: Floats,
    names: Sequence[str],
    centres: Floats,
    smallest_cell: int,
    *,
    extra: Mapping[str, Floats] | None = None,
    weights: Floats | None = None,
    groups: Indices | None = None,
) -> Leverage:
    """The largest hat value of the columns, the `extra` ones, and an intercept for each group.

    `centres` were subtracted from `matrix`; they tell how large its rounding errors are. Hidden
    cells are sought only below `smallest_cell`.
    """
    rows = matrix.shape[1]
    roots = None if weights is None else np.sqrt(weights)
    weights = np.ones(rows) if weights is None else weights
    if not weights.any():
        return Leverage()
    extra = extra or {}
    more = np.array([*extra.values()], dtype=float).reshape(len(extra), rows)
    centres = np.concatenate([centres, algebra.centre_in_place(more)])
    if groups is None or not groups.any():
        groups = np.zeros(rows, dtype=np.intp)
        totals = np.array([weights.sum()])
        means = np.concatenate([matrix @ weights, more @ weights])[:, None] / totals
    else:
        totals = np.maximum(np.bincount(groups, weights), np.finfo(float).tiny)
        sums = [np.bincount(groups, weights * column) for column in (*matrix, *more)]
        means = np.reshape(sums, (len(centres), len(totals))) / totals

    def residuals(block: slice | Indices) -> Floats:
        middle = means if len(totals) == 1 else means[:, groups[block]]
        part = np.empty((len(centres), len(weights[block])))
        np.subtract(matrix[:, block], middle[: len(matrix)], out=part[: len(matrix)])
        np.subtract(more[:, block], middle[len(matrix) :], out=part[len(matrix) :])
        if roots is not None:
            part *= roots[block]
        return part

    def parts() -> Iterator[Floats]:
        return map(residuals, algebra.blocks(matrix))

    products = sum((part @ part.T for part in parts()), np.zeros((len(centres),) * 2))
    sizes = np.sqrt(np.diag(products) + (means**2 + centres[:, None] ** 2) @ totals)
    whitening = _whitening(products, sizes, parts())
    by_columns = np.empty(rows)
    for block, part in zip(algebra.blocks(matrix), parts(), strict=True):
        white = whitening @ part
        by_columns[block] = np.einsum("ij,ij->j", white, white)
    labels = [*names, *extra]

    def leaders(direction: Floats) -> tuple[str, ...]:
        pull = np.abs(whitening.T @ direction) * np.sqrt(np.diag(products))
        return tuple(labels[j] for j in np.argsort(-pull)[:3] if pull[j] > 0.3 * pull.max())

    hidden: tuple[Count, ...] = ()
    most = min(smallest_cell - 1, isolation.LARGEST_SET)
    if most > 1 and by_columns.max() >= isolation.least_suspect_leverage(most):
        pool = np.argsort(-by_columns)[:_SEARCHED_ROWS]
        white = whitening @ residuals(pool)
        shares = np.sqrt(weights[pool] / totals[groups[pool]])
        by_groups = np.outer(shares, shares) * (groups[pool, None] == groups[pool])
        if few := isolation.isolated_rows(white.T @ white, by_groups, most):
            terms = ", ".join(leaders(np.linalg.svd(white[:, few], full_matrices=False).U[:, 0]))
            hidden = (Count(f"Set apart from the rest by {terms}", len(few), _HIDDEN_CELL_ADVICE),)

    hats = by_columns
    hats += weights / (totals if len(totals) == 1 else totals[groups])
    top = int(np.argmax(hats))
    direction = whitening @ residuals(slice(top, top + 1))[:, 0]
    return Leverage(min(float(hats[top]), 1.0), leaders(direction), hidden)


def single_column_leverage(matrix: Floats, names: Sequence[str]) -> Leverage:
    """The largest hat value of an intercept and any one column."""
    found = [Leverage()]
    for name, column in zip(names, matrix, strict=True):
        shifted = column - column[0]
        squares = (shifted - shifted.mean()) ** 2
        if squares.any():
            hat = 1 / len(column) + float(squares.max() / squares.sum())
            found.append(Leverage(min(hat, 1.0), (name,)))
    return worst(found)


def load_of(weights: Floats) -> Load:
    return Load(float(weights.max(initial=0)), float(weights.sum()))


def heaviest(loads: Iterable[Load]) -> float:
    """NaN if any is."""
    return float(np.max([load.share for load in loads]))


def heaviest_here(loads: Sequence[Load], rows: Iterable[float], *, is_pooled: bool) -> float:
    """Of loads on parts of a site's rows. A pooled plan judges a small part on the totals."""
    judged = (e for e, n in zip(loads, rows, strict=True) if n >= OWN_RULES_FROM or not is_pooled)
    return heaviest([Load(0, 0), *judged])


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
