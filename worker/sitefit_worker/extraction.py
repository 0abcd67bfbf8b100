"""Reads a source in a process of its own, which is confined before it reads any data.

Parsers and native libraries run there on files from outside, so a hostile file could take it over.
It can start no program. Where the kernel has Landlock, it can open only the source, the system's
and Python's libraries, and the files that connecting to a server needs. A reader of a server has
the network, which only the appliance's firewall limits.
"""

import asyncio
import socket
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import numpy as np
from msgspec.structs import replace

from sitefit_policies.outbound import Outbound
from sitefit_protocol.advice import Text
from sitefit_protocol.encoding import Record, pack, unpack
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Need
from sitefit_protocol.limits import MIB
from sitefit_protocol.sources import Catalogue, Mapping, Source, SourceChange, Survey
from sitefit_runtime.frames import Buffer
from sitefit_runtime.home import SiteHome
from sitefit_sources import reading, replacing
from sitefit_sources.interface import Extract, Wanted
from sitefit_sources.places import Places
from sitefit_sources.reach import reach_of
from sitefit_worker import forkserver, landlock, sandbox
from sitefit_worker.children import Children
from sitefit_worker.pipe import ChildEnd, WorkerEnd, raw, returned

_READS_NO_DATA = ("check", "replacement")  # these tasks look only at what a steward has typed


class _Request(Record, frozen=True, kw_only=True):
    source: Source
    outbound: Outbound
    memory_bytes: int
    needs: tuple[Need, ...] = ()
    mapping: Mapping | None = None
    units: dict[str, str] | None = None
    wanted: tuple[Wanted, ...] = ()
    change: SourceChange | None = None


class _Header(Record, frozen=True, kw_only=True):
    """Followed by one frame for each need, and one for the row ids."""

    rows: int
    origins: dict[str, str]
    has_ids: bool
    edition: str
    identifiers: tuple[str, ...]
    notes: tuple[Text, ...]
    places: Places


class Extractor:
    """Has a new process do each task on a source.

    Each method raises DataError or SetupError if the source cannot be used, and DataError if the
    process crashes or takes too long.
    """

    def __init__(self, forks: Children, home: SiteHome) -> None:
        self._forks = forks
        self._limits = home.settings.limits
        # An error that quotes a cell would otherwise be a way to read the site's keys.
        own = map(str, (home.worker, home.gateway, home.audit, home.console, home.replaced))
        outbound = home.settings.outbound
        self._outbound = replace(outbound, excluded_folders=(*outbound.excluded_folders, *own))

    async def check(self, source: Source) -> Source:
        """Checks a source's settings without reading it, and returns it in the form to store."""
        async with self._child("check", source) as pipe:
            return await pipe.result(Source)

    async def replacement(self, old: Source, change: SourceChange) -> Source:
        """Returns the source that `change` makes of `old`, checked and in the form to store."""
        if change.given.content is not None:  # two large uploads need not be in memory at once
            old = replace(old, content=None)
        async with self._child("replacement", old, change=change) as pipe:
            return await pipe.result(Source)

    async def inspect(self, source: Source) -> Catalogue:
        """Returns a source's columns and its number of rows."""
        async with self._child("inspect", source) as pipe:
            return await pipe.result(Catalogue)

    async def survey(self, source: Source, wanted: Sequence[Wanted], mapping: Mapping) -> Survey:
        """Returns what `mapping` makes of each wanted variable, for a steward who is mapping."""
        async with self._child("survey", source, (), mapping, tuple(wanted)) as pipe:
            return await pipe.result(Survey)

    async def extract(
        self, source: Source, needs: Sequence[Need], mapping: Mapping, units: dict[str, str]
    ) -> Extract:
        """Returns the needed variables as columns of numbers.

        `units` has, by variable, the unit that the mapping takes its column to be in.
        """
        async with self._child("extract", source, tuple(needs), mapping, units=units) as pipe:
            header = await pipe.result(_Header)
            columns = {need.name: np.frombuffer(await pipe.receive()) for need in needs}
            ids = np.frombuffer(await pipe.receive(), np.uint64) if header.has_ids else None
        return Extract(
            rows=header.rows,
            columns=columns,
            origins=header.origins,
            row_ids=ids,
            edition=header.edition,
            identifiers=header.identifiers,
            notes=header.notes,
            places=header.places,
        )

    @asynccontextmanager
    async def _child(
        self,
        task: str,
        source: Source,
        needs: tuple[Need, ...] = (),
        mapping: Mapping | None = None,
        wanted: tuple[Wanted, ...] = (),
        change: SourceChange | None = None,
        units: dict[str, str] | None = None,
    ) -> AsyncIterator[WorkerEnd]:
        limits = self._limits
        request = _Request(
            source=source,
            outbound=self._outbound,
            memory_bytes=limits.extract_memory_mib * MIB,
            needs=needs,
            mapping=mapping,
            wanted=wanted,
            change=change,
            units=units,
        )
        pid, channel = self._forks.spawn("extract", task)
        pipe = await WorkerEnd.over(channel)
        try:
            async with asyncio.timeout(limits.extract_seconds):
                await pipe.send(pack(request))
                yield pipe
        except TimeoutError:
            raise DataError(
                f"Reading the source took more than {limits.extract_seconds:g} seconds.",
                "Narrow it, or raise extract_seconds under [limits] in site.toml.",
                code="time-cap",
            ) from None
        except (EOFError, OSError):
            raise DataError(
                "The process that reads the source ended early.",
                "Check the file; if it is large, raise extract_memory_mib in site.toml.",
                code="crash",
            ) from None
        finally:
            pipe.close()
            self._forks.end(pid)


