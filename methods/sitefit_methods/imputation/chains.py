"""The chained equations. All chains share each round.

A variable with missing values is regressed on all the others, over the rows that have it. The
solver draws that regression's parameters from their posterior, and each site then draws its own
missing values. A number has a linear model; one that is only 0 and 1, or a factor, a multinomial.
The regressions have no term for the site, so a site that never recorded a variable gets values too.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from sitefit_methods import algebra
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.interface import Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps, too_far
from sitefit_methods.regression.newton import restricted_inverse
from sitefit_protocol.errors import FitError

CYCLES = 10
MOST_STEPS = 10  # of Newton's method, for one draw of a multinomial model

_PRIOR_DEVIATION = 2.5  # of a multinomial slope, so that a perfect predictor gives finite draws
_NEAR = 1.0  # a step shorter than this, in standard errors, ends close enough to draw from
_LONGEST_STEP = 3.0


def uniform(seed: Sequence[int], shape: tuple[int, ...]) -> Floats:
    """From the generator's raw bits, which every version of NumPy keeps the same."""
    bits = np.random.PCG64(list(seed)).random_raw(shape)
    return np.asarray(((bits >> np.uint64(12)) + 0.5) / 2**52)


def seed_from(values: Floats) -> int:
    return int.from_bytes(hashlib.sha256(values.tobytes()).digest())


class Coding(NamedTuple):
    """How each variable enters the regressions. The last ones stand for the outcome."""

    centres: Floats
    scales: Floats
    classes: Floats  # how many values it can take, or 0 for a number

    @property
    def widths(self) -> list[int]:
        return [max(round(each) - 1, 1) for each in self.classes]

    def predictors(self, target: int) -> int:
        """With the intercept."""
        return 1 + sum(self.widths) - self.widths[target]


GIVEN = (
    *Coding._fields,
    "turn",
    "counts",
    "drawn",
    "draws",
    "drawn_levels",
)  # beside a query's own


def class_count(variable: Expression) -> int:
    """How many counts the first round has for it. A number may prove to be only 0 and 1."""
    return len(variable.levels) if variable.is_categorical else 2


def first_shapes(variables: Sequence[Expression], others: int) -> dict[str, tuple[int, ...]]:
    return {"moments": (3, len(variables) + others), "counts": (sum(map(class_count, variables)),)}


def regression_shapes(chains: int, predictors: int, classes: int) -> dict[str, tuple[int, ...]]:
    if not classes:
        return {"products": (chains, algebra.triangle(predictors + 1))}
    width = predictors * (classes - 1)
    return {"score": (chains, width), "information": (chains, algebra.triangle(width))}


