"""A project by API: only the needed fields, in batches, with nothing allowed to vanish."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError
from sitefit_protocol.sources import Source
from sitefit_sources.redcap.client import Client
from sitefit_sources.redcap.dictionary import (
    ACCESS_GROUP,
    ALL_HEADERS,
    DOWNLOAD_HEADERS,
    EVENT,
    INSTANCE,
    INSTRUMENT,
    Dictionary,
    Variable,
    parse_choices,
)
from sitefit_sources.redcap.project import Project
from sitefit_sources.redcap.records import Records, RowKey, row_key, withheld
from sitefit_sources.settings import ApiSettings
from sitefit_sources.table import SourceTable
from sitefit_sources.text import as_cell, clean, listing

Row = dict[str, Any]

_NAME = "REDCap"
_MOST_FIELD_KEYS = 400  # with a batch of 500 ids, under the 1000 form keys that PHP keeps
_RECORD_OPTIONS = {
    "type": "flat",
    "rawOrLabel": "raw",
    "rawOrLabelHeaders": "raw",
    "exportBlankForGrayFormStatus": "true",
}


@contextmanager
def open_api(source: Source, settings: ApiSettings) -> Iterator[SourceTable]:
    yield _Api(Client(source.location, source.secret, settings), settings)


class _Api(Project):
    def __init__(self, client: Client, settings: ApiSettings) -> None:
        self._client = client
        self._batch = settings.batch
        (about,) = _rows([client.call("project")], "is_longitudinal")
        fields = _rows(client.call("metadata"), *DOWNLOAD_HEADERS)
        dictionary = Dictionary(
            _NAME, ({key: _text(field, key) for key in ALL_HEADERS} for field in fields)
        )
        self._longitudinal = _text(about, "is_longitudinal") == "1"
        events = _rows(client.call("event"), "unique_event_name") if self._longitudinal else []
        order = [_text(event, "unique_event_name") for event in events]
        super().__init__(_NAME, dictionary, settings, order, has_groups=True)
        codes, _ = parse_choices(_text(about, "missing_data_codes"))
        self.missing = (*self.missing, *codes)
        self.project_codes = set(codes)
        if codes:
            self.note(f"The project's missing-data codes are {listing(codes)}.")
        if order:
            self.note(f"The project's events are {listing(order, most=50)}.")

    def count(self) -> None:
        """Not counted, but asked for, to prove that the token may export records."""
        self.note(f"The token sees {len({key.record for key in self._listing()}):,} records.")

    def records(self, fields: Sequence[Variable], statuses: Sequence[str]) -> Records:
        names = [self.dictionary.id, *(v.field for v in fields if v.field), *statuses]
        options = _indexed("fields", list(dict.fromkeys(names)))
        if any(variable.stored == ACCESS_GROUP for variable in fields):
            options["exportDataAccessGroups"] = "true"
        needed = {variable.stored for variable in fields}
        records = Records(self._listing())
        self._fetch(records, [key.record for key in records.listed], options, needed)

        # A listing can come back short with status 200, and only a second one can show it.
        first, records.listed = {key.record for key in records.listed}, self._listing()
        second = [key.record for key in records.listed]
        if lost := sorted(first.difference(second)):
            raise DataError(
                f"{_NAME} listed the records {listing(lost, most=3)} at first, and then did not.",
                "Try again: a reply was incomplete, or records were deleted meanwhile.",
            )
        self._fetch(records, [record for record in second if record not in first], options, needed)
        records.check_unique(_NAME)
        return records

    def _listing(self) -> list[RowKey]:
        return list(map(self._key, self._export(_indexed("fields", [self.dictionary.id]))))

    def _export(self, options: dict[str, str]) -> list[Row]:
        return _rows(self._client.call("record", _RECORD_OPTIONS | options))

    def _key(self, row: Row) -> RowKey:
        for column in (self.dictionary.id, EVENT) if self._longitudinal else (self.dictionary.id,):
            if column not in row:
                raise withheld(_NAME, column)
        parts = (self.dictionary.id, EVENT, INSTRUMENT, INSTANCE)
        return row_key(_NAME, *(_text(row, column) for column in parts))

    def _fetch(
        self, records: Records, ids: list[str], options: dict[str, str], needed: set[str]
    ) -> None:
        ids = list(dict.fromkeys(ids))
        for start in range(0, len(ids), self._batch):
            batch = ids[start : start + self._batch]
            rows = self._export(options | {f"records[{at}]": id_ for at, id_ in enumerate(batch)})
            keys = list(map(self._key, rows))
            _check_same_records(batch, {key.record for key in keys})
            for row in rows:
                if absent := needed - row.keys():
                    raise withheld(_NAME, min(absent))
            # Batches may differ in their other columns, so they are joined by name.
            for column in {*records.cells, *(column for row in rows for column in row)}:
                held = records.cells.setdefault(column, [""] * len(records.keys))
                held += [_text(row, column) for row in rows]
            records.keys += keys


def _check_same_records(asked: list[str], returned: set[str]) -> None:
    if absent := [record for record in asked if record not in returned]:
        raise DataError(
            f"{_NAME} lists the records {listing(absent, most=3)} but did not return them.",
            advice(
                "Try again with a lower {}. If the ids look like hashes, the token's user "
                "needs the right to export the record id.",
                setting("batch=N"),
            ),
        )
    if strangers := sorted(returned.difference(asked)):
        raise DataError(
            f"{_NAME} returned the records {listing(strangers, most=3)}, which were not asked for.",
            advice("Try again with a lower {}.", setting("batch=N")),
        )


def _indexed(key: str, values: list[str]) -> dict[str, str]:
    if len(values) > _MOST_FIELD_KEYS:
        return {key: ",".join(values)}
    return {f"{key}[{at}]": value for at, value in enumerate(values)}


def _rows(reply: Any, *keys: str) -> list[Row]:
    if isinstance(reply, list) and all(
        isinstance(row, dict) and all(key in row for key in keys) for row in reply
    ):
        return reply
    raise DataError(
        "A reply from REDCap does not have the expected form.",
        "Check that the address is the API's own and ends in /api/.",
    )


def _text(row: Row, key: str) -> str:
    return clean(as_cell(row.get(key)))
