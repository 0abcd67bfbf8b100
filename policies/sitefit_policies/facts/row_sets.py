"""The sets of rows that an analysis sums over. A site keeps them, to compare later analyses with.

Rows that no set tells apart form a class, so a set is stored as one flag for each class.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, compress, islice, product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.declaration import (
    EVERYONE,
    SITE,
    Columns,
    Declaration,
    Subset,
    Term,
    Variable,
)
from sitefit_policies.facts.rows import NumberShapes, by_levels, crossed
from sitefit_policies.result_kinds import Kind, has_kind, is_model
from sitefit_policies.scope import Scope
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record

_MOST_CELLS = 64  # of one analysis, that are compared with other analyses' sets
_MOST_OF_A_TERM = 128  # likewise, of a table
_MOST_TOTALS = 128  # likewise, of the sets whose totals or counts a result determines
_STEADY_SHARE = 0.05  # of a variable's variance, that may lie within patients

_Cells = Iterator[tuple[str, str, Flags]]  # each one's definition, its term, and its rows


class RowSet(Record, frozen=True):
    """One set, twice: `planned` is as if no value were missing, and `used` as it really is."""

    cell: str  # defines it within the analysis's rows, or is "" for all of them
    term: str
    planned: bytes | None  # None for a count in a table
    used: bytes
    # A table takes each variable on its own rows. So its sets say for themselves:
    about: tuple[str, ...] | None = None  # which variables are summed over it
    cuts: tuple[str, ...] = ()  # further filters
    incomplete: tuple[str, ...] | None = None
    is_hidden: bool = False


class TotalledSet(Record, frozen=True, kw_only=True):
    """A set over which the result determines plain totals. Those can be subtracted exactly."""

    rows: RowSet  # its `about` are the variables that are totalled, or that define a count
    route: Route
    is_count: bool  # only the number of its rows is determined


class RowSets(Record, frozen=True, kw_only=True):
    classes: bytes  # int32, for each of the site's rows
    filters: tuple[str, ...]
    incomplete: tuple[str, ...]  # its expressions that lack a value at some site
    sets: tuple[RowSet, ...]
    charges: dict[str, bytes]  # for each variable and class, the numbers released per patient
    totalled: tuple[TotalledSet, ...] | None = None  # None in a record of format 1
    steady: tuple[str, ...] = ()  # variables that hardly change between one patient's rows


class ShownEntries(NamedTuple):
    """What a table or curve shows of one variable, over the rows that have a value."""

    subject: Variable | Subset | None  # None for the numbers of rows themselves
    shown: Flags  # for all groups together, and then for each
    hidden_cells: Flags | None = None  # if its values are counted: those flags for each level


class _Draft(NamedTuple):
    """A set by its rows, since the classes follow from all the sets."""

    named: RowSet
    planned: Flags | None
    used: Flags


class _PackedDraft:
    """A finished draft, with a bit for each row. An analysis may have hundreds of sets."""

    def __init__(self, draft: _Draft) -> None:
        self._named, self._size = draft.named, len(draft.used)
        both = draft.planned, draft.used  # a count in a table has only the second
        self.forms = [np.packbits(each).tobytes() for each in both if each is not None]

    def stored(self, row_of_each_class: Indices) -> RowSet:
        flags = (_unpacked(bits, self._size)[row_of_each_class] for bits in self.forms)
        *planned, used = (each.tobytes() for each in flags)
        return replace(self._named, planned=planned[0] if planned else None, used=used)


def _unpacked(bits: bytes, size: int) -> Flags:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=size).view(bool)


class _FilledColumns(Columns):
    """A site's columns as if no value were missing. Each copy lasts only while it is in use."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._middles: dict[str, float | None] = {}  # None for a column that lacks no value

    def __getitem__(self, name: str) -> Floats:
        values = self._columns[name]
        if name not in self._middles:
            self._middles[name] = arrays.middle_value(values) if arrays.has_gaps(values) else None
        middle = self._middles[name]
        return values if middle is None else np.where(np.isnan(values), middle, values)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


