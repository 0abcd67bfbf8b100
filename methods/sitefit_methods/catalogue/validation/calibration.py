"""Calibration, by three logistic models of the outcome on the score.

The intercept's has the score as an offset. The slope's has it as a term. The plotted curve's also
has its square. A smooth curve releases no count, where one of grouped patients would.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression.families import family_named
from sitefit_methods.regression.glm_model import GlmRows
from sitefit_methods.regression.model import Sample
from sitefit_methods.regression.newton import Newton, Optimum, Point, derivative_shapes
from sitefit_methods.reporting import Z_95, errors_between, floats, plain, to_precision
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
from sitefit_protocol.outcome import Chart, Series

ITERATIONS = 12
_REACH = 2  # standard deviations of the score, over which the curve is drawn
_POINTS = 41
_BAND_AT = np.linspace(-_REACH, _REACH, 5)  # enough, since the variance is a quartic in the score
CURVE_KINDS: Kinds = {
    "mean": Scaled(Kind.MEAN, spread="deviation"),
    "deviation": Kind.DEVIATION,
    "coefficients": Kind.ESTIMATE,
    "se": Kind.SCALE,
    "band": Kind.BAND,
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
        """The few numbers that the curve follows from. Its points, each rounded, would tell more.

        "coefficients" are for the powers of the score, in standard deviations from its mean.
        """
        if not (fit := self.curve or self.line) or not deviation:
            return None
        units = deviation ** np.arange(len(fit.coefficients))
        covariance, powers = (
            fit.covariance() * np.outer(units, units),
            _BAND_AT ** np.c_[0 : len(units)],
        )
        return {
            "mean": self.mean,
            "deviation": deviation,
            "coefficients": plain(fit.coefficients * units),
            "se": plain(np.sqrt(np.diag(covariance))),
            "band": plain(np.sqrt(np.einsum("it,ij,jt->t", powers, covariance, powers))),
        }


def calibration_chart(curve: Values, precision: float | None) -> Chart:
    """`precision` is that of its risks, if the result is rounded."""

    def risks(logits: Floats) -> list[Any]:
        return list(plain(to_precision(special.expit(logits), precision)))

    places = np.linspace(-_REACH, _REACH, _POINTS)
    logits = floats(np.polyval(floats(curve["coefficients"])[::-1], places))
    x = plain(special.expit(curve["mean"] + places * curve["deviation"]))
    low = high = None
    if "band" in curve:
        margin = Z_95 * errors_between(_BAND_AT, floats(curve["band"]), places)
        low, high = risks(logits - margin), risks(logits + margin)
    return Chart(
        kind="lines",
        title="Calibration",
        x_label="predicted risk",
        y_label="observed risk",
        series=[
            Series(label="observed", x=x, y=risks(logits), low=low, high=high),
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
