"""The sets of rows that an analysis sums over, and what its result is charged to each row.

Rows that no set tells apart form a class, so a set is a flag for each class.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sitefit_methods import algebra
from sitefit_methods.formula.expressions import Compiler, Expression, extreme_arguments
from sitefit_methods.formula.frame import Flags, Indices, with_middle_value
from sitefit_methods.formula.syntax import (
    COMPARISONS,
    Brackets,
    Call,
    Chain,
    Constant,
    Node,
    parts_of,
)
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_methods.screening.hiding import Described, Shown
from sitefit_methods.screening.rows import Rows, Thresholds, crossed, is_discrete, split_by
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import StudyError

_MOST_CELLS = 64  # of one analysis, that are compared with other analyses' sets
_MOST_OF_A_TERM = 128  # likewise, of a table

_Cells = Iterator[tuple[tuple[str, str], Flags]]  # each one's name and term, and its rows


class RowSet(Record, frozen=True):
    """One set, twice: `planned` is as if no value were missing, and `used` as it really is."""

    cell: str  # within the analysis's rows, or "" for all of them
    term: str
    planned: bytes | None  # None for a count in a table
    used: bytes
    # A table takes each variable on its own rows. So its sets say for themselves:
    about: tuple[str, ...] | None = None  # which variables are summed over it
    cuts: tuple[str, ...] = ()  # further filters
    incomplete: tuple[str, ...] | None = None
    is_hidden: bool = False


class RowSets(Record, frozen=True, kw_only=True):
    classes: bytes  # int32, for each of the table's rows
    filters: tuple[str, ...]
    incomplete: tuple[str, ...]  # its expressions that lack a value at some site
    sets: tuple[RowSet, ...]
    charges: dict[str, bytes]  # for each variable and class, the numbers released per patient


class _Draft(NamedTuple):
    """A set by its rows, since the classes follow from all the sets."""

    named: RowSet
    planned: Flags | None
    used: Flags


class Gaps:
    """Why rows are left out: for a missing value, or by a term such as cut(), which is a filter."""

    def __init__(self, rows: Rows, table: Table) -> None:
        self._rows, self._size = rows, table.rows
        selection = rows.outline.selection
        self._columns = selection.columns_of(table)
        self._filled = {name: with_middle_value(values) for name, values in self._columns.items()}
        self._missing, self._cut = map(selection.left_out, (self._columns, self._filled))

    def counts(self) -> Floats:
        both = (self._missing, self._cut)
        return np.array([[flags.sum() for flags in each.values()] for each in both], dtype=float)

    def row_sets(
        self,
        totals: Floats,
        thresholds: Thresholds,
        charges: Mapping[str, Floats],
        shown: Shown | None,
        *,
        with_idle_rows: bool,
    ) -> RowSets:
        """`totals` are of `counts`. `charges` have an entry for each of the table's rows."""
        rows, size, optional = self._rows, self._size, self._rows.outline.selection.optional
        incomplete, cut = (sorted(compress(self._missing, counts)) for counts in totals)
        planned, used = self._chosen(self._filled, self._cut), rows.frame.used
        if shown is None:
            drafts = [_Draft(RowSet("", "", b"", b""), planned, used)]
            cells = partial(_cells, rows, size=size, thresholds=thresholds)
            whole = self._with_idle_rows(drafts[0]) if with_idle_rows else drafts[0]
            drafts += islice(self._within(whole, cells), _MOST_CELLS)
        else:
            drafts = []
            for described in shown.described:
                whole = self._whole(described, planned, incomplete, cut)
                drafts += islice(self._of_described(whole, described), _MOST_OF_A_TERM)

        distinct = {id(rates): rates for rates in charges.values()}.values()
        every = (flags for each in drafts for flags in each[1:] if flags is not None)
        classes, first = classes_of([*every, *distinct], size)
        return RowSets(
            classes=classes.astype("<i4").tobytes(),
            filters=(*rows.method.task.filters, *(each for each in cut if each not in optional)),
            incomplete=tuple(each for each in incomplete if each not in optional),
            sets=tuple(
                replace(
                    named,
                    planned=None if one is None else one[first].tobytes(),
                    used=other[first].tobytes(),
                )
                for named, one, other in drafts
            ),
            charges={name: rates[first].tobytes() for name, rates in charges.items()},
        )

    def _chosen(self, columns: Arrays, left_out: Mapping[str, Flags]) -> Flags:
        selection, chosen = self._rows.outline.selection, np.ones(self._size, dtype=bool)
        for condition in selection.filters:
            chosen &= np.nan_to_num(condition.evaluate(columns)) != 0
        for label in left_out.keys() - selection.optional.keys():
            chosen &= ~left_out[label]
        return chosen

    def _with_idle_rows(self, whole: _Draft) -> _Draft:
        method = self._rows.method
        planned = self._chosen(method.with_idle_rows(self._filled), self._cut)
        return _Draft(
            whole.named, planned, self._chosen(method.with_idle_rows(self._columns), self._missing)
        )

    def _within(self, whole: _Draft, cells: Callable[[Arrays], _Cells]) -> Iterator[_Draft]:
        assert whole.planned is not None
        both = zip(cells(self._filled), cells(self._columns), strict=True)
        for ((cell, term), as_planned), (_, as_used) in both:
            named = replace(whole.named, cell=cell, term=term)
            yield _Draft(named, whole.planned & as_planned, whole.used & as_used)

    def _whole(
        self, described: Described, planned: Flags, incomplete: Sequence[str], cut: Sequence[str]
    ) -> _Draft:
        outline, used = self._rows.outline, self._rows.frame.used
        optional = outline.selection.optional
        if described.expression is None:
            about = {n for each in (*outline.others, *outline.by) for n in each.inputs}
            # Its size also tells of what its filters read, unless that has rows of its own.
            filtering = {name for each in outline.selection.filters for name in each.inputs}
            about |= filtering - set(outline.variables)
            return _Draft(RowSet("", "", b"", b"", tuple(sorted(about))), planned, used)
        label = described.expression.label
        named = RowSet(
            *("", label, b"", b""),
            about=described.expression.inputs,
            cuts=(label,) * (label in cut and label in optional),
            incomplete=tuple(each for each in incomplete if each == label or each not in optional),
        )
        return _Draft(named, planned & ~self._cut[label], used & ~self._missing[label])

    def _of_described(self, whole: _Draft, described: Described) -> Iterator[_Draft]:
        """The whole and its groups where they are shown, and then any counts of levels."""
        rows, expression = self._rows, described.expression
        by, groups = rows.outline.by, [whole]
        groups += self._within(whole, partial(_levels, by, size=self._size)) if by else ()
        for group, is_shown in zip(groups, described.shown, strict=True):
            if is_shown:
                yield group
            elif expression is None:
                yield _Draft(replace(group.named, is_hidden=True), None, group.used)

        if expression is None or described.cells is None:
            terms = [expression] if expression else [*rows.outline.others, *by]
            measured = [each for each in terms if not each.is_categorical and described.shown.any()]
            yield from self._within(whole, partial(_sides, measured, rows))
            return
        values = expression.evaluate(self._columns)
        for level, hidden in enumerate(described.cells):
            for group, is_hidden in zip(groups, hidden.tolist(), strict=True):
                cell = f"{group.named.cell}&{expression.label}/{expression.levels}/{level}"
                named = replace(group.named, cell=cell, term=expression.label, is_hidden=is_hidden)
                yield _Draft(named, None, group.used & (values == level))


