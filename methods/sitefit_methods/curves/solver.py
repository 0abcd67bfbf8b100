"""An exact curve's rounds: totals, the event times, the counts at each, and what may be shown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from sitefit_methods.curves import estimates, event_times, spacing, tests
from sitefit_methods.curves.estimates import Curve, Scale
from sitefit_methods.curves.follow_up import Subject
from sitefit_methods.curves.spacing import NO_MARK, Gaps, Pair
from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_methods.regression.estimates import Test
from sitefit_methods.regression.risk_sets import TIED
from sitefit_policies.rules.hiding.small_counts import unmarked
from sitefit_protocol import limits as ceilings
from sitefit_protocol.facts import Limits
from sitefit_protocol.messages import BYTES_PER_NUMBER
from sitefit_protocol.study import Task

MEDIANS = ("median", "median_lower", "median_upper")
_LIKELY_NEXT = 4  # candidates after each, of which one is usually the next to be shown


@dataclass(frozen=True)
class Asked:
    times: tuple[float, ...]  # or none, for as many as the rules allow
    scale: Scale
    limits: Limits
    most_points: int  # over all groups, if no times are asked
    # Whether to give the number at risk at time 0 with late entry, and the limits of an incidence
    # that is still 0. A run that has a site of an older release gives neither.
    gives_start: bool = True


@dataclass(frozen=True)
class Shown:
    """One group's curve, with NaN for what is hidden."""

    times: Floats
    values: Curve
    at_risk: Floats
    at_ticks: Floats
    at_start: float | None  # at risk at time 0; None unless that was counted, for late entry
    medians: dict[str, float | None]  # None where the curve does not come so far


@dataclass(frozen=True)
class Found:
    rows: int
    sizes: Floats  # of all groups, and then of each
    events: Floats
    ticks: Floats
    curves: list[Shown]
    tests: dict[str, Test | None]  # None if hidden


def first_shapes(subject: Subject) -> dict[str, tuple[int, ...]]:
    groups = subject.groups
    by_group = {"sizes": (1 + groups,), "events": (1 + groups,), "powers": (3,)}
    return by_group | {"score": (groups,), "variance": (groups, groups)}


