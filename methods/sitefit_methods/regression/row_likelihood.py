"""A fit by maximum likelihood, for a model in which each row's part stands alone.

A method gives its first totals, its starting point and its result. Its model gives the rows' terms.
The rounds, the robust variance and the facts for the rules on queries are the same for all.

The likelihood-ratio test needs the null model, which has no terms. Where the starting point is not
that model, a plan fits it last, in a few small rounds that the budget's spare steps pay for. A
single study does not, because it must ask and sign just what a site of an older release does.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Flags, Frame
from sitefit_methods.interface import (
    Answer,
    Arrays,
    Effort,
    Floats,
    Place,
    Query,
    SiteHalf,
    Solving,
    Table,
)
from sitefit_methods.queries import SolverSteps, ask, too_far
from sitefit_methods.regression.additions import effects
from sitefit_methods.regression.additions.comparison import FinishedFit
from sitefit_methods.regression.additions.levels import RowsAtLevels
from sitefit_methods.regression.estimates import (
    LIKELIHOOD_RATIO,
    ONLY_WALD_IS_ROBUST,
    Test,
    statistic_and_df,
)
from sitefit_methods.regression.method import Regression
from sitefit_methods.regression.model import Model, Sample
from sitefit_methods.regression.newton import (
    Newton,
    Optimum,
    Point,
    derivative_shapes,
    highest_loglik,
)
from sitefit_policies.declaration import Declaration
from sitefit_policies.facts.loads import heaviest, load_of
from sitefit_policies.result_kinds import Kinds, Values
from sitefit_protocol.facts import QueryFacts
from sitefit_protocol.study import Task


class RowOptions(Protocol):
    @property
    def robust(self) -> bool | None:
        """By default, it is on for cluster()."""

    @property
    def max_iterations(self) -> int: ...


class Terms(NamedTuple):
    loglik: float
    scores: Floats  # a row for each coefficient, and a column for each of the site's rows
    information: Floats
    curvatures: Floats  # each row's weight in that


class ModelRows(ABC):
    sample: Sample
    null_loglik: float  # of a model with no terms, fitted to this site's rows

    @abstractmethod
    def totals(self) -> Arrays: ...

    @abstractmethod
    def terms(self, columns: Floats, given: Arrays) -> Terms:
        """`columns` are the design's, less their pooled means. `given` is the query's."""

    def risks(self, columns: Floats, given: Arrays, time: float) -> tuple[Floats, Floats]:
        """Each row's risk by that time, and its derivatives, if the model has `effects`."""
        raise NotImplementedError


class RowModel(Model):
    @abstractmethod
    def rows_of(self, frame: Frame) -> ModelRows: ...


class Fit(NamedTuple):
    totals: Arrays
    given: Arrays  # that every query has, such as "centre"
    start: Point
    optimum: Optimum
    covariance: Floats
    null_loglik: float  # of the model with no terms, or NaN if that was not fitted

    @property
    def spreads(self) -> Floats:
        return np.sqrt(np.diag(self.start.information))


