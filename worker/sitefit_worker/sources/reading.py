"""The way into every source."""

import csv
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np

from sitefit_policies.outbound import Outbound
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.facts import Need
from sitefit_protocol.sources import Catalogue, ColumnRule, Field, Mapping, Source
from sitefit_worker.sources.interface import Extract

_WORDS = {"": np.nan, "na": np.nan, "true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def check_source(source: Source, outbound: Outbound) -> Source:
    if source.content is None and not Path(source.location).is_file():
        raise SetupError(f"There is no file {source.location}.", "Check the path.")
    return msgspec.structs.replace(source, kind="file")


def inspect_source(source: Source, outbound: Outbound) -> Catalogue:
    _, (header, *rows) = _read(source, outbound)
    return Catalogue(fields=tuple(Field(name=name) for name in header), rows=len(rows))


def extract(source: Source, needs: Sequence[Need], mapping: Mapping, outbound: Outbound) -> Extract:
    edition, (header, *rows) = _read(source, outbound)
    origins = {n.name: mapping.get(n.name, ColumnRule()).column or n.name for n in needs}
    columns = {}
    for need in needs:
        if origins[need.name] not in header:
            raise DataError(f"{source.location} has no column {origins[need.name]}.")
        at = header.index(origins[need.name])
        columns[need.name] = np.array(_convert([row[at].strip() for row in rows], need))
    return Extract(len(rows), columns, origins, None, edition)


def _read(source: Source, outbound: Outbound) -> tuple[str, list[list[str]]]:
    raw = check_source(source, outbound).content or Path(source.location).read_bytes()
    rows = csv.reader(io.StringIO(raw.decode("utf-8-sig"), newline=""))
    return hashlib.sha256(raw).hexdigest(), [row for row in rows if row]


def _convert(cells: list[str], need: Need) -> list[float]:
    known = _WORDS if need.kind == "number" else {"": np.nan, "na": np.nan}
    known = known | {level.lower(): float(i) for i, level in enumerate(need.levels)}
    values = []
    for row, cell in enumerate(cells, start=2):
        if need.kind == "group":
            known.setdefault(cell.lower(), float(len(known)))
        try:
            plain = need.kind == "number" and cell.lower() not in known
            values.append(float(cell) if plain else known[cell.lower()])
        except (KeyError, ValueError):
            raise DataError(f"Row {row}, column {need.name}: {cell!r} is not allowed.") from None
    return values
