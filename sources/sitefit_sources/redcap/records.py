"""REDCap's rows as exported, and what its blanks, zeros and missing-data codes mean."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError
from sitefit_sources.date_text import without_time
from sitefit_sources.redcap.dictionary import Dictionary, Variable, checkbox_column
from sitefit_sources.settings import RedcapSettings
from sitefit_sources.table import SourceTable
from sitefit_sources.text import Cell, Lookup, clean, exact_number, show

_INCOMPLETE, _COMPLETE = 0, 2


class RowKey(NamedTuple):
    record: str
    event: str
    instrument: str
    instance: int  # 0 on a row that does not repeat


def row_key(name: str, record: Cell, event: Cell, instrument: Cell, instance: Cell) -> RowKey:
    number = exact_number(clean(instance) or "0")
    if not clean(record):
        raise DataError(f"{name} has a row with no record id.", "Export it again.")
    if number is None or not 0 <= number < 10**9 or number % 1:
        raise DataError(
            f"{name}, record {show(record)}: {show(instance)} is not an instance number.",
            "Export it again.",
        )
    return RowKey(clean(record), clean(event), clean(instrument), int(number))


@dataclass
class Records:
    listed: list[RowKey] = field(default_factory=list)  # says who the subjects are
    keys: list[RowKey] = field(default_factory=list)  # one for each row of `cells`
    cells: dict[str, list[str]] = field(default_factory=dict)

    def check_unique(self, name: str) -> None:
        seen: set[RowKey] = set()
        for key in self.keys:
            if key in seen:
                raise DataError(
                    f"{name} has record {show(key.record)} twice for one event and instance.",
                    "Export it again, with its redcap_event_name and redcap_repeat columns.",
                )
            seen.add(key)

    def column(self, name: str, column: str) -> list[str]:
        if column not in self.cells:
            raise withheld(name, column)
        return self.cells[column]


def withheld(name: str, column: str) -> DataError:
    return DataError(
        f"The column {show(column)} is missing from the records of {name}.",
        "REDCap leaves out, without notice, what its user may not export. Check that user's "
        "export rights for the form, and that the export includes it.",
    )


def cleaned_cells(
    table: SourceTable,
    dictionary: Dictionary,
    records: Records,
    variable: Variable,
    settings: RedcapSettings,
) -> list[str]:
    """A column with "" wherever it has no answer."""
    cells = records.column(table.name, variable.stored)
    status = dictionary.statuses.get(variable.form, "")
    if variable.checkbox:
        cells = _checkbox(table, dictionary, records, variable)
    elif variable.field != dictionary.id:
        codes = Lookup(
            ((code, True) for code in table.missing_codes(variable)), variable.decimal_marks
        )
        coded = {cell for cell in set(cells) if codes.get(cell) or codes.get(without_time(cell))}
        cells = ["" if cell in coded else cell for cell in cells]
    if settings.complete_only and status and variable.stored not in (status, dictionary.id):
        states = map(exact_number, records.column(table.name, status))
        cells = [c if state == _COMPLETE else "" for c, state in zip(cells, states, strict=True)]
    return cells


def _checkbox(
    table: SourceTable, dictionary: Dictionary, records: Records, variable: Variable
) -> list[str]:
    own = {v.name for v in dictionary.variables if v.field == variable.field}
    coded = {checkbox_column(variable.field, code) for code in table.missing_codes(variable)}
    others = {v.name for v in dictionary.variables} - own
    ticked: set[int] = set()
    unanswered: set[int] = set()
    for column, cells in records.cells.items():
        if not column.startswith(f"{variable.field}___") or column in others:
            continue
        marks = {cell for cell in set(cells) if cell and exact_number(cell) != 0}
        rows = {row for row, cell in enumerate(cells) if cell in marks}
        if rows and column not in own | coded:
            raise DataError(
                f"{table.name} has ticks in {show(column)}, a choice that the dictionary lacks.",
                advice(
                    "If it is a missing-data code, use {}. If not, download the dictionary again.",
                    setting("missing=CODE"),
                ),
            )
        ticked |= rows
        if column in coded:
            unanswered |= rows
    # A form that nobody opened exports zeros too. Only a blank status proves that it was not.
    states = records.cells.get(dictionary.statuses.get(variable.form, ""), [])
    cells = records.cells[variable.stored]
    empty = [(row, state) for row, state in enumerate(states) if row not in ticked and cells[row]]
    unanswered |= {row for row, state in empty if not state}
    if any(exact_number(state) == _INCOMPLETE for _, state in empty):
        table.note(
            advice(
                "{} has no tick on some incomplete forms, which counts as 0. "
                "{} would make it missing.",
                show(variable.field),
                setting("complete_only=true"),
            )
        )
    return ["" if row in unanswered else cell for row, cell in enumerate(cells)]
