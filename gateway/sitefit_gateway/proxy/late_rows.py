"""Writes the audit rows of acts that wait at the worker, which cannot write the log itself."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from sitefit_gateway.audit.rows import Entry, Row
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.text import time_text
from sitefit_runtime.calls import Act, CollectActs
from sitefit_runtime.worker_link import WorkerLink

COLLECT_SECONDS = 1.0
_ANSWER_SECONDS = 2.0


class LateRows:
    def __init__(self, worker: WorkerLink, append: Callable[[Entry], Awaitable[Row]]) -> None:
        self._worker = worker
        self._append = append

    async def write(self) -> None:
        """What cannot be written now stays with the worker, and is offered again."""
        with suppress(SitefitError, TimeoutError):
            acts = await self._collect(())
            while acts:
                await asyncio.gather(*(self._append(_entry(act)) for act in acts.values()))
                acts = await self._collect(tuple(acts))

    async def _collect(self, recorded: tuple[str, ...]) -> dict[str, Act]:
        async with asyncio.timeout(_ANSWER_SECONDS):
            return await self._worker.call(CollectActs(recorded=recorded))


def _entry(act: Act) -> Entry:
    return Entry(
        action=act.action,
        actor=act.actor,
        actor_name=act.actor,
        address=act.address,
        study=act.study,
        decision=act.decision,
        reason=act.reason,
        detail=f"{act.detail} Happened at {time_text(act.at)}.".strip(),
    )
