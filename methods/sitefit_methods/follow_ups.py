"""The plain grammar of follow-ups, which no steward reads before they run.

A follow-up may use the plan's variables, their logarithms, terms that the plan already has, two-way
interactions, and subgroups by declared levels. With no number of its own choosing, it cannot aim a
threshold at one patient.
"""

from collections.abc import Iterator, Sequence
from typing import NoReturn

from sitefit_methods.formula.expressions import Compiler, Expression
from sitefit_methods.formula.syntax import (
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    parse_expression,
    spell,
)
from sitefit_methods.outline import Outline, Plannable
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Task

_LOGARITHMS = ("log", "log2", "log10", "log1p")
_FREE_OPTIONS = (  # these choose among a few ways to fit, and bring no number or term
    *("family", "link", "ties", "robust", "ph_test", "concordance", "estimator", "conf_type"),
    *("center", "scale", "select", "by", "quartiles"),
)
_PLACE = "`where`"


def check(method: Plannable, planned: Sequence[Plannable]) -> None:
    """Raise StudyError unless `method` stays within the grammar, given the `planned` analyses."""
    task, outline = method.task, method.outline()
    if method.needs_review:
        _refuse(f"a steward must read any analysis with {method.needs_review}")
    if method.precedent not in {"", *(each.precedent for each in planned)}:
        _refuse(f"no analysis of the plan has {method.precedent}")
    outlines = [each.outline() for each in planned]
    variables = {*task.variables, *(need.name for each in planned for need in each.needs)}
    for need in method.needs:
        if need.name not in variables and need.name != task.patient:
            _refuse(f"{need.name} is not one of the plan's variables")

    known = {each.label for other in outlines for each in other.summed}
    for each in outline.summed:
        if each.label not in known and not _is_plain(each.node):
            _refuse(f"{each.label} is not a variable, its logarithm, or a term of the plan")
    known_terms = {_labels(term) for other in outlines for term in other.terms}
    for term in outline.terms:
        is_wide = len(term) > 1 and sum(each.crossed for each in term) > 2
        if is_wide and _labels(term) not in known_terms:
            _refuse(f"{':'.join(each.label for each in term)} is more than a two-way interaction")
    known_specials = {each for other in outlines for each in _specials(other)}
    for special in _specials(outline):
        if special not in {*known_specials, f"cluster({spell(Name(task.patient))})"}:
            _refuse(f"no analysis of the plan has {special}")
    for name, value in task.options.items():
        if name not in _FREE_OPTIONS and all(p.task.options.get(name) != value for p in planned):
            _refuse(f"no analysis of the plan has that value of the option `{name}`")
    if method.shares_times and not task.options.get("times"):
        _refuse("it would choose its own times; give it the `times` of an analysis of the plan")

    known_filters = {spell(part) for each in planned for part in _conjuncts(each.task)}
    for part in _conjuncts(task):
        if _subject(part, task) is None and spell(part) not in known_filters:
            _refuse(f"{spell(part)} is not a choice of declared levels, or a filter of the plan")


def subgroup_axes(task: Task) -> list[Expression]:
    """What a follow-up's subgroup is cut from: whole variables, or a filter of the plan."""
    compiler = Compiler(task, _PLACE)
    axes = (
        compiler.compile(_subject(part, task) or Chain(Brackets(part), (("!=", Constant(0.0)),)))
        for part in _conjuncts(task)
    )
    return list({axis.label: axis for axis in axes}.values())


def _is_plain(node: Node | None) -> bool:
    match node:
        case Name():
            return True
        case Call(function, (Name(),), ()):
            return function in _LOGARITHMS
    return False


def _labels(term: Sequence[Expression]) -> frozenset[str]:
    return frozenset(each.label for each in term)


def _specials(outline: Outline) -> Iterator[str]:
    """Each of these changes which rows are compared, or how much each counts."""
    if design := outline.design:
        yield from (f"offset({each.label})" for each in design.offsets)
        if design.strata:  # together, since several would cut the rows finer than any one
            yield f"strata({', '.join(sorted(each.label for each in design.strata))})"
        if design.cluster:
            yield f"cluster({design.cluster.label})"


def _conjuncts(task: Task) -> list[Node]:
    def split(node: Node) -> list[Node]:
        match node:
            case Brackets(inner):
                return split(inner)
            case Chain(first, rest) if rest[0][0] == "&":
                return [each for part in (first, *(p for _, p in rest)) for each in split(part)]
        return [node]

    return split(parse_expression(task.subgroup, _PLACE)) if task.subgroup.strip() else []


def _subject(condition: Node, task: Task) -> Name | None:
    """The variable, if the condition picks some of its declared levels."""
    match condition:
        case Chain(Name(name) as subject, (("==" | "!=", Constant()) | ("%in%", _),)):
            return subject if name in task.variables and task.variables[name].levels else None
    return None


def _refuse(problem: str) -> NoReturn:
    raise StudyError(
        f"It cannot be a follow-up, because {problem}.",
        "Keep to the plan's variables and terms, or add it by an amendment.",
        code="follow-up",
    )
