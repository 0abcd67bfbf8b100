"""Calibration, by three logistic models of the outcome on the score.

The intercept's has the score as an offset. The slope's has it as a term. The plotted curve's also
has its square. A smooth curve releases no count, where one of grouped patients would.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression.families import family_named
from sitefit_methods.regression.glm_model import GlmRows
from sitefit_methods.regression.model import Sample
from sitefit_methods.regression.newton import Newton, Optimum, Point, derivative_shapes
from sitefit_methods.reporting import Z_95, plain
from sitefit_policies.release import Kind, Kinds, Values
from sitefit_protocol.outcome import Chart, Series

ITERATIONS = 12
_REACH = 2  # standard deviations of the score, over which the curve is drawn
_POINTS = 41
CURVE_KINDS: Kinds = {
    "predicted": Kind.CURVE,
    "observed": Kind.CURVE,
    "lower": Kind.COVARIANCE,
    "upper": Kind.COVARIANCE,
}


def answer(scores: Floats, y: Floats, query: Query) -> Answer:
    """The number of coefficients tells which model is meant."""
    coefficients = query.arrays["coefficients"]
    centred, centre = scores - query.arrays["mean"], np.zeros(len(coefficients) - 1)
    powers = centred ** np.c_[1 : len(coefficients)]
    sample = Sample(powers, centre, None, None if len(centre) else centred, None)
    rows = GlmRows(sample, y, family_named("binomial"), np.ones(1))
    found = rows.at(coefficients, centre)
    return Answer(found.packed(), found.facts)


class Calibration(NamedTuple):
    """Each fit is for the score less its mean, and is None if it has no optimum."""

    mean: float
    level: Optimum | None
    line: Optimum | None
    curve: Optimum | None

    def estimates(self) -> Arrays:
        """Each with its standard error."""
        found = dict.fromkeys(("intercept", "slope"), np.full(2, np.nan))
        if self.level:
            se = np.sqrt(self.level.covariance()[0, 0])
            found["intercept"] = np.array([self.level.coefficients[0] - self.mean, se])
        if self.line and self.line.kept[1]:
            se = np.sqrt(self.line.covariance()[1, 1])
            found["slope"] = np.array([self.line.coefficients[1], se])
        return found

    def plotted_curve(self, deviation: float) -> Values | None:
        if not (fit := self.curve or self.line) or not deviation:
            return None
        centred = np.linspace(-_REACH, _REACH, _POINTS) * deviation
        powers = centred ** np.c_[0 : len(fit.coefficients)]
        logits = fit.coefficients @ powers
        margin = Z_95 * np.sqrt(np.einsum("it,ij,jt->t", powers, fit.covariance(), powers))
        x, y, low, high = (
            plain(special.expit(each))
            for each in (centred + self.mean, logits, logits - margin, logits + margin)
        )
        return {"predicted": x, "observed": y, "lower": low, "upper": high}


def calibration_chart(curve: Values) -> Chart:
    x, low, high = curve["predicted"], curve.get("lower"), curve.get("upper")
    return Chart(
        kind="lines",
        title="Calibration",
        x_label="predicted risk",
        y_label="observed risk",
        series=[
            Series(label="observed", x=x, y=curve["observed"], low=low, high=high),
            Series(label="ideal", x=x, y=x),
        ],
    )


def fits(mean: float, share: float) -> SolverSteps[Calibration]:
    """`share` of the rows have the event."""
    start = special.logit([share])
    level = yield from _fit(start, mean)
    line = yield from _fit(np.r_[start, 0], mean)
    curve = (yield from _fit(np.r_[line.coefficients, 0], mean)) if line else None
    return Calibration(mean, level, line, curve)


def _fit(first: Floats, mean: float) -> SolverSteps[Optimum | None]:
    def evaluate(coefficients: Floats) -> SolverSteps[Point | None]:
        given = {"coefficients": coefficients, "mean": np.array(mean)}
        sums = yield Query("calibration", derivative_shapes(len(first)), given)
        return None if sums is None else Point.of(coefficients, sums)

    start = yield from evaluate(first)
    if start is None:
        return None
    optimum = yield from Newton(evaluate, start, iterations=ITERATIONS).run()
    return optimum if optimum.converged else None
