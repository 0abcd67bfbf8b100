"""Picks a site's rows for a study, checks their values, and builds the design matrix."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from sitefit_methods import algebra
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import SITE, Compiler, Expression
from sitefit_methods.formula.levels import variables_of
from sitefit_methods.formula.syntax import parse_expression, refuse
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_policies.arrays import has_gaps
from sitefit_policies.matrices import ColumnStack, ValuesOnRows
from sitefit_protocol import limits
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Need
from sitefit_protocol.numerals import spell_number
from sitefit_protocol.study import Task, Variable

Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

# Beyond these, sums of squares leave the range or the resolution of a share.
_SMALLEST, _LARGEST = 1e-22, 1e22
# If some rows are left out, a frame copies the other rows' values, but only up to this size.
_MOST_COPIED_BYTES = 64 * limits.MIB
_UNDEFINED = "is infinite or undefined (such as log(0), or a value that is not a listed level)"


class _ValuesByLabel(Mapping[str, Floats]):
    def __init__(self, values: Mapping[str, Floats | ValuesOnRows]) -> None:
        self._values = dict(values)

    def __getitem__(self, label: str) -> Floats:
        return np.asarray(self._values[label])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@dataclass
class Frame:
    """The value of each expression, by label, on the rows that are used."""

    used: Flags
    dropped: int
    values: dict[str, Floats | ValuesOnRows]
    variables: int  # that the values are made from, less those that only group rows

    @property
    def rows(self) -> int:
        return int(np.count_nonzero(self.used))

    def __getitem__(self, expression: Expression) -> Floats:
        return np.asarray(self.values[expression.label])

    def by_label(self) -> Mapping[str, Floats]:
        """The values as they are now, whatever uses the frame up later."""
        return _ValuesByLabel(self.values)

    def copy(self) -> "Frame":
        """With the same arrays, so that `matrix` can use them up."""
        return Frame(self.used, self.dropped, dict(self.values), self.variables)

    def require(self, holds: Flags, problem: str, next_step: str) -> None:
        if not holds.all():
            _bad_row(problem, np.flatnonzero(self.used)[~holds], next_step)

    def total(self, expressions: Sequence[Expression]) -> Floats | None:
        return np.sum([self[each] for each in expressions], axis=0) if expressions else None

    def groups(self, expressions: Sequence[Expression]) -> Indices:
        """A code from 0 up for each combination of values that occurs."""
        codes = np.zeros(self.rows, dtype=np.intp)
        for expression in expressions:
            distinct, code = np.unique(self[expression], return_inverse=True)
            codes = algebra.ranked(codes * len(distinct) + code)
        return codes

    def matrix(self, design: Design, order: Indices | None = None) -> Floats:
        """The design matrix, with a row for each column. It uses up the terms' values."""
        matrix = np.empty((len(design.names), self.rows))
        for column, target in zip(self._use_up_terms(design), matrix, strict=True):
            if order is None:
                target[:] = column
            else:  # with any other mode, NumPy writes to a copy first
                np.asarray(column, dtype=float).take(order, out=target, mode="clip")
        return matrix

    def stack(self, design: Design, further: Iterable[Floats] = ()) -> ColumnStack:
        """The design's columns and then the `further` ones. A plain number is not copied."""
        plain = {t.label for t in design.terms if t.is_plain_number}
        made = zip(design.labels, self.copy()._use_up_terms(design), strict=True)
        columns = [self.values[label] if label in plain else column for label, column in made]
        return ColumnStack([*columns, *further], self.rows)

    def _use_up_terms(self, design: Design) -> Iterator[Floats]:
        """Yields each column of the design, and drops a variable's values after its last term."""
        last_use = {p.variable.label: term for term in design.terms for p in term.parts}
        for term in design.terms:
            columns = term.columns(self[part.variable] for part in term.parts)
            for name, column in zip(term.names, columns, strict=True):
                self.require(np.isfinite(column), f"{name} {_UNDEFINED}", "Correct the value.")
                yield column
            for label in (part.variable.label for part in term.parts):
                if last_use[label] is term:
                    del self.values[label]

    def checked_matrix(self, design: Design, order: Indices | None = None) -> Floats:
        """As `matrix`, for columns whose sums will be released."""
        matrix = self.matrix(design, order)
        for name, column in zip(design.names, matrix, strict=True):
            check_magnitude(name, column)
        return matrix


