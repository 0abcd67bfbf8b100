"""Finds the conditions inside a term or a filter, since each one divides the rows."""

from collections.abc import Iterator

from sitefit_methods.formula.expressions import Compiler, Expression, extreme_arguments
from sitefit_methods.formula.syntax import (
    COMPARISONS,
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    parse_expression,
    parts_of,
)
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Task

_WHERE = "`where`"


def cut_points(expression: Expression, task: Task) -> Iterator[Expression]:
    """The conditions at which a term bends or jumps, such as `marker > 9` in `pmin(marker, 9)`."""
    compiler = Compiler(task, "the formula", may_choose_sites=True)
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


def parts_of_subgroup(task: Task) -> list[Node]:
    """The analysis's own `where`, split at each `&`."""

    def split(node: Node) -> list[Node]:
        match node:
            case Brackets(inner):
                return split(inner)
            case Chain(first, rest) if rest[0][0] == "&":
                return [each for part in (first, *(p for _, p in rest)) for each in split(part)]
        return [node]

    return split(parse_expression(task.subgroup, _WHERE)) if task.subgroup.strip() else []


def chosen_variable(condition: Node, task: Task) -> Name | None:
    """The variable, if the condition picks some of its declared levels."""
    match condition:
        case Chain(Name(name) as subject, (("==" | "!=", Constant()) | ("%in%", _),)):
            return subject if name in task.variables and task.variables[name].levels else None
    return None


def axis_of(condition: Node, task: Task) -> Expression:
    """What a condition cuts the rows by: the variable whose levels it picks, or else itself."""
    as_truth = Chain(Brackets(condition), (("!=", Constant(0.0)),))
    compiler = Compiler(task, _WHERE, may_choose_sites=True)
    return compiler.compile(chosen_variable(condition, task) or as_truth)