def solve(subject: Subject, asked: Asked, task: Task) -> SolverSteps[Found]:
    first = yield from ask(Query("totals", first_shapes(subject)))
    sizes, events = unmarked(first["sizes"]), unmarked(first["events"])
    count, total, squares = first["powers"].tolist()
    tolerance = TIED * max(1, total / max(count, 1))
    room = ceilings.ROUND_BYTES // (2 * BYTES_PER_NUMBER * max(len(task.sites), 1))
    room = min(room, ceilings.SHARE_NUMBERS // 2)
    times = yield from event_times.find(math.sqrt(squares), tolerance, room)

    def around(each: Floats) -> Floats:
        return np.array([each - tolerance, each + tolerance])

    at_risk, so_far = yield from _counts(subject, around(times), room)
    ended = np.diff(so_far, prepend=0)
    if subject.has_causes:
        curves = [
            estimates.aalen_johansen(risk, own, others, asked.scale)
            for risk, (own, others) in zip(at_risk, ended, strict=True)
        ]
        curves = [*map(estimates.with_limits_at_zero, curves)] if asked.gives_start else curves
    else:
        curves = [*map(partial(estimates.kaplan_meier, scale=asked.scale), at_risk, ended[:, 0])]

    grid = ticks = np.array(asked.times, dtype=float)
    if not asked.times:
        grid, ticks = spacing.round_times(times[ended[:, 0].any(axis=0)])
    medians = [_medians(each, times, rises=subject.has_causes) for each in curves]
    every = np.unique(
        [0, *grid, *ticks, *(t for each in medians for t in each.values() if t is not None)]
    )
    counts_start = asked.gives_start and len(subject.spans) > 1
    bounds = around(every)
    if counts_start:
        # A row is at risk only after its start, so nobody would be at time 0. For that one time,
        # count the rows that start then, as R does.
        bounds = np.vstack([bounds, np.where(every > 0, bounds[0], tolerance)])
    places, late_places = _places_of_marks(subject, len(every), counts_start=counts_start)
    shapes = {"marks": (1 + places.size + late_places.size,)}
    marks = (yield from ask(Query("marks", shapes, {"times": bounds}, is_charged=False)))["marks"]
    gaps = Gaps(bounds, marks, may_be_empty=not task.is_follow_up)
    risk_now = (yield from _counts(subject, bounds, room))[0] if task.patient else None

    step = 0 if asked.times else max(so_far[:, 0, -1:].sum() / max(asked.most_points, 1), 0.5)
    choosers = [
        _Chooser(gaps, places[g], late_places[g], every, asked.limits, step)
        for g in range(subject.groups)
    ]
    risk_times = np.union1d([0.0], ticks) if counts_start else ticks
    sized = [g for g in range(subject.groups) if sizes[1 + g] > 0]
    for g in sized:
        choosers[g].foresee(grid)
    chosen = yield from gaps.settle(
        lambda: {g: choosers[g].choose(grid, risk_times, medians[g]) for g in sized},
    )

    shown = []
    for g, curve in enumerate(curves):
        points, risks, hidden = chosen.get(g, ([], [], MEDIANS))
        hidden = hidden if subject.may_tell_times else MEDIANS
        counts = gaps.marks[places[g, 0]] if risk_now is None else risk_now[g]
        counts = np.where(np.isin(every, risks), np.rint(counts), np.nan)
        own = grid if asked.times else np.array(points)
        after = np.searchsorted(times, own + tolerance, side="right")
        shown.append(
            Shown(
                times=own,
                values=Curve(*(np.where(np.isin(own, points), v[after], np.nan) for v in curve)),
                at_risk=counts[np.searchsorted(every, own)],
                at_ticks=counts[np.searchsorted(every, ticks)],
                at_start=float(counts[0]) if counts_start else None,
                medians={k: math.nan if k in hidden else t for k, t in medians[g].items()},
            )
        )

    sums = {"logrank": tests.logrank_sums(at_risk, ended[:, 0])}
    sums["stratified_logrank"] = first["score"], first["variance"]
    if subject.has_causes and len(subject.spans) == 1:
        sums["gray"] = tests.gray_sums(at_risk, ended[:, 0], ended[:, 1])
    is_told = not np.isnan([*sizes, events[0]]).any()
    found = {name: tests.score_test(*each) if is_told else None for name, each in sums.items()}
    return Found(
        round(float(first["n"])), sizes, events, ticks, shown, found if subject.groups > 1 else {}
    )


def _places_of_marks(
    subject: Subject, times: int, *, counts_start: bool
) -> tuple[Indices, Indices]:
    """Where each group's marks lie in a site's answer, which starts with NO_MARK.

    First come the number at risk and each kind of ending, at each time. Then, if the start is
    counted, come the two marks of `CurveHalf._late_starters`.
    """
    shape = (subject.groups, 1 + subject.endings, times)
    by_time = 1 + np.arange(math.prod(shape)).reshape(shape)
    late = 1 + by_time.size + np.arange(subject.groups * 2 * counts_start)
    return by_time, late.reshape(subject.groups, 2 * counts_start)


def _counts(subject: Subject, times: Floats, room: int) -> SolverSteps[tuple[Floats, Floats]]:
    """Those at risk at each time, and the events of each kind up to it."""
    groups, endings = subject.groups, subject.endings
    at_risk, so_far = [np.zeros((groups, 0))], [np.zeros((groups, endings, 0))]
    step = room // (groups * (1 + endings))
    for start in range(0, times.shape[1], step):
        part = times[:, start : start + step]
        shapes = {"at_risk": (groups, part.shape[1]), "so_far": (groups, endings, part.shape[1])}
        sums = yield from ask(Query("counts", shapes, {"times": part}, is_charged=False))
        at_risk.append(sums["at_risk"])
        so_far.append(sums["so_far"])
    return np.concatenate(at_risk, axis=-1), np.concatenate(so_far, axis=-1)


def _medians(curve: Curve, times: Floats, *, rises: bool) -> dict[str, float | None]:
    """Where the curve and its band reach a half."""
    falling = [curve.estimate, curve.lower, curve.upper]
    if rises:
        falling = [1 - curve.estimate, 1 - curve.upper, 1 - curve.lower]
    ends = map(estimates.halfway, falling)
    found = (None if each is None else float(times[list(each)].mean()) for each in ends)
    return dict(zip(MEDIANS, found, strict=True))


class _Chooser:
    """For one group. `places` are those of its marks: at risk, and then each kind of ending."""

    def __init__(
        self,
        gaps: Gaps,
        places: Indices,
        late_places: Indices,
        times: Floats,
        limits: Limits,
        step: float,
    ) -> None:
        """A time is worth showing only `step` events after the last.

        `late_places` are those of the marks that count who starts after time 0, if there are any.
        """
        self._late_starters = [(NO_MARK, each, limits.cell) for each in late_places.tolist()]
        self._gaps, self._limits, self._step = gaps, limits, step
        self._index = {time: at for at, time in enumerate(times.tolist())}
        self._times = times
        self._at_risk, *self._endings = places.tolist()

    def choose(
        self, grid: Floats, ticks: Floats, medians: dict[str, float | None]
    ) -> tuple[list[float], list[float], Sequence[str]]:
        """The times whose estimates are shown, those whose numbers at risk are, and the medians
        that are hidden."""
        points = spacing.chain(self._candidates(grid), self._follows)
        risks = spacing.chain([self._index[time] for time in ticks.tolist()], self._risk_follows)
        for each in points if self._step else ():
            before, after = [r for r in risks if r < each], [r for r in risks if r >= each]
            if after[:1] != [each] and self._risk_follows(max(before, default=None), each):
                is_apart = self._gaps.allows(self._risk_gap(each, r) for r in after[:1])
                risks = sorted([*risks, each]) if is_apart else risks
        hidden = [k for k, t in medians.items() if t is not None and not self._has_sides(t)]
        return self._times[points].tolist(), self._times[risks].tolist(), hidden

    def foresee(self, grid: Floats) -> None:
        """Has the sites asked about each likely pair at once, which saves rounds."""
        candidates = self._candidates(grid)
        for at, start in enumerate([None, *candidates]):
            next_ones = (each for each in candidates[at:] if self._follows(start, each))
            list(islice(next_ones, _LIKELY_NEXT))

    def _candidates(self, grid: Floats) -> list[int]:
        places = [self._index[time] for time in grid.tolist()]
        so_far = self._gaps.marks[self._endings[0]][places]
        is_new = np.diff(so_far, prepend=0) > 0
        return [at for at, new in zip(places, is_new, strict=True) if new or not self._step]

    def _follows(self, last: int | None, at: int) -> bool:
        least = max(self._limits.cell, self._limits.events)
        pairs = [(NO_MARK if last is None else e[last], e[at], least) for e in self._endings]
        return self._gaps.size(pairs[0]) >= self._step and self._gaps.allows(pairs)

    def _risk_follows(self, last: int | None, at: int) -> bool:
        own = (NO_MARK, self._at_risk[at], self._limits.cell)
        # The group's size less the number at risk at time 0 is the number who start later.
        late = self._late_starters if at == 0 else []
        return self._gaps.allows([own, self._risk_gap(last, at), *late])

    def _risk_gap(self, last: int | None, at: int) -> Pair:
        """The first mark is at time 0, where the group's size tells the number at risk."""
        return self._at_risk[last or 0], self._at_risk[at], self._limits.cell

    def _has_sides(self, time: float) -> bool:
        at, least = self._index[time], max(self._limits.cell, self._limits.events)
        before, after = (
            (NO_MARK, self._endings[0][at], least),
            (NO_MARK, self._at_risk[at], self._limits.cell),
        )
        return self._gaps.allows([before, after])