class RowLikelihood(Regression):
    model: RowModel
    _coefficients_after_slopes = 0  # such as a scale

    def __init__(
        self,
        task: Task,
        model: RowModel,
        options: RowOptions,
        width: int,
        totals: dict[str, tuple[int, ...]],
    ) -> None:
        """`width` is the most coefficients that it can have. `totals` are its own first sums."""
        super().__init__(task)
        self.model, self._width, self._iterations = model, width, options.max_iterations
        self.columns = tuple(model.design.names)
        self._totals = totals | {"sums": (len(self.columns),)}
        self.robust = bool(model.design.cluster) if options.robust is None else options.robust

    @abstractmethod
    def starting(self, totals: Arrays) -> tuple[Floats, Arrays]:
        """The first coefficients, and what else the sites need to know in every query."""

    def is_possible(self, coefficients: Floats, given: Arrays) -> bool:
        return True

    def fitted_in_null_model(self, size: int) -> Flags | None:
        """Which of the coefficients belong to no term. None if the start is the null model."""
        return None

    @abstractmethod
    def values_of(self, fit: Fit) -> Values:
        """The numbers that `solve` returns."""

    def _likelihood_ratio(self, fit: Fit, df: int) -> dict[str, Test]:
        """Beside robust errors an older site signs no such test, so a single study has none."""
        if math.isnan(fit.null_loglik) or (self.robust and self.scope.allows_older_sites):
            return {}
        return {LIKELIHOOD_RATIO: statistic_and_df(2 * (fit.optimum.loglik - fit.null_loglik), df)}

    def _caveats_on_tests(self, values: Values) -> list[str]:
        return [ONLY_WALD_IS_ROBUST] * (self.robust and LIKELIHOOD_RATIO in values["tests"])

    def releases(self) -> tuple[str, ...]:
        size = algebra.triangle(self._width)
        return (
            f"In each round: the log-likelihood, its {self._width} first derivatives and {size} "
            "second derivatives, each summed over all rows.",
            *[f"Once, for the robust variance: {size} summed products of scores."] * self.robust,
            *self._releases_of_additions(),
        )

    def effort(self) -> Effort:
        size = algebra.triangle(self._width)
        once = sum(map(math.prod, self._totals.values())) + size * self.robust
        step = 1 + self._width + size
        effort = Effort(once=once, step=step, step_names=("fit",), usual_steps=6, spare_steps=5)
        return self._with_additions(effort, step)

    def declare(self, table: Table) -> Declaration:
        return self._declared_with_frame(table)[0]

    def _declared_with_frame(self, table: Table) -> tuple[Declaration, Frame]:
        return self._declared(
            table,
            numbers=self._width + algebra.triangle(self._width) + 3,
            result=self._result_kinds(),
            is_sums_over_cells=True,
            needs_precedent=f"the method {self.name}",
        )

    @abstractmethod
    def _result_kinds(self) -> Kinds: ...

    def site(self, table: Table, place: Place) -> SiteHalf:
        frame = self.model.selection.take(table)
        at_levels = RowsAtLevels(self.effects.levels, frame) if self.effects else None
        times = (self.effects and self.effects.times) or ()
        return _SiteHalf(self.model.rows_of(frame), frame, at_levels, times)

    def solve(self) -> Solving:
        totals = yield from ask(Query("totals", self._totals))
        first, given = self.starting(totals)
        given["centre"] = totals["sums"] / totals["n"]
        size = (algebra.triangle(len(first)),)

        def evaluate(coefficients: Floats) -> SolverSteps[Point | None]:
            if not self.is_possible(coefficients, given):
                return _impossible(coefficients)
            shapes = derivative_shapes(len(first))
            sums = yield Query("fit", shapes, given | {"coefficients": coefficients})
            return None if sums is None else self._point(coefficients, sums)

        start = yield from evaluate(first)
        if start is None:
            too_far("the starting model")
        optimum = yield from self._newton(evaluate, start).run()
        covariance = optimum.covariance()
        if self.robust:
            query = Query("robust", {"meat": size}, given | {"coefficients": optimum.coefficients})
            covariance = algebra.sandwich(covariance, (yield from ask(query))["meat"])
        null_loglik = yield from self._null_loglik(given, start, optimum)
        values = self.values_of(Fit(totals, given, start, optimum, covariance, null_loglik))
        if self.effects:
            values |= yield from self.effects.standardise(given, optimum, covariance)
        if self.comparison and not self.robust:
            first_slope = len(first) - len(self.columns) - self._coefficients_after_slopes
            finished = FinishedFit(evaluate, optimum, first_slope)
            values |= yield from self.comparison.by_likelihood(finished, 1.0, totals)
        return values | {"history": optimum.history}

    def _point(self, coefficients: Floats, sums: Arrays) -> Point:
        return Point.of(coefficients, sums)

    def _newton(
        self, evaluate: Callable[[Floats], SolverSteps[Point | None]], start: Point
    ) -> Newton:
        return Newton(evaluate, start, iterations=self._iterations)

    def _null_loglik(self, given: Arrays, start: Point, optimum: Optimum) -> SolverSteps[float]:
        fitted = self.fitted_in_null_model(len(start.coefficients))
        if fitted is None:
            return start.loglik
        if self.scope.allows_older_sites:
            return math.nan
        if fitted.all():
            return optimum.loglik

        def evaluate(coefficients: Floats) -> SolverSteps[Point | None]:
            with_terms = np.zeros(len(fitted))
            with_terms[fitted] = coefficients
            if not self.is_possible(with_terms, given):
                return _impossible(coefficients)
            shapes, arrays = derivative_shapes(len(coefficients)), {"coefficients": coefficients}
            sums = yield Query("null", shapes, given | arrays, is_optional=True)
            return None if sums is None else self._point(coefficients, sums)

        # Every term's coefficient is zero at the start, so its sums give the first step.
        information = start.information[np.ix_(fitted, fitted)]
        first = Point(start.coefficients[fitted], start.loglik, start.score[fitted], information)
        return (yield from highest_loglik(evaluate, first, self._iterations))


