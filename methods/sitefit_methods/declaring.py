"""Helps a method to write its declaration, by putting its formula in the terms that the rules use.

A method builds one `Formula` from its task. Given a site's table, `Formula.read` then returns the
`Rows` part of the declaration, and the frame from which the method makes the other parts.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, cast

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula import conditions
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import Compiler, Expression
from sitefit_methods.formula.frame import Frame, Indices, Selection, check_magnitude
from sitefit_methods.formula.levels import position_of
from sitefit_methods.formula.plain_conditions import PlainCondition, plain_condition, plain_term
from sitefit_methods.formula.syntax import Call, Name, spell
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_policies.boundaries import Boundary, Side
from sitefit_policies.declaration import (
    Column,
    Columns,
    Condition,
    Form,
    Rows,
    SubgroupCondition,
    Variable,
)
from sitefit_protocol.errors import DataError
from sitefit_protocol.study import Task

_LOGARITHMS = ("log", "log2", "log10", "log1p")
_SIDES = {
    **dict.fromkeys(("<", ">="), Side.JUST_BELOW),
    **dict.fromkeys(("==", "!="), Side.AT),
    **dict.fromkeys(("<=", ">"), Side.JUST_ABOVE),
}


@dataclass(frozen=True)
class Formula:
    """What an analysis reads from each row. It depends on the study alone."""

    task: Task
    selection: Selection
    design: Design | None  # the terms on the right side, unless those only name groups
    others: tuple[Expression, ...] = ()  # that are summed too: the outcome, offsets and weights
    by: tuple[Expression, ...] = ()  # whose groups each have sums of their own
    times: tuple[Expression, Sequence[float]] | None = None  # a curve's time, and where it is read
    strata: tuple[Expression, ...] = ()  # within which a curve's groups are compared

    @property
    def covariates(self) -> list[Expression]:
        return self.design.variables if self.design else []

    def variable(self, expression: Expression) -> Variable:
        """As the rules know it. One expression always gives the same object."""
        if expression.label not in self._variables:
            self._variables[expression.label] = Variable(
                label=expression.label,
                inputs=expression.inputs,
                kind=_kind_of(expression),
                levels=expression.levels,
                evaluate=lambda columns: expression.evaluate(_for_looking_up(columns)),
                cut_points=lambda: map(self.variable, conditions.cut_points(expression, self.task)),
                form=_form_of(expression),
                crossed=expression.crossed,
                condition=self._condition(plain_term(expression.node)),
            )
        return self._variables[expression.label]

    def read(
        self, table: Table, summed_columns: Callable[[Frame], Iterable[Column]] | None = None
    ) -> tuple[Rows, Frame]:
        """Leaves the table as it is. By default, the design's columns and the others are summed."""
        selection, design = self.selection, self.design
        frame = selection.frame(table, may_be_empty=True)
        for each in (*self.covariates, *self.others):
            check_magnitude(each.label, algebra.without_gaps(frame[each]))
        terms = design.terms if design else ()
        rows = Rows(
            columns=selection.columns_of(table),
            used=frame.used,
            dropped=frame.dropped,
            values=frame.by_label(),
            variable_count=frame.variables,
            patients=patients_of(table, self.task.patient),
            clusters=frame.groups([design.cluster]) if design and design.cluster else None,
            terms=tuple(tuple(self.variable(p.variable) for p in term.parts) for term in terms),
            others=tuple(map(self.variable, self.others)),
            groups=tuple(map(self.variable, self.by)),
            adjustments=tuple(self._adjustments()),
            summed_columns=partial(summed_columns or self.columns, frame.copy()),
            filters=tuple(map(self.variable, selection.filters)),
            filter_texts=self.task.filters,
            subgroup=self._subgroup,
            times=self._times(),
            left_out=lambda columns: selection.left_out(_for_looking_up(columns)),
            optional=frozenset(selection.optional),
        )
        return rows, frame

    def columns(self, frame: Frame, *, with_squares: bool = False) -> Iterator[Column]:
        """The design's columns and then the others, each times any weights."""
        weights = self.selection.weights
        if weights:
            yield Column(weights.label, weights.inputs, frame[weights])
        for column in self._unweighted_columns(frame, with_squares):
            yield column._replace(values=column.values * frame[weights]) if weights else column

    def _unweighted_columns(self, frame: Frame, with_squares: bool) -> Iterator[Column]:
        for term in self.design.terms if self.design else ():
            inputs = tuple({name: None for part in term.parts for name in part.variable.inputs})
            made = term.columns(frame[part.variable] for part in term.parts)
            for name, column in zip(term.names, made, strict=True):
                values = _as_finite_numbers(np.asarray(column, dtype=float))
                yield Column(name, inputs, values)
                if with_squares and not term.parts[0].variable.is_categorical:
                    yield Column(f"{name} squared", inputs, values * values)
        others = (each for each in self.others if each is not self.selection.weights)
        yield from (Column(each.label, each.inputs, frame[each]) for each in others)

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        return {}

    @cached_property
    def _subgroup(self) -> tuple[SubgroupCondition, ...]:
        return tuple(
            SubgroupCondition(
                spell(part),
                chooses_declared_levels=conditions.chosen_variable(part, self.task) is not None,
                axis=partial(lambda node: self.variable(conditions.axis_of(node, self.task)), part),
                plain=self._condition(plain_condition(part)),
            )
            for part in conditions.parts_of_subgroup(self.task)
        )

    def _condition(self, plain: PlainCondition | None) -> Condition | None:
        if plain is None:
            return None
        subject = Compiler(self.task, "a condition").compile(Name(plain.variable))
        boundaries = set[Boundary]()
        for operator, value in plain.comparisons:
            if subject.is_categorical:  # only a declared event can be compared with a number
                position = position_of(value, subject.levels)
                boundaries.add(
                    Boundary(float(value == 1 if position is None else position), Side.AT)
                )
            else:
                boundaries.add(Boundary(float(value), _SIDES[operator]))
        is_round = subject.is_categorical or plain.has_round_numbers
        return Condition(self.variable(subject), tuple(sorted(boundaries)), is_round)

    def _times(self) -> Condition | None:
        if not (self.times and self.times[1]):
            return None
        boundaries = tuple(Boundary(float(each), Side.JUST_ABOVE) for each in self.times[1])
        return Condition(self.variable(self.times[0]), boundaries, has_round_numbers=False)

    def _adjustments(self) -> Iterator[str]:
        design = self.design
        yield from (f"offset({each.label})" for each in (design.offsets if design else ()))
        # All strata are named together, since several would cut the rows finer than any one.
        if strata := design.strata if design else self.strata:
            yield f"strata({', '.join(sorted(each.label for each in strata))})"
        if design and design.cluster:
            yield f"cluster({design.cluster.label})"


