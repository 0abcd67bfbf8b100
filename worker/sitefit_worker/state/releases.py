"""What plans' analyses have summed here. Results can be subtracted for ever, so this is kept."""

import sqlite3
import zlib
from collections.abc import Collection
from typing import TypeVar

import msgspec

from sitefit_methods.screening.row_sets import RowSets
from sitefit_methods.screening.steps import SparseTable
from sitefit_protocol.encoding import Record, Versioned, pack
from sitefit_worker.vault import Vault

_T = TypeVar("_T")


class Population(Record, frozen=True, kw_only=True):
    """Which rows a plan's snapshot has, without their values."""

    id: str
    source: str
    edition: str
    data: str  # equal for two that were read from the same state of a source
    rows: int
    patient_count: int
    keys: bytes  # uint64 for each row: a hash of its record id, or else of all its values
    has_ids: bool
    patients: bytes | None  # int32 for each row, if a patient may have several
    origins: dict[str, str]
    digests: dict[str, str]  # of each variable's column
    identifiers: tuple[str, ...]


class Release(Versioned, frozen=True, kw_only=True):
    """An analysis that has passed its screening."""

    id: str  # the same at every site, and for every run on the same rows
    is_out: bool  # or it has only been checked, and binds nothing but its own plan
    study: str
    master: str
    analysis: str
    at: float
    data: str  # of all its sites' populations
    population: str
    source: str
    edition: str
    extract: str  # in the ledger, which has its sketch
    origins: dict[str, str]  # of the variables that it sums
    sites: tuple[str, ...]
    fragile: tuple[str, ...]  # the sites whose rows would not pass as a study of their own
    table: SparseTable | None
    # Of such a table, or of a follow-up: what its result may tell of counts, and of which.
    equations: int
    crosses: dict[str, str]  # the variables' origins
    reads: dict[str, str] = msgspec.field(default_factory=dict)  # like `origins`, with its filters'


class _Deflated(Versioned, frozen=True, kw_only=True):
    content: bytes


class Releases:
    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        self._held = {
            key: vault.unseal_record(f"release/{key}", sealed, Release)
            for key, sealed in database.execute("SELECT id, sealed FROM releases")
        }

    def binding(self, study: str) -> list[Release]:
        """Those that an analysis of this study is judged against, newest first."""
        found = (each for each in self._held.values() if each.is_out or each.study == study)
        return sorted(found, key=lambda each: -each.at)

    def is_out(self, release: str) -> bool:
        return release in self._held and self._held[release].is_out

    def row_sets(self, release: str) -> RowSets:
        return self._read(
            "SELECT row_sets FROM releases WHERE id = ?", "row-sets", release, RowSets
        )

    def add(self, release: Release, row_sets: RowSets) -> None:
        sealed = self._vault.seal_record(f"release/{release.id}", release)
        row = (release.id, sealed, self._deflated(f"row-sets/{release.id}", row_sets))
        with self._database:
            self._database.execute("INSERT OR REPLACE INTO releases VALUES (?, ?, ?)", row)
        self._held[release.id] = release

    def population(self, key: str) -> Population:
        query = "SELECT sealed FROM populations WHERE id = ?"
        return self._read(query, "population", key, Population)

    def add_population(self, population: Population) -> None:
        row = (population.id, self._deflated(f"population/{population.id}", population))
        with self._database:
            self._database.execute("INSERT OR REPLACE INTO populations VALUES (?, ?)", row)

    def forget_unused(self, in_service: Collection[str]) -> None:
        """`in_service` are the populations that can still be run on."""
        checked = [
            key for key, each in self._held.items()
            if not each.is_out and each.population not in in_service
        ]  # fmt: skip
        for key in checked:
            with self._database:
                self._database.execute("DELETE FROM releases WHERE id = ?", (key,))
            del self._held[key]
        needed = {*in_service, *(each.population for each in self._held.values())}
        for (key,) in self._database.execute("SELECT id FROM populations").fetchall():
            if key not in needed:
                with self._database:
                    self._database.execute("DELETE FROM populations WHERE id = ?", (key,))

    def _deflated(self, place: str, record: Record) -> bytes:
        return self._vault.seal_record(place, _Deflated(content=zlib.compress(pack(record), 1)))

    def _read(self, query: str, place: str, key: str, kind: type[_T]) -> _T:
        (sealed,) = self._database.execute(query, (key,)).fetchone()
        stored = self._vault.unseal_record(f"{place}/{key}", sealed, _Deflated)
        return msgspec.msgpack.decode(zlib.decompress(stored.content), type=kind)
