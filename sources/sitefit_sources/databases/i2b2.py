"""One row for each patient of an i2b2 star schema."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import sqlalchemy as sa

from sitefit_protocol.advice import KIND, advice, setting
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Source
from sitefit_sources.databases.connection import Database, NoTableError, connect
from sitefit_sources.databases.facts import Fact
from sitefit_sources.databases.i2b2_concepts import Codes, Concepts
from sitefit_sources.databases.i2b2_status import VitalStatus
from sitefit_sources.databases.patients import ByPatient, Patients
from sitefit_sources.databases.relations import Relation
from sitefit_sources.settings import I2b2Settings
from sitefit_sources.table import SourceTable
from sitefit_sources.text import Cell, clean, show

_PATIENT_COLUMNS = (
    *("birth_date", "death_date", "vital_status_cd", "sex_cd", "race_cd"),
    *("language_cd", "marital_status_cd", "religion_cd"),
)
_DERIVED = {
    "dead": "1 if dead, 0 if living, missing if unknown",
    "end_date": "the date of death, or else of the latest fact that is not demographic",
}
_FACT_KEY = (
    *("patient_num", "start_date", "concept_cd", "modifier_cd"),
    *("encounter_num", "instance_num", "provider_id"),
)
_FACT_COLUMNS = (*_FACT_KEY[:3], "valtype_cd", "tval_char", "nval_num", "units_cd")
_DEAD = {"living": "0", "dead": "1", "unknown": ""}
_OMOP_GENDERS = {"8507", "8532"}
_MIDNIGHT = re.compile(r"[T ]00:00:00(\.0+)?\Z")


@contextmanager
def open_i2b2(source: Source, settings: I2b2Settings) -> Iterator[SourceTable]:
    with connect(source) as database:
        yield _StarSchema(database, settings)


class _StarSchema(Patients):
    def __init__(self, database: Database, settings: I2b2Settings) -> None:
        self._database = database
        self._settings = settings
        self._patients = self._table("patient_dimension")
        own = {name: "" for name in _PATIENT_COLUMNS if self._patients.get(name)}
        super().__init__("The i2b2 source", own | _DERIVED, settings)

    def count(self) -> None:
        self._refuse_omop_layout()
        for name in self._settings.variables:
            self._codes(name)

    def everyone(self) -> Iterable[Sequence[Cell]]:
        return self._database.cells(self._patients, ["patient_num"])

    def built_in(self, name: str) -> ByPatient:
        if name in ("death_date", "vital_status_cd"):
            self._refuse_omop_layout()
        if name == "dead":
            return self._dead()
        if name == "end_date":
            dead, deaths = self.column("dead"), self.column("death_date")
            ends = self._last_seen({patient for patient in self.members if dead[patient] != "1"})
            ends |= {patient: deaths[patient] for patient in self.days("death_date")}
            if self.members - ends.keys():
                self.note("The dead with no date, and others with no fact, have no end_date.")
            return ends
        if not self._patients.get(name):
            return {}
        rows = self._database.cells(self._patients, ["patient_num", name])
        return self.by_patient(name, ((patient, _star_cell(cell)) for patient, cell in rows))

    def facts(self, variable: str) -> Iterator[Fact]:
        facts, codes = self._facts, self._codes(variable)
        where = (
            facts["concept_cd"].in_(codes.select),
            facts["modifier_cd"] == self._settings.variables[variable].modifier,
        )
        for row in self._database.cells(facts, _FACT_COLUMNS, *where, order=_FACT_KEY):
            patient, date, code, kind, text, number, unit = row
            if code in codes.others:
                continue
            fact, text = Fact(self.patient(patient), _star_cell(date), code), clean(text)
            if clean(kind) == "T":
                fact = fact._replace(text=text)
            elif clean(kind) == "N":  # where the text is an operator
                bound = "" if text in ("E", "@") else text
                fact = fact._replace(number=number, bound=bound, unit=clean(unit).removeprefix("@"))
            yield fact

    def _table(self, name: str) -> Relation:
        return self._database.table(name, self._settings.schema, any_case=True)

    @cached_property
    def _facts(self) -> Relation:
        try:
            facts = self._table("observation_fact")
            if not self._database.has_row(facts):
                raise NoTableError(
                    f"{facts.title} is empty.", "Check the schema, and that loading has finished."
                )
        except NoTableError:
            self._refuse_omop_layout()
            raise
        return facts

    @cached_property
    def _concepts(self) -> Concepts:
        return Concepts(self._database, self._settings.schema, self.note)

    def _codes(self, name: str) -> Codes:
        paths = self._settings.variables[name].paths
        return self._concepts.codes(f"the variable {show(name)}", paths)

    def _dead(self) -> ByPatient:
        if not (self._patients.get("death_date") or self._patients.get("vital_status_cd")):
            raise SetupError(
                f"{self._patients.title} has neither death_date nor vital_status_cd.",
                "Ask IT to show both to this account.",
            )
        status, dated = VitalStatus(self._settings), self.days("death_date")
        codes, dead = self.column("vital_status_cd"), ByPatient()
        for patient in sorted(self.members):
            code = clean(codes.get(patient, ""))
            meaning = "dead" if patient in dated else status.meaning(code)
            if meaning is None:
                raise DataError(
                    f"{self.where('vital_status_cd', patient)}: {show(code)} is not one of "
                    "i2b2's codes, and there is no date of death.",
                    advice(
                        "Say whether it means living, dead or unknown, as in {}.",
                        setting("vital_status.CODE=living"),
                    ),
                )
            if patient in dated and code.upper() == "D" and not status.told(code):
                self.note(
                    advice(
                        "The vital status D is read as i2b2 means it: living, unless there is a "
                        "date of death. If it means dead here, use {}.",
                        setting("vital_status.D=dead"),
                    )
                )
            dead[patient] = _DEAD[meaning]
        if "1" not in dead.values():
            self.note("No patient is recorded as dead. Check that the warehouse holds deaths.")
        return dead

    def _last_seen(self, patients: set[int]) -> ByPatient:
        facts = self._facts
        columns = who, when = facts.stored("patient_num"), facts.stored("start_date")
        where = self._concepts.not_demographic(facts, self._settings.demographics)
        latest = sa.select(who.column, sa.func.max(when.column)).group_by(who.column)
        seen: ByPatient = {}
        undated = set[int]()
        for key, cell in self._database.converted(facts, latest.where(*where), columns):
            if (patient := self.patient(key)) in patients:
                if self.day("end_date", cell, patient):
                    seen[patient] = _star_cell(cell)
                else:
                    undated.add(patient)
        if undated:  # their latest date is a missing code, so look at the earlier ones
            names = ("patient_num", "start_date")
            for key, cell in self._database.cells(facts, names, *where, order=names):
                if (patient := self.patient(key)) in undated and self.day(
                    "end_date", cell, patient
                ):
                    seen[patient] = _star_cell(cell)
        return seen

    def _refuse_omop_layout(self) -> None:
        if self._lies_over_omop:
            raise SetupError(
                "This i2b2 is a layer over OMOP tables, and shows no deaths. Such a layout is "
                "read as OMOP, and not as i2b2.",
                advice("Connect it again with omop as its {}, and the OMOP tables' schema.", KIND),
            )

    @cached_property
    def _lies_over_omop(self) -> bool:
        """i2b2's views of OMOP give everyone the status N, no date of death, and OMOP's genders."""
        patients, database = self._patients, self._database
        if (death := patients.get("death_date")) and database.has_row(
            patients, death.column.is_not(None)
        ):
            return False
        if sex := patients.get("sex_cd"):
            rows = database.converted(patients, sa.select(sex.column).distinct(), [sex])
            if _OMOP_GENDERS & {clean(code) for (code,) in rows}:
                return True
        try:
            return self._table("person").get("gender_concept_id") is not None
        except NoTableError:
            return False


def _star_cell(cell: Cell) -> Cell:
    """i2b2 stores a date as its midnight."""
    return _MIDNIGHT.sub("", cell) if isinstance(cell, str) else cell
