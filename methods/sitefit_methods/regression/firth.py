"""Firth's penalised logistic regression, whose estimates are finite even if a level has no events.

The penalty is half the logarithm of the information's determinant (Firth, Biometrika, 1993). It
adds Σ h·(½ − p)·x to the score, where h is a row's leverage under the pooled information. So each
step takes two rounds: the usual sums, and then that addition. Errors are from the plain
information.
"""

from dataclasses import replace

import numpy as np
from msgspec import structs

from sitefit_methods import algebra
from sitefit_methods.interface import Answer, Effort, Floats, Query
from sitefit_methods.queries import SolverSteps, too_far
from sitefit_methods.regression.glm_model import GlmRows
from sitefit_methods.regression.glm_scoring import Scoring
from sitefit_methods.regression.newton import Newton, Optimum, Point, restricted_inverse
from sitefit_policies.facts.loads import heaviest, load_of

STEP = "penalty"


def answer(rows: GlmRows, query: Query) -> Answer:
    coefficients, centre = query.arrays["coefficients"], query.arrays["centre"]
    basis, matrix = rows.basis(centre), rows.sample.matrix
    inverse = basis @ query.arrays["inverse"] @ basis.T
    risks = rows.means(coefficients, centre)
    leverages = rows.sample.weights_or_ones() * risks * (1 - risks)
    for block in algebra.blocks(matrix):
        columns = np.vstack([np.ones(len(risks[block])), matrix[:, block]])
        leverages[block] *= np.einsum("ij,ij->j", inverse @ columns, columns)
    pulls = leverages * (0.5 - risks)
    facts = rows.at(coefficients, centre, curved=False).facts
    loads = (*facts.loads, load_of(np.abs(leverages)))
    return Answer(
        {"pull": np.r_[pulls.sum(), matrix @ pulls] @ basis},
        structs.replace(facts, top_weight=heaviest(loads), loads=loads),
    )


class FirthScoring(Scoring):
    def effort(self) -> Effort:
        effort = super().effort()
        names = (*effort.step_names, STEP)
        return replace(
            effort, step=effort.step + self._width, step_names=names, usual_steps=10, spare_steps=12
        )

    def run(self) -> SolverSteps[tuple[Point, Optimum]]:
        """The likelihoods that it returns are without the penalty."""
        self._penalties: dict[bytes, float] = {}
        first = yield from self._first_coefficients()
        start = yield from self._evaluate(first)
        if start is not None:
            self._start, self._kept = start, algebra.independent_columns(start.information)
        penalised = start and (yield from self._with_penalty(start))
        if start is None or penalised is None:
            too_far("the starting model")
        optimum = yield from Newton(
            self._penalised,
            penalised,
            iterations=self._iterations,
            can_diverge=False,
            exact_curvature=False,  # the information lacks the penalty's own curvature
        ).run()
        self.surface = self._penalised, optimum
        penalty = self._penalties[optimum.last.coefficients.tobytes()]
        return start, replace(optimum, loglik=optimum.last.loglik - penalty)

    def _penalised(self, coefficients: Floats) -> SolverSteps[Point | None]:
        point = yield from self._evaluate(coefficients)
        return point and (yield from self._with_penalty(point))

    def _with_penalty(self, point: Point) -> SolverSteps[Point | None]:
        try:
            inverse = restricted_inverse(point.information, self._kept)
        except np.linalg.LinAlgError:  # so far out that the penalty is infinite
            return replace(point, loglik=-np.inf)
        arrays = {"coefficients": point.coefficients, "centre": self.centre, "inverse": inverse}
        sums = yield Query(STEP, {"pull": (self._width,)}, arrays)
        if sums is None:
            return None
        penalty = float(np.linalg.slogdet(point.information[np.ix_(self._kept, self._kept)])[1]) / 2
        self._penalties[point.coefficients.tobytes()] = penalty
        return replace(point, loglik=point.loglik + penalty, score=point.score + sums["pull"])
