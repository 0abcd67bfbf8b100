"""One row for each patient of an i2b2 star schema."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, groupby

import sqlalchemy as sa

from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source
from sitefit_sources import limits
from sitefit_sources.database import column_names, connect, stream
from sitefit_sources.i2b2_facts import SOURCE_NAME, Fact, Reducer, in_window, star_cell
from sitefit_sources.settings import Concept, I2b2Settings
from sitefit_sources.table import SUMMARIES, Chunk, Column, SourceTable
from sitefit_sources.text import Cell, clean, listing, show

ByPatient = dict[int, Cell]

_PATIENT_COLUMNS = (
    *("birth_date", "death_date", "vital_status_cd", "sex_cd", "race_cd"),
    *("language_cd", "marital_status_cd", "religion_cd"),
)
_DERIVED = {
    "dead": "1 if dead, 0 if living, missing if unknown",
    "end_date": "the date of death, or else of the latest fact",
}
_FACT_KEY = (
    *("patient_num", "start_date", "concept_cd", "modifier_cd"),
    *("encounter_num", "instance_num", "provider_id"),
)
_FACT_VALUES = ("valtype_cd", "tval_char", "nval_num", "units_cd")
_DEAD_BY_STATUS = {"N": "0", "Y": "1", "M": "1", "X": "1", "Z": "1"}
_BATCH_ROWS = 5000


@contextmanager
def open_i2b2(source: Source, settings: I2b2Settings) -> Iterator[SourceTable]:
    with connect(source) as connection:
        yield _Patients(connection, settings)


class _Patients(SourceTable):
    place_word = "patient"
    date_order = "ymd"
    header_advice = "An i2b2 source defines its columns under [variables] in its settings."

    def __init__(self, connection: sa.Connection, settings: I2b2Settings) -> None:
        def table(name: str, *columns: str) -> sa.TableClause:
            return sa.table(name, *map(sa.column, columns), schema=settings.schema or None)

        self._connection = connection
        self._settings = settings
        self._patients = table("patient_dimension", "patient_num", *_PATIENT_COLUMNS)
        self._facts = table("observation_fact", *_FACT_KEY, *_FACT_VALUES)
        self._concepts = table("concept_dimension", "concept_path", "concept_cd")
        self._members: set[int] = set()
        self._known: dict[str, ByPatient] = {}
        present = {name.lower() for name in column_names(connection, self._patients)}
        self._own = [name for name in _PATIENT_COLUMNS if name in present]
        if taken := settings.variables.keys() & {*_PATIENT_COLUMNS, *_DERIVED}:
            raise SetupError(f"{listing(sorted(taken))} is built in.", "Use another name.")
        columns = [
            *map(Column, self._own),
            *(Column(name, label=label) for name, label in _DERIVED.items()),
            *(
                Column(name, label=f"{c.rule} of {', '.join(c.paths)}", summary=c.rule in SUMMARIES)
                for name, c in settings.variables.items()
            ),
        ]
        super().__init__(SOURCE_NAME, columns, settings)

    def count(self) -> None:
        for name, concept in self._settings.variables.items():
            self._check_paths(name, concept)

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        self._members = {int(row[0]) for row in self._rows(sa.select(self._patients.c.patient_num))}
        if cohort := self._settings.cohort:
            self._members &= {patient for patient, _ in self._matching(cohort)}
        patients = sorted(self._members)
        values = [self._column(column.name) for column in columns]
        size = limits.chunk_rows(len(columns))
        for start in range(0, len(patients), size):
            some = patients[start : start + size]
            cells = [
                [known.get(patient, self._default(column.name, patient)) for patient in some]
                for column, known in zip(columns, values, strict=True)
            ]
            yield Chunk(some, cells, list(map(str, some)))

    def _rows(self, query: sa.Executable) -> Iterator[Fact]:
        return chain.from_iterable(stream(self._connection, query, _BATCH_ROWS))

    def _default(self, name: str, patient: int) -> Cell:
        """No fact means none, unless the window itself is unknown."""
        concept = self._settings.variables.get(name)
        if concept is None or concept.rule not in ("any", "count"):
            return ""
        return "0" if not concept.anchor or self._column(concept.anchor).get(patient) else ""

    def _column(self, name: str) -> ByPatient:
        if name not in self._known:
            self._known[name] = self._compute(name)
        return self._known[name]

    def _compute(self, name: str) -> ByPatient:
        if name in self._settings.variables:
            reducer = Reducer(name, self._settings.variables[name], self.missing)
            found = self._matching(name)
            return {p: reducer.reduce(facts) for p, facts in found if p in self._members}
        if name == "dead":
            statuses = self._column("vital_status_cd").items()
            dead: ByPatient = {
                patient: _DEAD_BY_STATUS.get(clean(code)[:1].upper(), "")
                for patient, code in statuses
            }
            return dead | {p: "1" for p, date in self._column("death_date").items() if date}
        if name == "end_date":
            facts = self._facts.c
            latest = sa.select(facts.patient_num, sa.func.max(facts.start_date))
            ends = self._pairs(latest.group_by(facts.patient_num))
            deaths = self._column("death_date")
            dead = self._column("dead")
            return ends | {p: deaths.get(p, "") for p in dead if dead[p] == "1"}
        if name not in self._own:
            return {}
        return self._pairs(sa.select(self._patients.c.patient_num, self._patients.c[name]))

    def _pairs(self, query: sa.Executable) -> ByPatient:
        return {int(patient): star_cell(value) for patient, value in self._rows(query)}

    def _under(self, path: str) -> sa.ColumnElement[bool]:
        """Not LIKE, in which a path's backslashes, underscores and brackets all have meanings."""
        folder = path if path.endswith("\\") else path + "\\"
        cut = sa.func.substring if self._connection.dialect.name == "mssql" else sa.func.substr
        return cut(self._concepts.c.concept_path, 1, len(folder)) == folder

    def _check_paths(self, name: str, concept: Concept) -> None:
        for path in concept.paths:
            query = sa.select(self._concepts.c.concept_cd).where(self._under(path)).limit(1)
            if self._connection.execute(query).first() is None:
                raise SetupError(
                    f"No concept lies under the path {show(path)} of the variable {show(name)}.",
                    "Copy the path from concept_dimension, in the same letter case.",
                )

    def _matching(self, name: str) -> Iterator[tuple[int, list[Fact]]]:
        """Each patient's facts inside the window, from first to last."""
        concept, facts = self._settings.variables[name], self._facts.c
        self._check_paths(name, concept)
        anchors = self._column(concept.anchor) if concept.anchor else {}
        # A join would repeat a fact whose concept stands under two paths.
        codes = sa.select(self._concepts.c.concept_cd).where(
            sa.or_(*map(self._under, concept.paths))
        )
        query = (
            sa.select(self._facts)
            .where(facts.concept_cd.in_(codes), facts.modifier_cd == concept.modifier)
            .order_by(*(facts[key] for key in _FACT_KEY))
        )
        for patient, rows in groupby(self._rows(query), lambda fact: int(fact.patient_num)):
            anchor = anchors.get(patient, "")
            if inside := [fact for fact in rows if in_window(concept, fact, anchor)]:
                yield patient, inside
