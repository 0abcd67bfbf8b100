"""A site's counts for an exact curve. Nothing but counts is summed over one event time."""

import copy

import numpy as np

from sitefit_methods.curves import event_times, tests
from sitefit_methods.curves.follow_up import CurveDefinition
from sitefit_methods.declaring import patients_of
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Answer, Arrays, Floats, Query, SiteHalf, Table
from sitefit_methods.regression.risk_sets import TIED, merge_near_ties
from sitefit_methods.regression.status import CENSORED, EVENT
from sitefit_policies.rules.hiding.curve_differences import CountPlaces, too_few_without_this_site
from sitefit_policies.rules.hiding.curve_hidden_events import GroupRoles, unexplained_events
from sitefit_policies.rules.hiding.small_counts import marked, shares_of
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Hiding
from sitefit_protocol.study import Task


class CurveHalf(SiteHalf):
    def __init__(self, definition: CurveDefinition, table: Table, task: Task, scope: Scope) -> None:
        patients = patients_of(table, task.patient)
        frame = definition.selection.take(table)
        self._definition, self.used = definition, frame.used
        self._rows = rows = definition.follow_up(frame)
        self._patients = patients = None if patients is None else patients[frame.used]
        self._shares = shares_of(patients, rows.group >= 0)
        # A patient's endings of one kind count as one.
        kinds = [shares_of(patients, rows.ending == each) for each in range(definition.endings)]
        self._ending_shares = np.sum(kinds, axis=0)
        self._hidden = dict.fromkeys(("sizes", "events"), bytes(1 + definition.groups))
        self._scope = scope
        self.dropped = frame.dropped

    def under(self, hidden: Hiding) -> "CurveHalf":
        half = copy.copy(self)
        half._hidden = hidden.entries or self._hidden
        return half

    def answer(self, query: Query) -> Answer:
        arrays, rows = query.arrays, self._rows
        if query.step == "totals":
            return Answer(self._totals())
        if query.step == "follow-up":
            return Answer({"follow_up": self._follow_up_by_group(arrays["shown"])})
        if query.step == "times":
            times = rows.stop[rows.ending != CENSORED]
            return Answer({"sums": event_times.sums_within(times, arrays["bounds"])})
        if query.step in ("counts", "counts-by-stratum"):
            ones, by_stratum = np.ones((2, len(rows.stop))), query.step != "counts"
            counts = self._counts(arrays["times"], ones, by_stratum=by_stratum)
            return Answer({"at_risk": counts[:, 0], "so_far": counts[:, 1:]})
        counts = self._running_counts(arrays["times"], GroupRoles(*arrays["roles"].astype(bool)))
        if query.step == "marks":
            return Answer({"marks": counts})
        small = too_few_without_this_site(counts, arrays["pairs"], arrays["sizes"], self._scope)
        return Answer({"small": small.astype(float)})

    def _running_counts(self, times: Floats, roles: GroupRoles) -> Floats:
        """The counts that the rules judge, which are of patients and not of rows."""
        definition, rows = self._definition, self._rows
        by_time = self._counts(times, np.array([self._shares, self._ending_shares]))
        events = self._ending_shares * (rows.ending == EVENT)
        all_events = np.bincount(rows.group, events, definition.groups).astype(float)

        places = CountPlaces.of(
            definition.groups,
            definition.endings,
            times.shape[1],
            has_late_entry=definition.has_late_entry,
        )
        counts = np.zeros(places.size)
        counts[places.at_risk], counts[places.endings] = by_time[:, 0], by_time[:, 1:]
        counts[places.all_events] = all_events
        counts[places.unexplained_events] = unexplained_events(roles, all_events, by_time[:, 1])
        if definition.has_late_entry:
            counts[places.late_starters] = self._late_starters(times[2, 0])
        return counts

    def _totals(self) -> Arrays:
        rows, groups = self._rows, self._definition.groups
        ended = rows.stop[rows.ending != CENSORED]

        def by_group(flags: Flags, what: str) -> Floats:
            counts = np.bincount(rows.group[flags], minlength=groups)
            return marked([counts.sum(), *counts], np.frombuffer(self._hidden[what], dtype=bool))

        # The test that is stratified by site compares the groups within each site's own strata.
        times = merge_near_ties(ended)[1] if len(ended) else ended
        margin = TIED * max(1, times.sum() / max(len(times), 1))
        around = np.array([times - margin, times + margin])
        counts = self._counts(around, np.ones((2, len(rows.stop))), by_stratum=True)
        score, variance = tests.logrank_sums(
            *(
                tests.side_by_side(each, groups)
                for each in (counts[:, 0], np.diff(counts[:, 1], prepend=0))
            )
        )
        return {
            "sizes": by_group(rows.group >= 0, "sizes"),
            "events": by_group(rows.ending == EVENT, "events"),
            "powers": np.array([len(ended), ended.sum(), ended @ ended]),
            "score": score,
            "variance": variance,
        }

    def _follow_up_by_group(self, is_shown: Floats) -> Floats:
        rows = self._rows
        lengths = rows.stop if rows.start is None else rows.stop - rows.start
        return np.asarray(np.bincount(rows.group, lengths, self._definition.groups) * is_shown)

    def _late_starters(self, limit: float) -> Floats:
        """For each group, two counts of patients who are not at risk from the start.

        The first is of those with any row that starts at or after `limit`, and the second of those
        with no earlier row. The number at risk at time 0 would give away the first beside the
        number of rows, and the second beside the number of patients.
        """
        rows, patients = self._rows, self._patients
        assert rows.start is not None
        is_late = rows.start >= limit
        is_only_late = is_late if patients is None else ~np.isin(patients, patients[~is_late])
        shares = (shares_of(patients, each) for each in (is_late, is_only_late))
        return np.column_stack(
            [np.bincount(rows.group, s, self._definition.groups) for s in shares]
        )

    def _counts(self, times: Floats, weights: Floats, *, by_stratum: bool = False) -> Floats:
        """For each group and time: those at risk, and then each kind of ending so far.

        With `by_stratum`, it has all the groups of the first stratum, and then those of the next.

        `times` has two rows, a little before and a little after each. To be at risk, a row must
        have started before the first of those, or before a third row of `times` if there is one.
        `weights` are for the first count, and for the others.
        """
        rows, (before, after, *started_before) = self._rows, times
        groups, codes = self._definition.groups, rows.group
        if by_stratum:
            groups, codes = (
                groups * len(self._definition.strata.labels),
                codes + groups * rows.stratum,
            )
        found = np.zeros((groups, 1 + self._definition.endings, len(before)))

        def up_to(values: Floats, chosen: Flags, each: Floats, limits: Floats) -> Floats:
            places = np.searchsorted(limits, values[chosen], side="left")
            return np.cumsum(np.bincount(places, each[chosen], len(limits) + 1), dtype=float)[:-1]

        earlier = np.nextafter(before, -np.inf)
        latest_start = np.nextafter(started_before[0], -np.inf) if started_before else earlier
        for group, counts in enumerate(found):
            inside = codes == group
            entered: Floats | float = float(weights[0][inside].sum())
            if rows.start is not None:
                entered = up_to(rows.start, inside, weights[0], latest_start)
            counts[0] = entered - up_to(rows.stop, inside, weights[0], earlier)
            for ending in range(self._definition.endings):
                counts[1 + ending] = up_to(
                    rows.stop, inside & (rows.ending == ending), weights[1], after
                )
        return found
