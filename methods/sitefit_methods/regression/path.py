"""Fits many penalties at once, so that a whole path takes about as many rounds as one fit.

Only a few *anchor* penalties get second derivatives, and only until they are roughly right.
Then every penalty starts from its nearest anchor, and is finished with first derivatives alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Floats
from sitefit_methods.queries import REFUSALS, SolverSteps, too_far
from sitefit_methods.regression.newton import Point
from sitefit_methods.regression.penalised import Penalty, predicted_loglik
from sitefit_protocol.outcome import Cell

# A tolerance is on the next step of any coefficient, per standard deviation of its column.
_ROUGH = 0.05
ANCHORS = 3
_REFRESH = 7  # rounds after which a penalty that still moves gets second derivatives again


@dataclass
class Track:
    """The fit of one penalty on one subset of the rows: 0 for all, else all but that fold."""

    subset: int
    penalty: Penalty
    base: Point  # the best point so far
    coefficients: Floats = field(init=False)  # where to look next; in the end, the answer
    is_checked: bool = field(init=False, default=False)  # `base` was reached for this penalty

    def __post_init__(self) -> None:
        self.start_from(self.base)

    def start_from(self, base: Point) -> None:
        self.base = base
        self.coefficients = self.penalty.minimise(base, base.coefficients)

    @property
    def has_slopes(self) -> bool:
        return bool((self.coefficients * self.penalty.penalised).any())

    @property
    def step(self) -> float:
        return float(
            np.abs((self.coefficients - self.base.coefficients) * self.penalty.scale).max()
        )

    @property
    def loglik(self) -> float:
        return predicted_loglik(self.base, self.coefficients)

    def shorten(self, factor: float) -> None:
        origin = self.base.coefficients
        self.coefficients = origin + factor * (self.coefficients - origin)
        self.is_checked = False

    def learn(self, loglik: float, score: Floats, information: Floats | None) -> None:
        base, here = self.base, self.coefficients
        before = base.loglik - self.penalty(base.coefficients)
        if loglik - self.penalty(here) < before - 1e-10 * abs(before):
            self.shorten(0.5)
            return
        if information is None:
            information = base.information
            if self.is_checked:
                moved = here - base.coefficients
                information = algebra.secant_update(information, moved, base.score - score)
        self.base = Point(here, loglik, score, information)
        self.coefficients = self.penalty.minimise(self.base, here)
        self.is_checked = True

    def is_within(self, tolerance: float) -> bool:
        return self.is_checked and self.step < tolerance


# Asks for the sums at each track's coefficients: log-likelihoods, scores and informations.
Evaluate = Callable[
    [Sequence[Track], bool], SolverSteps[list[tuple[float, Floats, Floats | None]] | None]
]


class PathFit:
    def __init__(self, evaluate: Evaluate, iterations: int) -> None:
        self._evaluate = evaluate
        self._iterations = iterations
        self._refusals = 0
        self.history: list[dict[str, Cell]] = []
        self.converged = True

    def refit(self, tracks: Sequence[Track]) -> SolverSteps[None]:
        """Newton's method on each, to full precision."""
        yield from self._iterate(tracks, 1e-9, refresh=1)

    def run(self, paths: list[list[Track]], tolerance: float) -> SolverSteps[None]:
        """Each path's tracks start at its null model, largest penalty first."""
        # A penalty under which no slope leaves zero has the null model as its exact answer.
        paths = [[track for track in path if track.has_slopes] for path in paths]
        spots = [_anchor_positions(len(path)) for path in paths]
        anchors = [path[i] for path, each in zip(paths, spots, strict=True) for i in each]
        yield from self._iterate(anchors, _ROUGH, refresh=1)
        for path, each in zip(paths, spots, strict=True):
            for i, track in enumerate(path):
                if i not in each:
                    track.start_from(path[each[np.argmin(np.abs(each - i))]].base)
        yield from self._iterate([track for path in paths for track in path], tolerance, _REFRESH)

    def _iterate(
        self, tracks: Sequence[Track], tolerance: float, refresh: int
    ) -> SolverSteps[None]:
        for count in range(1, self._iterations + 2):
            moving = [track for track in tracks if not track.is_within(tolerance)]
            self.converged = not moving
            if self.converged or count > self._iterations:
                return
            answers = yield from self._evaluate(moving, count % refresh == 0)
            self.history.append(
                {
                    "iteration": len(self.history) + 1,
                    "penalties": len(moving),
                    "distance": max(track.step for track in moving),
                    "step": "too far" if answers is None else "accepted",
                }
            )
            if answers is None:
                self._back_off(moving)
            for track, answer in zip(moving, answers or (), strict=False):
                track.learn(*answer)

    def _back_off(self, tracks: Sequence[Track]) -> None:
        self._refusals += 1
        if self._refusals >= REFUSALS:
            advice = "Use larger penalties (lambdas, or lambda_min_ratio), or fewer columns."
            too_far("the coefficients on this path", advice)
        for track in tracks:
            track.shorten(0.4)


def _anchor_positions(length: int) -> Indices:
    ends = np.unique(np.ceil(np.arange(1, ANCHORS + 1) * length / ANCHORS).astype(np.intp))
    return np.asarray(ends[ends > 0] - 1)
