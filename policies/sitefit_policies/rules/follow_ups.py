"""What a follow-up may ask. No steward reads a follow-up before it runs.

Threat. With numbers of its own choosing, a follow-up could aim a threshold at one patient.
Example. `where = "age > 71.3 & age < 71.5"` picks out a patient whose age the investigator knows.
Check. A follow-up may use the plan's variables, their logarithms, terms that the plan already has,
    two-way interactions, and subgroups by declared levels. It may not bring back an analysis that
    the steward struck. Its rows are then screened more strictly: see `facts/follow_up_tables`.
Remedy. Keep to the plan's variables and terms, or add the analysis by an amendment.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from sitefit_policies.declaration import CurveEntries, Declaration, Variable
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Description, Need
from sitefit_protocol.sealed.messages import Objection
from sitefit_protocol.study import Task

# An error about a value names no term and no row, since that would tell about the subgroup.
UNUSABLE_VALUE = Objection(
    "values",
    "",
    "Some patient of the cohort has a value that a term or the method cannot use, such as the "
    "logarithm of 0. Use another term, or add the analysis by an amendment with a `where`.",
)

_FREE_OPTIONS = (  # these choose among a few ways to fit, and bring no number or term
    *("family", "link", "ties", "robust", "ph_test", "concordance", "estimator", "conf_type"),
    *("center", "scale", "select", "by", "quartiles"),
)


class DeclaredAnalysis(NamedTuple):
    task: Task
    needs: Sequence[Need]
    declared: Declaration
    cluster_by_patient: str  # how a formula would write cluster() of the plan's patient


def check(follow_up: DeclaredAnalysis, approved: Sequence[DeclaredAnalysis]) -> None:
    """Raise StudyError unless the follow-up keeps to what the approved analyses allow."""
    if problem := next(_problems(follow_up, approved), ""):
        raise StudyError(
            f"It cannot be a follow-up, because {problem}.",
            "Keep to the plan's variables and terms, or add it by an amendment.",
            code="follow-up",
        )


def undoes_a_strike(follow_up: Description, struck: Iterable[Description]) -> bool:
    used = {need.name for need in follow_up.needs}
    return any(
        {need.name for need in each.needs} <= used and (each.summed or not follow_up.summed)
        for each in struck
    )


def objection_for(rule: str) -> Objection:
    """Of a rule that a steward would have seen fail at approval, had this been in the plan."""
    return Objection(
        rule, "", "Use fewer terms or a wider subgroup, or add the analysis by an amendment."
    )


def _problems(follow_up: DeclaredAnalysis, approved: Sequence[DeclaredAnalysis]) -> Iterator[str]:
    task, rows, limits = follow_up.task, follow_up.declared.rows, follow_up.declared.as_follow_up
    planned = [each.declared.rows for each in approved]

    if limits.needs_review:
        yield f"a steward must read any analysis with {limits.needs_review}"
    precedents = {"", *(each.declared.as_follow_up.needs_precedent for each in approved)}
    if limits.needs_precedent not in precedents:
        yield f"no analysis of the plan has {limits.needs_precedent}"

    variables = {task.patient, *task.variables, *(n.name for e in approved for n in e.needs)}
    for need in follow_up.needs:
        if need.name not in variables:
            yield f"{need.name} is not one of the plan's variables"
    known = {each.label for other in planned for each in other.summed}
    for each in rows.summed:
        if each.label not in known and each.form == "other":
            yield f"{each.label} is not a variable, its logarithm, or a term of the plan"
    known_terms = {_labels(term) for other in planned for term in other.terms}
    for term in rows.terms:
        is_wide = len(term) > 1 and sum(each.crossed for each in term) > 2
        if is_wide and _labels(term) not in known_terms:
            yield f"{':'.join(each.label for each in term)} is more than a two-way interaction"

    # Each adjustment changes which rows are compared, or how much each counts.
    allowed = {follow_up.cluster_by_patient, *(a for other in planned for a in other.adjustments)}
    for adjustment in rows.adjustments:
        if adjustment not in allowed:
            yield f"no analysis of the plan has {adjustment}"
    for name, value in task.options.items():
        if name not in _FREE_OPTIONS and all(e.task.options.get(name) != value for e in approved):
            yield f"no analysis of the plan has that value of the option `{name}`"
    hides = follow_up.declared.hides
    if isinstance(hides, CurveEntries) and not hides.times_asked:
        yield "it would choose its own times; give it the `times` of an analysis of the plan"

    known_filters = {each.text for other in planned for each in other.subgroup}
    for condition in rows.subgroup:
        if not (condition.chooses_declared_levels or condition.text in known_filters):
            yield f"{condition.text} is not a choice of declared levels, or a filter of the plan"


def _labels(term: Sequence[Variable]) -> frozenset[str]:
    return frozenset(each.label for each in term)
