"""The way into every source. Each adapter and its libraries load only when it is used.

These functions raise only DataError and SetupError, whose text never holds a secret.
"""

import dataclasses
import os
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import msgspec

from sitefit_policies.outbound import Outbound
from sitefit_protocol.advice import KIND, SECRET, advice
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.facts import Need
from sitefit_protocol.sources import Catalogue, Mapping, Source, Survey
from sitefit_sources import files
from sitefit_sources.allowed_paths import check_file, check_folder, check_not_excluded
from sitefit_sources.delimited import check_encoding
from sitefit_sources.file_checks import check_size
from sitefit_sources.interface import Extract, Wanted
from sitefit_sources.levels import labels_of
from sitefit_sources.mapping import check_unit, read_variables
from sitefit_sources.numbers import NumberReader
from sitefit_sources.settings import (
    ApiSettings,
    ExportSettings,
    FileSettings,
    I2b2Settings,
    OmopSettings,
    SourceSettings,
    SqlSettings,
    parse_settings,
)
from sitefit_sources.survey import survey_source
from sitefit_sources.table import Column, SourceTable, Values, quickly_or_else_carefully
from sitefit_sources.text import Cell, are_words_for_truth, show

_KINDS: dict[str, type[SourceSettings]] = {
    "file": FileSettings,
    "redcap-export": ExportSettings,
    "redcap": ApiSettings,
    "sql": SqlSettings,
    "i2b2": I2b2Settings,
    "omop": OmopSettings,
}
_SCHEME = re.compile(r"\s*([A-Za-z][\w+.-]+)://")


def check_source(source: Source, outbound: Outbound) -> Source:
    """Validate without reading rows or connecting. The result is the form to store."""
    kind = kind_of(source)
    settings = parse_settings(source.settings, _KINDS[kind])
    location, secret = source.location, source.secret
    if isinstance(settings, FileSettings | ExportSettings):
        location = _check_path(source, kind, outbound)
        if settings.encoding:
            check_encoding(settings.encoding)
        if isinstance(settings, FileSettings):
            files.check_settings_apply(location, settings)
    elif isinstance(settings, ApiSettings):
        from sitefit_sources.redcap.client import check_token, tls_context

        outbound.check_url(location)
        secret = check_token(secret)
        if settings.ca_file:
            tls_context(settings.ca_file)
            check_not_excluded(outbound, settings.ca_file, Path(settings.ca_file).resolve())
            settings = msgspec.structs.replace(settings, ca_file=os.path.abspath(settings.ca_file))
    else:
        from sitefit_sources.databases.urls import check_database

        location, secret = check_database(location, secret, outbound)
    return Source(
        kind=kind,
        location=location,
        settings=msgspec.json.decode(msgspec.json.encode(settings)),
        secret=secret,
        content=source.content,
    )


def usable_settings(kind: str, location: str) -> set[str]:
    """The names of the settings that a source of this kind, at this location, can have."""
    kind = kind_of(Source(kind=kind, location=location))
    names = set(_KINDS[kind].__struct_fields__)
    return names - files.idle_settings(location) if kind == "file" else names


def inspect_source(source: Source, outbound: Outbound) -> Catalogue:
    with _open(source, outbound) as table:
        rows = table.count()
        return Catalogue(fields=table.fields(), rows=rows, notes=tuple(table.notes))


def survey(
    source: Source, wanted: Sequence[Wanted], mapping: Mapping, outbound: Outbound
) -> Survey:
    return survey_source(partial(_open, source, outbound), wanted, mapping)


