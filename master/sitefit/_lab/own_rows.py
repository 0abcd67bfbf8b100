"""The investigator's own rows, read exactly as a site would read them."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sitefit._lab.dry_run import approved_lab
from sitefit._result import Result
from sitefit._study import Study
from sitefit_methods.interface import Floats, Table
from sitefit_policies.outbound import Outbound
from sitefit_policies.profile import load_profile
from sitefit_protocol.errors import DataError, SitefitError, SiteRefused
from sitefit_protocol.facts import Need
from sitefit_protocol.sources import Field, Source
from sitefit_worker.sources import table as site_table
from sitefit_worker.sources.mapping import read_variables
from sitefit_worker.sources.reading import inspect_source, sample_table
from sitefit_worker.sources.settings import Settings
from sitefit_worker.sources.text import as_cell, clean, listing

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class OwnColumn:
    field: Field
    values: Floats | list[str | None]  # NaN or None where missing


@dataclass(frozen=True)
class OwnFile:
    """Held in memory only."""

    source: Source
    rows: int
    columns: dict[str, OwnColumn]
    notes: tuple[str, ...]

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


def trial(study: Study, own: OwnFile, waive: Collection[str] = ()) -> Result:
    """Fit on one real local site, which holds an upload only encrypted and is then deleted."""
    try:
        with approved_lab(study, {"trial": own.source}, "standard", waive) as lab:
            return lab.run(progress=False)
    except (DataError, SiteRefused) as error:
        rules = {rule.name for rule in load_profile("standard", Path()).all_rules()}
        if failed := [code for code in error.code.split(",") if code in rules]:
            raise RulesFailed(error, failed) from None
        raise


class RulesFailed(DataError):
    def __init__(self, error: SitefitError, rules: list[str]) -> None:
        super().__init__(error.cause, error.next_step, code=error.code)
        self.rules = rules


def table_of(frame: "pd.DataFrame", needs: Sequence[Need]) -> Table:
    """Every row of the frame, in its order."""
    rows = _Frame(frame)
    if absent := [need.name for need in needs if rows.find(need.name) is None]:
        raise DataError(
            f"The DataFrame has no column {listing(absent)}.",
            f"A prediction needs {listing(need.name for need in needs)}.",
        )
    if not len(frame):
        return Table(0, {need.name: np.empty(0) for need in needs})
    try:
        return Table(len(frame), read_variables(rows, needs, {}).columns)
    except DataError as error:  # its advice is about a site's mapping and settings
        raise DataError(error.cause, "Correct the value, or leave the row out.") from None


class _Frame(site_table.Table):
    def __init__(self, frame: "pd.DataFrame") -> None:
        names = (clean(str(name)) for name in frame.columns)
        columns = [site_table.Column(name, position) for position, name in enumerate(names)]
        super().__init__("The DataFrame", columns, Settings())
        self._frame = frame

    def chunks(self, columns: Sequence[site_table.Column]) -> Iterator[site_table.Chunk]:
        series = (self._frame.iloc[:, column.position] for column in columns)
        cells = [
            [
                "" if is_missing else as_cell(value)
                for value, is_missing in zip(each.tolist(), each.isna().tolist(), strict=True)
            ]
            for each in series
        ]
        labels = [label if type(label) is int else str(label) for label in self._frame.index]
        yield site_table.Chunk(labels, cells)
