"""Right singular vectors from summed cross-products: all at once, or a block at a time."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import PCG64
from scipy.linalg import lapack

from sitefit_methods import algebra
from sitefit_methods.interface import Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_protocol.outcome import Cell

_WORTH_REFINING = 1e3  # the factor by which squaring magnifies rounding
_RIDGE = 1e-8  # keeps the whitening the same at every site, even for aliased columns
_VECTOR_ERROR = 1e-9
_ROUNDING = 1e-13
_SEED = 1


@dataclass(frozen=True)
class Decomposition:
    values: Floats
    vectors: Floats  # a row for each component
    converged: bool = True
    history: list[dict[str, Cell]] = field(default_factory=list)


def from_products(
    products: Floats, centre: Floats, scale: Floats, rank: int
) -> SolverSteps[Decomposition]:
    """Where squaring lost digits, one more round on whitened columns wins them back."""
    norms = np.sqrt(np.diag(products))
    norms[norms == 0] = 1
    correlation = products / norms / norms[:, None]
    values, vectors = _graded_svd(_root(correlation) * norms / scale)
    is_even = values[0] ** 2 <= _WORTH_REFINING * values[rank - 1] ** 2
    if not is_even and np.linalg.eigvalsh(correlation)[0] * _WORTH_REFINING < 1:
        factor = np.linalg.cholesky(correlation + _RIDGE * np.eye(len(norms)))
        arrays = {"centre": centre, "directions": np.linalg.inv(factor) / norms}
        sums = yield from ask(
            Query("refine", {"products": (algebra.triangle(len(norms)),)}, arrays)
        )
        whitened = _root(algebra.unpack(sums["products"]))
        values, vectors = _graded_svd(whitened @ factor.T * norms / scale)
    return Decomposition(values[:rank], vectors[:rank])


def by_krylov(
    centre: Floats, scale: Floats, rank: int, block: int, iterations: int
) -> SolverSteps[Decomposition]:
    """Block Lanczos on XᵀX, with every block kept orthogonal to all before it."""
    width = len(centre)
    basis, images = np.zeros((0, width)), np.zeros((0, width))
    start = PCG64(_SEED).random_raw((block, width)) / 2.0**64 - 0.5
    directions = _orthonormal(start, basis, 0.0)
    history: list[dict[str, Cell]] = []
    while True:
        arrays = {"centre": centre, "directions": directions / scale}
        sums = yield from ask(Query("multiply", {"images": directions.shape}, arrays))
        latest = sums["images"] / scale
        basis, images = np.vstack([basis, directions]), np.vstack([images, latest])
        projected = basis @ images.T
        squares, mixes = np.linalg.eigh((projected + projected.T) / 2)
        squares, mixes = np.maximum(squares[::-1], 0), mixes.T[::-1][:rank]
        vectors = mixes @ basis
        residuals = np.sqrt(algebra.squares(mixes @ images - squares[:rank, None] * vectors))
        steps = -np.diff(squares, prepend=np.inf, append=-np.inf)
        gaps = np.minimum(np.minimum(steps[:-1], steps[1:]), squares)[:rank]
        allowed = np.maximum(_VECTOR_ERROR * gaps, _ROUNDING * squares[0])
        largest = float(residuals.max() / (squares[0] or 1))
        history.append({"iteration": len(history) + 1, "residual": largest})
        directions = _orthonormal(latest, basis, _ROUNDING * squares[0] / 10)
        converged = bool((residuals <= allowed).all()) or not len(directions)
        if converged or len(history) >= iterations:
            return Decomposition(np.sqrt(squares[:rank]), vectors, converged, history)


def _orthonormal(candidates: Floats, basis: Floats, negligible: float) -> Floats:
    """Gram-Schmidt, which unlike a library's QR gives the same signs everywhere."""
    known = len(basis)
    for candidate in candidates:
        for _ in range(2):
            candidate = candidate - (basis @ candidate) @ basis
        norm = np.linalg.norm(candidate)
        if norm > negligible and len(basis) < len(candidate):
            basis = np.vstack([basis, candidate / norm])
    return basis[known:]


def _root(products: Floats) -> Floats:
    """A matrix with these cross-products."""
    values, vectors = np.linalg.eigh(products)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).T)


def _graded_svd(matrix: Floats) -> tuple[Floats, Floats]:
    """Jacobi's method keeps small singular values exact when columns differ in their units."""
    values, _, vectors, work, _, failed = lapack.dgejsv(matrix, joba=0, jobu=0, jobv=0)
    if failed:
        raise np.linalg.LinAlgError
    return values * (work[0] / work[1]), vectors.T
