"""Spline bases with given knots, column for column as R's `bs` and `ns`."""

import numpy as np

from sitefit_methods.interface import Floats


def b_spline(x: Floats, inner: list[float], boundary: list[float], degree: int) -> Floats:
    return _basis(x, _padded(inner, boundary, degree), degree)[1:]


def natural_spline(x: Floats, inner: list[float], boundary: list[float]) -> Floats:
    knots = _padded(inner, boundary, 3)
    inside = np.clip(x, boundary[0], boundary[1])
    basis = _basis(inside, knots, 3)
    beyond = np.flatnonzero(x != inside)
    basis[:, beyond] += _basis(inside[beyond], knots, 3, derivative=1) * (x - inside)[beyond]
    curvature = _basis(np.array(boundary), knots, 3, derivative=2)
    straight_at_the_ends = np.linalg.qr(curvature[1:], mode="complete").Q[:, 2:]
    return np.asarray(straight_at_the_ends.T @ basis[1:])


def _padded(inner: list[float], boundary: list[float], degree: int) -> Floats:
    return np.sort(np.array(boundary * (degree + 1) + inner))


def _basis(x: Floats, knots: Floats, degree: int, derivative: int = 0) -> Floats:
    """The Cox-de Boor recursion, a row for each function. The end pieces carry on outside."""
    piece = np.clip(np.searchsorted(knots, x, side="right") - 1, degree, len(knots) - degree - 2)
    basis = (piece == np.arange(len(knots) - 1)[:, None]).astype(float)
    for order in range(1, degree + 1):
        low, high = knots[:-order, None], knots[order:, None]
        basis /= np.where(high > low, high - low, np.inf)
        if order > degree - derivative:
            basis = order * (basis[:-1] - basis[1:])
        else:
            basis = (x - low[:-1]) * basis[:-1] + (high[1:] - x) * basis[1:]
    return np.asarray(basis)