class Selection:
    """The rows that meet `where`, have every expression's value, and have some weight."""

    def __init__(
        self,
        task: Task,
        expressions: Iterable[Expression | None],
        weights: Expression | None = None,
        *,
        filtered: bool = True,
        optional: Iterable[Expression] = (),  # a row may lack these, and is NaN in the frame
    ) -> None:
        self._declared = variables_of(task)
        self.weights = weights
        self.filters = [_condition(task, text) for text in task.filters if filtered]
        listed = [each for each in (*expressions, weights) if each]
        self._expressions = {each.label: each for each in listed}
        self.optional = {e.label: e for e in optional if e.label not in self._expressions}
        listed += self.optional.values()
        self._variables = len({n for each in listed if each.kind != "group" for n in each.inputs})
        everything = [*listed, *self.filters]
        numbers = {name for each in everything if each.kind != "group" for name in each.inputs}
        names = dict.fromkeys(name for each in everything for name in each.inputs)
        self._uses_site = SITE in names
        names.pop(SITE, None)
        if len(names) > limits.VARIABLES:
            refuse("the formula and `where`", f"there are over {limits.VARIABLES:,} variables")
        self.needs = tuple(self._need(name, is_number=name in numbers) for name in names)

    def left_out(self, columns: Arrays) -> dict[str, Flags]:
        """For each expression, the rows that it has no value for, or gives no weight."""
        every = self._expressions | self.optional
        found = {label: _missing(each.evaluate(columns)) for label, each in every.items()}
        if weights := self.weights:
            found[f"ifelse({weights.label} == 0, NA, 1)"] = weights.evaluate(columns) == 0
        return found

    def columns_of(self, table: Table) -> Arrays:
        site = {SITE: np.full(table.rows, float(table.position))} if self._uses_site else {}
        return table.columns | site

    def _need(self, name: str, *, is_number: bool) -> Need:
        declared = self._declared.get(name, Variable())
        if declared.levels:
            return Need(name, "factor", declared.levels, bool(declared.event))
        return Need(name, "number" if is_number or declared.range else "group")

    def frame(self, table: Table, *, may_be_empty: bool = False) -> Frame:
        with np.errstate(all="ignore"):
            wanted, columns = self._wanted(table), self.columns_of(table)
            values = {key: each.evaluate(columns) for key, each in self._expressions.items()}
        # Most columns have no missing or infinite value, and need no further look.
        doubtful = {label for label, value in values.items() if not np.isfinite(value).all()}
        missing = {e: _count(np.isnan(values[e]) & wanted) for e in values if e in doubtful}
        complete = wanted.copy()
        for label in filter(missing.get, missing):
            complete &= ~np.isnan(values[label])
        used = complete & (values[self.weights.label] != 0) if self.weights else complete
        if not (may_be_empty or used.any()):
            _no_rows(_count(wanted), missing)
        frame = Frame(used, _count(wanted) - _count(complete), {}, self._variables)
        chosen = None if used.all() else np.flatnonzero(used)
        with np.errstate(all="ignore"):
            values |= {key: each.evaluate(columns) for key, each in self.optional.items()}
            if self.weights and (treatment := self.weights.treatment):
                values[treatment.label] = treatment.evaluate(columns)
        is_copied = frame.rows * len(values) * 8 <= _MOST_COPIED_BYTES
        for label in list(values):
            whole = values.pop(label)
            on_rows = whole if chosen is None else ValuesOnRows(whole, chosen)
            frame.values[label] = np.asarray(on_rows) if is_copied else on_rows
            if label in doubtful or label not in self._expressions:
                fix = "Correct the value, or leave the row out with `where`."
                frame.require(~np.isinf(frame.values[label][:]), f"{label} {_UNDEFINED}", fix)
        if self.weights:
            problem = f"The weight {self.weights.label} is negative"
            frame.require(frame[self.weights] > 0, problem, "Correct the value.")
        return frame

    def take(self, table: Table, *, may_be_empty: bool = False) -> Frame:
        """As `frame`, and then let the table's memory go."""
        frame = self.frame(table, may_be_empty=may_be_empty)
        table.columns.clear()
        return frame

    def _wanted(self, table: Table) -> Flags:
        wanted = np.ones(table.rows, dtype=bool)
        for condition in self.filters:
            verdict = condition.evaluate(self.columns_of(table))
            if (undefined := np.flatnonzero(np.isinf(verdict) & wanted)).size:
                _bad_row(f"A value in `where` {_UNDEFINED}", undefined, "Correct the value.")
            wanted &= np.nan_to_num(verdict) != 0
        for need in self.needs:
            if limit := self._declared.get(need.name, Variable()).range:
                column = table.columns[need.name]
                outside = np.flatnonzero(wanted & ((column < limit[0]) | (column > limit[1])))
                if outside.size:
                    value, low, high = map(spell_number, (column[outside[0]], *limit))
                    problem = f"{need.name} is {value}, outside its range of {low} to {high},"
                    _bad_row(problem, outside, "Check the unit, and correct the value.")
        return wanted


def option_expression(task: Task, option: str, text: str) -> Expression | None:
    """An option such as `weights`, which is written like a term of a formula."""
    place = f"the option `{option}` (written as in a formula)"
    if len(text) > limits.FORMULA_CHARACTERS:
        refuse(place, "the text is too long")
    return Compiler(task, place).compile(parse_expression(text, place)) if text else None


def check_magnitude(label: str, values: Floats, factor: float = 1.0) -> None:
    largest = max(values.max(initial=0), -values.min(initial=0)) * factor
    if largest and not _SMALLEST <= largest <= _LARGEST:
        size = "large" if largest > 1 else "small"
        raise DataError(
            f"The values of {label} are too {size} to be summed exactly (about {largest:.0e}).",
            f"Rescale them to lie between {_SMALLEST:.0e} and {_LARGEST:.0e}, as in I(x / 1e9).",
        )


def _condition(task: Task, text: str) -> Expression:
    place = "`where`"
    compiler = Compiler(task, place, may_choose_sites=task.is_pooled)
    return compiler.number(parse_expression(text, place))


def _missing(values: Floats) -> Flags:
    """Most columns lack no value, and their flags then take no memory."""
    return np.isnan(values) if has_gaps(values) else np.broadcast_to(False, values.shape)


def _count(flags: Flags) -> int:
    return int(np.count_nonzero(flags))


def _bad_row(problem: str, rows: Indices, next_step: str) -> NoReturn:
    others = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
    raise DataError(f"{problem} in row {rows[0] + 1}{others}.", next_step)


def _no_rows(wanted: int, missing: dict[str, int]) -> NoReturn:
    if not wanted:
        raise DataError("No row meets the study's `where`.", "Check the source, or widen it.")
    worst = sorted(filter(missing.get, missing), key=lambda label: -missing[label])[:5]
    if not worst:
        raise DataError("Every row has a weight of zero.", "Check the weights.")
    counts = ", ".join(f"{label} in {missing[label]:,}" for label in worst)
    raise DataError(
        f"Every row is dropped for missing values. Of {wanted:,} rows, missing are: {counts}.",
        "Check those columns, or drop them from the study.",
    )
