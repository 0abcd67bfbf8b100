"""What the exact survival curve and the cumulative incidence share, which is nearly everything."""

import copy
import math
from dataclasses import replace

import numpy as np

from sitefit_methods.curves import solver
from sitefit_methods.curves.estimates import Scale
from sitefit_methods.curves.follow_up import Subject
from sitefit_methods.curves.outcome import outcome, result_kinds, values_of
from sitefit_methods.curves.site import CurveHalf
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.interface import (
    Column,
    Effort,
    Floats,
    Place,
    SiteHalf,
    Solving,
    Summed,
    Table,
)
from sitefit_methods.outline import Outline
from sitefit_methods.regression.status import EVENT
from sitefit_methods.screening.hiding import Described, Hides, Shown, cover, fewest, shares_of
from sitefit_methods.screening.sums import Asking, Rounds, beyond_largest, with_powers
from sitefit_policies.release import Kinds, Values
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Hiding, Limits
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_NUMBERS_PER_POINT = 3  # the estimate, its error and the number at risk
_NUMBERS_PER_GROUP = 5  # its size, its events and three medians
_PATIENTS_PER_POINT = 8  # outside the largest site, so that models have some allowance left
_MOST_POINTS = 400  # of each group


class ExactCurve(Hides):
    revision = 1
    shares_times = True

    def __init__(
        self, task: Task, times: tuple[float, ...], scale: Scale, cause: int | str | None
    ) -> None:
        super().__init__(task)
        self.subject = Subject(task, cause)
        if not task.is_pooled:
            raise StudyError(
                "An exact curve needs a pooled plan, since its sites share each event's time.",
                'Use a plan with disclosure = "pooled", or a survival-curve on a grid of times.',
            )
        if not (times or self.subject.may_tell_times):
            raise StudyError(
                f"The time {self.subject.spans[-1].label} mixes variables, so the times of events "
                "could spell out patients' values.",
                "Give the option `times`, or make it a variable of its own at the sites.",
            )
        self.needs = self.subject.selection.needs
        self.columns = tuple(self.subject.grouping.labels)
        self.cause = cause
        self._asked = solver.Asked(times, scale, Limits(), _MOST_POINTS * self.subject.groups)

    def under(self, hiding: Hiding) -> "ExactCurve":
        method, asked = copy.copy(self), self._asked
        points = (
            int(np.frombuffer(hiding.agreed["points"])[0]) if hiding.agreed else asked.most_points
        )
        method._asked = replace(
            asked, limits=hiding.limits, most_points=points, gives_start=not hiding.has_older_site
        )
        return method

    def releases(self) -> tuple[str, ...]:
        groups = self.subject.groups
        each = f" in each of {groups} groups" * (groups > 1)
        return (
            f"Once: the numbers of rows and of events{each}, and this site's part of a "
            "log-rank test.",
            "In about 10 rounds: how many events lie in each of some intervals of time, and their "
            "times' totals. From these the workers find every time at which an event happened.",
            f"For each of those times, and each time to be shown: the events and the number at "
            f"risk{each}.",
        )

    def cautions(self) -> tuple[str, ...]:
        return (
            "The sites' workers see each event's time and group, pooled over all sites. The "
            "investigator sees the curves only at times that lie several events apart.",
        )

    def effort(self) -> Effort:
        return Effort(once=sum(map(math.prod, solver.first_shapes(self.subject).values())))

    def outline(self) -> Outline:
        subject = self.subject
        return Outline(
            subject.selection,
            None,
            others=(*subject.spans, subject.status),
            by=tuple(subject.grouping.variables),
            columns=subject.groups - 1,
            numbers=self._numbers(subject.groups * len(self._asked.times)),
            has_products=False,
        )

    def _numbers(self, points: int) -> int:
        return _NUMBERS_PER_POINT * points + _NUMBERS_PER_GROUP * self.subject.groups + 3

    def choose(
        self, frame: Frame, patients: Indices | None, rounds: Rounds, limits: Limits
    ) -> Asking[Shown]:
        """Which groups lose their curve, or their number of events. The fit chooses times."""
        rows, groups = self.subject.follow_up(frame), self.subject.groups

        def by_group(counted: Flags) -> Floats:
            return np.bincount(rows.group, shares_of(patients, counted), groups).astype(float)[
                :, None
            ]

        sizes = by_group(rows.group >= 0)
        small = (yield from cover(rounds, "groups", {0: sizes}, limits.cell))[0].rows
        least = max(limits.cell, limits.events)
        events = by_group(rows.ending == EVENT)
        few = (yield from cover(rounds, "events", {0: events}, least, at_least=small))[0]

        points = groups * len(self._asked.times)
        if not points:
            own = with_powers([np.count_nonzero(rows.ending == EVENT), sizes.sum()])
            ended, size = (yield from rounds.add_up("points", {0: own})).total[0].T
            afforded = float(beyond_largest(size)) / _PATIENTS_PER_POINT
            points = int(min(float(ended[0]) / fewest(least), afforded, _MOST_POINTS * groups))
        hidden = {
            "sizes": np.array([False, *small]),
            "events": np.array([not few.is_enough, *few.rows]),
            "points": np.array([float(points)]),
        }
        shown = ~hidden["sizes"][: 1 + groups * bool(self.subject.grouping.variables)]
        hides = bool(hidden["events"].any())
        return Shown(hidden, [Described(None, shown)], self._numbers(points), hides)

    def summed(self, table: Table) -> Summed:
        subject = self.subject
        frame = subject.selection.frame(table)
        columns = (Column(e.label, e.inputs, frame[e]) for e in (*subject.spans, subject.status))
        groups = subject.grouping.codes(frame) if subject.grouping.variables else None
        return Summed(frame.used, columns, groups)

    def site(self, table: Table, place: Place) -> SiteHalf:
        return CurveHalf(self.subject, table, self.task)

    def solve(self) -> Solving:
        found = yield from solver.solve(self.subject, self._asked, self.task)
        return values_of(found, self.subject)

    def result_kinds(self) -> Kinds:
        return result_kinds(self.subject, self._asked)

    def present(self, values: Values) -> Outcome:
        return outcome(values, self.subject, self._asked, self.task, self.cause)
