"""The site's record of which rows each analysis has summed.

Someone could subtract one result from another at any later time. So a record whose result may have
left the site is kept for good.
"""

import sqlite3
import zlib
from collections.abc import Collection, Iterable
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from sitefit_policies.facts.row_sets import RowSets
from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.history.releases import Population, Release
from sitefit_protocol.encoding import Record, Versioned, pack
from sitefit_worker.vault import Vault

_T = TypeVar("_T")


class _Deflated(Versioned, frozen=True, kw_only=True):
    content: bytes


class Releases:
    """The records of screened analyses, and of the populations that they were run on.

    A record "is out" once its result may have left the site. Before that, it was only checked.
    """

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        self._held = {
            key: vault.unseal_record(f"release/{key}", sealed, Release)
            for key, sealed in database.execute("SELECT id, sealed FROM releases")
        }

    def binding(self, study: str) -> list[Release]:
        """Returns the records that an analysis of this study is judged against, newest first."""
        found = (each for each in self._held.values() if each.is_out or each.study == study)
        return sorted(found, key=lambda each: -each.at)

    def is_out(self, release: str) -> bool:
        """Returns whether the result with this id may have left the site."""
        return release in self._held and self._held[release].is_out

    def row_sets(self, release: str) -> RowSets:
        """Returns the sets of rows over which the result with this id was summed."""
        return self._read(
            "SELECT row_sets FROM releases WHERE id = ?", "row-sets", release, RowSets
        )

    def add(self, admitted: Iterable[ScreenedAnalysis]) -> None:
        """Stores the analyses that have passed a screening, in one transaction.

        A result that is out keeps its sets and totals, even if a later run withholds more of it.
        Only the sites that are found to need the others are added to its record.
        """
        changed = {}
        with self._database:
            for each in admitted:
                key, release = each.release.id, each.release
                if self.is_out(key):
                    sites_needing_others = tuple(
                        sorted(
                            {*self._held[key].sites_needing_others, *release.sites_needing_others}
                        )
                    )
                    release = replace(self._held[key], sites_needing_others=sites_needing_others)
                    sealed = self._vault.seal_record(f"release/{key}", release)
                    query = "UPDATE releases SET sealed = ? WHERE id = ?"
                    self._database.execute(query, (sealed, key))
                else:
                    sealed = self._vault.seal_record(f"release/{key}", release)
                    row = (key, sealed, self._deflated(f"row-sets/{key}", each.row_sets))
                    self._database.execute("INSERT OR REPLACE INTO releases VALUES (?, ?, ?)", row)
                changed[key] = release
        self._held |= changed

    def population(self, key: str) -> Population:
        """Returns the stored population with this id."""
        query = "SELECT sealed FROM populations WHERE id = ?"
        return self._read(query, "population", key, Population)

    def add_population(self, population: Population) -> None:
        """Stores the record of which rows a snapshot has."""
        row = (population.id, self._deflated(f"population/{population.id}", population))
        with self._database:
            self._database.execute("INSERT OR REPLACE INTO populations VALUES (?, ?)", row)

    def forget_unused(self, in_service: Collection[str]) -> None:
        """Deletes the records that are not out and never can be, and populations left unused.

        `in_service` has the ids of the populations that can still be run on.
        """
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
