"""Keeps one compute process for each snapshot in use, within the site's memory."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sitefit_policies.settings import Limits
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SetupError, SiteUnavailable
from sitefit_protocol.limits import MIB
from sitefit_protocol.study import StudySpec
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.forkserver import ForkServer
from sitefit_worker.pipe import WorkerEnd

_IDLE_BYTES = 16 * MIB  # what a process adds to the pages that it shares
_BYTES_PER_NUMBER = 3 * 8  # the design matrix and room to work on it
_QUEUE_SECONDS = 5.0

_log = logging.getLogger("sitefit.worker")


class ComputePool:
    def __init__(self, forks: ForkServer, limits: Limits, *, sandboxed: bool) -> None:
        self.sandboxed = sandboxed
        self.kills: Counter[str] = Counter()
        self._forks = forks
        self._limits = limits
        self._processes: list[ComputeProcess] = []
        self._by_snapshot: dict[str, ComputeProcess] = {}

    @property
    def pids(self) -> tuple[int, ...]:
        """Of the processes that hold rows."""
        return tuple(process.pid for process in self._alive() if process.reserved_bytes)

    async def prove_confinement(self) -> None:
        process = await self._spawn()
        try:
            confined = await process.call(calls.IsConfined())
        except SiteUnavailable:
            confined = False
        finally:
            process.end()
        if not confined:
            raise SetupError(
                "The sandbox does not hold on this machine, so the site will not start.",
                "It needs a Linux kernel that lets an ordinary user load a seccomp filter.",
            )

    @asynccontextmanager
    async def fresh(self, study: StudySpec) -> AsyncIterator[ComputeProcess]:
        """A new process that knows `study`. It ends with the block, unless `keep` is called."""
        process = await self._spawn()
        try:
            process.description = await process.call(calls.Describe(study=study))
            yield process
        finally:
            self.release(process)

    async def make_room(self, process: ComputeProcess, numbers: int) -> None:
        """Wait until the site's memory allows `process` to hold this many numbers."""
        needed = _IDLE_BYTES + numbers * _BYTES_PER_NUMBER
        deadline = time.monotonic() + _QUEUE_SECONDS
        while True:
            others = [p for p in self._alive() if p is not process and p.reserved_bytes]
            total = needed + sum(other.reserved_bytes for other in others)
            if not others or total <= self._limits.site_memory_mib * MIB:
                process.reserved_bytes = needed
                return
            if idle := [other for other in others if not other.holders]:
                min(idle, key=lambda other: other.last_used).end()
            elif time.monotonic() < deadline:
                await asyncio.sleep(0.02)
            else:
                raise SiteUnavailable(
                    "Other studies are using the site's memory.", "Try again shortly.", code="busy"
                )

    def keep(self, snapshot: str, process: ComputeProcess) -> None:
        self._by_snapshot[snapshot] = process

    def hold(self, snapshot: str) -> ComputeProcess | None:
        process = self._by_snapshot.get(snapshot)
        if process is None or not process.is_alive:
            return None
        process.holders += 1
        return process

    def release(self, process: ComputeProcess) -> None:
        process.holders -= 1
        if not process.holders and process not in self._by_snapshot.values():
            process.end()

    def retire(self, snapshot: str) -> None:
        """Runs under way keep the process; it ends with the last of them."""
        process = self._by_snapshot.pop(snapshot, None)
        if process and not process.holders:
            process.end()

    def end_idle(self) -> None:
        for snapshot, process in list(self._by_snapshot.items()):
            idle = time.monotonic() - process.last_used > self._limits.idle_seconds
            if not process.is_alive or (idle and not process.holders):
                self.retire(snapshot)

    def _alive(self) -> list[ComputeProcess]:
        self._processes = [process for process in self._processes if process.is_alive]
        return self._processes

    async def _spawn(self) -> ComputeProcess:
        pid, channel = self._forks.spawn("compute")
        pipe = await WorkerEnd.over(channel)
        confinement = calls.Confinement(
            memory_bytes=self._limits.compute_memory_mib * MIB,
            threads=self._limits.compute_threads,
            sandboxed=self.sandboxed,
        )
        await pipe.send(pack(confinement))
        process = ComputeProcess(self._forks, pid, pipe, self._limits.compute_seconds, self._lost)
        self._alive().append(process)
        return process

    def _lost(self, cause: str) -> None:
        self.kills[cause] += 1
        _log.warning("A compute process was lost: %s", cause)
