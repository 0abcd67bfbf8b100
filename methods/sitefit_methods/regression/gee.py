"""Generalised estimating equations with an exchangeable working correlation, as R's `geeglm`.

Write r for a row's Pearson residual, and d for its columns times the root of its information. With
the correlation α, a cluster of m rows has the score and the information

    Σ d·r − c·(Σ d)·(Σ r)        Σ d·dᵀ − c·(Σ d)·(Σ d)ᵀ        where c = α / (1 + (m − 1)·α)

apart from a common factor, which cancels in the sandwich. Each round takes one step in the
coefficients, and sets α to the mean product of two residuals of a cluster over their mean square.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from sitefit_methods import algebra
from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps, too_far
from sitefit_methods.regression.glm_model import GlmRows
from sitefit_methods.regression.newton import Optimum, Point, derivative_shapes, restricted_inverse
from sitefit_policies.facts.loads import heaviest, load_of
from sitefit_protocol.errors import FitError

STEP = "gee"
FAMILIES = ("gaussian", "binomial", "poisson")
_SETTLED = 1e-8  # of a step in standard errors, and of the correlation
_USE_INDEPENDENCE = "Drop the option `correlation`. The errors then still allow for the clusters."


def shapes(width: int) -> dict[str, tuple[int, ...]]:
    return derivative_shapes(width) | dict.fromkeys(("pearson", "products", "pairs"), ())


class Fitted(NamedTuple):
    optimum: Optimum
    correlation: float


def solve(
    independent: Optimum, centre: Floats, rows: float, iterations: int
) -> SolverSteps[Fitted]:
    """It starts from the fit that takes the rows as independent."""
    if not independent.converged:
        return Fitted(independent, 0.0)
    coefficients, correlation = independent.coefficients, 0.0
    for iteration in range(iterations):
        given = {"coefficients": coefficients, "centre": centre}
        given["correlation"] = np.array(correlation)
        sums = yield Query(STEP, shapes(len(coefficients)), given)
        if sums is None:  # as when the correlation is too negative for the largest cluster
            too_far("the model with a working correlation", _USE_INDEPENDENCE)
        point = replace(Point.of(coefficients, sums), pearson=float(sums["pearson"]))
        step = restricted_inverse(point.information, independent.kept) @ point.score
        estimated, dispersion = _correlation_from(sums, rows), point.pearson / rows
        distance = float(step @ point.score) / dispersion
        is_settled = max(distance, (estimated - correlation) ** 2) < _SETTLED**2
        if is_settled or iteration == iterations - 1:
            break
        coefficients, correlation = coefficients + step, estimated
    optimum = replace(
        independent,
        coefficients=coefficients,
        loglik=point.loglik,
        last=point,
        converged=is_settled,
    )
    return Fitted(optimum, correlation)


def _correlation_from(sums: Arrays, rows: float) -> float:
    if sums["pairs"] < 0.5:
        cause = "No cluster has two rows, so there is no correlation within clusters."
        raise FitError(cause, "Check the variable in cluster(), or drop the option `correlation`.")
    correlation = float(sums["products"] / sums["pairs"] / (sums["pearson"] / rows))
    if not correlation < 1 - _SETTLED:
        cause = "The correlation within the clusters of cluster() is estimated as 1 or more."
        raise FitError(cause, _USE_INDEPENDENCE)
    return correlation


def answer(rows: GlmRows, query: Query) -> Answer:
    """For a round of `solve`, and for the middle of the sandwich after it."""
    coefficients, centre = query.arrays["coefficients"], query.arrays["centre"]
    correlation, sample, basis = query.arrays["correlation"], rows.sample, rows.basis(centre)
    roots, residuals = rows.pearson_terms(coefficients, centre)
    columns = np.vstack([roots, sample.matrix * roots])

    def by_cluster(each_row: Floats) -> Floats:
        return np.array([*map(sample.by_cluster, each_row)])

    sizes, totals = by_cluster(np.array([np.ones(len(roots)), residuals]))
    room = 1 + (sizes - 1) * correlation
    shrinkage, column_totals = correlation / np.where(room > 0, room, np.nan), by_cluster(columns)
    scores = by_cluster(columns * residuals) - shrinkage * totals * column_totals
    plain = rows.at(coefficients, centre, curved=False)
    if "meat" in query.shapes:
        loads = (*plain.facts.loads, load_of(scores[0] ** 2))
        facts = structs.replace(plain.facts, top_weight=heaviest(loads), loads=loads)
        return Answer({"meat": algebra.pack(basis.T @ algebra.gram(scores) @ basis)}, facts)
    information = algebra.gram(columns) - (column_totals * shrinkage) @ column_totals.T
    squares = residuals @ residuals
    sums = {
        "loglik": plain.loglik,
        "score": scores.sum(axis=1) @ basis,
        "information": algebra.pack(basis.T @ information @ basis),
        "pearson": squares,
        "products": (totals @ totals - squares) / 2,
        "pairs": sizes @ (sizes - 1) / 2,
    }
    return Answer({name: np.asarray(each) for name, each in sums.items()}, plain.facts)
