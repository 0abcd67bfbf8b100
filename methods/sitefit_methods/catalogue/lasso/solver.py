"""The lasso's rounds: totals, the null model, the path, and each fold's held-out deviance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.catalogue.lasso.options import Options
from sitefit_methods.interface import Arrays, Effort, Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_methods.regression.cox_model import require_events
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.model import Model
from sitefit_methods.regression.newton import Point
from sitefit_methods.regression.path import ANCHORS, PathFit, Track
from sitefit_methods.regression.penalised import Penalty, predicted_loglik
from sitefit_protocol.errors import FitError
from sitefit_protocol.outcome import Cell

_GIVEN, _AUTOMATIC = 3e-7, 2e-5  # the last step, which is still taken, for each kind of path
_LEAST_ALPHA = 1e-3  # as glmnet, so that a ridge path has a start


@dataclass(frozen=True)
class Path:
    """An entry, or a row, for each penalty."""

    lambdas: Floats
    coefficients: Floats  # on the original scale
    errors: Floats  # for each column: about what its standard error would be with no penalty
    df: Floats
    deviance: Floats  # for Cox, minus twice the log partial likelihood
    held_out: Floats  # a row for each fold: its deviance per unit of weight
    fold_weights: Floats
    rows: float
    events: float
    converged: bool
    history: list[dict[str, Cell]]


class PathSolver:
    _totals: Arrays
    _centre: Floats

    def __init__(self, model: Model, options: Options) -> None:
        self._model = model
        self._options = options
        self._lead = int(model.design.intercept)
        self._slopes = len(model.design.names)
        self._width = self._lead + self._slopes
        self._subsets = 1 + options.held_out_folds
        self._fit = PathFit(self._evaluate, options.max_iterations)

    def effort(self) -> Effort:
        options, subsets = self._options, self._subsets
        penalties = len(set(options.lambdas)) if options.lambdas else options.path_length
        plain = 1 + self._width
        curved = plain + algebra.triangle(self._width)
        totals = self._slopes + (3 if isinstance(self._model, GlmModel) else 2)
        once = subsets * (totals + curved + self._slopes)
        if options.is_linear:
            return Effort(once=once)
        step = subsets * max(min(ANCHORS, penalties) * curved, penalties * plain)
        return Effort(
            once=once + options.held_out_folds * penalties,
            step=step,
            step_names=("path",),
            usual_steps=1,
        )

    def run(self) -> SolverSteps[Path]:
        nulls, scales = yield from self._null_models()
        lambdas = self._lambdas(nulls[0], scales[0])
        paths = [
            [Track(k, self._penalty(k, nulls[k], scales[k], each), nulls[k]) for each in lambdas]
            for k in range(self._subsets)
        ]
        if not self._options.is_linear:
            yield from self._fit.run(paths, _GIVEN if self._options.lambdas else _AUTOMATIC)
        weights = self._totals["weight"]
        fold_weights = weights[0] - weights[1:]
        held_out = yield from self._held_out(paths[1:], nulls[0])
        coefficients = np.array([track.coefficients for track in paths[0]])
        coefficients[:, : self._lead] -= coefficients[:, self._lead :] @ self._centre[:, None]
        return Path(
            lambdas,
            coefficients,
            self._rough_errors(nulls[0]),
            np.array([t.penalty.degrees_of_freedom(t.base, t.coefficients) for t in paths[0]]),
            np.array([-2 * track.loglik for track in paths[0]]),
            held_out.reshape(len(fold_weights), len(lambdas)) / fold_weights[:, None],
            fold_weights,
            float(self._totals["n"]),
            float(self._totals["events"][0]) if "events" in self._totals else 0.0,
            self._fit.converged,
            self._fit.history,
        )

    def _rough_errors(self, null: Point) -> Floats:
        """As if no column were related to another. They set the steps of a rounded result."""
        rows, weight = float(self._totals["n"]), float(self._totals["weight"][0])
        dispersion = -2 * null.loglik / rows if self._options.is_linear else weight / rows
        variances = dispersion / np.diag(null.information)
        variances[~np.isfinite(variances)] = 0
        variances[: self._lead] += variances[self._lead :] @ self._centre**2
        return np.asarray(np.sqrt(variances))

    def _null_models(self) -> SolverSteps[tuple[list[Point], Floats]]:
        """For each subset, the model with no slopes, and the deviation of each column."""
        model, subsets = self._model, range(self._subsets)
        names = ("outcome", "offset") if isinstance(model, GlmModel) else ("events",)
        shapes: dict[str, tuple[int, ...]] = {"sums": (self._subsets, self._slopes)}
        shapes |= dict.fromkeys(("weight", *names), (self._subsets,))
        self._totals = totals = yield from ask(Query("totals", shapes))
        weights = totals["weight"][:, None]
        means = totals["sums"] / weights
        self._centre = means[0]
        starts = np.zeros((self._subsets, self._width))
        if isinstance(model, GlmModel):
            starts[:, 0] = [
                model.start({name: totals[name][k] for name in shapes}) for k in subsets
            ]
        else:
            require_events(totals)
        sums = yield from ask(
            self._query("start", subsets, starts, "score", "information", "squares")
        )
        about_centre = sums["squares"] / weights
        variances = about_centre - (means - self._centre) ** 2
        varies = variances > 1e-12 * about_centre + (1e-14 * self._centre) ** 2
        scales = np.hstack([np.ones((self._subsets, self._lead)), np.sqrt(variances * varies)])
        each = zip(starts, sums["loglik"], sums["score"], sums["information"], strict=True)
        nulls = [Point(at, loglik, score, algebra.unpack(i)) for at, loglik, score, i in each]
        if model.design.offsets and self._options.family == "binomial":
            intercept_only = self._penalty(0, nulls[0], np.eye(self._width)[0], 0.0)
            tracks = [Track(k, intercept_only, nulls[k]) for k in subsets]
            yield from self._fit.refit(tracks)
            nulls = [track.base for track in tracks]
        return nulls, scales

    def _lambdas(self, null: Point, scale: Floats) -> Floats:
        options = self._options
        if options.lambdas:
            return options.penalties_from(max(options.lambdas))
        pulls = np.abs(null.score / np.where(scale > 0, scale, np.inf))[self._lead :]
        largest = pulls.max() / self._totals["weight"][0] / max(options.alpha, _LEAST_ALPHA)
        if not largest > 0:
            raise FitError("No column varies with the outcome.", "Check the formula and `where`.")
        return options.penalties_from(largest)

    def _penalty(self, subset: int, null: Point, scale: Floats, strength: float) -> Penalty:
        weight, alpha = float(self._totals["weight"][subset]), self._options.alpha
        ridge = weight * strength * (1 - alpha)
        if self._options.is_linear and null.loglik < 0:
            ridge /= np.sqrt(-2 * null.loglik / weight)  # glmnet standardises the outcome too
        penalised = (np.arange(self._width) >= self._lead).astype(float)
        return Penalty(scale, penalised, weight * strength * alpha, ridge)

    def _held_out(self, paths: list[list[Track]], null: Point) -> SolverSteps[Floats]:
        """The deviance on all rows less that on the training rows, as glmnet has it for Cox."""
        tracks = [track for path in paths for track in path]
        points = np.array([track.coefficients for track in tracks])
        if self._options.is_linear or not tracks:
            whole = np.array([predicted_loglik(null, point) for point in points])
        else:
            whole = (yield from ask(self._query("held-out", [0] * len(points), points)))["loglik"]
        return np.asarray(-2 * (whole - np.array([track.loglik for track in tracks])))

    def _evaluate(
        self, tracks: Sequence[Track], curved: bool
    ) -> SolverSteps[list[tuple[float, Floats, Floats | None]] | None]:
        points = np.array([track.coefficients for track in tracks])
        wanted = ("score", "information") if curved else ("score",)
        sums = yield self._query("path", [track.subset for track in tracks], points, *wanted)
        if sums is None:
            return None
        return [
            (float(loglik), score, algebra.unpack(sums["information"][i]) if curved else None)
            for i, (loglik, score) in enumerate(zip(sums["loglik"], sums["score"], strict=True))
        ]

    def _query(self, step: str, subsets: Sequence[int], points: Floats, *wanted: str) -> Query:
        sizes = {
            "score": self._width,
            "information": algebra.triangle(self._width),
            "squares": self._slopes,
        }
        shapes = {"loglik": (len(points),), **{name: (len(points), sizes[name]) for name in wanted}}
        arrays = {"centre": self._centre, "subsets": np.array(subsets, float), "points": points}
        return Query(step, shapes, arrays)
