"""Keeps one compute process for each snapshot in use, within the site's memory."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SetupError, SiteUnavailable
from sitefit_protocol.limits import MIB
from sitefit_protocol.study import StudySpec
from sitefit_runtime.settings import Limits
from sitefit_worker.children import Children
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.pipe import WorkerEnd

_IDLE_BYTES = 16 * MIB  # what a process adds to the pages that it shares
_BYTES_PER_NUMBER = 3 * 8  # the design matrix and room to work on it
_DESCRIBING_MIB = 256
_QUEUE_SECONDS = 5.0

_log = logging.getLogger("sitefit.worker")


class ComputePool:
    """Starts compute processes, lends them to runs, and ends them."""

    def __init__(self, forks: Children, limits: Limits, *, sandboxed: bool) -> None:
        self.sandboxed = sandboxed
        self.kills: Counter[str] = Counter()
        self._forks = forks
        self._limits = limits
        self._reserved: dict[ComputeProcess, int] = {}  # bytes
        self._starting_bytes = 0
        self._describing = asyncio.Lock()
        self._by_snapshot: dict[str, ComputeProcess] = {}

    @property
    def pids(self) -> tuple[int, ...]:
        """The ids of the processes that hold rows."""
        return tuple(process.pid for process in self._alive() if process.holds_rows)

    async def prove_confinement(self) -> None:
        """Starts a process that tries to open a file. Raises SetupError if it can."""
        async with self.describing() as process:
            try:
                confined = await process.call(calls.IsConfined())
            except SiteUnavailable:
                confined = False
        if not confined:
            raise SetupError(
                "The sandbox does not hold on this machine, so the site will not start.",
                "It needs a Linux kernel that lets an ordinary user load a seccomp filter.",
            )

    @asynccontextmanager
    async def fresh(self, study: StudySpec, numbers: int) -> AsyncIterator[ComputeProcess]:
        """Yields a new process that knows `study`, once there is memory for so many `numbers`.

        It ends with the block, unless `keep` is called. Raises SiteUnavailable if other studies
        hold the memory for too long.
        """
        async with self._started(numbers, self._limits.compute_memory_mib) as process:
            process.description = await process.call(calls.Describe(study=study))
            yield process

    @asynccontextmanager
    async def describing(self) -> AsyncIterator[ComputeProcess]:
        """Yields a process that gets no rows. A master can cause this, so one runs at a time."""
        mib = min(self._limits.compute_memory_mib, _DESCRIBING_MIB)
        async with self._describing, self._started(0, mib) as process:
            yield process

    def keep(self, snapshot: str, process: ComputeProcess) -> None:
        """Keeps a process that holds a snapshot's rows, for later runs on that snapshot."""
        self._by_snapshot[snapshot] = process

    def hold(self, snapshot: str) -> ComputeProcess | None:
        """Returns the process that is kept for a snapshot, or None. Give it back with `release`."""
        process = self._by_snapshot.get(snapshot)
        if process is None or not process.is_alive:
            return None
        process.holders += 1
        return process

    def release(self, process: ComputeProcess) -> None:
        """Gives a process back.

        It ends if nobody else holds it, and it is not kept for a snapshot.
        """
        process.holders -= 1
        if not process.holders and process not in self._by_snapshot.values():
            process.end()

    def retire(self, snapshot: str) -> None:
        """Stops keeping a snapshot's process. It ends once the runs that hold it have ended."""
        process = self._by_snapshot.pop(snapshot, None)
        if process and not process.holders:
            process.end()

    def end_idle(self) -> None:
        """Ends the processes that have not been used for the site's `idle_seconds`."""
        for snapshot, process in list(self._by_snapshot.items()):
            idle = time.monotonic() - process.last_used > self._limits.idle_seconds
            if not process.is_alive or (idle and not process.holders):
                self.retire(snapshot)

    def end_all(self) -> None:
        """Ends every process, whoever holds it."""
        for process in list(self._reserved):
            process.end()

    def _alive(self) -> dict[ComputeProcess, int]:
        self._reserved = {each: size for each, size in self._reserved.items() if each.is_alive}
        return self._reserved

    @asynccontextmanager
    async def _started(self, numbers: int, most_mib: int) -> AsyncIterator[ComputeProcess]:
        """The one way to a process, so that none is outside the site's memory limit."""
        needed = _IDLE_BYTES + numbers * _BYTES_PER_NUMBER
        await self._make_room(needed)
        self._starting_bytes += needed
        try:
            process = await self._spawn(most_mib)
        finally:
            self._starting_bytes -= needed
        self._reserved[process] = needed
        try:
            yield process
        finally:
            self.release(process)

    async def _make_room(self, needed: int) -> None:
        deadline = time.monotonic() + _QUEUE_SECONDS
        while True:
            taken = self._starting_bytes + sum(self._alive().values())
            if not taken or taken + needed <= self._limits.site_memory_mib * MIB:
                return
            if idle := [other for other in self._reserved if not other.holders]:
                min(idle, key=lambda other: other.last_used).end()
            elif time.monotonic() < deadline:
                await asyncio.sleep(0.02)
            else:
                raise SiteUnavailable(
                    "Other studies are using the site's memory.", "Try again shortly.", code="busy"
                )

    async def _spawn(self, most_mib: int) -> ComputeProcess:
        pid, channel = self._forks.spawn("compute")
        pipe = await WorkerEnd.over(channel)
        confinement = calls.Confinement(
            memory_bytes=most_mib * MIB,
            threads=self._limits.compute_threads,
            sandboxed=self.sandboxed,
        )
        await pipe.send(pack(confinement))
        return ComputeProcess(self._forks, pid, pipe, self._limits.compute_seconds, self._lost)

    def _lost(self, cause: str) -> None:
        self.kills[cause] += 1
        _log.warning("A compute process was lost: %s", cause)
