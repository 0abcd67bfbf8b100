"""Counts the patients behind every sum that an analysis declares, and reports the smallest groups.

A sum of `treated` times `dialysis` times `age` rests on four groups of patients: one for each pair
of levels. A sum over the events of `treated` rests on the events in each arm. The sites add up all
these counts in one round.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats
from sitefit_policies.declaration import (
    SITE,
    Declaration,
    Division,
    Subset,
    Term,
    Variable,
)
from sitefit_policies.facts.adding import Added, Arrays
from sitefit_policies.facts.records import GroupKind, RowFact, SampleSize, SmallestGroup
from sitefit_policies.facts.rows import CountedRows, NumberShapes, count_in, crossed, within
from sitefit_policies.scope import Scope, View
from sitefit_policies.sum_routes import Route

_MOST_FURTHER_CELLS = 20_000  # in tables that can only withhold. The rest are taken to be small
_MOST_CELLS_OF_ALL_COVARIATES = 4096
_MOST_DESCRIBED = 25  # small cells of one table, for the steward
_SPARE_COLUMNS = 2  # for the intercept and the outcome


class _Table(NamedTuple):
    kind: GroupKind
    route: Route
    label: str
    divisions: tuple[Division, ...]  # which are crossed
    is_by_site: bool = False
    else_hidden: tuple[str, ...] = ()  # whose counts are withheld if a cell is small

    @property
    def cells(self) -> int:
        return math.prod(each.size for each in self.divisions)


class Groups:
    def __init__(
        self, declared: Declaration, rows: CountedRows, shapes: NumberShapes, scope: Scope
    ) -> None:
        self._declared, self._rows, self._shapes, self._scope = declared, rows, shapes, scope
        self._special = declared.special_groups
        self._around = (*rows.by_levels(declared.rows.groups, shapes), *self._special.folds)
        self._divisions: dict[Variable | Subset, Division | None] = {}
        self._is_all_categorical = all(map(shapes.is_discrete, declared.rows.covariates))
        self._tables: list[_Table] = []
        self._uncounted: dict[Route, _Table] = {}
        room = _MOST_FURTHER_CELLS
        for table in self._tables_of_sums() if declared.hides is None else ():
            if scope.has_lighter_rules and table.route is not Route.PRINTED:
                continue  # a rounded result has no covariance matrix
            room -= table.cells * (table.route is not Route.PRINTED)
            if room < 0 and table.route is not Route.PRINTED:
                self._uncounted[table.route] = table
            else:
                self._tables.append(table)
        self._tables += self._tables_of_optional_counts() if scope.has_lighter_rules else ()

    def counts(self) -> Arrays:
        """This site's part of the round."""
        rows, special = self._rows, self._special
        found: Arrays = dict(enumerate(self._count_tables()))
        for number, division in enumerate(special.exceptions):
            found["exceptions", number] = rows.count(division)
        if special.with_idle_rows:
            no_event = within("no event", ~self._declared.events[0].flags)
            for number, term in enumerate(((), *self._declared.rows.terms)):
                levels = rows.by_levels(term, self._shapes)
                both = (crossed([*levels, *more], rows.size) for more in ([], [no_event]))
                found["no event", number] = np.array([*map(rows.count, both)])
        if special.site_totals:
            found["sites"] = np.array(float(special.site_totals.has_any))
        if special.random_effect_for:
            found["clusters"] = rows.count(rows.everyone())
        if whole := self.all_covariates():
            found["all covariates"] = rows.count(whole)
        return found

    def facts(self, added: Added, views: Sequence[View], below: int) -> list[RowFact]:
        """Where a site sees every row, it describes each cell `below` that size for its steward."""
        found: list[RowFact] = [*self._special_facts(added, views)]
        for view, (number, table) in product(views, enumerate(self._tables)):
            counts = added.seen_from(view)[number]
            if table.route is Route.WEIGHTED_IN_COVARIANCE and self._is_solvable(view):
                table = table._replace(route=Route.PLAIN_IN_COVARIANCE)
            # An empty pair of levels is common, and withholding for it would protect nobody.
            counts_empty = not self._scope.allows_empty_groups and table.route is Route.PRINTED
            cells = np.flatnonzero((counts > 0) | counts_empty)
            cells = cells[np.argsort(counts[cells], kind="stable")]
            is_small = (counts[cells] > 0) & (counts[cells] < below)
            if view is View.OWN_ROWS and table.route is Route.PRINTED and is_small.any():
                found += self._described(table, counts, cells[is_small][:_MOST_DESCRIBED], below)
            elif len(cells):
                found.append(_smallest(table, view, counts[cells[0]], counts_empty))
        return found + [_smallest(table, views[0], 1, False) for table in self._uncounted.values()]

    def all_covariates(self) -> Division | None:
        """All covariates crossed, if the result is nothing but sums over that table's cells."""
        if not (self._declared.is_sums_over_cells and self._is_all_categorical):
            return None
        levels = self._rows.by_levels(self._declared.rows.covariates, self._shapes)
        is_countable = math.prod(each.size for each in levels) <= _MOST_CELLS_OF_ALL_COVARIATES
        return crossed(levels, self._rows.size) if len(levels) > 1 and is_countable else None

    def each_level_has_no_event(self, totals: Arrays, least: int) -> bool:
        """Whether each occupied level has `least` patients with no event, to hide idle rows."""
        if not self._special.with_idle_rows:
            return False
        counts = (totals["no event", n] for n in range(1 + len(self._declared.rows.terms)))
        return all((without[every > 0] >= least).all() for every, without in counts)

    def first_events(self, sums: Arrays) -> float | None:
        """How many patients have the analysis's first kind of event, if it has any kind."""
        kinds = [table.kind for table in self._tables]
        if GroupKind.EVENTS not in kinds:
            return None
        return float(sums[kinds.index(GroupKind.EVENTS)].sum())

    def _is_solvable(self, view: View) -> bool:
        """Whether a small model's standard errors could be solved for its weighted sums.

        Solving them needs a released table of the same patients. No table is released for all sites
        but one, so the answer is no for the view without one site.
        """
        return (
            self._shapes.has_nearly_plain_sums(self._declared) and view is not View.WITHOUT_ONE_SITE
        )

    def _tables_of_sums(self) -> Iterator[_Table]:
        """Each table once, under the route that gives it away most surely."""
        around = self._around
        yield _Table(GroupKind.LEVELS, Route.PRINTED, _label(around), around)
        for events in self._declared.events:
            divisions = (*around, within(events.label, events.flags, _in_words(events)))
            yield _Table(GroupKind.EVENTS, Route.PRINTED, events.label, divisions)
        for division in self._special.counted:
            divisions = (*around, division)
            yield _Table(GroupKind.SPECIAL, Route.PRINTED, _label(divisions), divisions)

        seen = {frozenset[str](), *(frozenset([each.label]) for each in self._declared.events)}
        for route, left, right in sorted(self._products(), key=lambda each: _SUREST[each[0]]):
            factors = [each for each in (*left, *right) if self._division_by(each)]
            own = {each.label: self._divisions[each] for each in factors}
            if (key := frozenset(own)) not in seen:
                seen.add(key)
                divisions = (*around, *filter(None, own.values()))
                is_by_site = any(SITE in each.inputs for each in factors)
                kind = self._kind_of(left, right)
                yield _Table(kind, route, _label(divisions), divisions, is_by_site)

    def _tables_of_optional_counts(self) -> Iterator[_Table]:
        """Beside a group's size, its number of events also tells how many have none."""
        for sums in (each for each in self._declared.sums if each.is_optional_count):
            for factors in ((*left, *right) for left, right in product(sums.left, sums.right)):
                variables = [each for each in factors if isinstance(each, Variable)]
                divisions = self._rows.by_levels(variables, self._shapes)
                for subset in (each for each in factors if isinstance(each, Subset)):
                    divisions.append(Division(subset.label, subset.flags * 1, 2, lambda row: ""))
                hidden = tuple(factors[0].inputs)
                label = _label(divisions)
                yield _Table(GroupKind.SPECIAL, Route.OPTIONAL, label, (*divisions,), False, hidden)

    def _products(self) -> Iterator[tuple[Route, Term, Term]]:
        for sums in self._declared.sums:
            if sums.route is not Route.OPTIONAL:  # the method hides those entries itself
                for left, right in product(*map(self._distinct, (sums.left, sums.right))):
                    yield self._route_of(sums.route, left, right), left, right

    def _distinct(self, terms: Sequence[Term]) -> list[Term]:
        """One term for each way of dividing the rows. Most numbers do not divide them at all."""
        is_discrete = self._shapes.is_discrete
        return list(
            {
                (*filter(self._division_by, term), all(map(is_discrete, term))): term
                for term in terms
            }.values()
        )

    def _route_of(self, route: Route, left: Term, right: Term) -> Route:
        """Whether a coefficient that is fitted to a sum gives that sum away by itself.

        It does for a term's own levels. For the deaths in one arm, it does if every term is
        categorical, since the fit then reproduces the counts. It also does if the arm is crossed
        with a number, since one death would set that arm's slope by that patient's value.
        Otherwise it takes the covariance matrix to get the sum back.

        A rounded fit reproduces no count exactly. It still shows a measurement that only one
        patient of the arm has, such as a cost that is zero for all the others.
        """
        if route is not Route.ESTIMATED:
            return route
        has_number = not all(map(self._shapes.is_discrete, right))
        is_count = all(map(self._shapes.is_discrete, left))
        is_reproduced = self._is_all_categorical and not (
            is_count and self._scope.has_lighter_rules
        )
        is_given_away = not (left and right) or is_reproduced or has_number
        return Route.PRINTED if is_given_away else Route.WEIGHTED_IN_COVARIANCE

    def _kind_of(self, left: Term, right: Term) -> GroupKind:
        dividing = [term for term in (left, right) if any(map(self._division_by, term))]
        if len(set(dividing)) == 1:
            is_discrete = all(map(self._shapes.is_discrete, filter(self._division_by, dividing[0])))
            return GroupKind.LEVELS if is_discrete else GroupKind.MOSTLY_ONE_VALUE
        is_pair = all(term in self._declared.rows.terms for term in dividing)
        return GroupKind.PAIR_OF_TERMS if is_pair else GroupKind.OUTCOME_IN_LEVELS

    def _division_by(self, factor: Variable | Subset) -> Division | None:
        if factor not in self._divisions:
            self._divisions[factor] = self._new_division(factor)
        return self._divisions[factor]

    def _new_division(self, factor: Variable | Subset) -> Division | None:
        if isinstance(factor, Subset):
            # A refusal names the outcome's variable, and not which of its values is the rare one.
            is_outcome = any(factor is each for each in self._declared.events)
            label = ", ".join(factor.inputs) if is_outcome else factor.label
            return within(label, factor.flags, _in_words(factor))
        if self._shapes.is_discrete(factor):
            return self._rows.by_levels([factor], self._shapes)[0]
        if (usual := self._shapes.usual_values.get(factor.label)) is None:
            return None
        values = self._declared.rows.values[factor.label]
        is_other = (values < usual) | (values > usual)  # and not missing
        return within(factor.label, is_other, f"{factor.label} other than {usual:g}")

    def _count_tables(self) -> Iterator[Floats]:
        """Rows that no division tells apart are counted together, as there may be many tables."""
        rows = self._rows
        every = {id(d): d for table in self._tables for d in table.divisions}
        known = [each.known for each in every.values() if each.known is not None]
        units = [] if rows.units is None else [rows.units]
        columns = [*(each.codes for each in every.values() if each.size > 1), *known, *units]
        classes, first = arrays.classes_of(columns, rows.size)
        copies = np.bincount(classes).astype(float)
        by_class = {
            key: d._replace(codes=d.codes[first], known=None if d.known is None else d.known[first])
            for key, d in every.items()
        }
        for table in self._tables:
            division = crossed((by_class[id(each)] for each in table.divisions), len(first))
            yield count_in(division, units[0][first] if units else None, copies)

    def _described(
        self, table: _Table, counts: Floats, cells: Sequence[int] | arrays.Indices, below: int
    ) -> Iterator[SmallestGroup]:
        division = crossed(table.divisions, self._rows.size)
        suffix = " (each cluster counted once)" * (self._declared.rows.clusters is not None)
        advice = division.advise_steward(below) if division.advise_steward else ""
        for cell in cells:
            inside = (division.codes == cell) & (True if division.known is None else division.known)
            described = division.describe(int(np.argmax(inside))) + suffix
            yield _smallest(table, View.OWN_ROWS, counts[cell], False, described, advice)

    def _special_facts(self, added: Added, views: Sequence[View]) -> Iterator[RowFact]:
        rows, special = self._rows, self._special
        # Exceptions come from missing values, and those are judged on the total alone.
        for number, division in enumerate(special.exceptions):
            counts = added.total["exceptions", number]
            table = _Table(GroupKind.SPECIAL, Route.PRINTED, division.label, (division,))
            yield _smallest(table, views[0], counts.sum() - counts.max(), False)
        own = special.site_totals
        if own and own.has_any and added.total["sites"] < own.enough_sites:
            counts = rows.count(crossed(rows.by_levels(own.by, self._shapes), rows.size))
            table = _Table(GroupKind.SITE_TOTALS, Route.PRINTED, own.term, ())
            yield _smallest(table, View.OWN_ROWS, counts[counts > 0].min(), False)
        for view in views if special.random_effect_for else ():
            yield SampleSize(
                view=view,
                patients=round(float(added.seen_from(view)["clusters"][0])),
                columns=self._declared.size.columns + _SPARE_COLUMNS,
                of_clusters=special.random_effect_for,
            )


_SUREST = {Route.PRINTED: 0, Route.PLAIN_IN_COVARIANCE: 1, Route.WEIGHTED_IN_COVARIANCE: 2}


def _in_words(subset: Subset) -> str:
    """For the steward. A survival model names its events by the bare status variable."""
    return f"Events ({subset.label})" if subset.label in subset.inputs else subset.label


def _label(divisions: Sequence[Division]) -> str:
    return ":".join(dict.fromkeys(each.label for each in divisions))


def _smallest(
    table: _Table, view: View, count: float, counts_empty: bool, cell: str = "", advice: str = ""
) -> SmallestGroup:
    return SmallestGroup(
        view=view,
        kind=table.kind,
        term=table.label,
        patients=round(float(count)),
        route=table.route,
        can_merge=any(each.size > 2 for each in table.divisions),
        is_by_site=table.is_by_site,
        counts_empty_cells=counts_empty,
        remedy=next((each.remedy for each in table.divisions if each.remedy), ""),
        cell=cell,
        steward_advice=advice,
        else_hidden=table.else_hidden,
    )