def main(channel: socket.socket, task: str) -> int:
    """Runs one task in the reader's process, confined if it reads data. Returns the exit status."""
    forkserver.silence()
    pipe = ChildEnd(channel)
    request = unpack(pipe.receive().tobytes(), _Request)
    sandbox.cap_memory(request.memory_bytes)
    if task not in _READS_NO_DATA:
        _confine(request)
    return _answer(pipe, request, task)


def _confine(request: _Request) -> None:
    reach = reach_of(request.source, request.outbound)
    if landlock.version():  # without it, `sitefit-site doctor` gives a warning
        landlock.restrict_to(reach.readable, reach.listable, reach.writable)
    sandbox.lock_reader(needs_network=reach.needs_network)


def unconfined(channel: socket.socket, task: str) -> int:
    """Like `main` with no confinement, for a dry run that has threads in place of processes."""
    pipe = ChildEnd(channel)
    return _answer(pipe, unpack(pipe.receive().tobytes(), _Request), task)


def _answer(pipe: ChildEnd, request: _Request, task: str) -> int:
    following: deque[Buffer] = deque()

    def work() -> object:
        if task == "check":
            return reading.check_source(request.source, request.outbound)
        if task == "replacement":
            assert request.change is not None
            return replacing.replacement(request.source, request.change, request.outbound)
        if task == "inspect":
            return reading.inspect_source(request.source, request.outbound)
        mapping = request.mapping or {}
        if task == "survey":
            return reading.survey(request.source, request.wanted, mapping, request.outbound)
        found = reading.extract(
            request.source, request.needs, mapping, request.outbound, request.units
        )
        following.extend(raw(found.columns[need.name]) for need in request.needs)
        if found.row_ids is not None:
            following.append(raw(found.row_ids))
        return _Header(
            rows=found.rows,
            origins=found.origins,
            has_ids=found.row_ids is not None,
            edition=found.edition,
            identifiers=found.identifiers,
            notes=found.notes,
            places=found.places,
        )

    pipe.send(returned(work))
    while following:  # each column's memory goes as the worker's grows
        pipe.send(following.popleft())
    return 0
