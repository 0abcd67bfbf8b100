"""From one patient's i2b2 facts to one value."""

import datetime
import re
from typing import Any

from sitefit_protocol.errors import DataError
from sitefit_sources.settings import Concept
from sitefit_sources.table import SUMMARIES
from sitefit_sources.text import Cell, Lookup, as_cell, clean, fold, listing, show

Fact = Any  # a row of observation_fact, with its columns as attributes

SOURCE_NAME = "The i2b2 source"
_MIDNIGHT = re.compile(r"[T ]00:00:00(\.0+)?\Z")


class Reducer:
    def __init__(self, name: str, concept: Concept, missing: tuple[str, ...]) -> None:
        self._name = name
        self._concept = concept
        self._missing = Lookup((code, True) for code in missing)
        self._factors = {fold(unit): factor for unit, factor in concept.units.items()}

    def reduce(self, facts: list[Fact]) -> Cell:
        """`facts` run from first to last, and there is at least one."""
        rule = self._concept.rule
        if rule in ("any", "count"):
            return str(len(facts) if rule == "count" else 1)
        read = map(self._value, reversed(facts) if rule == "last" else facts)
        values = (value for value in read if value != "")
        if rule in ("first", "last"):
            return next(values, "")
        numbers = list(map(float, values))
        return SUMMARIES[rule](numbers) if numbers else ""

    def _value(self, fact: Fact) -> Cell:
        if self._concept.value == "date":
            return star_cell(fact.start_date)
        if self._concept.value == "code":
            return star_cell(fact.concept_cd)
        text = clean(as_cell(fact.tval_char))
        has_text = fact.valtype_cd == "T" and text and not self._missing.get(text)
        if self._concept.value == "text":
            return text if has_text else ""
        if has_text:
            raise self._refusal(
                fact,
                f"a fact holds the text {show(text)}, not a number",
                'Use value = "text", or list the text in the setting `missing`.',
            )
        if fact.valtype_cd != "N" or fact.nval_num in (None, ""):
            return ""
        return self._measurement(fact, operator=text)

    def _measurement(self, fact: Fact, operator: str) -> Cell:
        try:
            number = float(fact.nval_num)
        except ValueError:
            raise self._refusal(fact, "nval_num is not a number", "Correct it.") from None
        is_bound = operator not in ("E", "", "@")
        if self._missing.get(clean(number)) or (is_bound and self._concept.bounds == "skip"):
            return ""
        if is_bound and self._concept.bounds == "refuse":
            raise self._refusal(
                fact,
                f"{show(operator)} {number:g} is a bound, not a measurement",
                'Set bounds = "skip" or "use" for this variable.',
            )
        unit = fold(fact.units_cd or "").removeprefix("@")
        self._factors = self._factors or {unit: 1.0}
        if unit not in self._factors:
            raise self._refusal(
                fact,
                f"the unit {show(unit)} stands beside {listing(self._factors)}",
                'Give each unit a factor, as in units = { "mg/dl" = 1, "mmol/l" = 18 }.',
            )
        return number * self._factors[unit]

    def _refusal(self, fact: Fact, cause: str, next_step: str) -> DataError:
        where = f"{SOURCE_NAME}, patient {fact.patient_num}, column {show(self._name)}"
        return DataError(f"{where}: {cause}.", next_step)


def star_cell(value: object) -> Cell:
    """i2b2 stores a date as its midnight."""
    cell = as_cell(value)
    return _MIDNIGHT.sub("", cell) if isinstance(cell, str) else cell


def in_window(concept: Concept, fact: Fact, anchor: Cell) -> bool:
    """Windows are in calendar days and include both ends."""
    if not (concept.since or concept.until or concept.days):
        return True
    day = _day(fact.start_date, fact)
    if not (concept.since or day) <= day <= (concept.until or day):
        return False
    if concept.days is None:
        return True
    return bool(anchor) and concept.days[0] <= (day - _day(anchor, fact)).days <= concept.days[1]


def _day(value: object, fact: Fact) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(value)[:10])
    except ValueError:
        raise DataError(
            f"{SOURCE_NAME}, patient {fact.patient_num}: {show(str(value))} is not a date.",
            "Correct it in the database.",
        ) from None
