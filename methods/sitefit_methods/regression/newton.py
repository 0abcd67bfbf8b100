"""Newton's method on summed likelihoods, with a defined end for each way that it can fail.

From the pooled score U and information I, the step is I⁻¹U, and its length in standard errors is
√(UᵀI⁻¹U). Each point that is tried costs one round. A step is shortened if the likelihood falls or
a site refuses it. The fit has converged when the next step is shorter than `_CONVERGED`.

Under separation there is no optimum: the likelihood levels off while some coefficients keep
moving. Those are reported as diverging, and the fit as not converged.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import scipy.linalg

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.queries import REFUSALS, SolverSteps, too_far
from sitefit_protocol.errors import FitError
from sitefit_protocol.outcome import Cell

# A distance is the length of the next Newton step, in standard errors.
_CONVERGED = 1e-6  # that step is still taken, and leaves an error of about its square
_CONVERGED_LINEARLY = 3e-8
_LIKELIHOOD_CONVERGED = 1e-3  # that step leaves an error of about its cube in the log-likelihood
_NEAR = 1e-4  # within this, a step that no longer shrinks is rounding
_SETTLED = 3e-4  # within this, a step that still moves the predictions leads to infinity
_MOVING = 0.01  # in the standard errors of the start
_FLATTENED = 1e-6  # of the start's curvature; a likelihood with less left has levelled off
_SINGULAR = 1e11  # a variance inflated by more than this
_STRIDE = 5.0  # steps taken at once on the way to infinity


@dataclass(frozen=True)
class Point:
    """Pooled sums at one coefficient vector."""

    coefficients: Floats
    loglik: float
    score: Floats
    information: Floats
    unit: float = 1.0  # of the log-likelihood: the dispersion, or the mean weight
    pearson: float = 0.0

    @classmethod
    def of(cls, coefficients: Floats, sums: Arrays) -> "Point":
        """From sums with the shapes of `derivative_shapes`."""
        information = algebra.unpack(sums["information"])
        return cls(coefficients, float(sums["loglik"]), sums["score"], information)


def derivative_shapes(width: int) -> dict[str, tuple[int, ...]]:
    return {"loglik": (), "score": (width,), "information": (algebra.triangle(width),)}


@dataclass(frozen=True)
class Optimum:
    coefficients: Floats
    loglik: float
    last: Point
    kept: Flags  # not aliased
    converged: bool
    drift: Floats  # the direction in which coefficients are heading to infinity; else zeros
    history: list[dict[str, Cell]] = field(default_factory=list)

    def covariance(self, *, portable: bool = True) -> Floats:
        """Zero for aliased columns.

        Where a coefficient diverges, rounding shows in the sixth digit, and all sites must agree.
        A single study is not `portable`, since it must give the digits of every earlier release.
        """
        covariance = restricted_inverse(self.last.information, self.kept)
        if portable and self.drift.any():
            kept = np.ix_(self.kept, self.kept)
            with suppress(np.linalg.LinAlgError):
                covariance[kept] = algebra.portable_inverse(self.last.information[kept])
        return covariance

    def unsettled(self, names: Sequence[str]) -> list[str]:
        """Of the coefficients that the next step would move most, in their standard errors."""
        if self.converged:
            return []
        covariance = self.covariance()
        moves = np.abs(covariance @ self.last.score) / np.sqrt(np.diag(covariance) + 1e-300)
        return [*dict.fromkeys(names[j] for j in np.argsort(-moves) if moves[j] > moves.max() / 2)][
            :5
        ]


def restricted_inverse(information: Floats, kept: Flags) -> Floats:
    result = np.zeros_like(information)
    result[np.ix_(kept, kept)] = algebra.inverse(information[np.ix_(kept, kept)])
    return result


def inflation(information: Floats, inverse: Floats) -> float:
    """The largest factor by which the other columns raise one column's variance."""
    return float(np.max(np.diag(information) * np.diag(inverse), initial=1))


