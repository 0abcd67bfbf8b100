"""Counts a catalogue's patients under a filter. The counts here are exact, and stay in the site.

A filter is first reduced to its meaning: for each variable, the values that it lets through. The
rows are then picked by that meaning, and the noise is keyed to it. So `!(age < 65) & sex != "M"`
gives the same answer as `sex == "F" & age >= 65`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sitefit_methods.declaring import patients_of
from sitefit_methods.formula.conditions import parts_of_subgroup
from sitefit_methods.formula.expressions import Compiler
from sitefit_methods.formula.frame import Flags, Selection
from sitefit_methods.formula.plain_conditions import plain_condition
from sitefit_methods.formula.syntax import Call, Name, Node, names_in, spell
from sitefit_methods.interface import Floats, Table
from sitefit_protocol import limits
from sitefit_protocol.counts import COUNT, CountRequest
from sitefit_protocol.encoding import canonical
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Description, Need
from sitefit_protocol.study import Analysis, StudySpec, Task

_REVISION = 1
_GRAMMAR = (
    "Join conditions with &. Each is about one variable, and compares it with a level or with a "
    'number of up to two significant digits, as in age >= 65 & stage %in% c("II", "III") & '
    "!is.na(bmi)."
)


class _AllowedValues(NamedTuple):
    """The values of one variable that a filter lets through."""

    variable: str
    cuts: tuple[float, ...] | None  # in rising order; None for a variable with levels
    # For each level; or for below the first cut, at it, above it, at the next, and so on. The last
    # is for a missing value.
    is_allowed: tuple[bool, ...]

    def picks(self, column: Floats) -> Flags:
        places = column
        if self.cuts is not None:
            cuts = np.array(self.cuts, dtype=float)
            places = (cuts.searchsorted(column, "left") + cuts.searchsorted(column, "right")) * 1.0
        return np.array(self.is_allowed)[np.where(np.isnan(column), -1, places).astype(np.intp)]


Meaning = tuple[_AllowedValues, ...]


def describe(catalogue: StudySpec) -> Description:
    """Raises StudyError if its cohort is wrong."""
    needs = {need.name: need for need in _cohort(catalogue).needs}
    if catalogue.patient:
        needs.setdefault(catalogue.patient, Need(catalogue.patient, "group"))
    for name, declared in catalogue.variables.items():
        factor = Need(name, "factor", declared.levels or (), bool(declared.event))
        needs.setdefault(name, factor if declared.levels else Need(name, "number"))
    in_order = dict.fromkeys([*catalogue.variables, *needs])
    return Description(
        about="A catalogue, in which patients can be counted roughly.",
        revision=_REVISION,
        needs=tuple(needs[name] for name in in_order),
        releases=(),
        key=COUNT,
    )


def countable(catalogue: StudySpec) -> list[str]:
    """The variables that a filter may use, and whose missing values can be counted."""
    return [need.name for need in describe(catalogue).needs if need.name != catalogue.patient]


def task_of(catalogue: StudySpec, where: str = "") -> Task:
    return catalogue.task(COUNT, Analysis(method=COUNT, where=where))


def meanings_of(catalogue: StudySpec, request: CountRequest) -> list[Meaning]:
    """Of the filter, and then of the filter with `& is.na(x)` for each variable of `missing`.

    It reads no rows. Raises StudyError if the catalogue does not take the request.
    """
    if len(request.where) > limits.FILTER_CHARACTERS:
        most = f"{limits.FILTER_CHARACTERS:,}"
        raise StudyError(f"The filter has more than {most} characters.", "Shorten it.")
    if len(request.missing) > limits.MISSING_COUNTS:
        raise StudyError(
            f"One count takes the missing values of up to {limits.MISSING_COUNTS} variables.",
            "Name those that you need.",
        )
    task, known = task_of(catalogue, request.where), countable(catalogue)
    parts = parts_of_subgroup(task)
    for name in (*(name for part in parts for name in names_in(part)), *request.missing):
        if name not in known:
            cause = f"The catalogue has no variable {name!r}."
            if name == catalogue.patient:
                cause = f"{name} tells patients apart, so a count cannot use it."
            raise StudyError(cause, f"Use one of: {', '.join(known)}.")
    by_variable: dict[str, list[Node]] = {}
    for part in parts:
        if (condition := plain_condition(part)) is None:
            raise _beyond_the_grammar(part)
        by_variable.setdefault(condition.variable, []).append(part)
    allowed = {name: _allowed_by(own, name, task) for name, own in by_variable.items()}

    def and_missing(name: str) -> dict[str, _AllowedValues]:
        own = [*by_variable.get(name, ()), Call("is.na", (Name(name),))]
        return allowed | {name: _allowed_by(own, name, task)}

    return [
        tuple(each[name] for name in sorted(each) if not all(each[name].is_allowed))
        for each in (allowed, *map(and_missing, request.missing))
    ]


def spelling_of(meaning: Meaning) -> bytes:
    """Equal for two filters only if they pick the same rows of any data."""
    return canonical(meaning)


def count(catalogue: StudySpec, table: Table, meanings: Sequence[Meaning]) -> list[int]:
    """A patient with several rows counts once, if any one row meets the whole filter.

    Raises DataError if the cohort cannot be worked out on these rows, or a value is out of its
    range. That never depends on the filters, so the steward has met it at approval.
    """
    cohort = _cohort(catalogue).frame(table, may_be_empty=True).used
    patients, found = patients_of(table, catalogue.patient), []
    for meaning in meanings:
        picked = cohort.copy()
        for allowed in meaning:
            picked &= allowed.picks(table.columns[allowed.variable])
        each_patient = picked if patients is None else np.bincount(patients, weights=picked)
        found.append(int(np.count_nonzero(each_patient)))
    return found


def _cohort(catalogue: StudySpec) -> Selection:
    """It reads each variable that has a range, so that the range is checked."""
    task = task_of(catalogue)
    ranged = (name for name, declared in catalogue.variables.items() if declared.range)
    compiler = Compiler(task, "the catalogue")
    return Selection(task, (), optional=[compiler.compile(Name(name)) for name in ranged])


def _allowed_by(conditions: Sequence[Node], variable: str, task: Task) -> _AllowedValues:
    """Tries the conditions on one value of each stretch within which their verdict is the same."""
    compiled = [Compiler(task, "the filter").number(each) for each in conditions]

    def verdicts(values: Sequence[float]) -> list[bool]:
        tried = {variable: np.array([*values, np.nan], dtype=float)}
        with np.errstate(all="ignore"):
            each = [np.nan_to_num(condition.evaluate(tried)) != 0 for condition in compiled]
        return [bool(is_met) for is_met in np.all(each, axis=0)]

    if variable in task.variables and (levels := task.variables[variable].levels):
        return _AllowedValues(variable, None, tuple(verdicts(range(len(levels)))))
    cuts = sorted({cut for each in conditions for cut in _cuts_in(each)}) or [0.0]
    at_and_above = (value for cut in cuts for value in (cut, math.nextafter(cut, math.inf)))
    below, *met, if_missing = verdicts([math.nextafter(cuts[0], -math.inf), *at_and_above])
    kept_cuts, is_allowed = [], [below]
    for cut, at, after in zip(cuts, met[::2], met[1::2], strict=True):
        if not is_allowed[-1] == at == after:
            kept_cuts.append(cut)
            is_allowed += [at, after]
    return _AllowedValues(variable, tuple(kept_cuts), (*is_allowed, if_missing))


def _cuts_in(condition: Node) -> Iterator[float]:
    """Of a condition on a number, which the compiler has passed. As in R, "5" is 5."""
    found = plain_condition(condition)
    assert found is not None
    numbers = tuple(each._replace(value=float(each.value)) for each in found.comparisons)
    if not found._replace(comparisons=numbers).has_round_numbers:
        raise _beyond_the_grammar(condition)
    return (float(each.value) + 0.0 for each in numbers)  # with one zero


def _beyond_the_grammar(condition: Node) -> StudyError:
    return StudyError(f"A count cannot use the condition {spell(condition)}.", _GRAMMAR)
