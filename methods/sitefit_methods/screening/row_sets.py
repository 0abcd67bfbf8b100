"""The sets of rows that an analysis sums over, and what its result is charged to each row.

Rows that no set tells apart form a class, so a set is a flag for each class.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitefit_methods.formula.expressions import Compiler, Expression
from sitefit_methods.formula.frame import Flags, Indices
from sitefit_methods.formula.syntax import COMPARISONS, Brackets, Call, Chain, Constant, Node, Unary
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_methods.screening.rows import Rows, Thresholds, crossed, is_discrete, split_by
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import StudyError

_MOST_CELLS = 64  # of one analysis, that are compared with other analyses' sets


class RowSet(Record, frozen=True):
    """One set, twice: `planned` is as if no value were missing, and `used` as it really is."""

    cell: str  # within the analysis's rows, or "" for all of them
    term: str
    planned: bytes
    used: bytes


class RowSets(Record, frozen=True, kw_only=True):
    classes: bytes  # int32, for each of the table's rows
    filters: tuple[str, ...]
    incomplete: tuple[str, ...]  # its expressions that lack a value at some site
    sets: tuple[RowSet, ...]
    charges: dict[str, bytes]  # for each variable and class, the numbers released per patient


class Gaps:
    """Why rows are left out: for a missing value, or by a term such as cut(), which is a filter."""

    def __init__(self, rows: Rows, table: Table) -> None:
        self._rows, self._size = rows, table.rows
        selection = rows.outline.selection
        self._columns = selection.columns_of(table)
        self._filled = {name: _filled(values) for name, values in self._columns.items()}
        self._missing, self._cut = map(selection.left_out, (self._columns, self._filled))

    def counts(self) -> Floats:
        both = (self._missing, self._cut)
        return np.array([[flags.sum() for flags in each.values()] for each in both], dtype=float)

    def row_sets(
        self, totals: Floats, thresholds: Thresholds, charges: Mapping[str, Floats]
    ) -> RowSets:
        """`totals` are of `counts`. `charges` have an entry for each of the table's rows."""
        rows, size = self._rows, self._size
        planned, used = np.ones(size, dtype=bool), rows.frame.used
        for condition in rows.outline.selection.filters:
            planned &= np.nan_to_num(condition.evaluate(self._filled)) != 0
        for flags in self._cut.values():
            planned &= ~flags
        sets = {("", ""): (planned, used)}
        each = (
            _cells(rows, columns, size, thresholds) for columns in (self._filled, self._columns)
        )
        for (name, as_planned), (_, as_used) in islice(zip(*each, strict=True), _MOST_CELLS):
            sets[name] = (planned & as_planned, used & as_used)

        distinct = {id(rates): rates for rates in charges.values()}.values()
        classes, first = classes_of([*(f for pair in sets.values() for f in pair), *distinct], size)
        incomplete, cut = (sorted(compress(self._missing, counts)) for counts in totals)
        return RowSets(
            classes=classes.astype("<i4").tobytes(),
            filters=(*rows.method.task.filters, *cut),
            incomplete=tuple(incomplete),
            sets=tuple(
                RowSet(cell, term, one[first].tobytes(), other[first].tobytes())
                for (cell, term), (one, other) in sets.items()
            ),
            charges={name: rates[first].tobytes() for name, rates in charges.items()},
        )


def continuous_variables(rows: Rows, thresholds: Thresholds) -> list[str]:
    continuous = (each for each in rows.outline.summed if not is_discrete(each, thresholds))
    return list(dict.fromkeys(name for each in continuous for name in each.inputs))


def _cells(
    rows: Rows, columns: Arrays, size: int, thresholds: Thresholds
) -> Iterator[tuple[tuple[str, str], Flags]]:
    """The rows of each term's levels, and those on one side of each cut point inside a term."""
    outline = rows.outline

    def splits(expressions: Sequence[Expression]) -> list[Expression]:
        return [each for each in expressions if is_discrete(each, thresholds)]

    for each in outline.summed:
        for condition in _conditions(each, rows):
            yield (condition.label, each.label), np.nan_to_num(condition.evaluate(columns)) != 0
    for term in ((), *outline.terms):
        if chosen := splits([*outline.by, *term]):
            chosen.sort(key=lambda each: each.label)
            split = crossed((split_by(e, e.evaluate(columns), thresholds) for e in chosen), size)
            levels = [each.levels for each in chosen]
            for code in range(1, split.size):  # the first is all the rows less the others
                yield (f"{split.label}/{levels}/{code}", split.label), split.codes == code


def _conditions(expression: Expression, rows: Rows) -> Iterator[Expression]:
    """`marker` less `pmin(marker, 9)` is a sum over the rows above 9, so those are a set too."""
    compiler = Compiler(rows.method.task, "the formula")
    for node in _cut_points(expression.node):
        try:
            yield compiler.number(node)
        except StudyError:  # such as pmin(1, 2), which cuts no rows
            continue


def _cut_points(node: Node | None) -> Iterator[Node]:
    match node:
        case Chain(first, rest):
            if rest[0][0] in (*COMPARISONS, "%in%"):
                yield node
            for each in (first, *(operand for _, operand in rest)):
                yield from _cut_points(each)
        case Call(function, arguments, named):
            given = [*arguments, *(value for _, value in named)]
            if function in ("pmin", "pmax", "abs", "sign"):
                one, other = (*given, Constant(0.0))[:2]
                operator = "<" if function == "pmax" else ">"
                yield Chain(Brackets(one), ((operator, Brackets(other)),))
            for each in given:
                yield from _cut_points(each)
        case Unary(_, inner) | Brackets(inner):
            yield from _cut_points(inner)


def _filled(values: Floats) -> Floats:
    """With a middling value that occurs in place of each missing one."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    present = np.sort(values[~missing])
    return np.where(missing, present[len(present) // 2] if len(present) else 0.0, values)


def classes_of(columns: Iterable[NDArray[Any]], rows: int) -> tuple[Indices, Indices]:
    """A code for each row, equal where all the columns are; and one row of each code."""
    codes, size = np.zeros(rows, dtype=np.intp), 1
    for column in columns:
        own = (
            column.astype(np.intp)
            if column.dtype.kind != "f"
            else np.unique(column, return_inverse=True)[1]
        )
        many = int(own.max(initial=0)) + 1
        if size * many > 2**62:
            codes = np.unique(codes, return_inverse=True)[1]
            size = rows
        codes, size = codes * many + own, size * many
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    return codes, first