class RowSetBuilder:
    def __init__(self, declared: Declaration, scope: Scope) -> None:
        self._declared, self._rows, self._scope = declared, declared.rows, scope
        self._size, self._columns = len(self._rows.used), self._rows.columns
        self._filled = _FilledColumns(self._columns)
        # A row is left out for a missing value, or by a term such as cut(), which is then a filter.
        self._missing, self._cut = map(self._rows.left_out, (self._columns, self._filled))

    def gap_counts(self) -> Floats:
        """This site's part in finding out which expressions leave rows out at any site."""
        both = (self._missing, self._cut)
        return np.array([[*map(np.count_nonzero, each.values())] for each in both], dtype=float)

    def build(
        self,
        gap_totals: Floats,
        shapes: NumberShapes,
        charges: Mapping[str, Floats],
        entries: Sequence[ShownEntries] | None,
        *,
        with_idle_rows: bool,
    ) -> RowSets:
        """`charges` have a number for each of the site's rows. A table or curve has `entries`."""
        rows, self._shapes = self._rows, shapes
        self._incomplete, self._cuts = (sorted(compress(self._missing, n)) for n in gap_totals)
        whole = _Draft(RowSet("", "", b"", b""), self._chosen(self._filled, self._cut), rows.used)
        drafts, totalled = list[_PackedDraft](), list[tuple[_PackedDraft, Route, bool]]()
        if entries is None:
            widened = self._with_idle_rows(whole) if with_idle_rows else whole
            cells = islice(self._within(widened, self._cells_of_terms), _MOST_CELLS)
            drafts = [_PackedDraft(each) for each in chain([whole], cells)]
            every_total = chain(self._behind_main_estimate(), self._totalled(widened.used))
            totals = islice(every_total, _MOST_TOTALS)
            totalled = [(_PackedDraft(draft), route, count) for draft, route, count in totals]
        for each in entries or ():
            some = islice(self._of_entries(whole, each), _MOST_OF_A_TERM)
            of_entries = [(_PackedDraft(draft), draft.named.is_hidden) for draft in some]
            if isinstance(each.subject, Subset):
                drafts += [draft for draft, is_hidden in of_entries if is_hidden]
                totalled += [(d, Route.PRINTED, True) for d, hidden in of_entries if not hidden]
                continue
            drafts += [draft for draft, _ in of_entries]
            # A mean that is rounded is no exact total, but a count of levels still is.
            is_exact = each.hidden_cells is not None or not self._scope.has_lighter_rules
            if each.subject and is_exact:  # the groups that it is described in come first
                totalled += [(d, Route.OPTIONAL, False) for d, _ in of_entries[: each.shown.sum()]]

        every = (*drafts, *(draft for draft, _, _ in totalled))
        distinct = dict.fromkeys(bits for draft in every for bits in draft.forms)
        flags = (_unpacked(bits, self._size) for bits in distinct)
        rates = {id(each): each for each in charges.values()}
        classes, first = arrays.classes_of(chain(flags, rates.values()), self._size)

        return RowSets(
            classes=classes.astype("<i4").tobytes(),
            filters=(*rows.filter_texts, *(e for e in self._cuts if e not in rows.optional)),
            incomplete=tuple(each for each in self._incomplete if each not in rows.optional),
            sets=tuple(draft.stored(first) for draft in drafts),
            charges={name: each[first].tobytes() for name, each in charges.items()},
            totalled=tuple(
                TotalledSet(
                    rows=replace(draft.stored(first), planned=None), route=route, is_count=count
                )
                for draft, route, count in totalled
            ),
            steady=tuple(filter(self._is_steady, rows.summed_inputs)),
        )

    def _chosen(self, columns: Columns, left_out: Mapping[str, Flags]) -> Flags:
        chosen = np.ones(self._size, dtype=bool)
        for condition in self._rows.filters:
            chosen &= np.nan_to_num(condition.evaluate(columns)) != 0
        for label in left_out.keys() - self._rows.optional:
            chosen[left_out[label]] = False
        return chosen

    def _with_idle_rows(self, whole: _Draft) -> _Draft:
        widen = self._declared.special_groups.with_idle_rows
        assert widen is not None
        planned = self._chosen(widen(self._filled), self._cut)
        return _Draft(whole.named, planned, self._chosen(widen(self._columns), self._missing))

    def _within(self, whole: _Draft, cells: Callable[[Columns], _Cells]) -> Iterator[_Draft]:
        assert whole.planned is not None
        both = zip(cells(self._filled), cells(self._columns), strict=True)
        for (cell, term, as_planned), (_, _, as_used) in both:
            named = replace(whole.named, cell=cell, term=term)
            yield _Draft(named, whole.planned & as_planned, whole.used & as_used)

    def _cells_of_terms(self, columns: Columns) -> _Cells:
        """The rows on one side of each cut point inside a term, and those of each term's levels."""
        rows = self._rows
        yield from _sides(rows.summed, columns)
        optional = (t for s in self._declared.sums if s.route is Route.OPTIONAL for t in s.left)
        for term in (EVERYONE, *rows.terms, *optional):
            if discrete := [*filter(self._shapes.is_discrete, (*rows.groups, *term))]:
                # The first level is left out, since it is all the rows less the other levels.
                yield from islice(self._levels(_by_label(discrete), columns), 1, None)

    def _levels(self, factors: Iterable[Variable | Subset], columns: Columns) -> _Cells:
        """Every combination of the variables' levels, within all the subsets."""
        distinct = list({each.label: each for each in factors}.values())
        variables = [each for each in distinct if isinstance(each, Variable)]
        thresholds = self._shapes.thresholds
        table = crossed(
            (by_levels(v, v.evaluate(columns), thresholds) for v in variables), self._size
        )
        inside, definition = np.ones(self._size, dtype=bool), table.label
        for subset in (each for each in distinct if isinstance(each, Subset)):
            inside &= self._on_all_rows(subset)
            definition += f"&{subset.definition}"
        term, levels = ":".join(each.label for each in distinct), [v.levels for v in variables]
        for code in range(table.size):
            cell = f"{definition}/{levels}/{code}" if distinct else ""
            yield cell, term, inside & (table.codes == code)

    def _on_all_rows(self, subset: Subset) -> Flags:
        if self._rows.count == self._size:
            return subset.flags
        flags = np.zeros(self._size, dtype=bool)
        flags[self._rows.used] = subset.flags
        return flags

    def _behind_main_estimate(self) -> Iterator[tuple[_Draft, Route, bool]]:
        """Its rows, if the result has finer steps. `rules/difference/main_estimates` compares them.

        Two such sets are compared only if they have the same `incomplete` variables. So
        `incomplete` lists only the variables whose missing values that rule lets pass. A missing
        value of any other variable is treated as if a filter had left the row out.
        """
        declared, rows, scope = self._declared, self._rows, self._scope
        has_any = is_model(declared.result) or has_kind(declared.result, Kind.MODEL_SUMMARY)
        if not (has_any and scope.has_lighter_rules) or scope.is_follow_up:
            return
        is_measured = not (
            declared.events and all(map(self._shapes.is_discrete, declared.logarithms_summed))
        )
        adjusted_for = {
            each.label
            for each in rows.covariates
            if len(each.inputs) == 1 and self._shapes.thresholds.get(each.label) != np.inf
        }
        gaps = [each for each in self._incomplete if each not in rows.optional]
        allowed = tuple(each for each in gaps if each in adjusted_for and not is_measured)
        named = RowSet(
            *("", "", b"", b""),
            about=tuple(sorted({*_inputs(declared.events or rows.others[:1])})),
            cuts=tuple(each for each in gaps if each not in allowed),
            incomplete=allowed,
        )
        yield _Draft(named, None, rows.used), Route.MAIN_ESTIMATE, False

    def _totalled(self, used: Flags) -> Iterator[tuple[_Draft, Route, bool]]:
        """The sets that the declared sums run over. Those with a total come before bare counts."""
        found: dict[tuple[bool, Route, frozenset[Variable | Subset]], set[str]] = {}
        is_all_categorical = all(map(self._shapes.is_discrete, self._rows.covariates))
        is_nearly_plain = self._shapes.has_nearly_plain_sums(self._declared)
        for sums in self._declared.sums:
            # With only categorical terms, a fit reproduces the counts that it is fitted to.
            is_exact = sums.route is Route.ESTIMATED and is_all_categorical
            is_weighted = sums.route is Route.WEIGHTED_IN_COVARIANCE
            for left, right in product(sums.left, sums.right):
                has_number = not all(map(self._shapes.is_discrete, (*left, *right)))
                if sums.is_optional_count:
                    if self._scope.has_lighter_rules and not has_number:
                        found[True, sums.route, frozenset((*left, *right))] = set()
                    continue
                is_plain = is_exact or (is_weighted and is_nearly_plain and has_number)
                route = Route.PLAIN_IN_COVARIANCE if is_plain else sums.route
                for is_count, by, about in self._sets_of_product(route, left, right):
                    key = is_count, route, frozenset((*self._rows.groups, *by))
                    found.setdefault(key, set()).update(about)
        for (is_count, route, factors), about in sorted(found.items(), key=lambda each: each[0][0]):
            dividing = {name for each in factors for name in each.inputs}
            about = (dividing if is_count else about - dividing) - {SITE}
            for cell, term, flags in (
                self._levels(_by_label(factors), self._columns) if about else ()
            ):
                named = RowSet(cell, term, b"", b"", about=tuple(sorted(about)))
                yield _Draft(named, None, flags & used), route, is_count

    def _sets_of_product(
        self, route: Route, left: Term, right: Term
    ) -> Iterator[tuple[bool, Term, Iterable[str]]]:
        """Whether it is a bare count, the factors that divide the rows, and what is totalled."""
        factors, is_discrete = (*left, *right), self._shapes.is_discrete
        is_imputed = any(each.label in self._rows.optional for each in factors)
        if route is Route.WEIGHTED_IN_COVARIANCE or is_imputed:
            return
        numbers = [each for each in factors if not is_discrete(each)]
        if self._scope.has_lighter_rules:  # only the counts that a result shows are exact
            if numbers or route is not Route.PRINTED:
                return
            if any(isinstance(each, Subset) for each in factors):
                # As a total, the number of events would be compared across missing values too.
                yield True, factors, ()
                return
        if route is Route.OPTIONAL:
            yield False, left, _inputs(right)
            if not numbers:  # a level's share within a group is a count
                yield True, factors, ()
        elif numbers:
            yield False, tuple(filter(is_discrete, factors)), _inputs(numbers)
        elif route is not Route.ESTIMATED:
            # A count of two terms' levels is the total of either one within the other's levels.
            yield from (
                (False, one, _inputs(other)) for one, other in ((left, right), (right, left))
            )
            if len(set(factors)) > 1 or any(isinstance(each, Subset) for each in factors):
                yield True, factors, ()

    def _of_entries(self, whole: _Draft, entries: ShownEntries) -> Iterator[_Draft]:
        """The whole and its groups where they are shown, and then any counts of levels."""
        rows, subject = self._rows, entries.subject
        whole = self._rows_with(whole, subject)
        groups = [whole]
        groups += self._within(whole, partial(self._levels, rows.groups)) if rows.groups else ()
        if isinstance(subject, Subset):
            flags = self._on_all_rows(subject)
            for group, is_shown in zip(groups, entries.shown.tolist(), strict=True):
                cell = f"{group.named.cell}&{subject.definition}"
                named = replace(group.named, cell=cell, term=subject.label, is_hidden=not is_shown)
                yield _Draft(named, None, group.used & flags)
            return
        for group, is_shown in zip(groups, entries.shown, strict=True):
            if is_shown:
                yield group
            elif subject is None:
                yield _Draft(replace(group.named, is_hidden=True), None, group.used)

        if subject is None or entries.hidden_cells is None:
            variables = [subject] if subject else [*rows.others, *rows.groups]
            numbers = [v for v in variables if v.kind != "categories" and entries.shown.any()]
            yield from self._within(whole, partial(_sides, numbers))
            return
        values = subject.evaluate(self._columns)
        for level, hidden in enumerate(entries.hidden_cells):
            for group, is_hidden in zip(groups, hidden.tolist(), strict=True):
                cell = f"{group.named.cell}&{subject.label}/{subject.levels}/{level}"
                named = replace(group.named, cell=cell, term=subject.label, is_hidden=is_hidden)
                yield _Draft(named, None, group.used & (values == level))

    def _rows_with(self, whole: _Draft, subject: Variable | Subset | None) -> _Draft:
        """The rows on which a table or curve describes that subject."""
        rows = self._rows
        if isinstance(subject, Subset):
            about = {*subject.inputs, *_inputs(rows.groups)}
            return whole._replace(named=replace(whole.named, about=tuple(sorted(about))))
        if subject is None:
            # The size of `where grade == "high"` is also a count of `grade`, so it is recorded
            # under that variable. A variable that is summed has its own sets already.
            about = {*_inputs(rows.filters)} - {*rows.summed_inputs}
            about |= {*_inputs((*rows.others, *rows.groups))}
            return whole._replace(named=replace(whole.named, about=tuple(sorted(about))))
        label = subject.label
        named = RowSet(
            *("", label, b"", b""),
            about=subject.inputs,
            cuts=(label,) * (label in self._cuts and label in rows.optional),
            incomplete=tuple(e for e in self._incomplete if e == label or e not in rows.optional),
        )
        assert whole.planned is not None
        return _Draft(named, whole.planned & ~self._cut[label], whole.used & ~self._missing[label])

    def _is_steady(self, name: str) -> bool:
        """Whether a patient's rows have nearly one value, as for sex or age, but not for a pulse.

        Two totals of such a variable over different visits differ by the patients who missed one.
        """
        if self._rows.patients is None:
            return False
        known = ~np.isnan(self._columns[name])
        values, patients = self._columns[name][known], self._rows.patients[known]
        sizes = np.bincount(patients)
        if not (sizes > 1).any():
            return False
        means = np.bincount(patients, values) / np.maximum(sizes, 1)
        squares = np.bincount(patients, (values - means[patients]) ** 2)[sizes > 1]
        limit = _STEADY_SHARE * values.var() * (sizes[sizes > 1] - 1)
        return bool(squares.sum() <= limit.sum() or np.mean(squares <= limit) >= 0.5)


def _by_label(factors: Iterable[Variable | Subset]) -> list[Variable | Subset]:
    """In one order, so that `a:b` and `b:a` give their sets the same definitions."""
    return sorted(factors, key=lambda each: each.label)


def _inputs(factors: Iterable[Variable | Subset]) -> list[str]:
    return [name for each in factors for name in each.inputs]


def _sides(variables: Iterable[Variable], columns: Columns) -> _Cells:
    for each in variables:
        for condition in each.cut_points():
            yield condition.label, each.label, np.nan_to_num(condition.evaluate(columns)) != 0
