"""The linear mixed model, as R's `lmer`: all but the roots are profiled out.

With D = Λ·Λᵀ, a group has the covariance σ²·V, where V = I + Z·D·Zᵀ. Let W be the columns and then
the outcome. The sites add up M = Σ WᵀV⁻¹W and Σ log det V. M holds A = XᵀV⁻¹X, and gives the
coefficients and the residual sum of squares. With df = n less the coefficients, REML minimises

    Σ log det V + log det A + df·log(residual sum of squares)

and maximum likelihood has df = n and no log det A. A step takes two rounds: one for M and its first
derivatives, and one for the only mix of its second derivatives that Newton's method needs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sitefit_methods import algebra
from sitefit_methods.catalogue.mixed.groups import Fitted, Groups, lower_triangle
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_methods.regression import variances
from sitefit_methods.regression.newton import Newton, Optimum, Point, restricted_inverse
from sitefit_protocol.errors import FitError

STEPS = ("products", "curvature")


def shapes(width: int, roots: int) -> list[dict[str, tuple[int, ...]]]:
    """Of a step's two rounds. In the first, each sum is followed by its derivatives."""
    first = {"products": (1 + roots, algebra.triangle(width + 1)), "logdet": (1 + roots,)}
    return [first, {"curvature": (algebra.triangle(roots),)}]


def answer(groups: Groups, query: Query) -> Answer:
    given = query.arrays
    fixed, random = groups.columns(given)
    both = np.vstack([fixed, groups.rows.y - groups.offset - given["level"]])
    factor = lower_triangle(given["roots"])
    relative = factor @ factor.T
    own, crossed = (
        np.moveaxis(groups.sums(random[:, None] * each), -1, 0) for each in (random, both)
    )
    inner = np.eye(len(factor)) + own @ relative
    by_random, by_both = np.linalg.solve(inner, own), np.linalg.solve(inner, crossed)
    units = np.array([*map(algebra.unpack, np.eye(len(given["roots"])))])  # D's derivatives
    if query.step == "curvature":
        mixed = 2 * by_both @ given["mix"] @ by_both.mT - by_random
        curvature = np.einsum("aij,gjk,bkl,gli->ab", units, by_random, units, mixed, optimize=True)
        return Answer({"curvature": algebra.pack(curvature)})

    def summed(left: ArrayLike, middle: Floats) -> Floats:
        return algebra.pack(np.tensordot(np.asarray(left), middle @ by_both, axes=((0, 1), (0, 1))))

    products = algebra.pack(algebra.gram(both)) - summed(crossed, relative)
    logdet = [np.linalg.slogdet(inner)[1].sum(), *np.einsum("aij,gji->a", units, by_random)]
    slopes = [-summed(by_both, unit) for unit in units]
    return Answer({"products": np.array([products, *slopes]), "logdet": np.array(logdet)})


class _Profile(NamedTuple):
    coefficients: Floats
    inverse: Floats
    kept: Flags
    squares: float
    df: float
    log_squares_slopes: Floats  # by the roots


class Solver:
    def __init__(self, given: Arrays, rows: float, label: str, *, is_restricted: bool) -> None:
        self._given, self._rows, self._label = given, rows, label
        self._is_restricted = is_restricted
        self._profiles: dict[bytes, _Profile] = {}

    def run(self, roots: Floats, iterations: int) -> SolverSteps[tuple[Fitted, Optimum]]:
        start = yield from self._evaluate(roots)
        optimum = yield from Newton(
            self._evaluate, start, iterations=iterations, can_diverge=False
        ).run()
        found = self._profiles[optimum.last.coefficients.tobytes()]
        variance, of_roots = found.squares / found.df, optimum.covariance()
        onward = np.vstack([np.eye(len(roots)), found.log_squares_slopes / 2])
        own = scipy.linalg.block_diag(np.zeros_like(of_roots), 1 / (2 * found.df))
        coefficients = found.coefficients.copy()
        coefficients[0] += self._given["level"]
        fitted = Fitted(
            coefficients,
            found.inverse * variance,
            found.kept,
            drift=np.zeros(len(coefficients)),
            spreads=np.ones(len(coefficients)),
            roots=optimum.coefficients,
            log_sigma=math.log(variance) / 2,
            root_covariance=onward @ of_roots @ onward.T + own,
            loglik=optimum.loglik,
        )
        return fitted, optimum

    def _evaluate(self, roots: Floats) -> SolverSteps[Point]:
        given = self._given | {"roots": roots}
        first, second = shapes(len(given["centre"]) + 1, len(roots))
        sums = yield from ask(Query("products", first, given))
        products, *slopes = map(algebra.unpack, sums["products"])
        inner, outcome = products[:-1, :-1], products[:-1, -1]
        kept = next((each.kept for each in self._profiles.values()), None)
        kept = algebra.independent_columns(inner) if kept is None else kept
        inverse = restricted_inverse(inner, kept)
        residual = np.r_[-inverse @ outcome, 1]
        squares = float(residual @ products[-1])
        if not squares > 1e-13 * products[-1, -1]:
            cause = f"The terms leave nothing of {self._label} unexplained, so no variance is left."
            raise FitError(cause, "Check the outcome, and drop any term that is made from it.")

        df = self._rows - self._is_restricted * int(kept.sum())
        restricted = np.pad(inverse, (0, 1)) * self._is_restricted
        mix = np.outer(residual, residual) * df / squares + restricted
        more = yield from ask(Query("curvature", second, given | {"mix": mix}))

        # The deviance's derivatives by D, and then the likelihood's by the roots.
        pulls = np.array(slopes) @ residual
        of_squares, turned = pulls @ residual / squares, restricted @ np.array(slopes)
        gradient = sums["logdet"][1:] + np.einsum("ij,aij->a", mix, slopes)
        hessian = algebra.unpack(more["curvature"]) - df * np.outer(of_squares, of_squares)
        hessian -= 2 * df / squares * pulls[:, :-1] @ inverse @ pulls[:, :-1].T
        hessian -= np.einsum("aij,bji->ab", turned, turned)
        units = [*map(lower_triangle, np.eye(len(roots)))]
        onward = _crossed(units, [lower_triangle(roots)])[:, 0]
        score = -onward @ gradient / 2
        information = (onward @ hessian @ onward.T + _crossed(units, units) @ gradient) / 2

        deviance = sums["logdet"][0] + df * (1 + math.log(2 * math.pi * squares / df))
        deviance += self._is_restricted * np.linalg.slogdet(inner[np.ix_(kept, kept)])[1]
        found = _Profile(-residual[:-1], inverse, kept, squares, df, onward @ of_squares)
        self._profiles[roots.tobytes()] = found
        information = variances.with_safe_steps(information, score, roots)
        return Point(roots, -float(deviance) / 2, score, information)


def _crossed(ones: Sequence[Floats], others: Sequence[Floats]) -> Floats:
    """The entries of a·bᵀ + b·aᵀ, for each pair."""
    return np.array([[algebra.pack(a @ b.T + b @ a.T) for b in others] for a in ones])
