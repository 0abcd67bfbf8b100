"""A plan's variables, from an example data frame.

Every partner reads the plan. So it gets only the columns that it uses, no range, and no levels of a
variable that only tells groups apart, since those may be patients' ids.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

from sitefit._r.requests import Column
from sitefit_methods.formula.syntax import (
    Call,
    Name,
    Node,
    names_in,
    parse_expression,
    parse_formula,
    parts_of,
)
from sitefit_methods.formula.terms import Expansion
from sitefit_methods.registry import wording_of
from sitefit_protocol import limits, units
from sitefit_protocol.errors import StudyError
from sitefit_sources.text import show

# As a group in strata(), cluster() or a random term; where only a factor will do, as in factor()
# with no levels; in a model's terms; or in any other way.
_Use = Literal["group", "coded", "term", "value"]
_Uses = Iterator[tuple[str, _Use]]

_FEW_LEVELS = 10  # which a small example may well have once each


def from_example(
    definition: Mapping[str, Any], example: Sequence[Column]
) -> tuple[dict[str, Any], list[str], dict[str, StudyError]]:
    """The variables in the example's order, any warnings, and the error of each faulty column.

    What the user declared prevails.
    """
    columns = {column.name: column for column in example}
    given: dict[str, Any] = definition.get("variables", {})
    uses: defaultdict[str, set[_Use]] = defaultdict(set)
    patient = definition.get("patient")
    for name, use in _uses_in_plan(definition, [name for name in columns if name != patient]):
        uses[name].add(use)
    wanted = {name for name, how in uses.items() if how != {"group"} and name != patient} | {*given}
    faulty = {
        name: StudyError(
            f"`data` has no column {show(name)}.",
            "Correct the name, or declare it in `variables`. For the value of an R object, "
            "write .(name).",
        )
        for name in uses
        if name not in {*columns, *given, patient}
    }
    for name in sorted(wanted & {each.name for each in example if columns[each.name] != each}):
        faulty[name] = StudyError(f"`data` has two columns {show(name)}.", "Rename one.")

    variables, warnings = {}, list[str]()
    for name in (name for name in {**columns, **given} if name in wanted):
        own = given.get(name, {})
        if name in columns:
            try:
                own = _declaration(columns[name], uses[name], own, is_patient=name == patient) | own
            except StudyError as error:
                faulty.setdefault(name, error)
            warnings += _warnings(columns[name], uses[name])
        variables[name] = own
    return variables, warnings, faulty


def _declaration(
    column: Column, uses: set[_Use], own: Mapping[str, Any], *, is_patient: bool
) -> dict[str, Any]:
    name = show(column.name)
    if column.kind == "unusable":
        raise StudyError(f"In `data`, the column {name} {column.problem}")
    if column.kind == "date":
        raise StudyError(
            f"In `data`, the column {name} holds dates, and a model needs numbers.",
            "Use a variable for the days between two dates. A site's mapping can work it out.",
        )
    found: dict[str, Any] = {"label": column.label, "unit": units.named(column.unit) or column.unit}
    is_coded = "event" in own or uses - {"group"} == {"coded"}
    is_number = column.kind == "number" and not is_coded
    if is_number or is_patient or own.keys() & {"levels", "range"}:
        return found
    if column.kind == "logical":  # so that its coefficient is named as in R
        return found | {"levels": ["FALSE", "TRUE"], "event": "TRUE"}
    if column.distinct > max(_FEW_LEVELS, column.recorded / 2):
        raise StudyError(
            f"In `data`, most values of {name} occur once, so they may be patients' own. As its "
            "levels, every partner could read them.",
            "Leave it out of the analyses, or give its `levels` in `variables`.",
        )
    levels = [level for level in column.levels if str(level).strip()]
    if not 2 <= len(levels) <= limits.LEVELS:
        raise StudyError(
            f"In `data`, {name} has too {'few' if len(levels) < 2 else 'many'} levels.",
            f"A factor needs 2 to {limits.LEVELS}. Give it all the levels that any site may have.",
        )
    return found | {"levels": levels}


def _warnings(column: Column, uses: set[_Use]) -> Iterator[str]:
    if column.has_contrasts and "term" in uses:
        yield (
            f"R would give {show(column.name)} other contrasts. sitefit compares each of its "
            "levels with the first."
        )
    if any(not str(level).strip() for level in column.levels):
        yield f"A blank in {show(column.name)} is a level to R, and a missing value to sitefit."


def _uses_in_plan(definition: Mapping[str, Any], columns: list[str]) -> _Uses:
    """What cannot be read is passed over here, since the plan's own checks report it."""
    yield from _uses_in_text(definition.get("where"))
    for analysis in definition["analyses"].values():
        with suppress(StudyError):
            yield from _uses_in_analysis(analysis, columns)


def _uses_in_analysis(analysis: Mapping[str, Any], columns: list[str]) -> _Uses:
    options = analysis.get("options", {})
    beside = [*_uses_in_text(options.get("weights")), *_uses_in_text(options.get("by"), "coded")]
    yield from (*beside, *_uses_in_text(analysis.get("where")))
    if not analysis.get("formula"):
        return
    response, right = parse_formula(analysis["formula"])
    taken = {name for name, _ in beside} | {*(names_in(response) if response else ())}
    yield from _uses(response, "value") if response else ()
    expansion = Expansion(right, [name for name in columns if name not in taken])
    wording = wording_of(analysis["method"])
    use: _Use = "term" if wording.in_r.uses_contrasts else "value"
    for term in expansion.terms:
        for node in (expansion.variables[at] for at in term):
            if len(term) == 1 and isinstance(node, Call) and node.function in ("strata", "cluster"):
                for part in parts_of(node):
                    yield from _bare_as(part, "group")
            elif wording.form.terms == "groups":
                yield from _bare_as(node, "coded")
            else:
                yield from _uses(node, use)
    for random in expansion.random:
        yield from (*_uses(random.first, use), *_bare_as(random.rest[0][1], "group"))


def _uses_in_text(text: str | None, bare: _Use = "value") -> _Uses:
    with suppress(StudyError):
        yield from _bare_as(parse_expression(text, "a condition"), bare) if text else ()


def _bare_as(node: Node, use: _Use) -> _Uses:
    return _uses(node, use if isinstance(node, Name) else "value")


def _uses(node: Node, use: _Use) -> _Uses:
    match node:
        case Name(name):
            yield name, use
        case Call("factor" | "as.factor", (Name(name),), named) if "levels" not in dict(named):
            yield name, "coded"
        case _:
            for part in parts_of(node):
                yield from _uses(part, use)