class Chains:
    def __init__(self, variables: Sequence[Expression], chains: int, first: Arrays) -> None:
        self._variables, self._chains = variables, chains
        self._known, sums, squares = first["moments"]
        self.missing = np.rint(first["n"] - self._known[: len(variables)]).astype(int)
        ends = np.cumsum([*map(class_count, variables)])
        self._counts = np.split(first["counts"], ends[:-1])
        centres = sums / np.maximum(self._known, 1)
        variances = squares / np.maximum(self._known, 1) - centres**2
        classes = np.zeros(len(centres))
        for at, (variable, counts) in enumerate(zip(variables, self._counts, strict=True)):
            if variable.is_categorical or counts.sum() == self._known[at]:
                classes[at] = len(counts)
        scales = np.sqrt(np.where(variances > 1e-13 * centres**2, variances, 1))
        self._coding = Coding(centres, scales, classes)
        # Every site has the same totals, and the investigator has none of them.
        self._seed, self._turn = seed_from(first["moments"]), 0
        self._draws: Arrays = {}  # that the sites have not been given yet
        self._estimates: dict[int, Floats] = {}

    def run(self) -> SolverSteps[None]:
        """Afterwards, `with_draws` completes the next query."""
        targets = np.flatnonzero(self.missing).tolist()
        self._require_imputable(targets)
        self._draws = {"counts": np.concatenate(self._counts)}  # for each variable's first draws
        for target in targets * (CYCLES if targets[1:] else 1):
            if not self._coding.classes[target]:
                yield from self._linear(target)
            elif np.count_nonzero(self._counts[target]) > 1:
                yield from self._multinomial(target)

    def with_draws(self, query: Query) -> Query:
        draws, self._draws = self._draws, {}
        self._turn += 1
        given = self._coding._asdict() | {"turn": np.array(float(self._turn))}
        return replace(query, arrays=query.arrays | draws | given)

    def _require_imputable(self, targets: list[int]) -> None:
        seen: dict[str, str] = {}
        for target in targets:
            variable = self._variables[target]
            if self._known[target] <= self._coding.predictors(target):
                cause = f"Too few patients have a value of {variable.label} to impute it from."
                raise FitError(cause, "Drop it from the model.")
            for name in variable.inputs:
                if seen.setdefault(name, variable.label) != variable.label:
                    raise FitError(
                        f"{name} is in both {seen[name]} and {variable.label}, whose imputed "
                        "values would not agree.",
                        "Use it in one term, such as ns() or poly(x, 2, raw = TRUE).",
                    )

    def _ask(self, target: int, classes: int, given: Arrays) -> SolverSteps[Arrays]:
        shapes = regression_shapes(self._chains, self._coding.predictors(target), classes)
        given = given | {"target": np.array(float(target))}
        sums = yield self.with_draws(Query("regression", shapes, given))
        if sums is None:
            too_far(f"the model that imputes {self._variables[target].label}")
        return sums

    def _normal(self, width: int) -> Floats:
        return np.asarray(
            special.ndtri(uniform([self._seed, self._turn, 0], (self._chains, width)))
        )

    def _linear(self, target: int) -> SolverSteps[None]:
        """Each draw is the coefficients, and then the residual deviation."""
        sums = yield from self._ask(target, 0, {})
        draws = np.zeros((self._chains, self._coding.predictors(target) + 1))
        normals = self._normal(draws.shape[1] - 1)
        tails = uniform([self._seed, self._turn, 1], (self._chains,))
        for chain, products in enumerate(map(algebra.unpack, sums["products"])):
            inner, crossed = products[:-1, :-1], products[:-1, -1]
            kept = algebra.independent_columns(inner)
            inverse = restricted_inverse(inner, kept)
            squares = max(products[-1, -1] - crossed @ inverse @ crossed, 0)
            df = self._known[target] - kept.sum()
            deviation = np.sqrt(squares / special.chdtri(df, tails[chain]))
            factor = np.linalg.cholesky(inverse[np.ix_(kept, kept)])
            draws[chain] = np.r_[inverse @ crossed, deviation]
            draws[chain, :-1][kept] += deviation * factor @ normals[chain, kept]
        self._draws = {"drawn": np.array(float(target)), "draws": draws}

    def _multinomial(self, target: int) -> SolverSteps[None]:
        """Each cycle goes on from the last one's estimates, so one step is usually enough."""
        predictors = self._coding.predictors(target)
        estimates, present = self._estimates.get(target), np.sign(self._counts[target])
        if estimates is None:
            first, *others = self._counts[target][present > 0]
            start = np.pad(np.log(np.c_[others] / first), ((0, 0), (0, predictors - 1)))
            estimates = np.tile(start.ravel(), (self._chains, 1))
        is_slope = np.arange(estimates.shape[1]) % predictors > 0
        prior = is_slope / _PRIOR_DEVIATION**2
        for _ in range(MOST_STEPS):
            given = {"coefficients": estimates, "present": present}
            sums = yield from self._ask(target, round(present.sum()), given)
            scores = sums["score"] - prior * estimates
            inverses = np.array(
                [algebra.inverse(algebra.unpack(e) + np.diag(prior)) for e in sums["information"]]
            )
            steps = np.einsum("mij,mj->mi", inverses, scores)
            longest = np.abs(steps).max(axis=1, keepdims=True)
            estimates = estimates + steps / np.maximum(longest / _LONGEST_STEP, 1)
            if (steps * scores).sum(axis=1).max() < _NEAR**2 * estimates.shape[1]:
                break
        else:
            cause = f"The model that imputes {self._variables[target].label} did not converge."
            raise FitError(cause, "Merge its rare levels, or drop it.")
        self._estimates[target] = estimates
        noise = np.einsum("mij,mj->mi", np.linalg.cholesky(inverses), self._normal(len(prior)))
        self._draws = {"drawn": np.array(float(target)), "draws": estimates + noise}
        self._draws["drawn_levels"] = present
