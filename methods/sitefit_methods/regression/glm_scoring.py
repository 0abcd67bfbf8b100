"""The rounds of a GLM fit: totals, the intercept-only model, then the whole model.

That intercept-only model is R's null model, unless the formula has no intercept or the family is
negative binomial. For those, `Scoring.null_deviance` finds it after the fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.interface import Arrays, Effort, Floats, Query
from sitefit_methods.queries import SolverSteps, ask, too_far
from sitefit_methods.regression.families import Binomial, Gaussian, Poisson
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.newton import Newton, Optimum, Point, inflation, restricted_inverse

_WORTH_REFINING = 1e6  # the factor by which least squares magnifies rounding


class Scoring:
    """Coefficients are for the columns less `centre`, so that a large mean costs no digits."""

    totals: Arrays
    centre: Floats
    # After `run`: what Newton's method climbed and where it ended, with any further coefficients.
    surface: tuple[Callable[[Floats], SolverSteps[Point | None]], Optimum]
    _start: Point

    def __init__(self, model: GlmModel, iterations: int) -> None:
        self._model = model
        self._family = family = model.family
        self._iterations = iterations
        self._width = model.intercepts + len(model.design.names)
        self._is_linear = isinstance(family, Gaussian) and family.is_canonical
        self._can_diverge = isinstance(family, Binomial | Poisson)
        self._least_unit = 0.0

    def effort(self) -> Effort:
        design, family, products = self._model.design, self._family, algebra.triangle(self._width)
        totals = len(design.names) + 4 + products * (not design.intercept)
        step = 1 + self._width + products + family.has_dispersion
        if self._is_linear:
            return Effort(once=totals + step, optional=step)
        # Fisher scoring closes in more slowly than Newton's method, and less predictably.
        usual, spare = (5, 3) if family.is_canonical and self._can_diverge else (7, 5)
        is_log = family.link.name == "log"
        is_bounded = is_log or family.link.name == "identity"
        if is_bounded if isinstance(family, Binomial) else not is_log:
            usual, spare = 7, 10  # steps that leave the range of the mean are shortened and retried
        return Effort(
            once=totals,
            step=step,
            step_names=("fit", "intercept"),
            usual_steps=usual,
            spare_steps=spare,
        )

    def run(self) -> SolverSteps[tuple[Point, Optimum]]:
        """The starting point, which is the null model if there is an intercept, and the fit."""
        coefficients = yield from self._first_coefficients()
        start = yield from self._evaluate(coefficients)
        if start is None:
            too_far("the starting model")
        self._start = start
        if self._is_linear:
            optimum = yield from self._least_squares(start)
        else:
            # A model that comes to fit perfectly must not make every step look long.
            self._least_unit = start.unit * (1e-3 if self._can_diverge else 1e-14)
            optimum = yield from self._newton(start).run()
        self.surface = self._evaluate, optimum
        return start, optimum

    def null_deviance(self) -> SolverSteps[float]:
        """After `run`, for a model with no intercept: R's null model has every coefficient zero.

        It takes at most one round of one number. It is NaN if a site refuses that round.
        """
        model, family, start = self._model, self._family, self._start
        if not (model.design.offsets or family.has_mean_at_zero):
            return np.nan
        if self._is_linear:  # the deviance is a parabola, which the first round has given whole
            there = start.coefficients
            return float(there @ (2 * start.score + start.information @ there) - 2 * start.loglik)
        is_yes_no = family.name == "binomial" and not (model.weights or model.outcome[1:])
        if is_yes_no and not model.design.offsets:  # every row then has the same chance
            events, rows = self.totals["outcome"], self.totals["weight"]
            return float(rows * family.terms(events / rows, np.zeros(())).deviance)
        return (yield from self._deviance_at(np.zeros(self._width)))

    def _deviance_at(self, coefficients: Floats) -> SolverSteps[float]:
        sums = yield self._query_of_null_model({"loglik": ()}, coefficients)
        return np.nan if sums is None else -2 * float(sums["loglik"])

    def _query_of_null_model(
        self, shapes: dict[str, tuple[int, ...]], coefficients: Floats
    ) -> Query:
        arrays = {"coefficients": coefficients, "centre": self.centre}
        return Query("null", shapes, arrays, is_optional=True)

    def _first_coefficients(self) -> SolverSteps[Floats]:
        design = self._model.design
        shapes: dict[str, tuple[int, ...]] = {"sums": (len(design.names),)}
        shapes |= dict.fromkeys(("weight", "outcome", "offset", "constant"), ())
        if not design.intercept:
            shapes["products"] = (algebra.triangle(self._width),)
        self.totals = totals = yield from ask(Query("totals", shapes))
        self.centre = totals["sums"] / totals["weight"] * design.intercept
        intercept = self._model.start(totals)
        if not design.intercept:  # the mix of columns that comes nearest to a constant
            products = algebra.unpack(totals["products"])
            kept = algebra.independent_columns(products)
            return restricted_inverse(products, kept) @ totals["sums"] * intercept
        is_rate = isinstance(self._family, Poisson) and self._family.is_canonical
        if design.offsets and not (self._is_linear or is_rate):
            start = yield from self._evaluate(np.array([intercept]))
            if start is None:
                too_far("the intercept-only model")
            intercept = (yield from self._newton(start).run()).coefficients[0]
        return np.pad([intercept], (0, self._width - 1))

    def _newton(self, start: Point) -> Newton:
        return Newton(
            self._evaluate,
            start,
            iterations=self._iterations,
            can_diverge=self._can_diverge,
            exact_curvature=self._family.is_canonical,
        )

    def _evaluate(self, coefficients: Floats) -> SolverSteps[Point | None]:
        """Given the intercept alone, it asks for that one's derivatives alone."""
        width = len(coefficients)
        shapes = {"loglik": (), "score": (width,), "information": (algebra.triangle(width),)}
        if self._family.has_dispersion:
            shapes["pearson"] = ()
        padded = np.pad(coefficients, (0, self._width - width))
        step = "fit" if width == self._width else "intercept"
        sums = yield Query(step, shapes, {"coefficients": padded, "centre": self.centre})
        if sums is None:
            return None
        pearson = float(sums.get("pearson", 0.0))
        unit = float((pearson or self.totals["weight"]) / self.totals["n"])
        return Point(
            coefficients,
            float(sums["loglik"]),
            sums["score"],
            algebra.unpack(sums["information"]),
            max(unit, self._least_unit),
            pearson,
        )

    def _least_squares(self, start: Point) -> SolverSteps[Optimum]:
        """One step is exact. A second wins back digits if the fit is close or ill-conditioned."""
        kept = algebra.independent_columns(start.information)
        inverse = restricted_inverse(start.information, kept)

        def solved(point: Point) -> Point:
            step = inverse @ point.score
            squares = max(point.pearson - float(step @ point.score), 0.0)
            coefficients = point.coefficients + step
            return replace(point, coefficients=coefficients, loglik=-squares / 2, pearson=squares)

        points = [start, solved(start)]
        inflated = inflation(start.information, inverse)
        magnified = inflated * start.pearson * np.sqrt(self.totals["n"])
        if magnified > _WORTH_REFINING * points[-1].pearson:
            again = yield from self._evaluate(points[-1].coefficients)
            points += [solved(again)] if again else []
        last = points[-1]
        return Optimum(
            last.coefficients,
            last.loglik,
            last,
            kept,
            converged=True,
            drift=np.zeros(self._width),
            history=[
                {"iteration": i, "loglik": point.loglik, "distance": None, "step": "accepted"}
                for i, point in enumerate(points)
            ],
        )
