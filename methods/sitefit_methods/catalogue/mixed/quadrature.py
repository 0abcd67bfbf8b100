"""Logistic and Poisson mixed models, by adaptive Gauss-Hermite quadrature.

Given a group's u, the model is a GLM in which each root has a column of its own. The group's
likelihood is that GLM's, averaged over u at nodes that are placed around u's mode. By Louis's
identities, its score is the mean of the GLM's score over those nodes, and its information is the
mean of the GLM's less the variance of that score. A group lies within one site, so these add up.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy.linalg
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.catalogue.mixed.groups import Fitted, Groups, lower_triangle
from sitefit_methods.interface import Answer, Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps, too_far
from sitefit_methods.regression import variances
from sitefit_methods.regression.families import Family, Poisson, RowTerms
from sitefit_methods.regression.newton import Newton, Optimum, Point, derivative_shapes
from sitefit_methods.regression.row_likelihood import facts_of

# In each dimension, by the number of roots. A wide prior leaves a lopsided posterior.
_POINTS = {1: (25, 100), 3: (13, 27)}
_WIDE, _TOO_WIDE = 1.5, {1: 10, 3: 5}
_SLACK = 1e-3  # of the log-likelihood, whose nodes move with the coefficients
_LARGEST_PREDICTOR = 200  # so that a node of no weight adds no infinity
_MODE_STEPS, _HALVINGS = 100, 40


def points_for(roots: Floats) -> int:
    return _POINTS[len(roots)][bool(np.linalg.norm(roots) > _WIDE)]


def doubts(roots: Floats, group: str) -> list[str]:
    text = (
        f"The groups of {group} differ so much that the quadrature is only approximate. Nearly all "
        "of them have one outcome throughout, so a glm with cluster() may serve better."
    )
    return [text] * bool(np.linalg.norm(roots) > _TOO_WIDE[len(roots)])


def _nodes(points: int, size: int) -> Iterator[tuple[Floats, float]]:
    """Each with the log of its weight, over the standard normal density there."""
    places, weights = hermegauss(points)
    logs = np.log(weights / weights.sum()) + places**2 / 2
    for chosen in map(list, product(range(len(places)), repeat=size)):
        yield places[chosen], float(logs[chosen].sum())


class _Integral:
    """Arrays of the groups have them along the last axis."""

    def __init__(self, groups: Groups, family: Family, given: Arrays) -> None:
        self._groups, self._family = groups, family
        self._fixed, self._random = groups.columns(given)
        self._weights = groups.rows.sample.weights_or_ones()
        coefficients, roots = np.split(given["coefficients"], [len(self._fixed)])
        self._predictor = coefficients @ self._fixed + groups.offset
        self._by_effect, self._points = lower_triangle(roots).T @ self._random, points_for(roots)

    def _at(self, effects: Floats) -> tuple[Floats, RowTerms]:
        """Each group's log-likelihood with that of its effects, and the rows' weighted terms."""
        groups = self._groups
        predictor = self._predictor + (self._by_effect * effects[:, groups.codes]).sum(axis=0)
        predictor = predictor.clip(-_LARGEST_PREDICTOR, _LARGEST_PREDICTOR)
        terms = RowTerms(*(self._weights * e for e in self._family.terms(groups.rows.y, predictor)))
        return -(groups.sums(terms.deviance) + (effects**2).sum(axis=0)) / 2, terms

    def _modes(self) -> tuple[Floats, Floats]:
        """And a square root of each one's covariance."""
        groups, columns = self._groups, self._by_effect
        effects = np.zeros((len(columns), groups.count))
        height, terms = self._at(effects)
        for _ in range(_MODE_STEPS):
            slope = groups.sums(columns * terms.residual) - effects
            curvature = groups.sums(columns[:, None] * columns * terms.information).T
            covariance = np.linalg.inv(curvature + np.eye(len(columns)))
            step = np.einsum("gij,jg->ig", covariance, slope)
            if not (step * slope).sum(axis=0).max() > 1e-16:
                break
            for _ in range(_HALVINGS):
                reached, terms = self._at(effects + step)
                if not (falls := reached < height - 1e-11 * (1 + np.abs(height))).any():
                    break
                step[:, falls] /= 2
            effects, height = effects + step, reached
        return effects, np.linalg.cholesky(covariance)

    def derivatives(self) -> tuple[float, Floats, Floats, Floats]:
        """Less the likelihood's constant. The last is each row's weight in the information."""
        groups, size = self._groups, len(self._random)
        modes, factors = self._modes()
        places, logs = zip(*_nodes(self._points, size), strict=True)

        def effects_at(place: Floats) -> Floats:
            return np.asarray(modes + (factors @ place).T)

        heights = np.array([self._at(effects_at(each))[0] for each in places]) + np.c_[list(logs)]
        totals = special.logsumexp(heights, axis=0)
        entries = np.tril_indices(size)
        width = len(self._fixed) + len(entries[0])
        means, information = np.zeros((width, groups.count)), np.zeros((width, width))
        curvatures = np.zeros(len(groups.codes))
        for place, shares in zip(places, np.exp(heights - totals), strict=True):
            effects = effects_at(place)
            terms = self._at(effects)[1]
            by_root = self._random[entries[0]] * effects[entries[1]][:, groups.codes]
            columns = np.vstack([self._fixed, by_root])
            scores, weights = groups.sums(columns * terms.residual), shares[groups.codes]
            information += algebra.gram(columns, weights * terms.information)
            information -= algebra.gram(scores, shares)
            means += shares * scores
            curvatures += weights * terms.information
        loglik = float(totals.sum() + np.log(np.einsum("gii->gi", factors)).sum())
        return loglik, means.sum(axis=1), information + algebra.gram(means), curvatures