def _impossible(coefficients: Floats) -> Point:
    """No site is asked about such a point, so the step is shortened at no cost."""
    return Point(coefficients, -np.inf, coefficients, np.eye(len(coefficients)))


def facts_of(loss: float, rows: float, *loads: Floats) -> QueryFacts:
    """`loss` is the log-likelihood's fall below the null model's. `loads` weigh the rows."""
    found = tuple(map(load_of, loads))
    return QueryFacts(
        likelihood_drop=loss / max(rows, 1),
        top_weight=heaviest(found),
        loss=loss,
        basis=rows,
        loads=found,
    )


class _SiteHalf(SiteHalf):
    def __init__(
        self, rows: ModelRows, frame: Frame, at_levels: RowsAtLevels | None, times: Sequence[float]
    ) -> None:
        self._at_levels, self._times = at_levels, times
        self._rows, self.used, self.dropped = rows, frame.used, frame.dropped

    def answer(self, query: Query) -> Answer:
        rows, sample = self._rows, self._rows.sample
        if query.step == "totals":
            return Answer(rows.totals() | {"sums": sample.sums()})
        shift = sample.centres - query.arrays["centre"]
        columns = sample.matrix[:0] if query.step == "null" else sample.matrix + shift[:, None]
        terms = rows.terms(columns, query.arrays)
        loss, loads = rows.null_loglik - terms.loglik, [sample.by_cluster(terms.curvatures)]
        if query.step == effects.STEP and self._at_levels:
            arrays, pulls = self._standardised(self._at_levels, columns, query.arrays)
            loads.append(sample.by_cluster(pulls))
        elif query.step == "robust":
            scores = np.array([*map(sample.by_cluster, terms.scores)])
            loads.append(scores[0] ** 2)
            arrays = {"meat": algebra.pack(algebra.gram(scores))}
        else:
            arrays = {
                "loglik": np.array(terms.loglik),
                "score": terms.scores.sum(axis=1),
                "information": algebra.pack(terms.information),
            }
        return Answer(arrays, facts_of(loss, self.rows_used, *loads))

    def _standardised(
        self, at_levels: RowsAtLevels, columns: Floats, given: Arrays
    ) -> tuple[Arrays, Floats]:
        """The totals for `effects`, and how much each row weighs in them."""
        entries = (len(self._times), len(at_levels.levels.names))
        means, slopes = np.zeros(entries), np.zeros((*entries, len(given["coefficients"])))
        pulls = np.zeros(self.rows_used)
        for level, shift in enumerate(at_levels.shifts(self._rows.sample)):
            shifted = columns.copy()
            shifted[at_levels.levels.places] += shift
            for at, time in enumerate(self._times):
                risks, derivatives = self._rows.risks(shifted, given, time)
                means[at, level], slopes[at, level] = risks.sum(), derivatives.sum(axis=1)
                pulls += risks
        return at_levels.totals(self.rows_used, means, slopes), pulls
