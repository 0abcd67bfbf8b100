"""The negative binomial family: counts with the variance μ + α·μ², where R's theta is 1/α.

At a given α it is a GLM. Its coefficients and α are uncorrelated, so each round of Fisher scoring
also takes one of Newton's steps for α. With h(x) = log(1 + x)/x, a row's log-likelihood is

    Σ over k < y of log(1 + α·k) + y·log μ − y·log(1 + α·μ) − μ·h(α·μ) − log y!

which loses no digits as α goes to zero, where it becomes Poisson's.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.polynomial import Polynomial
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.interface import Answer, Effort, Floats, Query
from sitefit_methods.queries import SolverSteps, too_far
from sitefit_methods.regression import variances
from sitefit_methods.regression.families import Poisson, RowTerms
from sitefit_methods.regression.glm_model import GlmRows
from sitefit_methods.regression.glm_scoring import Scoring
from sitefit_methods.regression.newton import (
    Newton,
    Optimum,
    Point,
    derivative_shapes,
    highest_loglik,
)
from sitefit_methods.reporting import plain
from sitefit_policies.result_kinds import Values

_SERIES = Polynomial([(-1) ** n / (n + 1) for n in range(12)])  # of h
_SERIES_BELOW = 0.02
_FIRST_ROOT = 0.5


def _log_ratio(x: Floats) -> list[Floats]:
    """h and its first two derivatives."""
    is_small = x < _SERIES_BELOW
    small, large = np.where(is_small, x, 0), np.where(is_small, 1, x)
    value = np.log1p(large) / large
    first = (1 / (1 + large) - value) / large
    closed = (value, first, -(1 / (1 + large) ** 2 + 2 * first) / large)
    return [np.where(is_small, _SERIES.deriv(n)(small), each) for n, each in enumerate(closed)]


class NegativeBinomial(Poisson):
    links = ("log",)
    largest = 1_000_000
    is_scaled = True

    def __init__(self, link: str | None = None, alpha: float = 0.0) -> None:
        super().__init__("negative-binomial", link)
        self.has_dispersion = False
        self._alpha = alpha

    def terms(self, y: Floats, eta: Floats) -> RowTerms:
        mean = np.exp(eta)
        damped = 1 / (1 + self._alpha * mean)
        return RowTerms(self.deviance(y, mean), (y - mean) * damped, mean * damped)

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return np.asarray(2 * (self._kernel(y, y) - self._kernel(y, mean)))

    def _kernel(self, y: Floats, mean: Floats) -> Floats:
        scaled = self._alpha * mean
        logs = np.log1p(scaled)
        return np.asarray(
            special.xlogy(y, mean) - y * logs - (logs / self._alpha if self._alpha else mean)
        )

    def by_alpha(self, y: Floats, eta: Floats, weights: Floats) -> Floats:
        """What α adds to the saturated log-likelihood, and the whole one's two derivatives."""
        alpha, mean = self._alpha, np.exp(eta)
        above = np.cumsum(np.bincount(np.rint(y).astype(np.intp), weights)[::-1])[::-1][1:]
        steps = np.arange(len(above))
        by_step, by_mean = steps / (1 + alpha * steps), mean / (1 + alpha * mean)
        _, first, second = _log_ratio(alpha * mean)
        saturated = self._kernel(y, y) - special.xlogy(y, y) + y
        return np.array(
            [
                above @ np.log1p(alpha * steps) + weights @ saturated,
                above @ by_step - weights @ (y * by_mean + mean**2 * first),
                weights @ (y * by_mean**2 - mean**3 * second) - above @ by_step**2,
            ]
        )


def answer(rows: GlmRows, query: Query) -> Answer:
    coefficients, centre = query.arrays["coefficients"], query.arrays["centre"]
    family = NegativeBinomial(alpha=float(query.arrays["alpha"]))
    rows = rows.in_family(family)
    if query.step == "robust":
        return rows.robust(coefficients, centre)
    if query.step == "null":
        return rows.by_intercept(coefficients, centre)
    found, predictor = rows.at(coefficients, centre), rows.predictor(coefficients, centre)
    by_alpha = family.by_alpha(rows.y, predictor, rows.sample.weights_or_ones())
    return Answer(found.packed() | {"by_alpha": by_alpha}, found.facts)


