"""No plain totals or counts that results determine may differ by a few patients.

Threat. A mean is a total, and a linear or Poisson model determines many more. Totals of the same
    variable can be subtracted exactly, however their rows came to differ.
Examples. There are three kinds.

    Missing values: six patients lack a BMI, and one of them is treated. A table gives the total age
    of all treated patients, and a linear model with BMI gives it without that one.

    Events: one treated patient died. A Poisson model of everyone and one of the controls each give
    the total age of those who died. They also show their counts of deaths, which differ by one.

    Visits: one patient missed the second visit. The two visits share no row, but a table by visit
    gives the total age of the same patients, with and without that one.
Check. For each variable, take every set over which some result determines its total: levels, the
    patients with an event, and both together. Search their overlaps for a combination that leaves
    one or two patients. If the variable hardly changes between a patient's rows, compare patients
    and not rows. Do the same for counts, such as of events, among results on the same data.
    Under the lighter rules, the only exact totals are the counts that a result shows.

Not protected. These three exceptions keep ordinary papers from being refused:
    1. Counts of events, and sets that differ through missing values or visits, are judged only on
       all sites' rows together. So an investigator who holds one site's rows may isolate a patient
       elsewhere, such as the only treated one outside that site who lacks a BMI.
    2. The number of patients who lack a value is no secret, however small it is.
    3. A logistic or Cox model's estimates give a total only roughly. Such totals are not compared
       across missing values.
Remedy. The new result holds back whatever gives its total away: a model the last digits of its
    numbers and its covariance matrix, and a table the variable's means or counts. What cannot be
    held back, such as a `summary` or a model's number of events, is refused.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from sitefit_policies.facts.row_sets import RowSets
from sitefit_policies.history.earlier import SetKind, SetName
from sitefit_policies.history.overlaps import Comparison, OverlapTable, comparison_of
from sitefit_policies.rules.difference import wording
from sitefit_policies.rules.difference.subject import NewAndEarlier
from sitefit_policies.scope import View
from sitefit_policies.sum_routes import Route
from sitefit_policies.withheld import ROUNDED, Withheld
from sitefit_protocol.sealed.messages import Objection

IN_A_MODELS_DIGITS = (Route.ESTIMATED, Route.PLAIN_IN_COVARIANCE)


class _Search(NamedTuple):
    variable: str
    comparison: Comparison


class TotalsCheck:
    def __init__(self, subject: NewAndEarlier, *, minimum: int) -> None:
        self._subject, self._most_left = subject, minimum - 1
        self._searches = [each for each in self._every_search() if each.comparison.new]
        self.comparisons = [each.comparison for each in self._searches]

    def judge(self, table: OverlapTable, withheld: Withheld) -> tuple[Withheld, list[Objection]]:
        """All that must be withheld, and the objections that no withholding would answer."""
        subject, objections = self._subject, []
        for search in self._searches:
            for view in subject.views:
                while names := self._few_left(table, search, view, withheld):
                    new = [name for name in names if name in search.comparison.new]
                    if not (more := self._enough_to_withhold(new, search.variable)):
                        objections.append(
                            wording.few_patients_left(names, view, subject, search.variable)
                        )
                        break
                    withheld = withheld.together_with(more)
                if names:
                    break
        return withheld, objections

    def would_fail_alone(self, table: OverlapTable, withheld: Withheld) -> bool:
        """Whether this site's own part of the totals would leave a few patients. See `rosters`."""

        def is_usable(search: _Search) -> Callable[[SetName], bool]:
            is_released = _released(search, withheld)
            return lambda name: _is_exact(name) and is_released(name)

        return any(
            table.few_left(each.comparison, View.OWN_ROWS, self._most_left, is_usable(each))
            for each in self._searches
        )

    def _every_search(self) -> Iterator[_Search]:
        new, has_visits = self._subject.new, self._subject.new.population.patients is not None
        counts = {n for n in new.sets if n.kind is SetKind.COUNTED}
        rows_counted = {(name.data, name.gaps) for name in counts}

        def is_alike_count(name: SetName) -> bool:
            return name.kind is SetKind.COUNTED and (name.data, name.gaps) in rows_counted

        for variable in new.release.origins:
            own = new.sets_about(variable)
            theirs = [
                (e, e.sets_about(variable)) for e in self._subject.earlier if variable in e.read
            ]
            totals = comparison_of(new, own, theirs, lambda name: name.kind is SetKind.TOTALLED)
            # One analysis's own sets share no patient, unless patients have several rows.
            if has_visits:
                yield _Search(variable, totals._replace(by_patient_for=variable))
            elif totals.old:
                yield _Search(variable, totals)
            if (alike := comparison_of(new, own, theirs, is_alike_count)).old:
                yield _Search(variable, alike)

    def _few_left(
        self, table: OverlapTable, search: _Search, view: View, withheld: Withheld
    ) -> list[SetName]:
        comparison, is_released = search.comparison, _released(search, withheld)
        gaps = {name.gaps for name in comparison.new}

        def among(is_usable: Callable[[SetName], bool]) -> list[SetName]:
            return table.few_left(
                comparison,
                view,
                self._most_left,
                lambda name: is_usable(name) and is_released(name),
                needs_earlier=self._subject.is_cell_waived,
            )

        if view is View.WITHOUT_ONE_SITE:  # exception 1, at the top of this file
            is_by_patient = comparison.by_patient_for in self._subject.new.row_sets.steady
            is_of_counts = comparison.new[0].kind is SetKind.COUNTED
            return [] if is_by_patient or is_of_counts else among(lambda name: name.gaps in gaps)
        # Exception 3: rough totals are searched only among sets with the same incomplete variables.
        found = among(_is_exact)
        if found or all(map(_is_exact, comparison.names)):
            return found
        return among(lambda name: name.gaps in gaps)

    def _enough_to_withhold(self, names: Sequence[SetName], variable: str) -> Withheld | None:
        """The least that takes one of these new sets away."""
        optional = [name for name in names if name.route is Route.OPTIONAL]
        if any(not name.is_whole for name in optional):
            return Withheld(by_group=(variable,))
        if optional:
            return Withheld(by_group=(variable,), overall=(variable,))
        is_in_digits = any(name.route in IN_A_MODELS_DIGITS for name in names)
        return ROUNDED if is_in_digits and self._subject.can_be_rounded else None


def without_withheld(row_sets: RowSets, withheld: Withheld) -> RowSets:
    """For the site's record. A total that was held back cannot be subtracted from a later one."""
    kept = []
    for each in row_sets.totalled or ():
        is_whole, about = not each.rows.cell, each.rows.about or ()
        if about := tuple(v for v in about if not _is_withheld(each.route, is_whole, v, withheld)):
            kept.append(replace(each, rows=replace(each.rows, about=about)))
    return replace(row_sets, totalled=tuple(kept))


def _is_exact(name: SetName) -> bool:
    """A logistic or Cox model's estimates give the totals that they are fitted to only roughly."""
    return name.route is not Route.ESTIMATED


def _released(search: _Search, withheld: Withheld) -> Callable[[SetName], bool]:
    old = set(search.comparison.old)
    return lambda n: n in old or not _is_withheld(n.route, n.is_whole, search.variable, withheld)


def _is_withheld(route: Route, is_whole: bool, variable: str, withheld: Withheld) -> bool:
    if route is Route.OPTIONAL:
        return variable in (withheld.overall if is_whole else withheld.by_group)
    return withheld.digits and route in (*IN_A_MODELS_DIGITS, Route.MAIN_ESTIMATE)
