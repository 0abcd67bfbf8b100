"""The worker's handle on one compute process."""

import asyncio
import signal
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SiteUnavailable
from sitefit_protocol.facts import Description
from sitefit_runtime.calls import Call
from sitefit_runtime.frames import Buffer
from sitefit_worker.children import Children
from sitefit_worker.pipe import WorkerEnd

R = TypeVar("R")

_KILLED = -9  # by SIGKILL, which Windows cannot name


class ComputeProcess:
    """One compute process, which answers one call at a time."""

    description: Description

    def __init__(
        self,
        forks: Children,
        pid: int,
        pipe: WorkerEnd,
        seconds: float,
        lost: Callable[[str], None],
    ) -> None:
        self.pid = pid
        self.holds_rows = False
        self.holders = 1  # runs and approvals that are using it
        self.last_used = time.monotonic()
        self._forks = forks
        self._pipe = pipe
        self._seconds = seconds
        self._lost = lost
        self._turn = asyncio.Lock()
        self._status: int | None = None

    @property
    def is_alive(self) -> bool:
        """Whether the process can still take calls."""
        if self._status is None and not self._pipe.is_open:
            self._died()
        return self._status is None

    async def call(self, call: Call[R], columns: Iterable[Buffer] = ()) -> R:
        """Sends a call, followed by any `columns`, and returns the answer.

        Raises the error that the process raised, or SiteUnavailable if it dies or passes its time
        cap. If the caller is cancelled, the call runs on. Otherwise the next caller would get its
        answer.
        """
        task = asyncio.ensure_future(self._call(call, columns))
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(task)

    async def _call(self, call: Call[R], columns: Iterable[Buffer]) -> R:
        async with self._turn:
            try:
                async with asyncio.timeout(self._seconds):
                    await self._pipe.send(pack(call))
                    # A child that gives up on the columns still says why.
                    with suppress(OSError):
                        for column in columns:
                            await self._pipe.send(column)
                    answer: R = await self._pipe.result(call.answer_type())
                    return answer
            except TimeoutError:
                self.end()
                self._lost("time-cap")
                raise SiteUnavailable(
                    "The computation passed its time cap.",
                    "Raise compute_seconds under [limits] in site.toml.",
                    code="time-cap",
                ) from None
            except (EOFError, OSError):
                self._died()
                raise SiteUnavailable(
                    "The compute process ended.", "Try again.", code="run-lost"
                ) from None
            finally:
                self.last_used = time.monotonic()

    def end(self) -> None:
        """Kills the process, if it is still running."""
        if self._status is None:
            self._status = _KILLED
            self._pipe.close()
            self._status = self._forks.end(self.pid)

    def _died(self) -> None:
        if self._status is None:
            self.end()
            is_forbidden = hasattr(signal, "SIGSYS") and self._status == -signal.SIGSYS
            self._lost("forbidden-call" if is_forbidden else "crash")
