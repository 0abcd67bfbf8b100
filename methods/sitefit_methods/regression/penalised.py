"""The elastic-net problem for a quadratic model of the log-likelihood, solved exactly."""

from dataclasses import dataclass

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_methods.regression.newton import Point
from sitefit_protocol.errors import FitError

_SLACK = 1e-11  # a column enters only if it beats its penalty by more than rounding
_DAMPING = 1e-13  # lets aliased columns trade places, where they would make a singular system


@dataclass(frozen=True)
class Penalty:
    """Σ lasso·|b| + ridge·b²/2, where b is a coefficient times its `scale`."""

    scale: Floats  # zero for a constant column, whose coefficient stays zero
    penalised: Floats  # 0 for the intercept, else 1
    lasso: float
    ridge: float

    def __call__(self, coefficients: Floats) -> float:
        b = coefficients * self.scale * self.penalised
        return float(self.lasso * np.abs(b).sum() + self.ridge * (b @ b) / 2)

    def _standardised(self, point: Point) -> tuple[Floats, Floats, Floats]:
        inverse = np.divide(1, self.scale, out=np.zeros(len(self.scale)), where=self.scale > 0)
        return inverse, point.score * inverse, point.information * np.outer(inverse, inverse)

    def minimise(self, point: Point, start: Floats) -> Floats:
        """An active-set method: solve on the non-zero columns, then drop or add one."""
        inverse, score, curvature = self._standardised(point)
        origin, b = point.coefficients * self.scale, start * self.scale
        bound, ridge = self.lasso * self.penalised, self.ridge * self.penalised
        system = curvature + np.diag(ridge + _DAMPING * np.diag(curvature).max())
        signs = np.sign(b)
        active = (b != 0) | ((bound == 0) & (self.scale > 0))

        def pull() -> Floats:
            return np.asarray(score - curvature @ (b - origin) - ridge * b)

        for _ in range(50 + 20 * len(b)):
            step = np.zeros(len(b))
            target = (pull() - bound * signs)[active]
            step[active] = np.linalg.solve(system[np.ix_(active, active)], target)
            crossing = np.flatnonzero((bound > 0) & (signs * (b + step) < 0))
            if crossing.size:
                fractions = -b[crossing] / step[crossing]
                first = crossing[np.argmin(fractions)]
                b += fractions.min() * step
                b[first], signs[first], active[first] = 0, 0, False
                continue
            b += step
            excess = np.where(active, -np.inf, np.abs(pull()) - bound * (1 + _SLACK))
            best = int(np.argmax(excess))
            if excess[best] <= _SLACK * 1e-3 * np.abs(score).max():
                return b * inverse
            signs[best], active[best] = np.sign(pull()[best]), True
        raise FitError(
            "The lasso cannot choose between nearly identical columns.",
            "Drop repeated columns, or set alpha below 1.",
        )

    def degrees_of_freedom(self, point: Point, coefficients: Floats) -> float:
        """The number of non-zero coefficients, less what the ridge takes off."""
        chosen = coefficients * self.penalised != 0
        if not self.ridge:
            return float(chosen.sum())
        values = np.linalg.eigvalsh(self._standardised(point)[2][np.ix_(chosen, chosen)])
        return float((values / (values + self.ridge)).sum())


def predicted_loglik(point: Point, coefficients: Floats) -> float:
    step = coefficients - point.coefficients
    return float(point.loglik + step @ point.score - step @ point.information @ step / 2)
