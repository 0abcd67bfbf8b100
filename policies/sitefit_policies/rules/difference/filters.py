"""Adding and subtracting the rows that filters and levels choose must not leave a few patients.

Threat. Even a model's estimates move with the patients whom it has. So two results on nearly the
    same rows describe the few who differ, whatever the method.
Example. "All", "under 60" and "over 60" are each large, and no two are nearly alike. Together they
    give the patients who are exactly 60.
Check. For each variable, take every set of rows that a plan has summed it over: each analysis's
    rows, each level within those, and each side of a cut point such as `pmin(marker, 9)`. Search
    their overlaps for a combination that leaves one or two patients. Where a source has changed
    since an earlier result, also count the values that differ.
    Sets that differ only through missing values are compared as wholes, and on the total alone,
    since nobody chooses who lacks a value. `totals` compares their levels. A follow-up's variables
    could be chosen for their gaps, so for a follow-up that exception does not hold.

    Under the lighter rules, sets that differ only through missing values are not compared at all.
Remedy. Use the same filters and cut points as the earlier analysis, or ones that differ by more.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from sitefit_policies.history.earlier import EarlierRelease, SetKind, SetName, changed_values
from sitefit_policies.history.overlaps import MOST_SETS, Comparison, OverlapTable, comparison_of
from sitefit_policies.rules.difference import wording
from sitefit_policies.rules.difference.subject import NewAndEarlier
from sitefit_policies.scope import View
from sitefit_protocol.sealed.messages import Objection

_MOST_VARIABLES = 200  # whose values are compared between snapshots


class _Search(NamedTuple):
    comparison: Comparison
    is_total_only: bool  # or it is also judged without each site
    most_left: int  # patients, up to which a combination is refused


class FilterCheck:
    def __init__(self, subject: NewAndEarlier, *, minimum: int, fewest_rows: int) -> None:
        self._subject, self._minimum, self._fewest_rows = subject, minimum, fewest_rows
        applies = subject.scope.limits_what_results_add_up_to
        self._earlier = [each for each in subject.earlier if applies and not each.is_single_study]
        searches = dict.fromkeys(self._every_search() if applies else ())
        self._searches = [s for s in searches if s.comparison.new and s.comparison.names[1:]]
        self.comparisons = [each.comparison for each in self._searches]

    def changed_values(self) -> list[int]:
        """For each variable of each result on other data, how many of this site's values differ.

        This needs no record ids, and it sees a value that was corrected.
        """
        new = self._subject.new
        if new.release.withheld.is_interim and self._subject.scope.has_lighter_rules:
            return []  # the rule `reruns` has counted its changes, and asks for more of them
        on_other_data = [each for each in self._earlier if each.data != new.release.data]
        return [
            self._changed(entry, name)
            for entry in on_other_data[:MOST_SETS]
            for name in entry.summed[:_MOST_VARIABLES]
            if name in new.release.origins
        ]

    def objections(self, table: OverlapTable) -> Iterator[Objection]:
        subject = self._subject
        for comparison, is_total_only, most_left in self._searches:
            for view in subject.views[: 1 if is_total_only else None]:
                if names := table.few_left(
                    comparison, view, most_left, needs_earlier=subject.is_cell_waived
                ):
                    yield wording.few_patients_left(names, view, subject)
                    break
        for view in subject.views:
            if self._has_few_changes(table, view):
                yield wording.small_refresh(view, subject.new.release)
                break

    def would_fail_alone(self, table: OverlapTable) -> bool:
        """Whether this site's own rows would be refused. See `rosters`."""
        searches = (each for each in self._searches if not each.is_total_only)
        return self._has_few_changes(table, View.OWN_ROWS) or any(
            table.few_left(each.comparison, View.OWN_ROWS, self._minimum - 1) for each in searches
        )

    def _has_few_changes(self, table: OverlapTable, view: View) -> bool:
        counts = table.further_counts(view)
        return bool(((counts > 0.5) & (counts < self._minimum - 0.5)).any())

    def _every_search(self) -> Iterator[_Search]:
        new, most = self._subject.new, self._minimum - 1
        # Every result gives its number of rows, and a bare count gives nothing else.
        theirs = [(each, each.names) for each in self._earlier if each.is_same_source]
        sizes = comparison_of(new, new.sets, theirs, lambda n: _is_planned(n) and n.is_whole)
        yield _Search(sizes, False, most)

        for variable in new.release.origins:
            compared = self._comparing(variable)
            yield _Search(compared(_is_planned), False, most)
            if self._subject.scope.has_lighter_rules:
                continue
            wholes = compared(lambda name: _is_used(name) and name.is_whole)
            if self._subject.scope.is_follow_up:
                yield _Search(compared(_is_used), False, most)
                yield _Search(wholes, False, max(most, self._fewest_rows - 1))
                continue
            for gaps in dict.fromkeys(n.gaps for n in new.sets_about(variable) if _is_used(n)):
                yield _Search(compared(_used_with(gaps)), False, most)
            yield _Search(wholes, True, most)

    def _comparing(self, variable: str) -> Callable[[Callable[[SetName], bool]], Comparison]:
        new = self._subject.new
        own = new.sets_about(variable)
        theirs = [(e, e.sets_about(variable)) for e in self._earlier if variable in e.summed]
        return lambda is_wanted: comparison_of(new, own, theirs, is_wanted)

    def _changed(self, entry: EarlierRelease, name: str) -> int:
        new = self._subject.new
        assert new.sketch is not None
        old = next((each for each in self._subject.held if each.release.id == entry.id), None)
        if old is None:  # this site has joined since
            return new.sketch.rows
        return changed_values(new, old, name)


def _is_planned(name: SetName) -> bool:
    return name.kind is SetKind.PLANNED


def _is_used(name: SetName) -> bool:
    return name.kind is SetKind.USED


def _used_with(gaps: tuple[str, ...]) -> Callable[[SetName], bool]:
    return lambda name: _is_used(name) and name.gaps == gaps
