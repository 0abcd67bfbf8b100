"""What every adapter presents: named columns, and their cells in chunks."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.advice import Text
from sitefit_protocol.encoding import canonical, printable, sha256
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Field
from sitefit_sources import limits
from sitefit_sources.settings import SourceSettings
from sitefit_sources.text import Cell, clean, fold, listing, show

Values = NDArray[np.float64]

SUMMARIES: dict[str, Callable[[list[float]], float]] = {
    "mean": lambda values: sum(values) / len(values),
    "min": min,
    "max": max,
}

# One for one, so that the checkbox columns x___1 and x____1 stay apart.
_JOINERS = str.maketrans(" .-", "___")
_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    fold,
    lambda name: fold(name).translate(_JOINERS),
)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int = 0
    label: str = ""
    choices: dict[str, str] = field(default_factory=dict)  # code to label
    identifier: bool = False
    decimal_marks: str = "."  # taken as decimal in 1.234 or 1,234 when no cell says otherwise
    summary: bool = False  # computed from several cells, so too late to recode
    period: str = ""  # week, month, quarter, half-year or year, where a date is no finer


@dataclass(frozen=True)
class Chunk:
    places: Sequence[int | str]  # for messages: each row's number, or its record id
    cells: Sequence[Sequence[Cell]]  # one sequence for each column asked for
    ids: Sequence[Cell] | None = None


class Coded(NamedTuple):
    """Cells, as each distinct one and every row's place among those."""

    distinct: Sequence[Cell]
    codes: NDArray[np.int32]

    def every(self) -> list[Cell]:
        return [*map(self.distinct.__getitem__, self.codes.tolist())]


Cells = Sequence[Cell] | Coded | Values  # the last are plain numbers, with NaN for a blank


@dataclass(frozen=True)
class Bulk:
    """Like a Chunk, where there may be no Python object for each cell."""

    places: Sequence[int | str]
    cells: Sequence[Cells]
    ids: Sequence[Cell] | None = None


class BulkReader(Protocol):
    """What a table must know of a column's reader, to hand it numbers in place of cells."""

    column: Column

    @property
    def takes_numbers(self) -> bool:
        """Those that the source itself stores as numbers."""

    @property
    def settled_mark(self) -> str:
        """The decimal mark, once a cell with it can be nothing but that number."""

    @property
    def blanks(self) -> Collection[str]:
        """Cells that every reader of the table with a settled mark takes as missing."""


_T = TypeVar("_T")


class NotPlain(Exception):
    """The quick way of reading cannot vouch for the source."""


def quickly_or_else_carefully(read: Callable[[bool], _T]) -> _T:
    """Returns `read(True)`, which takes the quick way, or `read(False)` if that raises NotPlain."""
    with suppress(NotPlain):
        return read(True)
    return read(False)


class SourceTable(ABC):
    place_word = "row"
    missing_words = True  # whether NA and its kin mean missing
    date_order = ""  # dmy, mdy, or ymd to allow nothing else; empty to tell from the cells
    header_advice: Text = ""

    def __init__(self, name: str, columns: Sequence[Column], settings: SourceSettings) -> None:
        self.name = printable(name)
        check_width(self.name, len(columns))
        self.columns = columns
        self.missing = settings.missing
        self.decimal = settings.decimal
        self.percent = settings.percent
        self.earliest_date = settings.earliest_date
        self.latest_date = settings.latest_date
        self.notes: list[Text] = []
        # These three are final once `chunks` is exhausted.
        self.edition = ""
        self.units: dict[str, str] = {}  # by column, where the source's own records name one
        self.order: NDArray[np.intp] | None = None  # sorts rows that arrive in no fixed order

    @abstractmethod
    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        """All rows. Which rows there are never depends on `columns`."""

    def in_bulk(self, readers: Sequence[BulkReader]) -> Iterator[Bulk] | None:
        """The same rows as `chunks` gives, if there is a quicker way. That may raise NotPlain."""
        return None

    def fields(self) -> tuple[Field, ...]:
        return tuple(
            Field(
                name=column.name,
                label=column.label,
                levels=tuple(dict.fromkeys(column.choices.values())),
                identifier=column.identifier,
            )
            for column in self.columns
        )

    def count(self) -> int | None:
        """The number of rows, or None where counting would burden a server."""
        return sum(len(chunk.places) for chunk in self.chunks([]))

    def missing_codes(self, column: Column) -> tuple[str, ...]:
        return self.missing

    def check_numbers(self, columns: Sequence[Values]) -> None:
        """A last look at the number columns, for faults that only this kind of source has."""
        return

    def find(self, name: str) -> Column | None:
        for spell, index in zip(_SPELLINGS, self._indexes, strict=True):
            found = index.get(spell(clean(name)), [])
            if len(found) > 1:
                raise DataError(
                    f"{self.name} has {len(found)} columns called {show(name)}.",
                    "Give them different names in the source.",
                )
            if found:
                return found[0]
        return None

    def id_column(self, name: str) -> Column | None:
        column = self.find(name) if name else None
        if name and column is None:
            raise SetupError(
                f"{self.name} has no column {show(name)}, which the setting `id` names.",
                f"Its columns are {listing(column.name for column in self.columns)}.",
            )
        return column

    def note(self, text: Text) -> None:
        if text not in self.notes:
            self.notes.append(text)

    @cached_property
    def _indexes(self) -> list[dict[str, list[Column]]]:
        indexes: list[dict[str, list[Column]]] = [{} for _ in _SPELLINGS]
        for column in self.columns:
            for spell, index in zip(_SPELLINGS, indexes, strict=True):
                index.setdefault(spell(column.name), []).append(column)
        return indexes


def check_width(name: str, columns: int) -> None:
    if columns > limits.COLUMNS:
        raise DataError(
            f"{name} has {columns:,} columns; the limit is {limits.COLUMNS:,}.",
            "Leave out columns that no study needs.",
        )


def hashes(texts: Iterable[str]) -> NDArray[np.uint64]:
    """64 bits for each text, the same on every machine and in every release."""
    digests = (
        hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
        for text in texts
    )
    return np.frombuffer(b"".join(digests), dtype="<u8").astype(np.uint64)


def edition_of(digests: list[str], settings: SourceSettings) -> str:
    """SourceSettings count, since they decide which rows there are."""
    return sha256(canonical([digests, msgspec.to_builtins(settings)]))


def needs_extra(what: str, extra: str) -> SetupError:
    return SetupError(
        f"Reading {what} needs the `{extra}` extra.",
        f'Install it with: pip install "sitefit[{extra}]"',
    )
