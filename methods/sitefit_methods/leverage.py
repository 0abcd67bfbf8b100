"""How nearly some mix of columns is zero for every row but one."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Floats

_WELL_CONDITIONED = 1e-9  # an eigenvalue that cross-products can still resolve
_ROUNDING = 1e-13  # a mix this small beside its columns is rounding, not a direction


class Leverage(NamedTuple):
    value: float = 0.0
    terms: tuple[str, ...] = ()


def leverage(
    matrix: Floats,
    names: Sequence[str],
    centres: Floats,
    *,
    extra: Mapping[str, Floats] | None = None,
    weights: Floats | None = None,
    groups: Indices | None = None,
) -> Leverage:
    """The largest hat value of the columns, the `extra` ones, and an intercept for each group.

    `centres` were subtracted from `matrix`; they tell how large its rounding errors are.
    """
    rows = matrix.shape[1]
    weights = np.ones(rows) if weights is None else weights
    if not weights.any():
        return Leverage()
    extra = extra or {}
    more = np.array([*extra.values()], dtype=float).reshape(len(extra), rows)
    centres = np.concatenate([centres, algebra.centre_in_place(more)])
    if groups is None:
        groups = np.zeros(rows, dtype=np.intp)
        totals = np.array([weights.sum()])
        means = np.concatenate([matrix @ weights, more @ weights])[:, None] / totals
    else:
        totals = np.maximum(np.bincount(groups, weights), np.finfo(float).tiny)
        sums = [np.bincount(groups, weights * column) for column in (*matrix, *more)]
        means = np.reshape(sums, (len(centres), len(totals))) / totals

    def residuals(block: slice) -> Floats:
        part = np.concatenate([matrix[:, block], more[:, block]])
        part -= means if len(totals) == 1 else means[:, groups[block]]
        part *= np.sqrt(weights[block])
        return part

    def parts() -> Iterator[Floats]:
        return map(residuals, algebra.blocks(matrix))

    products = sum((part @ part.T for part in parts()), np.zeros((len(centres),) * 2))
    sizes = np.sqrt(np.diag(products) + (means**2 + centres[:, None] ** 2) @ totals)
    whitening = _whitening(products, sizes, parts())
    hats = weights / totals[groups]
    for block, part in zip(algebra.blocks(matrix), parts(), strict=True):
        white = whitening @ part
        hats[block] += np.einsum("ij,ij->j", white, white)
    top = int(np.argmax(hats))
    mix = whitening.T @ whitening @ residuals(slice(top, top + 1))[:, 0]
    pull = np.abs(mix) * np.sqrt(np.diag(products))
    labels = [*names, *extra]
    leaders = [labels[j] for j in np.argsort(-pull)[:3] if pull[j] > 0.3 * pull.max()]
    return Leverage(min(float(hats[top]), 1.0), tuple(leaders))


def single_column_leverage(matrix: Floats, names: Sequence[str]) -> Leverage:
    """The largest hat value of an intercept and any one column."""
    worst = Leverage()
    for name, column in zip(names, matrix, strict=True):
        shifted = column - column[0]
        squares = (shifted - shifted.mean()) ** 2
        if squares.any():
            hat = 1 / len(column) + float(squares.max() / squares.sum())
            worst = max(worst, Leverage(min(hat, 1.0), (name,)))
    return worst


def top_share(weights: Floats) -> float:
    total = weights.sum()
    return float(weights.max() / total) if total else 0.0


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
