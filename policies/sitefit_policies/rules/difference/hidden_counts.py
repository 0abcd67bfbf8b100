"""No results may add up to a count that a table or curve hides.

Threat. A table hides a small count, and enough of its neighbours that its own totals do not give it
    away. Another result can show one of those neighbours again.
Example. A table hides counts of 18 and 2, and its total says that they make 20. Later, one site
    refreshes its data, and a count of the first level gives 18.
Check. For each variable, take every set whose size some result shows or determines, on any
    snapshot. No small hidden set may be a sum and difference of those. That needs the rows of two
    snapshots to be matched. If a source has no record ids and its rows have changed, they cannot
    be, and only sets that earlier results have shown already may be shown again.

    Under the lighter rules, a count is secret only if it is small over all sites together.
Remedy. Drop one of the results. A variable with more than two levels can also have its rare ones
    merged wherever it is used. If only a linear model's digits would give the count away, those are
    withheld and the model is released.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.facts import spread
from sitefit_policies.history.earlier import SetKind, SetName
from sitefit_policies.history.overlaps import Comparison, OverlapTable, comparison_of
from sitefit_policies.rules.difference import wording
from sitefit_policies.rules.difference.subject import NewAndEarlier
from sitefit_policies.rules.difference.totals import IN_A_MODELS_DIGITS
from sitefit_policies.rules.hiding.small_counts import is_small
from sitefit_policies.scope import View
from sitefit_policies.sum_routes import Route
from sitefit_policies.withheld import ROUNDED, Withheld
from sitefit_protocol.sealed.messages import Objection

_ROUNDING = 1e-6  # of a patient
_KINDS = (SetKind.USED, SetKind.HIDDEN, SetKind.COUNTED)
_GIVEN_AWAY = (
    "A table or curve hides a small count of that variable, and these results would give it away. "
    "If none of them has run yet, drop one of them, or change the variable or the groups so that "
    "nothing is hidden. If one has, use only the levels that it shows, or all its hidden levels "
    "together."
)
_UNMATCHED = (
    "A table hides a small count of that variable. A site's rows have changed since, and it has no "
    "record ids to tell whether this result would give that count away. Use the variable as "
    "earlier analyses did, or ask the stewards to approve this on the earlier data."
)


class HiddenCountCheck:
    def __init__(self, subject: NewAndEarlier, *, smallest_cell: int) -> None:
        self._subject, self._smallest_cell = subject, smallest_cell
        self._by_variable = dict(self._every_comparison())
        self.comparisons = list(self._by_variable.values())

    def judge(self, table: OverlapTable, withheld: Withheld) -> tuple[Withheld, list[Objection]]:
        subject, objections = self._subject, []
        for variable, comparison in self._by_variable.items():
            readers = {each.id for each in subject.earlier if variable in each.read}
            reading = [each for each in subject.held if each.release.id in readers]
            # The refusal names the results that hide a count, or else those that give it away.
            hiding = [each for each in reading if any(n.kind is SetKind.HIDDEN for n in each.sets)]
            others = [each.release for each in hiding or reading]
            for view in subject.views[: 1 if subject.scope.has_lighter_rules else None]:
                overlaps, remedy = table.shared_patients(comparison, view), ""
                choices = [withheld, withheld.together_with(Withheld(by_group=(variable,)))]
                choices += [withheld.together_with(ROUNDED)] * subject.can_be_rounded
                safe = [e for e in choices if not self._gives_away(variable, overlaps, e)]
                if safe:
                    withheld = safe[0]
                else:
                    remedy = _GIVEN_AWAY
                if remedy := remedy or _UNMATCHED * self._cannot_tell(comparison, overlaps):
                    new = subject.new.release
                    objections.append(wording.objection(variable, remedy, view, new, others))
                    break
        return withheld, objections

    def would_fail_alone(self, table: OverlapTable, withheld: Withheld) -> bool:
        return any(
            self._gives_away(variable, table.shared_patients(comparison, View.OWN_ROWS), withheld)
            for variable, comparison in self._by_variable.items()
        )

    def _every_comparison(self) -> Iterator[tuple[str, Comparison]]:
        new, earlier = self._subject.new, self._subject.earlier
        for variable in new.release.reads:
            theirs = [(e, e.sets_about(variable)) for e in earlier if variable in e.read]
            found = comparison_of(new, new.sets_about(variable), theirs, lambda n: n.kind in _KINDS)
            if found.new and any(name.kind is SetKind.HIDDEN for name in found.names):
                yield variable, found._replace(is_searched=False)

    def _gives_away(self, variable: str, overlaps: Floats, withheld: Withheld) -> bool:
        """Whether a small hidden count follows now that the earlier results did not give."""
        comparison = self._by_variable[variable]
        hides_counts = self._subject.scope.has_lighter_rules and variable in withheld.by_group

        def is_withheld(name: SetName) -> bool:
            if name.kind is SetKind.COUNTED and name.route is Route.OPTIONAL:
                return hides_counts
            return withheld.digits and name.route in IN_A_MODELS_DIGITS

        is_old = np.arange(len(overlaps)) < len(comparison.old)
        is_hidden = _flags(comparison, lambda name: name.kind is SetKind.HIDDEN)
        is_shown = ~is_hidden & (is_old | ~_flags(comparison, is_withheld))
        is_secret = is_hidden & is_small(np.diag(overlaps), self._smallest_cell)
        was_known = is_old & _follows_from(is_shown & is_old, overlaps)
        return bool((is_secret & _follows_from(is_shown, overlaps) & ~was_known).any())

    def _cannot_tell(self, comparison: Comparison, overlaps: Floats) -> bool:
        """Whether new sets are shown beside a small hidden one whose rows cannot be matched."""
        subject = self._subject
        is_tiny = is_small(np.diag(overlaps), self._smallest_cell)
        secrets = {
            name
            for name, tiny in zip(comparison.old, is_tiny, strict=False)
            if tiny and name.kind is SetKind.HIDDEN
        }
        is_unmatched = any(
            secrets & each.sets.keys()
            and each.population.source == subject.new.population.source
            and not (each.population.has_ids and subject.new.population.has_ids)
            and subject.linked.share_still_here(each.population) < 1
            for each in subject.held
        )
        seen = {name.definition for name in comparison.old if name.kind is not SetKind.HIDDEN}
        shown = (name for name in comparison.new if name.kind is not SetKind.HIDDEN)
        return is_unmatched and any(name.definition not in seen for name in shown)


def _flags(comparison: Comparison, holds: Callable[[SetName], bool]) -> Flags:
    return np.array([*map(holds, comparison.names)], dtype=bool)


def _follows_from(shown: Flags, overlaps: Floats) -> Flags:
    """For each set, whether it is a sum of multiples of the shown sets."""
    basis = spread.Basis(overlaps[np.ix_(shown, shown)])
    explained = np.sum((basis.into @ overlaps[shown]) ** 2, axis=0)
    return np.asarray(np.diag(overlaps) - explained < _ROUNDING)
