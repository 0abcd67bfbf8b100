"""An exact curve's rounds: totals, the event times, the counts at each, and what may be shown."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from sitefit_methods.curves import estimates, event_times, tests
from sitefit_methods.curves.estimates import Curve, Scale
from sitefit_methods.curves.follow_up import CurveDefinition
from sitefit_methods.interface import Arrays, Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_methods.regression.estimates import Test
from sitefit_methods.regression.risk_sets import TIED
from sitefit_policies.rules.hiding import curve_steps
from sitefit_policies.rules.hiding.curve_differences import (
    CountPlaces,
    DifferenceCheck,
    signed_sizes,
)
from sitefit_policies.rules.hiding.curve_hidden_events import GroupRoles, with_covering_groups
from sitefit_policies.rules.hiding.curve_padding import (
    FEWEST_CONFIRMING_ROUNDS,
    needs_another_round,
    padded_length,
)
from sitefit_policies.rules.hiding.curve_points import CandidateEntries, CurveChooser
from sitefit_policies.rules.hiding.small_counts import unmarked
from sitefit_policies.scope import Scope
from sitefit_protocol import limits as ceilings
from sitefit_protocol.facts import Limits
from sitefit_protocol.messages import BYTES_PER_NUMBER
from sitefit_protocol.study import Task

_T = TypeVar("_T")

MEDIANS = ("median", "median_lower", "median_upper")


@dataclass(frozen=True)
class CurveSettings:
    times: tuple[float, ...]  # or none, for as many as the rules allow
    scale: Scale
    limits: Limits
    most_points: int  # over all groups, if no times are asked


@dataclass(frozen=True)
class ReleasedCurve:
    """One group's curve, with NaN for what is hidden."""

    times: Floats
    values: Curve
    at_risk: Floats
    at_ticks: Floats
    at_start: float | None  # at risk at time 0; None unless that was counted, for late entry
    medians: dict[str, float | None]  # None where the curve does not come so far
    event_worths: Floats | None  # of a step curve, at each of its times


@dataclass(frozen=True)
class ReleasedCurves:
    sizes: Floats  # of all groups, and then of each
    events: Floats
    ticks: Floats
    curves: list[ReleasedCurve]
    tests: dict[str, Test | None]  # None if hidden
    spread_of_times: float  # of all the events, which sets the step of a rounded median
    events_per_step: int | None  # if these are step curves


def first_shapes(definition: CurveDefinition) -> dict[str, tuple[int, ...]]:
    groups = definition.groups
    by_group = {"sizes": (1 + groups,), "events": (1 + groups,), "powers": (3,)}
    return by_group | {"score": (groups,), "variance": (groups, groups)}