def answer(groups: Groups, family: Family, query: Query) -> Answer:
    rows = groups.rows
    loglik, score, information, curvatures = _Integral(groups, family, query.arrays).derivatives()
    weights, null = rows.sample.weights_or_ones(), rows.null[0]
    loglik -= family.least_deviance(rows.y, weights) / 2
    basis = max(float(weights.sum()), null * isinstance(family, Poisson))  # large counts vary more
    facts = facts_of(-null / 2 - loglik, basis, rows.sample.by_cluster(curvatures))
    arrays = {"loglik": np.array(loglik), "score": score, "information": algebra.pack(information)}
    return Answer(arrays, facts)


def solve(
    given: Arrays, first: Floats, roots: Floats, constant: float, iterations: int
) -> SolverSteps[tuple[Fitted, Optimum]]:
    shapes, fixed = derivative_shapes(len(first) + len(roots)), slice(len(first))

    def evaluate(both: Floats) -> SolverSteps[Point | None]:
        sums = yield Query("fit", shapes, given | {"coefficients": both})
        if sums is None:
            return None
        information = algebra.unpack(sums["information"])
        information = variances.with_safe_steps(information, sums["score"], both[len(first) :])
        return Point(both, float(sums["loglik"]), sums["score"], information)

    start = yield from evaluate(np.r_[first, roots])
    if start is None:
        too_far("the starting model")
    optimum = yield from Newton(
        evaluate, start, iterations=iterations, slack=_SLACK, drifts_within=variances.DRIFTS_WITHIN
    ).run()
    covariance = optimum.covariance()
    fitted = Fitted(
        optimum.coefficients[fixed],
        covariance[fixed, fixed],
        optimum.kept[fixed],
        optimum.drift[fixed],
        np.sqrt(np.diag(start.information))[fixed],
        roots=optimum.coefficients[len(first) :],
        log_sigma=0.0,
        root_covariance=scipy.linalg.block_diag(covariance[len(first) :, len(first) :], 0),
        loglik=optimum.loglik + constant,
    )
    return fitted, optimum