def patients_of(table: Table, patient: str) -> Indices | None:
    """A code for each of the table's rows, if a patient may have several."""
    if not patient:
        return None
    if (missing := np.flatnonzero(np.isnan(table.columns[patient]))).size:
        raise DataError(
            f"{patient} tells patients apart, and is missing in row {missing[0] + 1}.",
            "Fill it in, or take the row out of the source.",
        )
    return np.unique(table.columns[patient], return_inverse=True)[1]


def each_alone(variables: Iterable[Variable]) -> Sequence[tuple[Variable]]:
    """As terms of one factor each."""
    return [(each,) for each in variables]


def _for_looking_up(columns: Columns) -> Arrays:
    """An expression only looks columns up. Copying the mapping would work out every lazy one."""
    return cast(Arrays, columns)


def _as_finite_numbers(values: Floats) -> Floats:
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def _kind_of(expression: Expression) -> Literal["categories", "number", "spline"]:
    if expression.is_categorical:
        return "categories"
    return "spline" if expression.kind == "basis" else "number"


def _form_of(expression: Expression) -> Form:
    match expression.node:
        case None:
            return "from a fit"
        case Name():
            return "as it is"
        case Call("relevel", (Name(), *_)):
            return "with another reference"
        case Call(function, (Name(),), ()) if function in _LOGARITHMS:
            return "logarithm"
    return "other"
