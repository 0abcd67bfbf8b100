"""Calibration, by three logistic models of the outcome on the score.

The intercept's has the score as an offset. The slope's has it as a term. The plotted curve's also
has its square. A smooth curve releases no count, where one of grouped patients would.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps, carrying
from sitefit_methods.regression import site_spread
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


def answer(scores: Floats, y: Floats, query: Query, weights: Floats | None = None) -> Answer:
    """The number of coefficients tells which model is meant."""
    centred = scores - query.arrays["mean"]
    if query.step in site_spread.STEPS:
        return site_spread.answer(_rows(centred, y, 2, None), query)
    coefficients = query.arrays["coefficients"]
    rows, centre = _rows(centred, y, len(coefficients), weights), np.zeros(len(coefficients) - 1)
    if "meat" in query.shapes:
        return rows.robust(coefficients, centre)
    found = rows.at(coefficients, centre)
    return Answer(found.packed(), found.facts)


def _rows(centred: Floats, y: Floats, width: int, weights: Floats | None) -> GlmRows:
    powers, offset = centred ** np.c_[1:width], None if width > 1 else centred
    sample = Sample(powers, np.zeros(width - 1), weights, offset, None)
    return GlmRows(sample, y, family_named("binomial"), np.ones(1))


class Calibration(NamedTuple):
    """Each fit is for the score less its mean, and is None if it has no optimum."""

    mean: float
    level: Optimum | None
    line: Optimum | None
    curve: Optimum | None
    robust_covariance: Floats | None = None  # of the curve, if the rows have weights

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
        covariance = fit.covariance() if self.robust_covariance is None else self.robust_covariance
        covariance, powers = covariance * np.outer(units, units), _BAND_AT ** np.c_[0 : len(units)]
        return {
            "mean": self.mean,
            "deviation": deviation,
            "coefficients": plain(fit.coefficients * units),
            "se": plain(np.sqrt(np.diag(covariance))),
            "band": plain(np.sqrt(np.einsum("it,ij,jt->t", powers, covariance, powers))),
        }

    def across_sites(self, rows: float) -> SolverSteps[list[Values]]:
        """The random-effects summaries of the sites' own intercepts and slopes."""
        names = ("the calibration intercept", "the calibration slope")
        if not (self.level and self.line and self.line.kept[1]):
            return [site_spread.none(name, "the pooled one has no estimate") for name in names]
        information = np.diag(self.line.last.information)
        wanted = [
            site_spread.Varying(names[0], np.r_[self.level.coefficients, 1], information, [0]),
            site_spread.Varying(names[1], self.line.coefficients, information, [1, 0]),
        ]
        mean = {"mean": np.array(self.mean)}
        found = yield from carrying(site_spread.summaries(wanted, np.zeros(1), rows), mean)
        if "estimate" in found[0]:
            found[0]["estimate"] -= self.mean
        return found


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


def mean_and_deviation(mean_powers: Floats) -> tuple[float, float]:
    """From the mean of a score and of its square. A deviation that is only rounding is 0."""
    mean, squares = mean_powers.tolist()
    return mean, math.sqrt(squares - mean**2) if squares - mean**2 > 1e-13 * squares else 0.0


def fits(mean: float, share: float) -> SolverSteps[Calibration]:
    """`share` of the rows have the event."""
    start = special.logit([share])
    level = yield from _fit(start, mean)
    line = yield from _fit(np.r_[start, 0], mean)
    curve = (yield from _fit(np.r_[line.coefficients, 0], mean)) if line else None
    return Calibration(mean, level, line, curve)


def weighted_curve(mean: float, share: float) -> SolverSteps[Calibration]:
    """The plotted curve alone, with a sandwich for its band."""
    curve, sums = (yield from _fit(np.r_[special.logit(share), 0, 0], mean)), None
    if curve:
        given = {"coefficients": curve.coefficients, "mean": np.array(mean)}
        sums = yield Query("calibration", {"meat": (algebra.triangle(3),)}, given)
    if curve is None or sums is None:
        return Calibration(mean, None, None, None)
    return Calibration(mean, None, None, curve, algebra.sandwich(curve.covariance(), sums["meat"]))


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