def extract(
    source: Source,
    needs: Sequence[Need],
    mapping: Mapping,
    outbound: Outbound,
    units: dict[str, str] | None = None,
) -> Extract:
    """`units` has, by variable, the unit that the mapping takes its column to be in."""

    def read(quickly: bool) -> Extract:
        with _open(source, outbound) as table:
            found = read_variables(table, needs, mapping, quickly=quickly)
            for name, origin in found.origins.items():
                column = table.find(origin) if origin in table.units else None
                if column and (remark := check_unit(table, column, (units or {}).get(name, ""))):
                    table.note(remark)
            return dataclasses.replace(found, notes=tuple(table.notes))

    return quickly_or_else_carefully(read)


def sample_table(source: Source, outbound: Outbound) -> dict[str, Values | list[str | None]]:
    """Every column, held in memory: as numbers if a study could read it so, else as labels.

    A column of No and Yes could be read as 0 and 1, but its owner knows it by those words.
    """
    with _open(source, outbound) as table:
        columns = [table.find(column.name) or column for column in table.columns]
        cells: list[list[Cell]] = [[] for _ in columns]
        for chunk in table.chunks(columns):
            for held, more in zip(cells, chunk.cells, strict=True):
                held += more
        return {
            column.name: _numbers_or_labels(table, column, held)
            for column, held in zip(columns, cells, strict=True)
        }


def _numbers_or_labels(
    table: SourceTable, column: Column, cells: list[Cell]
) -> Values | list[str | None]:
    if column.choices or not cells or are_words_for_truth(dict.fromkeys(cells)):
        return labels_of(table, column, cells)
    reader = NumberReader(table, column)
    try:
        reader.add(range(len(cells)), cells)
        return reader.finish()
    except DataError:
        return labels_of(table, column, cells)


def kind_of(source: Source) -> str:
    """The kind that was given, or else the one that the location suggests."""
    if source.kind and source.kind not in _KINDS:
        raise SetupError(
            f"There is no kind of source {show(source.kind)}.", f"Use one of {', '.join(_KINDS)}."
        )
    if source.content is not None:
        if source.kind not in ("", "file"):
            raise SetupError(
                "An upload can only be a source of the kind file.", advice("Drop {}.", KIND)
            )
        return "file"
    if not source.location:
        raise SetupError("The source has no location.", "Give a path or a URL.")
    if source.kind:
        return source.kind
    if scheme := _SCHEME.match(source.location):
        return "redcap" if scheme[1].lower() in ("http", "https") else "sql"
    return "redcap-export" if os.path.isdir(source.location) else "file"


def _check_path(source: Source, kind: str, outbound: Outbound) -> str:
    if source.secret:
        raise SetupError("A file or folder needs no secret.", advice("Drop {}.", SECRET))
    if source.content is not None:
        check_size("The upload", len(source.content))
        return source.location
    if _SCHEME.match(source.location):
        raise SetupError(
            f"A source of the kind {kind} needs a path, not a URL.", advice("Drop {}.", KIND)
        )
    if kind == "file":
        check_file(outbound, source.location)
    else:
        check_folder(outbound, source.location)
    # Links stay unresolved, so that one to the latest export may move. Each read checks again.
    return os.path.join(os.getcwd(), source.location)


def _open(source: Source, outbound: Outbound) -> AbstractContextManager[SourceTable]:
    source = check_source(source, outbound)
    settings = parse_settings(source.settings, _KINDS[source.kind])
    if isinstance(settings, FileSettings):
        return files.open_table(source, settings, outbound)
    if isinstance(settings, ExportSettings):
        from sitefit_sources.redcap.export import open_export

        return open_export(source.location, settings, outbound)
    if isinstance(settings, ApiSettings):
        from sitefit_sources.redcap.api import open_api

        return open_api(source, settings)
    if isinstance(settings, SqlSettings):
        from sitefit_sources.databases.sql import open_sql

        return open_sql(source, settings)
    if isinstance(settings, OmopSettings):
        from sitefit_sources.databases.omop import open_omop

        return open_omop(source, settings)
    assert isinstance(settings, I2b2Settings)
    from sitefit_sources.databases.i2b2 import open_i2b2

    return open_i2b2(source, settings)
