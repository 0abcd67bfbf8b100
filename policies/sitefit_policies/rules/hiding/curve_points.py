"""Which estimates, numbers at risk and medians of an exact curve are shown.

Threat. A curve with every step has each patient's time of event, and its numbers at risk have each
    patient's time of censoring.
Example. A study asks for survival on days 30, 31 and 60. Ten patients die by day 30, one on day 31,
    and eight more by day 60. Day 31 is hidden, and day 60 is shown since it is nine deaths after
    day 30.
Check. Each group's times are taken in order, and "few" is as in `curve_differences`.
    1. An estimate is hidden if few events have happened since the last one shown. For a cumulative
       incidence, it is also hidden if few competing events have.
    2. A number at risk is hidden if it is few, or if few patients have left since the last one
       shown. With late entry, the number at time 0 is also hidden if few patients start later.
    3. A median is hidden if few events come before it, or if few patients are at risk then.
    A group whose number of events is hidden must pass `curve_hidden_events` as well.
    Under the lighter rules, competing events hide nothing, since the estimate is rounded. For a
    whole curve, check 1 then chooses the times at which it moves. See `curve_steps`.
Remedy. Ask for times that lie further apart, or merge small groups.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from sitefit_policies.arrays import Floats
from sitefit_policies.rules.hiding import curve_times
from sitefit_policies.rules.hiding.curve_differences import (
    ZERO,
    CountPlaces,
    Difference,
    DifferenceCheck,
)
from sitefit_policies.rules.hiding.curve_hidden_events import (
    GroupRoles,
    times_with_enough_unexplained,
)
from sitefit_policies.rules.hiding.curves import minimum_of_events
from sitefit_protocol.facts import Limits

Medians = Mapping[str, float | None]  # the median and its limits, with None for "not reached"

_START = 0  # the index of time 0
_LIKELY_NEXT = 4  # candidates after each time, of which one is usually the next to be shown


@dataclass(frozen=True, kw_only=True)
class CandidateEntries:
    """All that a curve would show if there were no rules."""

    grid: Floats  # the times of the estimates
    is_whole_curve: bool  # or else the study asks for those times
    is_step_curve: bool  # a whole curve that has a level at every time of the grid
    events_per_point: float  # of a whole curve, so that it stays within the rule `allowance`
    medians: Sequence[Medians]  # of each group
    may_show_medians: bool  # not if the time mixes variables, whose values it could spell out
    has_late_entry: bool

    @classmethod
    def of(
        cls,
        *,
        times_asked: Sequence[float],
        grid_of_step_curve: Floats | None,
        event_times: Sequence[Floats],
        events: float,
        most_points: int,
        medians: Sequence[Medians],
        may_show_medians: bool,
        has_late_entry: bool,
        roles: GroupRoles,
    ) -> "CandidateEntries":
        """`event_times` and `medians` are by group. Those of a blank group have no effect."""
        grid, events_per_point = np.array(times_asked, dtype=float), 0.0
        if grid_of_step_curve is not None:
            grid, events_per_point = grid_of_step_curve, 0.5
        elif not times_asked:
            usable = compress(event_times, ~roles.is_blank)
            grid = curve_times.round_grid(np.concatenate([np.zeros(0), *usable]))
            events_per_point = max(events / max(most_points, 1), 0.5)
        return cls(
            grid=grid,
            is_whole_curve=not times_asked,
            is_step_curve=grid_of_step_curve is not None,
            events_per_point=events_per_point,
            medians=[
                dict.fromkeys(each) if is_blank else each
                for each, is_blank in zip(medians, roles.is_blank, strict=True)
            ],
            may_show_medians=may_show_medians,
            has_late_entry=has_late_entry,
        )

    def times_to_count_at(self) -> Floats:
        """Time 0, and every time at which something might be shown, in order."""
        ticks = curve_times.possible_ticks(self.grid) if self.is_whole_curve else self.grid
        medians = [time for each in self.medians for time in each.values() if time is not None]
        return np.unique([0.0, *self.grid, *ticks, *medians])


class ShownTimes(NamedTuple):
    """What one group shows."""

    estimates: list[float]
    at_risk: list[float]
    medians: list[str]  # their names
    end: float = 0.0  # of a step curve


class CurveChooser:
    """Chooses for all groups. `times` are those at which `check` has the running counts."""

    def __init__(
        self,
        candidates: CandidateEntries,
        times: Floats,
        roles: GroupRoles,
        check: DifferenceCheck,
        places: CountPlaces,
        limits: Limits,
    ) -> None:
        self._candidates, self._times, self._roles = candidates, times, roles
        self._check, self._places, self._limits = check, places, limits
        self._groups = {
            group: _GroupChooser(group, check, places, limits, candidates.events_per_point)
            for group in np.flatnonzero(roles.has_size).tolist()
        }
        self._grid = self._indices(candidates.grid)
        for group, chooser in () if check.is_total_only else self._groups.items():
            usable = self._usable_times(group)
            chooser.foresee([at for at in self._grid if at in usable])

    def choose(self) -> tuple[Floats, list[ShownTimes]]:
        """The times of the table of numbers at risk, and what each group shows."""
        candidates, points, usable_times = self._candidates, {}, {}
        for group, chooser in self._groups.items():
            usable = self._usable_times(group)
            points[group] = chooser.estimates([at for at in self._grid if at in usable])
            # Check 3 of `curve_hidden_events`.
            if self._roles.hides_events[group] and not any(map(chooser.has_events, points[group])):
                points[group], usable = [], ()
            usable_times[group] = usable

        ticks, ends = candidates.grid, {g: self._end(g, each) for g, each in points.items()}
        if candidates.is_whole_curve:
            ticks = curve_times.ticks_up_to(float(self._times[max(ends.values(), default=_START)]))

        shown = [ShownTimes([], [], []) for _ in candidates.medians]
        risk_times = self._indices(np.union1d([0.0], ticks) if candidates.has_late_entry else ticks)
        for group, chooser in self._groups.items():
            usable = usable_times[group]
            # Who is at risk at time 0 does not depend on any event.
            at_risk = chooser.numbers_at_risk(
                [at for at in risk_times if at == _START or at in usable],
                also_if_possible=points[group]
                if candidates.is_whole_curve and not candidates.is_step_curve
                else [],
            )
            shown[group] = ShownTimes(
                self._times[points[group]].tolist(),
                self._times[at_risk].tolist(),
                self._medians(group, usable),
                float(self._times[ends[group]]),
            )
        return ticks, shown

    def _end(self, group: int, points: list[int]) -> int:
        """The last time that the group shows. For a step curve, it is check 4 of `curve_steps`."""
        goes_on = self._candidates.is_step_curve and not self._roles.hides_events[group]
        followed = filter(self._groups[group].has_enough_at_risk, self._grid) if goes_on else ()
        return max((*points, *followed), default=_START)

    def _usable_times(self, group: int) -> Container[int]:
        """Checks 1 and 2 of `curve_hidden_events`."""
        if self._roles.is_covering[group]:
            return times_with_enough_unexplained(self._check, self._places, self._limits)
        return () if self._roles.is_blank[group] else range(len(self._times))

    def _medians(self, group: int, usable: Container[int]) -> list[str]:
        def is_shown(time: float | None) -> bool:
            if time is None:  # check 4 of `curve_hidden_events`
                return not self._roles.hides_events[group]
            (at,) = self._indices(np.array([time]))
            return at in usable and self._groups[group].has_patients_on_each_side(at)

        medians = self._candidates.medians[group] if self._candidates.may_show_medians else {}
        return [name for name, time in medians.items() if is_shown(time)]

    def _indices(self, times: Floats) -> list[int]:
        return [int(each) for each in np.searchsorted(self._times, times)]


class _GroupChooser:
    """The three checks, for one group. A time is given by its index."""

    def __init__(
        self,
        group: int,
        check: DifferenceCheck,
        places: CountPlaces,
        limits: Limits,
        events_per_point: float,
    ) -> None:
        self._check, self._events_per_point = check, events_per_point
        self._cell, self._events = limits.cell, minimum_of_events(limits)
        self._at_risk = places.at_risk[group].tolist()
        endings = places.endings[group][: 1 if check.is_total_only else None]
        self._endings = [*map(check.earliest_alike, endings)]
        self._late_starters = places.late_starters[group].tolist()

    def estimates(self, grid: list[int]) -> list[int]:
        """Check 1."""
        return _chain(self._worth_showing(grid), self._estimate_may_follow)

    def numbers_at_risk(self, ticks: list[int], also_if_possible: list[int]) -> list[int]:
        """Check 2. The ticks come first, and the other times are fitted in between them."""
        taken = _chain(ticks, self._at_risk_may_follow)
        for at in also_if_possible:
            before = max((each for each in taken if each < at), default=None)
            after = [each for each in taken if each >= at][:1]
            if after != [at] and self._at_risk_may_follow(before, at):
                is_apart = self._check.allows(self._left_between(at, each) for each in after)
                taken = sorted([*taken, at]) if is_apart else taken
        return taken

    def has_patients_on_each_side(self, at: int) -> bool:
        """Check 3."""
        before = Difference(ZERO, self._endings[0][at], self._events)
        return self._check.allows([before, Difference(ZERO, self._at_risk[at], self._cell)])

    def has_enough_at_risk(self, at: int) -> bool:
        at_risk = Difference(ZERO, self._at_risk[at], self._cell)
        return self._check.size(at_risk) > 0.5 and self._check.allows([at_risk])

    def has_events(self, at: int) -> bool:
        return bool(self._check.counts[self._endings[0][at]] > 0)

    def foresee(self, grid: list[int]) -> None:
        """Has the sites asked about every likely difference at once, which saves rounds."""
        candidates = self._worth_showing(grid)
        for position, last in enumerate([None, *candidates]):
            next_ones = (at for at in candidates[position:] if self._estimate_may_follow(last, at))
            list(islice(next_ones, _LIKELY_NEXT))

    def _worth_showing(self, grid: list[int]) -> list[int]:
        """Every time that was asked for. Of a whole curve, those just after this group's events."""
        if not self._events_per_point:
            return grid
        so_far = self._check.counts[[self._endings[0][at] for at in grid]]
        is_new = np.diff(so_far, prepend=0) > 0
        return [at for at, new in zip(grid, is_new, strict=True) if new]

    def _estimate_may_follow(self, last: int | None, at: int) -> bool:
        since_last = [
            Difference(ZERO if last is None else so_far[last], so_far[at], self._events)
            for so_far in self._endings
        ]
        is_far_enough = self._check.size(since_last[0]) >= self._events_per_point
        return is_far_enough and self._check.allows(since_last)

    def _at_risk_may_follow(self, last: int | None, at: int) -> bool:
        # The group's size less the number at risk at time 0 is the number who start later.
        told = [self._at_risk[at], *(self._late_starters if at == _START else [])]
        by_themselves = [Difference(ZERO, each, self._cell) for each in told]
        return self._check.allows([*by_themselves, self._left_between(last, at)])

    def _left_between(self, last: int | None, at: int) -> Difference:
        """If none was shown before, the group's size tells the number at risk at time 0."""
        return Difference(self._at_risk[last or _START], self._at_risk[at], self._cell)


def _chain(candidates: Sequence[int], may_follow: Callable[[int | None, int], bool]) -> list[int]:
    """Each candidate that may follow the last one taken, or None if it would be the first."""
    taken: list[int] = []
    for each in candidates:
        if may_follow(taken[-1] if taken else None, each):
            taken.append(each)
    return taken
