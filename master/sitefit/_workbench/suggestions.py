"""Proposes each column's coding. A study file goes to other hospitals, so nothing proposed here
may be one patient's value: levels are those that several rows share, and ranges are coarse.
"""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sitefit._documents.rendering import exact_text
from sitefit_methods.interface import Floats
from sitefit_protocol.study import StudySpec, Variable
from sitefit_sources.own_file import OwnColumn, OwnFile

FEWEST_ROWS = 5  # that must share a value before it is proposed as a level
_MOST_LEVELS = 20
_MOST_CODES = 6  # levels that look like serial numbers
_LONGEST_LEVEL = 40
_COMMON_PART = 0.8  # of the rows must hold a proposed level, or the column is free text
_IDENTIFYING_WORD = re.compile(
    r"(p|pt|pat|patient|u?subj|subject|study|case|record|person)?(id|name)|identifier|mrn|ssn|nhs"
    r"|(first|last|sur|fore|full)name|initials|dob|(birth)?date|birthday|address|street|zip(code)?"
    r"|post(al)?(code)|(tele)?phone|e?mail|notes?|comments?|remarks?"
)
_IDENTIFYING_NAME = re.compile(r"(patient|subject|person|participant|record)( (no|nr|num|number))?")
_DATE_OR_ADDRESS = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}|\w@\w")

Kind = Literal["number", "categories", "undeclared"]


@dataclass(frozen=True)
class Suggestion:
    kind: Kind
    declared: Variable
    levels: tuple[str, ...] = ()  # also for numbers, should they turn out to be codes
    note: str = ""


def suggest(column: OwnColumn) -> Suggestion:
    if column.field.identifier or _has_identifying_name(column.field.name):
        return _nothing("Looks like an identifier, a date or a note, so nothing is suggested.")
    if column.field.levels:
        return Suggestion("categories", Variable(), column.field.levels)
    if isinstance(column.values, list):
        return _for_text(Counter(value for value in column.values if value))
    return _for_numbers(column.values[np.isfinite(column.values)])


def as_declared(suggestion: Suggestion, declared: Variable) -> Suggestion:
    """An earlier study's coding takes the place of the suggested one."""
    if declared.levels:
        return Suggestion("categories", declared, declared.levels)
    return replace(suggestion, kind="number", declared=declared, note="")


def missing_rows(column: OwnColumn) -> int:
    if isinstance(column.values, list):
        return column.values.count(None)
    return int(np.isnan(column.values).sum())


def own_values(study: StudySpec, own: OwnFile) -> list[str]:
    """Each level or limit, however it got into the study, that only a few of the rows hold."""
    return [
        f"{name}: {value}"
        for name, declared in study.variables.items()
        if (column := own.columns.get(name)) is not None
        for value in declared.levels or map(exact_text, declared.range or ())
        if value not in column.field.levels and 0 < _rows_with(column, value) < FEWEST_ROWS
    ]


def outward(low: float, high: float) -> tuple[float, float] | None:
    """Round numbers strictly outside the values, with room for other hospitals' patients."""
    room = (high - low) / 4
    lower = 0.0 if low > 0 else -_round_above(room - low if low else min(high, 1) / 2)
    upper = 0.0 if high < 0 else _round_above(room + high)
    return (lower, upper) if math.isfinite(upper - lower) else None


def _round_above(number: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on, at any scale, that is greater."""
    if not 0 < number < math.inf:
        return number or 1.0
    powers = itertools.count(math.floor(math.log10(number)))
    steps = (float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5))
    return next(step for step in steps if step > number)


def _for_numbers(values: Floats) -> Suggestion:
    distinct, rows = np.unique(values, return_counts=True)
    if not distinct.size:
        return _nothing("Empty in this file.")
    if set(distinct[:3].tolist()) <= {0, 1}:
        return Suggestion("number", Variable(), note="True/false, or 0 and 1.")
    declared = Variable(range=outward(float(distinct[0]), float(distinct[-1])))
    if distinct.size > _MOST_LEVELS // 2 or (distinct != distinct.round()).any():
        return Suggestion("number", declared)
    levels = tuple(map(exact_text, distinct[rows >= FEWEST_ROWS]))
    return Suggestion("number", declared, levels, "Few values: if they are codes, use categories.")


def _for_text(spellings: Counter[str]) -> Suggestion:
    rows: Counter[str] = Counter()
    commonest: dict[str, str] = {}
    for spelling, count in spellings.most_common():  # a site reads "m" and "M" as one level
        rows[commonest.setdefault(spelling.casefold(), spelling)] += count
    levels = [level for level, count in rows.items() if count >= FEWEST_ROWS]
    if not rows:
        return _nothing("Empty in this file.")
    if (
        len(rows) > _MOST_LEVELS
        or sum(rows[level] for level in levels) < _COMMON_PART * rows.total()
        or any(len(level) > _LONGEST_LEVEL or _DATE_OR_ADDRESS.search(level) for level in levels)
        or sum(bool(re.search(r"\d\d", level)) for level in levels) > _MOST_CODES
    ):
        return _nothing("Looks like free text, dates or identifiers, so nothing is suggested.")
    note = ""
    if rare := len(rows) - len(levels):
        note = f"Not listed: {rare} held by fewer than {FEWEST_ROWS} rows. Add any that is a level."
    if len(levels) < 2:
        return Suggestion("undeclared", Variable(), note=note or "The same in every row.")
    return Suggestion("categories", Variable(), tuple(sorted(levels, key=_natural_order)), note)


def _nothing(note: str) -> Suggestion:
    return Suggestion("undeclared", Variable(), note=note)


def _has_identifying_name(name: str) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    is_named_so = _IDENTIFYING_NAME.fullmatch(" ".join(words))
    return bool(is_named_so) or any(map(_IDENTIFYING_WORD.fullmatch, words))


def _natural_order(level: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), level.casefold())


def _rows_with(column: OwnColumn, value: str) -> int:
    if isinstance(column.values, list):
        spellings = Counter(column.values).items()
        return sum(rows for held, rows in spellings if held and held.casefold() == value.casefold())
    try:
        return int((column.values == float(value)).sum())
    except ValueError:
        return 0
