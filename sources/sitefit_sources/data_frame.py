"""An investigator's own DataFrame, with its values read exactly as a site would read them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Need
from sitefit_sources.mapping import read_variables
from sitefit_sources.settings import SourceSettings
from sitefit_sources.table import Chunk, Column, SourceTable, Values
from sitefit_sources.text import as_cell, clean, listing

if TYPE_CHECKING:
    import pandas as pd


def read_predictors(frame: "pd.DataFrame", needs: Sequence[Need]) -> dict[str, Values]:
    """A column for each need, with every row of the frame in its order."""
    rows = _Frame(frame)
    if absent := [need.name for need in needs if rows.find(need.name) is None]:
        raise DataError(
            f"The DataFrame has no column {listing(absent)}.",
            f"A prediction needs {listing(need.name for need in needs)}.",
        )
    if not len(frame):
        return {need.name: np.empty(0) for need in needs}
    try:
        return read_variables(rows, needs, {}).columns
    except DataError as error:  # its advice names settings, and a prediction takes none
        raise DataError(error.cause, "Correct the value, or leave the row out.") from None


class _Frame(SourceTable):
    def __init__(self, frame: "pd.DataFrame") -> None:
        names = (clean(str(name)) for name in frame.columns)
        columns = [Column(name, position) for position, name in enumerate(names)]
        super().__init__("The DataFrame", columns, SourceSettings())
        self._frame = frame

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        series = (self._frame.iloc[:, column.position] for column in columns)
        cells = [
            [
                "" if is_missing else as_cell(value)
                for value, is_missing in zip(each.tolist(), each.isna().tolist(), strict=True)
            ]
            for each in series
        ]
        labels = [label if type(label) is int else str(label) for label in self._frame.index]
        yield Chunk(labels, cells)
