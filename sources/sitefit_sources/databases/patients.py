"""One row for each patient of a warehouse: its built-in columns, and the steward's variables."""

import datetime
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby

from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources import limits
from sitefit_sources.databases.facts import Fact, Reducer
from sitefit_sources.placeholders import DateRules
from sitefit_sources.settings import I2b2Settings, OmopSettings
from sitefit_sources.table import SUMMARIES, Chunk, Column, SourceTable
from sitefit_sources.text import Cell, clean, listing, show

ByPatient = dict[int, Cell]


class Patients(SourceTable):
    place_word = "patient"
    date_order = "ymd"
    header_advice = "A warehouse defines its columns under [variables] in the source's settings."

    def __init__(
        self, name: str, built_in: dict[str, str], settings: I2b2Settings | OmopSettings
    ) -> None:
        """`built_in` has the label of each such column."""
        if taken := settings.variables.keys() & built_in.keys():
            raise SetupError(f"{listing(sorted(taken))} is built in.", "Use another name.")
        columns = [
            *(Column(title, label=label) for title, label in built_in.items()),
            *(
                Column(title, label=each.label, summary=each.rule in SUMMARIES)
                for title, each in settings.variables.items()
            ),
        ]
        super().__init__(name, columns, settings)
        self.members: set[int] = set()
        self._variables, self._cohort = settings.variables, settings.cohort
        self._known: dict[str, ByPatient] = {}
        self._date_rules = DateRules(self)
        self._days: dict[Cell, datetime.date | None] = {}

    @abstractmethod
    def everyone(self) -> Iterable[Sequence[Cell]]:
        """A row for each patient, which holds the id."""

    @abstractmethod
    def built_in(self, name: str) -> ByPatient: ...

    @abstractmethod
    def facts(self, variable: str) -> Iterator[Fact]:
        """Patient by patient, and each one's from first to last."""

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        self.members = {self.patient(row[0]) for row in self.everyone()}
        if self._cohort:
            self.members = set(self._reduced(self._cohort, lambda reducer, facts: "1"))
        patients = sorted(self.members)
        values = [self.column(column.name) for column in columns]
        size = limits.chunk_rows(len(columns))
        for start in range(0, len(patients), size):
            some = patients[start : start + size]
            cells = [[known.get(patient, "") for patient in some] for known in values]
            yield Chunk(some, cells, list(map(str, some)))

    def column(self, name: str) -> ByPatient:
        if name not in self._known:
            compute = self._variable if name in self._variables else self.built_in
            self._known[name] = compute(name)
        return self._known[name]

    def days(self, name: str) -> dict[int, datetime.date]:
        """A column of dates, for the members who have one."""
        cells = self.column(name)
        found = {p: self.day(name, cell, p) for p, cell in cells.items() if p in self.members}
        return {patient: day for patient, day in found.items() if day}

    def day(self, name: str, cell: Cell, patient: int) -> datetime.date | None:
        """A placeholder stops the read, until `missing` lists it."""
        if cell not in self._days:
            day = self._date_rules.known_day(cell, self.where(name, patient))
            if len(self._days) > 100_000:  # times of day seldom recur
                self._days.clear()
            self._days[cell] = day
        return self._days[cell]

    def where(self, name: str, patient: int) -> str:
        return f"{self.name}, patient {patient}, column {show(name)}"

    def patient(self, cell: Cell) -> int:
        try:
            return int(clean(cell))
        except ValueError:
            raise DataError(
                f"{self.name}: {show(cell)} is not a patient's number.",
                "Correct it in the database.",
            ) from None

    def by_patient(self, name: str, pairs: Iterable[Sequence[Cell]]) -> ByPatient:
        """From a table that should have one row for each patient."""
        found: ByPatient = {}
        for key, cell in pairs:
            patient = self.patient(key)
            if patient in self.members and found.setdefault(patient, cell) != cell:
                raise DataError(
                    f"{self.where(name, patient)}: the patient has rows that disagree.",
                    "Keep one row for each patient.",
                )
        return found

    def _variable(self, name: str) -> ByPatient:
        variable, found = self._variables[name], self._reduced(name, Reducer.reduce)
        if variable.rule not in ("any", "count"):
            return found
        # No fact means none, unless the window itself is unknown.
        judged = self.days(variable.anchor) if variable.anchor else self.members
        return {patient: found.get(patient, "0") for patient in judged}

    def _reduced(self, name: str, reduce: Callable[[Reducer, list[Fact]], Cell]) -> ByPatient:
        """For the members who have a fact inside the variable's window."""
        variable = self._variables[name]
        reducer = Reducer(
            variable, self.missing, partial(self.where, name), partial(self.day, name)
        )
        anchors = self.days(variable.anchor) if variable.anchor else {}
        return {
            patient: reduce(reducer, inside)
            for patient, facts in groupby(self.facts(name), lambda fact: fact.patient)
            if patient in self.members and (inside := reducer.inside(facts, anchors.get(patient)))
        }
