"""From REDCap's rows, one for each event and instance, to one row for each subject."""

import dataclasses
import math
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence

from sitefit_protocol.advice import advice, mapped_column, setting
from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources.date_text import moment_of
from sitefit_sources.numbers import NumberReader
from sitefit_sources.redcap.dictionary import ACCESS_GROUP, EVENT, Dictionary, Variable
from sitefit_sources.redcap.records import Records, RowKey, cleaned_cells
from sitefit_sources.settings import RedcapSettings
from sitefit_sources.table import SUMMARIES, Chunk, Column, SourceTable
from sitefit_sources.text import Cell, listing, show

RULES = ("first", "last", "count", *SUMMARIES)
_SAME_EVENT = "same"  # with rows_per: the event of the row
_ARM = re.compile(r"_arm_(\d+)[a-z]?\Z")


class Project(SourceTable):
    place_word = "record"
    missing_words = False  # NA can be a real code, and REDCap has its own missing-data codes
    date_order = "ymd"  # any other layout means that a spreadsheet has rewritten the file

    def __init__(
        self,
        name: str,
        dictionary: Dictionary,
        settings: RedcapSettings,
        events: Sequence[str],
        *,
        has_groups: bool,
    ) -> None:
        """`events` are the project's events in order, if they are known."""
        group = Variable(ACCESS_GROUP, label="Data access group", rule="first")
        extras = [group] if has_groups else []
        if settings.rows_per:
            extras.append(Variable(EVENT, label="Event", form=settings.rows_per))
        super().__init__(name, [*dictionary.variables, *extras], settings)
        self.dictionary = dictionary
        # An export's are whatever the steward lists, less any placeholders for dates.
        self.project_codes = {code for code in self.missing if moment_of(code) is None}
        self.notes += dictionary.notes
        self._settings = settings
        self._events = {event: at for at, event in enumerate(settings.events or events)}
        self._project_events = set(events)
        self._check_settings()

    @abstractmethod
    def records(self, fields: Sequence[Variable], statuses: Sequence[str]) -> Records:
        """Every record's rows, with all columns of `fields`, and `statuses` where present."""

    def find(self, name: str) -> Column | None:
        """Also `field@event`, `field@rule` and `field@event@rule`."""
        base, *parts = name.split("@")
        found = super().find(base)
        if not isinstance(found, Variable):
            return None
        is_id = found.name == self.dictionary.id
        if not parts and not is_id and not found.rule and found.form != self._settings.rows_per:
            parts = self._picked(found).split("@")
        rules = [part for part in parts if part in RULES]
        events = [part for part in parts if part and part not in RULES]
        if len(rules) > 1 or len(events) > 1:
            raise SetupError(
                f"{show('@'.join(parts))} is not one event and one rule.",
                f"The rules are {', '.join(RULES)}.",
            )
        rule = rules[0] if rules else "first" if is_id else found.rule
        summary = rule in (*SUMMARIES, "count")
        return dataclasses.replace(
            found,
            name="@".join([found.name, *events, *rules]),
            stored=found.name,
            event="".join(events),
            rule=rule,
            summary=summary,
            choices={} if summary else found.choices,
        )

    def missing_codes(self, column: Column) -> tuple[str, ...]:
        if isinstance(column, Variable) and not column.has_missing_codes:
            return tuple(code for code in self.missing if code not in self.project_codes)
        return self.missing

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        variables = [column for column in columns if isinstance(column, Variable)]
        forms = {v.form for v in variables if v.checkbox or self._settings.complete_only}
        statuses = self.dictionary.statuses
        wanted = [statuses[f] for f in statuses if f in forms or f == self._settings.rows_per]
        records = self.records([v for v in variables if v.stored != EVENT], wanted)
        if not records.listed:
            return
        records.cells[EVENT] = [key.event for key in records.keys]
        same = _SAME_EVENT if self._settings.rows_per else ""
        self._check_events(records, {variable.event for variable in variables} - {"", same})
        subjects = self._subjects(records)
        if self._settings.rows_per:
            rows = self._form_rows(records, subjects)
            places = [records.keys[row].record for row in rows]
            ids = [records.keys[row].record for row in rows]
        else:
            rows, places, ids = [], list(subjects), list(subjects)
        cells: list[Sequence[Cell]] = []
        for variable in variables:
            stored = cleaned_cells(self, self.dictionary, records, variable, self._settings)
            if rows and variable.form == self._settings.rows_per and "@" not in variable.name:
                cells.append([stored[row] for row in rows])
            elif variable.event == _SAME_EVENT:
                cells.append(self._at_same_event(variable, records.keys, stored, subjects, rows))
            else:
                reduced = self._reduce(variable, records.keys, stored, subjects)
                cells.append([reduced[record] for record in places])
        if places:
            yield Chunk(places, cells, ids)

    def _check_settings(self) -> None:
        forms, pick = self.dictionary.forms, self._settings.pick
        if self._settings.rows_per not in ("", *self.dictionary.statuses):
            raise SetupError("`rows_per` names no form.", f"The forms are {listing(forms)}.")
        known = {*forms, *(variable.field for variable in self.dictionary.variables)}
        if isinstance(pick, dict) and (unknown := sorted(pick.keys() - known)):
            raise SetupError(
                f"`pick` names {listing(unknown)}, which is no field or form.",
                f"The forms are {listing(forms)}.",
            )

    def _check_events(self, records: Records, named: set[str]) -> None:
        known = (self._project_events | {key.event for key in records.keys}) - {""}
        for event in (*self._settings.events, *sorted(named)):
            if event not in known:
                raise SetupError(
                    f"{show(event)} is neither an event of {self.name} nor a rule.",
                    f"The rules are {', '.join(RULES)}; the events, "
                    f"{listing(sorted(known)) or 'none'}.",
                )
            if not self._in_scope(event):
                raise SetupError(
                    f"The settings `events` and `arm` leave out the event {show(event)}.",
                    "Widen them, or name another event.",
                )

    def _picked(self, variable: Variable) -> str:
        pick = self._settings.pick
        if isinstance(pick, str):
            return pick
        return pick.get(variable.field) or pick.get(variable.form, "")

    def _in_scope(self, event: str) -> bool:
        if self._settings.events and event not in self._settings.events:
            return False
        return self._settings.arm is None or _arm(event) == str(self._settings.arm)

    def _subjects(self, records: Records) -> dict[str, list[int]]:
        """Each subject's rows in the order of time, and the subjects in the order of their ids."""

        def order(key: RowKey) -> tuple[int, str, int, str, int]:
            rank = self._events.get(key.event, 0)
            return len(key.record), key.record, rank, key.event, key.instance

        listed = sorted(filter(lambda key: self._in_scope(key.event), records.listed), key=order)
        subjects: dict[str, list[int]] = {key.record: [] for key in listed}
        for row, key in sorted(enumerate(records.keys), key=lambda pair: order(pair[1])):
            if key.record in subjects and self._in_scope(key.event):
                subjects[key.record].append(row)
        return subjects

    def _form_rows(self, records: Records, subjects: dict[str, list[int]]) -> list[int]:
        status = self.dictionary.statuses[self._settings.rows_per]
        filled = records.column(self.name, status)
        return [row for rows in subjects.values() for row in rows if filled[row]]

    def _at_same_event(
        self,
        variable: Variable,
        keys: list[RowKey],
        cells: list[str],
        subjects: dict[str, list[int]],
        rows: list[int],
    ) -> list[Cell]:
        by_event = {
            event: self._reduce(dataclasses.replace(variable, event=event), keys, cells, subjects)
            for event in dict.fromkeys(keys[row].event for row in rows)
        }
        return [by_event[keys[row].event][keys[row].record] for row in rows]

    def _reduce(
        self,
        variable: Variable,
        keys: list[RowKey],
        cells: list[str],
        subjects: dict[str, list[int]],
    ) -> dict[str, Cell]:
        filled = {
            record: [r for r in rows if cells[r] and variable.event in ("", keys[r].event)]
            for record, rows in subjects.items()
        }
        if variable.rule == "count":
            # A blank or unticked box is no answer.
            blank = "0" if variable.checkbox else ""
            return {r: str(sum(cells[row] != blank for row in rows)) for r, rows in filled.items()}
        if variable.rule in SUMMARIES:
            return self._summaries(variable, keys, cells, filled)
        if not variable.rule:
            self._check_single(variable, keys, filled)
        elif variable.field not in ("", self.dictionary.id):
            self._check_ordered(variable, keys, filled)
        at = -1 if variable.rule == "last" else 0
        return {record: cells[rows[at]] if rows else "" for record, rows in filled.items()}

    def _summaries(
        self, variable: Variable, keys: list[RowKey], cells: list[str], filled: dict[str, list[int]]
    ) -> dict[str, Cell]:
        rows = [row for some in filled.values() for row in some]
        numbers: dict[int, float] = {}
        if rows:
            reader = NumberReader(self, super().find(variable.stored) or variable)
            reader.add([keys[row].record for row in rows], [cells[row] for row in rows])
            numbers = dict(zip(rows, reader.finish().tolist(), strict=True))
        summaries: dict[str, Cell] = {}
        for record, some in filled.items():
            values = [numbers[row] for row in some if not math.isnan(numbers[row])]
            summaries[record] = SUMMARIES[variable.rule](values) if values else ""
        return summaries

    def _check_single(
        self, variable: Variable, keys: list[RowKey], filled: dict[str, list[int]]
    ) -> None:
        events = sorted({keys[row].event for rows in filled.values() for row in rows})
        repeated = next((record for record, rows in filled.items() if len(rows) > 1), None)
        if len({_ARM.sub("", event) for event in events}) > 1 or (repeated and len(events) > 1):
            cause, example = f"has values at the events {listing(events)}", events[0]
        elif repeated:
            cause, example = f"has several values for record {show(repeated)}", "first"
        else:
            return
        column = mapped_column(f"{variable.name}@{example}")
        pick = setting(f"pick.{variable.form}={example}")
        ways = advice("{} or {}", column, pick, without_mapping=advice("{}", pick))
        raise DataError(
            f"{self.name}: the column {show(variable.name)} {cause}.",
            advice(
                "Say which one counts, as in {}. Name an event, or one of {}.",
                ways,
                ", ".join(RULES),
            ),
        )

    def _check_ordered(
        self, variable: Variable, keys: list[RowKey], filled: dict[str, list[int]]
    ) -> None:
        for record, rows in filled.items():
            events = {keys[row].event for row in rows}
            if len(events) < 2:
                continue
            if not events <= self._events.keys():
                cause, step = "the order of the events is unknown", "events=FIRST,SECOND,..."
            elif not self._settings.events and len(set(map(_arm, events))) > 1:
                cause, step = f"record {show(record)} is in several arms", "arm=N"
            else:
                continue
            raise DataError(
                f"{self.name}: {show(variable.name)} cannot be told, as {cause}.",
                advice("Use {}, or name one event.", setting(step)),
            )


def _arm(event: str) -> str:
    match = _ARM.search(event)
    return match[1] if match else ""
