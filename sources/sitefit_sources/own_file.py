"""An investigator's own file, read whole and exactly as a site would read it."""

import os
from dataclasses import dataclass

from sitefit_policies.outbound import Outbound
from sitefit_protocol.advice import Text
from sitefit_protocol.errors import DataError
from sitefit_protocol.sources import Field, Source
from sitefit_sources.reading import inspect_source, sample_table
from sitefit_sources.table import Values


@dataclass(frozen=True)
class OwnColumn:
    field: Field
    values: Values | list[str | None]  # NaN or None where missing


@dataclass(frozen=True)
class OwnFile:
    """Held in memory only."""

    source: Source
    rows: int
    columns: dict[str, OwnColumn]
    notes: tuple[Text, ...]

    @property
    def name(self) -> str:
        return os.path.basename(self.source.location)


def read_own(source: Source) -> OwnFile:
    catalogue = inspect_source(source, Outbound())
    if not catalogue.rows:
        raise DataError("The file has no rows.", "Check that it is the right one.")
    values = sample_table(source, Outbound())
    columns = {f.name: OwnColumn(f, values[f.name]) for f in catalogue.fields if f.name}
    return OwnFile(source, catalogue.rows, columns, catalogue.notes)