class OverdispersedScoring(Scoring):
    """The root of α follows the coefficients, until `run` takes it off again."""

    alpha: float
    alpha_se: float

    def effort(self) -> Effort:
        effort = super().effort()
        return replace(effort, step=effort.step + 3, usual_steps=9, spare_steps=10)

    def run(self) -> SolverSteps[tuple[Point, Optimum]]:
        self._by_alpha: dict[bytes, Floats] = {}
        start = yield from self._joint(np.r_[(yield from self._first_coefficients()), _FIRST_ROOT])
        if start is None:
            too_far("the starting model")
        self._start = _without_root(start)
        newton = Newton(
            self._joint,
            start,
            iterations=self._iterations,
            exact_curvature=False,
            drifts_within=variances.DRIFTS_WITHIN,
        )
        optimum = yield from newton.run()
        self.surface = self._joint, optimum
        root = abs(float(optimum.coefficients[-1]))
        saturated, _, curvature = self._by_alpha[optimum.last.coefficients.tobytes()]
        self.alpha = root**2 * (root > variances.ZERO)
        self.alpha_se = float(np.sqrt(-1 / curvature))
        self.totals["constant"] += saturated
        return self._start, replace(
            optimum,
            coefficients=optimum.coefficients[:-1],
            loglik=optimum.loglik - saturated,
            last=_without_root(optimum.last),
            kept=optimum.kept[:-1],
            drift=optimum.drift[:-1],
        )

    def theta(self) -> Values:
        """None where it is infinite."""
        theta = 1 / self.alpha if self.alpha else np.nan
        return {"estimate": plain(theta), "se": plain(self.alpha_se * theta**2)}

    def null_deviance(self) -> SolverSteps[float]:
        """As R's `glm.nb` has it: of the model with no terms, at the whole model's α."""
        design, start, unit = self._model.design, self._start.coefficients, self._start.unit
        if not design.intercept:
            return (yield from super().null_deviance())
        if not design.offsets:  # the best intercept is then the same for every α
            return (yield from self._deviance_at(start))

        def evaluate(intercept: Floats) -> SolverSteps[Point | None]:
            padded = np.pad(intercept, (0, self._width - 1))
            sums = yield self._query_of_null_model(derivative_shapes(1), padded)
            return None if sums is None else replace(Point.of(intercept, sums), unit=unit)

        first = yield from evaluate(start[:1])
        if first is None:
            return np.nan
        return -2 * (yield from highest_loglik(evaluate, first, self._iterations))

    def _query_of_null_model(
        self, shapes: dict[str, tuple[int, ...]], coefficients: Floats
    ) -> Query:
        query = super()._query_of_null_model(shapes, coefficients)
        return replace(query, arrays=query.arrays | {"alpha": np.array(self.alpha)})

    def _joint(self, both: Floats) -> SolverSteps[Point | None]:
        root, size = both[-1], algebra.triangle(self._width)
        shapes = {"loglik": (), "score": (self._width,), "information": (size,), "by_alpha": (3,)}
        arrays = {"coefficients": both[:-1], "centre": self.centre, "alpha": np.array(root**2)}
        sums = yield Query("fit", shapes, arrays)
        if sums is None:
            return None
        saturated, first, second = self._by_alpha[both.tobytes()] = sums["by_alpha"]
        score = np.r_[sums["score"], 2 * root * first]
        curvature = -2 * first - 4 * root**2 * second
        information = scipy.linalg.block_diag(algebra.unpack(sums["information"]), curvature)
        information = variances.with_safe_steps(information, score, both[-1:])
        unit = float(self.totals["weight"] / self.totals["n"])
        return Point(both, float(sums["loglik"] + saturated), score, information, unit)


def _without_root(point: Point) -> Point:
    return replace(
        point,
        coefficients=point.coefficients[:-1],
        score=point.score[:-1],
        information=point.information[:-1, :-1],
    )