class Newton:
    def __init__(
        self,
        evaluate: Callable[[Floats], SolverSteps[Point | None]],
        start: Point,
        *,
        iterations: int,
        can_diverge: bool = True,
        exact_curvature: bool = True,
        slack: float = 0.0,  # by which the likelihood may fall, if it is itself approximate
        drifts_within: float = math.inf,  # a distance; further out, steady steps are no sign
        converges_within: float = 0.0,  # a distance, if fewer digits than usual are needed
    ) -> None:
        self._evaluate = evaluate
        self._start = start
        self._can_diverge = can_diverge
        self._iterations = iterations
        self._exact_curvature = exact_curvature
        self._slack, self._drifts_within = slack, drifts_within
        usual = _CONVERGED if exact_curvature else _CONVERGED_LINEARLY
        self._converges_within = max(converges_within, usual)
        self._kept = algebra.independent_columns(start.information)
        self._path = [start]
        self._steps: list[Floats] = []  # the full step from each point of the path
        self._distances: list[float] = []
        self._inflations: list[float] = []
        self._history: list[dict[str, Cell]] = []
        self._refusals = 0
        self._radius = math.inf

    def run(self) -> SolverSteps[Optimum]:
        while True:
            self._plan()
            if self._has_lost_rank():
                return self._end()
            if self._has_converged():
                return self._end(converged=True)
            is_settled = self._distances[-1] < _SETTLED
            if (is_settled and self._is_drifting()) or len(self._path) > self._iterations:
                return self._end()
            if not (yield from self._advance()):
                optimum = self._end()
                if self._refusals >= REFUSALS and not optimum.drift.any():
                    too_far("the coefficients that the fit leads to")
                return optimum

    def _plan(self) -> None:
        point = self._path[-1]
        inverse = restricted_inverse(point.information, self._kept)
        self._inflations.append(inflation(point.information, inverse))
        if not self._exact_curvature:
            # Fisher scoring closes in only linearly. Nearby scores tell the true curvature.
            curvature = point.information
            for before, after in pairwise(self._path):
                moved = after.coefficients - before.coefficients
                then, now = (moved @ each.information @ moved for each in (before, point))
                if abs(then - now) < 0.1 * now:
                    curvature = algebra.secant_update(curvature, moved, before.score - after.score)
            with suppress(np.linalg.LinAlgError):  # rounding can spoil a nearly singular one
                inverse = restricted_inverse(curvature, self._kept)
        step = inverse @ point.score
        self._steps.append(step)
        self._distances.append(math.sqrt(max(float(step @ point.score), 0) / point.unit))
        self._note(point.loglik, "accepted", self._distances[-1])

    def _has_lost_rank(self) -> bool:
        """So few rows hold the curvature that the step is rounding, and may even come out as 0."""
        return self._inflations[-1] > max(_SINGULAR, 100 * self._inflations[0])

    def _has_converged(self) -> bool:
        *before, distance = self._distances
        if self._reach(self._steps[-1]) > _MOVING:
            return False
        if distance < self._converges_within:
            return True
        return self._exact_curvature and bool(before) and 0.9 * before[-1] < distance < _NEAR

    def _length(self, step: Floats) -> float:
        return math.sqrt(max(float(step @ self._start.information @ step), 0))

    def _reach(self, step: Floats) -> float:
        """A step's length in the standard errors of the start, before any flattening."""
        return self._length(step) / math.sqrt(self._start.unit) if self._can_diverge else 0.0

    def _is_drifting(self) -> bool:
        """The likelihood flattens, yet the steps keep their direction and do not shrink."""
        if len(self._steps) < 4 or self._reach(self._steps[-1]) < _MOVING:
            return False
        if self._distances[-1] < _CONVERGED:
            return True
        if self._distances[-1] > self._drifts_within:
            return False
        earlier, step = self._steps[-3], self._steps[-1]
        direction = self._start.information @ step / self._length(step)
        return bool(
            direction @ earlier > 0.9 * self._length(earlier)
            and direction @ (self._path[-1].coefficients - self._start.coefficients) > 0
            and self._length(step) > 0.5 * self._length(earlier)
            and self._distances[-1] < self._distances[-3]
        )

    def _drift(self) -> Floats:
        """The way to infinity, or zeros, for a fit that did not converge."""
        if self._is_drifting() and not self._has_lost_rank():
            return self._steps[-1]
        # Once a few rows hold all the curvature, single steps wander. The whole way still tells.
        travelled = self._path[-1].coefficients - self._start.coefficients
        if self._reach(travelled) < _MOVING:
            return np.zeros_like(travelled)
        return self._flat_part(travelled, _FLATTENED)

    def _flat_part(self, step: Floats, share: float) -> Floats:
        """The part of a step along which less than this share of the start's curvature is left."""
        kept = np.ix_(self._kept, self._kept)
        start, now = self._start.information[kept], self._path[-1].information[kept]
        left, directions = scipy.linalg.eigh(now, start)
        parts = directions.T @ start @ step[self._kept]
        is_flat = (left < share) & (np.abs(parts) > 0.1 * np.abs(parts).max())
        flat = np.zeros(len(step))
        flat[self._kept] = directions @ (parts * is_flat)
        return flat

    def _advance(self) -> SolverSteps[bool]:
        here, step = self._path[-1], self._steps[-1]
        is_drifting = self._is_drifting()
        if is_drifting and self._distances[-1] < 1 and not self._refusals:
            stride = _STRIDE if self._exact_curvature else _STRIDE / 2  # thinner tails
            step = step + (stride - 1) * self._flat_part(step, 0.25)
        step = step * min(1, self._radius / max(self._length(step), 1e-300))
        for _ in range(12):
            point = yield from self._evaluate(here.coefficients + step)
            if point is None:
                self._refusals += 1
                self._note(None, "too far")
                if self._refusals >= (REFUSALS // 2 if is_drifting else REFUSALS):
                    return False
                step = step * 0.4
            elif self._improves(point, here):
                self._path.append(point)
                self._radius = max(self._radius, 2 * self._length(step))
                return True
            else:
                self._note(point.loglik if math.isfinite(point.loglik) else None, "shortened")
                step = step * 0.5
            self._radius = self._length(step)
        return False

    def _improves(self, point: Point, here: Point) -> bool:
        if point.loglik < here.loglik - self._slack - 1e-10 * (abs(here.loglik) + here.unit):
            return False
        try:
            restricted_inverse(point.information, self._kept)
        except np.linalg.LinAlgError:
            return False
        return True

    def _note(self, loglik: float | None, step: str, distance: float | None = None) -> None:
        iteration = len(self._path) - (step == "accepted")
        self._history.append(
            {"iteration": iteration, "loglik": loglik, "distance": distance, "step": step}
        )

    def _end(self, *, converged: bool = False) -> Optimum:
        point, step = self._path[-1], self._steps[-1]
        is_settled = self._distances[-1] < _SETTLED and not self._has_lost_rank()
        taken = step * (converged or is_settled)
        return Optimum(
            point.coefficients + taken,
            point.loglik + float(taken @ point.score) / 2,
            point,
            self._kept,
            converged,
            np.zeros_like(step) if converged else self._drift(),
            self._history,
        )


def highest_loglik(
    evaluate: Callable[[Floats], SolverSteps[Point | None]], start: Point, iterations: int
) -> SolverSteps[float]:
    """For a model that is fitted only to compare another with, such as the one with no terms.

    It is NaN if the fit fails or the sites refuse it, since the other model's result still stands.
    """
    newton = Newton(evaluate, start, iterations=iterations, converges_within=_LIKELIHOOD_CONVERGED)
    try:
        optimum = yield from newton.run()
    except (FitError, np.linalg.LinAlgError):
        return math.nan
    return optimum.loglik if optimum.converged else math.nan


def diverging(drift: Floats, spreads: Floats, intercepts: Flags | bool = False) -> Flags:
    """The columns that carry the drift. `spreads` puts them on one scale.

    `intercepts` are flagged, or are True for the first column alone.
    """
    moves = np.abs(drift) * spreads
    slopes = moves[int(intercepts) :] if isinstance(intercepts, bool) else moves[~intercepts]
    # An intercept moves by the slopes' drift times their means, so it sets no scale.
    return np.asarray(moves > 0.02 * slopes.max(initial=0))
