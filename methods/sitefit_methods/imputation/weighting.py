"""Propensity weights beside imputation. Each completed set of rows has its own propensity model.

So a patient who lacks a confounder still has a weight. Leyrat and others (2019) show that this way
is unbiased, where averaging the scores over the sets is not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sitefit_methods import registry
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame
from sitefit_methods.interface import Answer, Arrays, Place, Query, SiteHalf, Solving
from sitefit_methods.queries import carrying, changed
from sitefit_methods.regression import estimands
from sitefit_methods.regression.earlier import estimand_of
from sitefit_methods.regression.families import family_named
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.glm_scoring import Scoring
from sitefit_protocol.errors import FitError, StudyError
from sitefit_protocol.study import Task

_OF_TREATMENT = "treatment-"  # before the name of each step of the propensity model
_GIVEN = ("treatment_coefficients", "treatment_centre", "treated_share")
_ITERATIONS = 25


class Weighting:
    def __init__(self, task: Task, weights: Expression) -> None:
        earlier = registry.earlier_method(task, "propensity").task
        if earlier.options.get("trim"):
            raise StudyError(
                f"The weights of {earlier.name} are trimmed, which does not go with `impute`.",
                'Drop `trim`. If some weights are extreme, use estimand = "overlap".',
            )
        self._name, self.estimand, self.weights = earlier.name, estimand_of(earlier), weights
        self.model = GlmModel(earlier, None, family_named("binomial"), specials=())
        self.treatment, self.confounders = self.model.outcome[0], self.model.design.variables

    def numbers_asked(self) -> int:
        """Of each site, at most, for one set."""
        effort = Scoring(self.model, _ITERATIONS).effort()
        return effort.once + effort.step * (effort.usual_steps + effort.spare_steps)

    def solve(self, weighted_fit: Solving) -> Solving:
        scoring = Scoring(self.model, _ITERATIONS)
        _, optimum = yield from changed(
            scoring.run(), lambda query: replace(query, step=_OF_TREATMENT + query.step)
        )
        if not optimum.converged:
            cause = f"The propensity model of {self._name} has no optimum in some imputed set."
            raise FitError(cause, "Drop or coarsen one of its terms.", code="no-overlap")
        share = scoring.totals["outcome"] / scoring.totals["weight"]
        given = dict(zip(_GIVEN, (optimum.coefficients, scoring.centre, share), strict=True))
        return (yield from carrying(weighted_fit, given))


class WeightedHalf(SiteHalf):
    """For one completed set. `half_of` makes the weighted analysis's own half."""

    def __init__(
        self, weighting: Weighting, frame: Frame, place: Place, half_of: Callable[[Frame], SiteHalf]
    ) -> None:
        self.used, self.dropped = frame.used, frame.dropped
        self._weighting, self._frame, self._half_of = weighting, frame, half_of
        self._rows = weighting.model.rows_of(frame.copy(), place)
        self._weighted: tuple[bytes, SiteHalf] | None = None  # with the fit that it is for

    def answer(self, query: Query) -> Answer:
        rows, given = self._rows, query.arrays
        if query.step == f"{_OF_TREATMENT}totals":
            return Answer(rows.totals() | {"sums": rows.sample.sums(), "constant": np.zeros(())})
        if query.step.startswith(_OF_TREATMENT):
            found = rows.at(given["coefficients"], given["centre"])
            return Answer(found.packed(), found.facts)
        return self._half_for(given).answer(query)

    def _half_for(self, given: Arrays) -> SiteHalf:
        coefficients, centre, share = (given[name] for name in _GIVEN)
        if self._weighted is None or self._weighted[0] != coefficients.tobytes():
            frame, logits = self._frame.copy(), self._rows.predictor(coefficients, centre)
            frame.values[self._weighting.weights.label] = estimands.weights_for(
                self._weighting.estimand, self._rows.y, logits, float(share), trim=0
            )
            self._weighted = coefficients.tobytes(), self._half_of(frame)
        return self._weighted[1]