def continuous_variables(rows: Rows, thresholds: Thresholds) -> list[str]:
    continuous = (each for each in rows.outline.summed if not is_discrete(each, thresholds))
    return list(dict.fromkeys(name for each in continuous for name in each.inputs))


def _cells(rows: Rows, columns: Arrays, size: int, thresholds: Thresholds) -> _Cells:
    """The rows of each term's levels, and those on one side of each cut point inside a term."""
    outline = rows.outline
    yield from _sides(outline.summed, rows, columns)
    for term in ((), *outline.terms, *((each,) for each in outline.apart)):
        if chosen := [each for each in (*outline.by, *term) if is_discrete(each, thresholds)]:
            chosen.sort(key=lambda each: each.label)
            # The first is all the rows less the others.
            yield from islice(_levels(chosen, columns, size, thresholds), 1, None)


def _levels(
    expressions: Sequence[Expression],
    columns: Arrays,
    size: int,
    thresholds: Thresholds | None = None,
) -> _Cells:
    split = crossed((split_by(e, e.evaluate(columns), thresholds or {}) for e in expressions), size)
    levels = [each.levels for each in expressions]
    for code in range(split.size):
        yield (f"{split.label}/{levels}/{code}", split.label), split.codes == code


def _sides(expressions: Sequence[Expression], rows: Rows, columns: Arrays) -> _Cells:
    for each in expressions:
        for condition in _conditions(each, rows):
            yield (condition.label, each.label), np.nan_to_num(condition.evaluate(columns)) != 0


def _conditions(expression: Expression, rows: Rows) -> Iterator[Expression]:
    """`marker` less `pmin(marker, 9)` is a sum over the rows above 9, so those are a set too."""
    compiler = Compiler(rows.method.task, "the formula")
    for node in _cut_points(expression.node, compiler):
        try:
            yield compiler.number(node)
        except StudyError:  # such as pmin(1, 2), which cuts no rows
            continue


def _cut_points(node: Node | None, compiler: Compiler) -> Iterator[Node]:
    match node:
        case Chain(_, rest) if rest[0][0] in (*COMPARISONS, "%in%"):
            yield node
        case Call("abs" | "sign"):
            yield Chain(Brackets(parts_of(node)[0]), ((">", Brackets(Constant(0.0))),))
        case Call("pmin" | "pmax" as function):
            (so_far, *others), _ = extreme_arguments(node)
            operator = "<" if function == "pmax" else ">"
            switch = tuple(each for each in node.named if each[0] == "na.rm")
            for other in others:
                yield Chain(Brackets(so_far), ((operator, Brackets(other)),))
                so_far = Call(function, (so_far, other), switch)
        case Call():
            yield from compiler.levels_counted_by(node)
    for part in parts_of(node):
        yield from _cut_points(part, compiler)


def classes_of(columns: Iterable[NDArray[Any]], rows: int) -> tuple[Indices, Indices]:
    """A code for each row, equal where all the columns are; and one row of each code."""
    codes, size = np.zeros(rows, dtype=np.intp), 1
    for column in columns:
        if not rows or column.min() == column.max():
            continue
        own = (
            column
            if column.dtype.kind != "f"
            else np.searchsorted(algebra.distinct(column), column)
        )
        many = int(own.max(initial=0)) + 1
        if size * many > 2**62:
            codes, size = algebra.ranked(codes), rows
        codes *= many
        codes += own
        size *= many
    codes = algebra.ranked(codes)
    first = np.full(int(codes.max(initial=-1)) + 1, rows)
    np.minimum.at(first, codes, np.arange(rows))
    return codes, first
