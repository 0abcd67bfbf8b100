"""Linear algebra that the methods share. It includes what the disclosure rules need too."""

import math

import numpy as np
from numpy.typing import NDArray

from sitefit_policies.arrays import Floats
from sitefit_policies.arrays import blocks as blocks
from sitefit_policies.arrays import centre_in_place as centre_in_place
from sitefit_policies.arrays import distinct as distinct
from sitefit_policies.arrays import gram as gram
from sitefit_policies.arrays import group_sums as group_sums
from sitefit_policies.arrays import pack as pack
from sitefit_policies.arrays import ranked as ranked
from sitefit_policies.arrays import squares as squares
from sitefit_policies.arrays import stretches as stretches
from sitefit_policies.arrays import triangle as triangle
from sitefit_policies.arrays import unpack as unpack
from sitefit_policies.arrays import without_gaps as without_gaps

_ALIASED = 1e-11  # the part of a column's variance that the columns before it leave unexplained


def products_about(matrix: Floats, shift: Floats, weights: Floats | None = None) -> Floats:
    """Σ w·(x + shift)·(x + shift)ᵀ, with no copy of the matrix."""
    sums = matrix.sum(axis=1) if weights is None else matrix @ weights
    total = matrix.shape[1] if weights is None else weights.sum()
    half = np.outer(shift, sums + total * shift / 2)
    return np.asarray(gram(matrix, weights) + half + half.T)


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