def solve(
    definition: CurveDefinition, settings: CurveSettings, task: Task, scope: Scope
) -> SolverSteps[ReleasedCurves]:
    # 1. The totals of each group, of which the screening has chosen some to be hidden.
    first = yield from ask(Query("totals", first_shapes(definition)))
    sizes, events = unmarked(first["sizes"]), unmarked(first["events"])
    count, total, squares = first["powers"].tolist()
    tolerance = TIED * max(1, total / max(count, 1))
    room = ceilings.ROUND_BYTES // (2 * BYTES_PER_NUMBER * max(len(task.sites), 1))
    room = min(room, ceilings.SHARE_NUMBERS // 2)
    sites = _SiteQueries(definition, scope, tolerance, room)

    # 2. The whole curves, from the counts at every event time. Only the workers see these.
    times = yield from event_times.find(math.sqrt(squares), tolerance, room)
    at_risk, so_far = yield from sites.row_counts(sites.around(times))
    ended = np.diff(so_far, prepend=0)
    curves = [
        _curve(definition, settings.scale, *each) for each in zip(at_risk, ended, strict=True)
    ]
    medians = [_medians(each, times, rises=definition.has_causes) for each in curves]

    # 3. If some numbers of events are hidden, the rules find which of them only cover others.
    roles = GroupRoles.of(sizes[1:], events[1:])
    if roles.hides_events.any():
        totals = yield from sites.running_counts(np.zeros(1), roles)
        choose = partial(with_covering_groups, roles, totals.check, totals.places, settings.limits)
        roles = yield from _confirmed(choose, totals)

    # 4. The rules choose the entries to show, from counts at each time that might be shown.
    grid = None
    if scope.has_lighter_rules and not settings.times:
        ladder = curve_steps.LADDER_OF_TIMES
        later, _ = yield from sites.row_counts(sites.around(ladder))
        followed = np.hstack([at_risk, later])[roles.has_size]
        grid = curve_steps.fine_grid(np.r_[times, ladder], followed, settings.limits)
    candidates = CandidateEntries.of(
        times_asked=settings.times,
        grid_of_step_curve=grid,
        event_times=[times[each > 0] for each in ended[:, 0]],
        events=float(so_far[:, 0, -1:].sum()),
        most_points=settings.most_points,
        medians=medians,
        may_show_medians=definition.may_tell_times,
        has_late_entry=definition.has_late_entry,
        roles=roles,
    )
    counted_at = candidates.times_to_count_at()
    running = yield from sites.running_counts(counted_at, roles)
    numbers_at_risk = running.check.counts[running.places.at_risk]
    if task.patient:  # the rules count patients, and the result counts rows
        numbers_at_risk, _ = yield from sites.row_counts(sites.around_with_start(counted_at))
    chooser = CurveChooser(
        candidates, counted_at, roles, running.check, running.places, settings.limits
    )
    ticks, chosen = yield from _confirmed(chooser.choose, running)

    # 5. Everything else is left out.
    released, end = [], max(each.end for each in chosen)
    for group, (curve, median, shown) in enumerate(zip(curves, medians, chosen, strict=True)):
        counts = numbers_at_risk[group, : len(counted_at)]
        counts, worths = np.where(np.isin(counted_at, shown.at_risk), counts, np.nan), None
        if grid is None:
            own = candidates.grid if settings.times else np.array(shown.estimates)
            after = np.searchsorted(times, own + tolerance, side="right")
            is_shown = np.isin(own, shown.estimates)
        else:  # each time has the level that the curve took when it last moved
            own, moves = grid[grid <= end], np.array([-np.inf, *shown.estimates])
            moved_at = moves[np.searchsorted(moves, own, side="right") - 1]
            after, is_shown = (
                np.searchsorted(times, moved_at + tolerance, "right"),
                own <= shown.end,
            )
            worths = estimates.event_worths(at_risk[group], ended[group])
            levels = curve_steps.levels_to_round(
                curve.estimate, worths, rises=definition.has_causes
            )
            curve, worths = curve._replace(estimate=levels), worths[after]
        released.append(
            ReleasedCurve(
                times=own,
                values=Curve(*(np.where(is_shown, each[after], np.nan) for each in curve)),
                at_risk=np.rint(counts[np.searchsorted(counted_at, own)]),
                at_ticks=np.rint(counts[np.searchsorted(counted_at, ticks)]),
                at_start=float(np.rint(counts[0])) if definition.has_late_entry else None,
                medians={k: t if k in shown.medians else math.nan for k, t in median.items()},
                event_worths=worths,
            )
        )
    tested = {
        name: tests.score_test(*sums) if roles.allows_tests else None
        for name, sums in _sums_for_tests(definition, first, at_risk, ended).items()
    }
    spread = math.sqrt(max(squares - total**2 / count, 0) / count) if count else 0.0
    per_step = None if grid is None else curve_steps.events_per_step(settings.limits)
    return ReleasedCurves(sizes, events, ticks, released, tested, spread, per_step)


class _RunningCounts(NamedTuple):
    """All sites' counts for the rules to judge."""

    check: DifferenceCheck
    places: CountPlaces
    question: Arrays  # from which a site works out its own part of them


@dataclass(frozen=True)
class _SiteQueries:
    """Asks the sites for counts at some times. Each list is padded by repeating its last time."""

    definition: CurveDefinition
    scope: Scope
    tolerance: float  # times within this of each other are one
    room: int  # for numbers in one round

    def around(self, times: Floats) -> Floats:
        return np.array([times - self.tolerance, times + self.tolerance])

    def around_with_start(self, times: Floats) -> Floats:
        """With late entry, a third row has the times before which a row must have started.

        A row is at risk only after its start, so nobody would be at time 0. For that one time,
        the rows that start then are counted, as R does.
        """
        bounds = self.around(times)
        if not self.definition.has_late_entry:
            return bounds
        return np.vstack([bounds, np.where(times > 0, bounds[0], self.tolerance)])

    def row_counts(self, bounds: Floats) -> SolverSteps[tuple[Floats, Floats]]:
        """The rows at risk at each time, and the events of each kind up to it."""
        groups, endings = self.definition.groups, self.definition.endings
        padded, at_risk, so_far = _padded(bounds), [], []
        step = self.room // (groups * (1 + endings))
        for start in range(0, padded.shape[1], step):
            part = padded[:, start : start + step]
            length = part.shape[1]
            shapes = {"at_risk": (groups, length), "so_far": (groups, endings, length)}
            sums = yield from ask(Query("counts", shapes, {"times": part}, is_charged=False))
            at_risk.append(sums["at_risk"])
            so_far.append(sums["so_far"])
        wanted = np.s_[..., : bounds.shape[1]]
        return np.concatenate(at_risk, axis=-1)[wanted], np.concatenate(so_far, axis=-1)[wanted]

    def running_counts(self, times: Floats, roles: GroupRoles) -> SolverSteps[_RunningCounts]:
        definition, bounds = self.definition, _padded(self.around_with_start(times))
        places = CountPlaces.of(
            definition.groups,
            definition.endings,
            bounds.shape[1],
            has_late_entry=definition.has_late_entry,
        )
        question = {"times": bounds, "roles": np.array(roles, dtype=float)}
        sums = yield from ask(Query("marks", {"marks": (places.size,)}, question, is_charged=False))
        return _RunningCounts(DifferenceCheck(sums["marks"], self.scope), places, question)


def _confirmed(choose: Callable[[], _T], running: _RunningCounts) -> SolverSteps[_T]:
    """What `choose` returns once the sites have confirmed every difference that it rests on."""
    check, chosen, rounds = running.check, choose(), 0
    if check.is_total_only:  # so no site has anything to confirm
        return chosen
    while check.unconfirmed or needs_another_round(rounds, FEWEST_CONFIRMING_ROUNDS):
        unconfirmed = check.unconfirmed
        pairs = _padded(np.array(unconfirmed, dtype=float).reshape(-1, 3).T).T
        arrays = running.question | {"pairs": pairs, "sizes": signed_sizes(check.counts, pairs)}
        said = yield from ask(Query("gaps", {"small": (len(pairs),)}, arrays, is_charged=False))
        rounds += 1
        if unconfirmed:
            check.confirm(said["small"][: len(unconfirmed)])
            chosen = choose()
    return chosen


def _padded(columns: Floats) -> Floats:
    """Repeats the last column, which asks the sites nothing new. With no column, it has zeros."""
    length = columns.shape[1]
    widths = ((0, 0), (0, padded_length(length) - length))
    return np.pad(columns, widths, mode="edge") if length else np.pad(columns, widths)


def _curve(definition: CurveDefinition, scale: Scale, at_risk: Floats, ended: Floats) -> Curve:
    """One group's. `ended` has a row for the events, and one for any competing events."""
    if definition.has_causes:
        incidence = estimates.aalen_johansen(at_risk, ended[0], ended[1], scale)
        return estimates.with_limits_at_zero(incidence)
    return estimates.kaplan_meier(at_risk, ended[0], scale)


def _sums_for_tests(
    definition: CurveDefinition, first: Arrays, at_risk: Floats, ended: Floats
) -> dict[str, tuple[Floats, Floats]]:
    """The score and its variance, for each test that applies."""
    if definition.groups == 1:
        return {}
    sums = {"logrank": tests.logrank_sums(at_risk, ended[:, 0])}
    sums["stratified_logrank"] = first["score"], first["variance"]
    if definition.has_causes and not definition.has_late_entry:
        sums["gray"] = tests.gray_sums(at_risk, ended[:, 0], ended[:, 1])
    return sums


def _medians(curve: Curve, times: Floats, *, rises: bool) -> dict[str, float | None]:
    """Where the curve and its band reach a half."""
    falling = [curve.estimate, curve.lower, curve.upper]
    if rises:
        falling = [1 - curve.estimate, 1 - curve.upper, 1 - curve.lower]
    ends = map(estimates.halfway, falling)
    found = (None if each is None else float(times[list(each)].mean()) for each in ends)
    return dict(zip(MEDIANS, found, strict=True))
