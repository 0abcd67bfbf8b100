"""Tells a subgroup of patients from rows that are chosen by what happened during follow-up.

Only the first kind may be set beside all patients in a forest plot. A landmark analysis, such as
`where = "days > 365"`, asks another question: what happens to those who get that far.
"""

from collections.abc import Collection, Iterator
from typing import Literal

from sitefit_methods.formula.surv import plain_response
from sitefit_methods.formula.syntax import (
    Call,
    Chain,
    Constant,
    Node,
    bare,
    names_in,
    parse_expression,
    parse_formula,
)
from sitefit_protocol.study import Analysis, StudySpec, Task

Restriction = Literal["none", "subgroup", "landmark", "outcome"]


def follow_up_times(study: StudySpec) -> frozenset[str]:
    """The variables that any of the study's analyses takes as the end of follow-up."""
    analyses = (*study.analyses.values(), *study.follow_ups.values())
    return frozenset(name for each in analyses for name in _end_and_status(each)[0])


def own_conditions(task: Task) -> tuple[str, ...]:
    """Beyond the cohort's. A weighted analysis also has that of its propensity model."""
    return task.filters[bool(task.cohort.strip()) :]


def restriction_of(task: Task, times: Collection[str]) -> Restriction:
    conditions = [parse_expression(text, "`where`") for text in own_conditions(task)]
    if any(_is_landmark(part, times) for each in conditions for part in _requirements(each)):
        return "landmark"
    read = {name for each in conditions for name in names_in(each)}
    if read & {*times, *_end_and_status(task)[1]}:
        return "outcome"
    return "subgroup" if conditions else "none"


def _end_and_status(analysis: Analysis | Task) -> tuple[list[str], list[str]]:
    """The variables behind those two parts of its Surv(), if it has one."""
    response = parse_formula(analysis.formula)[0] if analysis.formula.strip() else None
    match plain_response(response):
        case Call("Surv", (*starts, end, status)):
            # In Surv(age, age + years, died) and Surv(exit - entry, died), only one name ends it.
            at_entry = {name for each in starts for name in names_in(each)}
            return [name for name in names_in(end) if name not in at_entry][:1], [*names_in(status)]
    return [], []


def _requirements(condition: Node) -> Iterator[Node]:
    """The parts that are joined by `&`."""
    match node := bare(condition):
        case Chain(first, rest) if rest[0][0] == "&":
            for part in (first, *(each for _, each in rest)):
                yield from _requirements(part)
        case _:
            yield node


def _is_landmark(requirement: Node, times: Collection[str]) -> bool:
    """Whether it asks for a follow-up beyond some time after the start."""
    match requirement:
        case Chain(time, ((">" | ">=", Constant(float(landmark))),)) | Chain(
            Constant(float(landmark)), (("<" | "<=", time),)
        ):
            return landmark > 0 and any(name in times for name in names_in(time))
    return False
