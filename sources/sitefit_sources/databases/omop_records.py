"""The records of OMOP's domains, as facts."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

from sitefit_sources.databases.connection import Database
from sitefit_sources.databases.facts import Fact
from sitefit_sources.databases.omop_vocabulary import Resolved, Vocabulary, concept_id
from sitefit_sources.databases.relations import Relation
from sitefit_sources.settings import ConceptSet
from sitefit_sources.text import Cell, clean


class _Domain(NamedTuple):
    """These names are the same in versions 5.3 and 5.4."""

    table: str
    date: str
    results: tuple[str, ...] = ()


_RESULTS = ("value_as_number", "value_as_concept_id", "unit_concept_id")
_DOMAINS = {
    "condition": _Domain("condition_occurrence", "condition_start_date"),
    "device": _Domain("device_exposure", "device_exposure_start_date"),
    "drug": _Domain("drug_exposure", "drug_exposure_start_date"),
    "measurement": _Domain("measurement", "measurement_date", (*_RESULTS, "operator_concept_id")),
    "observation": _Domain("observation", "observation_date", (*_RESULTS, "value_as_string")),
    "procedure": _Domain("procedure_occurrence", "procedure_date"),
    "visit": _Domain("visit_occurrence", "visit_start_date"),
}
_OPERATORS = {"4172703": "", "4171756": "<", "4171754": "<=", "4172704": ">", "4171755": ">="}


def date_part(cell: Cell) -> str:
    """OMOP's dates are days, although some databases keep them with a time."""
    return clean(cell).replace("T", " ").partition(" ")[0]


class Records:
    """Of one variable. Making it checks the variable against the database."""

    def __init__(
        self, database: Database, schema: str, vocabulary: Vocabulary, name: str, wanted: ConceptSet
    ) -> None:
        self._database = database
        self._vocabulary = vocabulary
        self._wanted = wanted
        self._domain = _DOMAINS[wanted.domain]
        self._concept = f"{wanted.domain}_concept_id"
        self.table: Relation = database.table(self._domain.table, schema, any_case=True)
        self._set: Resolved = vocabulary.resolve(name, wanted, self.table, self._concept)

    def facts(self, patient: Callable[[Cell], int]) -> Iterator[Fact]:
        domain, table = self._domain, self.table
        key, time = f"{domain.table}_id", f"{domain.date}time"
        names = ["person_id", key, self._concept, domain.date, *domain.results]
        names += [name for name in (time, "unit_source_value") if table.get(name)]
        units, answers = {}, {}
        if domain.results:
            units = self._vocabulary.unit_codes
            answers = self._vocabulary.names(table["value_as_concept_id"], self._set.where)
        wanted = set(map(str, self._wanted.answers))

        def order(record: dict[str, Cell]) -> tuple[str, str, int, str]:
            number = clean(record[key])
            return date_part(record[domain.date]), clean(record.get(time, "")), len(number), number

        rows = self._database.cells(table, names, self._set.where, order=["person_id"])
        for person, own in groupby(rows, lambda row: patient(row[0])):
            # Sorted here, since databases disagree on where a missing time goes.
            for record in sorted((dict(zip(names, row, strict=True)) for row in own), key=order):
                fact = self._fact(person, record, units, answers)
                if fact.code in self._set.ids and (not wanted or fact.answer in wanted):
                    yield fact

    def _fact(
        self, person: int, record: dict[str, Cell], units: dict[str, str], answers: dict[str, str]
    ) -> Fact:
        answer, operator, unit = (
            concept_id(record.get(f"{each}_concept_id", ""))
            for each in ("value_as", "operator", "unit")
        )
        return Fact(
            patient=person,
            date=date_part(record[self._domain.date]),
            code=clean(record[self._concept]),
            number=record.get("value_as_number", ""),
            text=answers.get(answer, answer)
            if answer
            else clean(record.get("value_as_string", "")),
            answer=answer,
            bound=_OPERATORS.get(operator, operator),
            unit=units.get(unit, unit) if unit else clean(record.get("unit_source_value", "")),
            unit_id=unit,
        )
