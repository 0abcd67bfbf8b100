"""A manual export: a folder with the raw records and the data dictionary, under any names."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sitefit_policies.outbound import Outbound
from sitefit_protocol.advice import advice, setting
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources import limits
from sitefit_sources.allowed_paths import MUST_BE_READABLE, check_folder
from sitefit_sources.delimited import read_delimited
from sitefit_sources.files import digest_of, open_file
from sitefit_sources.grid import TextGrid
from sitefit_sources.redcap.dictionary import (
    ACCESS_GROUP,
    ALL_HEADERS,
    DOWNLOAD_HEADERS,
    EVENT,
    INSTANCE,
    INSTRUMENT,
    Dictionary,
    Variable,
)
from sitefit_sources.redcap.project import Project
from sitefit_sources.redcap.records import Records, row_key
from sitefit_sources.settings import ExportSettings, FileSettings
from sitefit_sources.table import Column, SourceTable, edition_of
from sitefit_sources.text import clean, fold, listing, show

_SUFFIXES = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class _ExportedFile:
    name: str
    digest: str
    grid: TextGrid


@contextmanager
def open_export(
    location: str, settings: ExportSettings, outbound: Outbound
) -> Iterator[SourceTable]:
    name = f"REDCap export {printable(Path(location).name)}"
    with ExitStack() as stack:
        parts, faults = [], []
        for path in files_of_export(name, check_folder(outbound, location)):
            file = stack.enter_context(open_file(path, outbound))
            digest = digest_of(file)
            try:
                layout = FileSettings(encoding=settings.encoding)
                grid = read_delimited(printable(path.name), file, layout)
                parts.append(_ExportedFile(path.name, digest, grid))
            except DataError as fault:
                faults.append(str(fault))  # it may be a file that is not needed

        found = [part for part in parts if _dictionary_column(part.grid, "field_name")]
        described = _only(name, "dictionary", settings.dictionary, found, faults)
        dictionary = Dictionary(name, _fields(described.grid))
        found = [part for part in parts if _holds_records(part, dictionary, described)]
        if not found and any(_is_labelled(part.grid, dictionary) for part in parts):
            raise _labelled(name)
        data = _only(name, "records", settings.records, found, faults)
        events = [part for part in parts if _lists_events(part.grid)]
        events = events if len(events) == 1 else []
        table = _Export(name, dictionary, settings, _event_order(events), data.grid)
        table.edition = edition_of([part.digest for part in (described, data, *events)], settings)
        yield table


class _Export(Project):
    def __init__(
        self,
        name: str,
        dictionary: Dictionary,
        settings: ExportSettings,
        events: Sequence[str],
        grid: TextGrid,
    ) -> None:
        has_groups = grid.find(ACCESS_GROUP) is not None
        super().__init__(name, dictionary, settings, events, has_groups=has_groups)
        self._grid = grid
        self.notes += grid.notes
        if absent := [v.name for v in dictionary.variables if grid.find(v.name) is None]:
            self.note(f"The dictionary has {listing(absent)}, but the records do not.")
        if not settings.missing:
            self.note(
                advice(
                    "An export does not list its missing-data codes. Give any with {}.",
                    setting("missing"),
                )
            )

    def records(self, fields: Sequence[Variable], statuses: Sequence[str]) -> Records:
        grid = self._grid
        boxes = tuple(f"{variable.field}___" for variable in fields if variable.checkbox)
        names = [self.dictionary.id, EVENT, INSTRUMENT, INSTANCE, *statuses]
        names += [variable.stored for variable in fields]
        names += [fold(c.name) for c in grid.columns if fold(c.name).startswith(boxes)]
        present = {name: column for name in names if (column := grid.find(name))}
        cells: dict[str, list[str]] = {name: [] for name in present}
        for chunk in grid.chunks(list(present.values())):
            for held, more in zip(cells.values(), chunk.cells, strict=True):
                held += map(clean, more)
        blank = [""] * len(cells[self.dictionary.id])
        parts = [cells.get(name, blank) for name in names[:4]]
        keys = [row_key(grid.name, *values) for values in zip(*parts, strict=True)]
        records = Records(keys, keys, cells)
        records.check_unique(grid.name)
        return records


def files_of_export(name: str, folder: Path) -> list[Path]:
    try:
        paths = sorted(
            path
            for path in folder.iterdir()
            if path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))
        )
    except OSError as error:
        raise SetupError(f"{name} cannot be read ({error.strerror}).", MUST_BE_READABLE) from None
    if len(paths) > limits.FOLDER_FILES:
        raise SetupError(
            f"{name} has more than {limits.FOLDER_FILES} CSV files, which is the limit.",
            "Give the export a folder of its own.",
        )
    return paths


def _only(
    name: str, role: str, chosen: str, found: list[_ExportedFile], faults: list[str]
) -> _ExportedFile:
    found = [part for part in found if chosen in ("", part.name)]
    if len(found) > 1:
        raise SetupError(
            f"{name} has several files that could be its {role}: {listing(p.name for p in found)}.",
            advice("Remove the old ones, or use {}.", setting(f"{role}=FILE")),
        )
    if not found:
        called = f" called {show(chosen)}" if chosen else ""
        raise DataError(
            " ".join([f"{name} has no readable {role} file{called}.", *faults]),
            "The folder needs REDCap's CSV export of raw data, with the record id, and the data "
            "dictionary.",
        )
    return found[0]


def _dictionary_column(grid: TextGrid, key: str) -> Column | None:
    return grid.find(key) or grid.find(ALL_HEADERS[key])


def _fields(grid: TextGrid) -> Iterator[dict[str, str]]:
    columns = {key: column for key in ALL_HEADERS if (column := _dictionary_column(grid, key))}
    for key, header in DOWNLOAD_HEADERS.items():
        if key not in columns:
            raise DataError(
                f"The data dictionary {grid.name} has no column {show(header)}.",
                "Download it again from REDCap.",
            )
    for chunk in grid.chunks(list(columns.values())):
        for cells in zip(*chunk.cells, strict=True):
            yield dict(zip(columns, map(clean, cells), strict=True))


def _holds_records(part: _ExportedFile, dictionary: Dictionary, described: _ExportedFile) -> bool:
    grid = part.grid
    return (
        part is not described
        and grid.find(dictionary.id) is not None
        and not _is_labelled(grid, dictionary)
    )


def _is_labelled(grid: TextGrid, dictionary: Dictionary) -> bool:
    """The label Record ID passes for record_id, so the id alone does not prove raw data."""
    names = [column.name for column in grid.columns]
    if any(name in ("Complete?", "Event Name") or "(choice=" in name for name in names):
        return True
    labels = {fold(v.label) for v in dictionary.variables if v.label}
    raw = {variable.name for variable in dictionary.variables}
    return sum(fold(name) in labels for name in names) > sum(
        fold(name).replace(" ", "_") in raw for name in names
    )


def _labelled(name: str) -> DataError:
    return DataError(
        f"{name} has labels in place of field names, which cannot be reversed safely.",
        'Export it again as "CSV / Microsoft Excel (raw data)".',
    )


def _lists_events(grid: TextGrid) -> bool:
    return {"event_name", "unique_event_name"} <= {fold(column.name) for column in grid.columns}


def _event_order(parts: list[_ExportedFile]) -> list[str]:
    return [
        clean(cell)
        for part in parts
        if (column := part.grid.find("unique_event_name"))
        for chunk in part.grid.chunks([column])
        for cell in chunk.cells[0]
    ]
