"""Starts a worker, has it answer on its two sockets, and runs its regular chores."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from typing import Any

from sitefit_network.serving import every
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import ProtocolError, SitefitError
from sitefit_runtime import frames
from sitefit_runtime.calls import AdminCall, Returned, RunCall
from sitefit_runtime.home import SiteHome
from sitefit_runtime.worker_sockets import ConnectionHandler, Listen
from sitefit_worker.admin import Admin
from sitefit_worker.approvals import Approvals
from sitefit_worker.children import Children
from sitefit_worker.pipe import failed
from sitefit_worker.requests import Requests
from sitefit_worker.retention import forget_the_old
from sitefit_worker.runs import Runs
from sitefit_worker.state.database import compact
from sitefit_worker.upgrades import Upgrades
from sitefit_worker.worker import Worker

_SWEEP_SECONDS = 10.0
_THIN_SECONDS = 600.0


@asynccontextmanager
async def serving(
    home: SiteHome, forks: Children, listen: Listen, *, sandboxed: bool
) -> AsyncIterator[None]:
    """Keeps a worker answering for as long as the block lasts.

    `forks` starts its child processes, and `listen` opens its sockets. Only a dry run may turn
    `sandboxed` off. Raises SetupError if the site's files cannot be read, or the sandbox does not
    hold.
    """
    async with AsyncExitStack() as stack:
        sweep_seconds = min(_SWEEP_SECONDS, home.settings.limits.idle_seconds)
        worker = Worker(home, forks, sandboxed=sandboxed)
        stack.callback(worker.database.close)
        if sandboxed:
            await worker.pool.prove_confinement()
        upgrades = Upgrades(worker)
        runs = Runs(worker, upgrades)
        approvals = Approvals(worker, runs, upgrades)
        approvals.end_expired()
        await upgrades.review_descriptions()
        runs.forget_unused()
        compact(worker.database)
        worker.snapshots.delete_all_but(worker.studies.snapshots())

        async def sweep() -> None:
            approvals.end_expired()
            await runs.close_stale()
            worker.pool.end_idle()
            forget_the_old(worker, runs)

        async def thin() -> None:
            worker.anchors.thin()

        requests, admin = Requests(worker, runs), Admin(worker, runs, approvals)
        connections = _OpenConnections()

        async def stop_answering() -> None:
            """Before the database closes, or a request that was waiting would fail on it."""
            with suppress(SitefitError):  # the fork server has gone, and they with it
                worker.pool.end_all()
            await connections.end()

        stack.push_async_callback(stop_answering)
        for_masters = connections.answering(RunCall, requests.handle, frames.RUN_FRAME_BYTES)
        for_stewards = connections.answering(AdminCall, admin.handle, frames.ADMIN_FRAME_BYTES)
        for part in (
            listen(home.run_socket, for_masters),
            listen(home.admin_socket, for_stewards),
            every(sweep_seconds, sweep),
            every(_THIN_SECONDS, thin),
        ):
            await stack.enter_async_context(part)
        measuring = asyncio.create_task(upgrades.measure_all())
        stack.callback(measuring.cancel)
        yield


class _OpenConnections:
    """The connections that are open on the worker's sockets."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()
        self._is_over = False

    def answering(
        self, accepted: Any, handle: Callable[[Any], Awaitable[object]], limit: int
    ) -> ConnectionHandler:
        async def handle_connection(
            reader: asyncio.StreamReader, writer: asyncio.StreamWriter
        ) -> None:
            if task := asyncio.current_task():
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
            hung_up = (EOFError, OSError, ProtocolError, asyncio.CancelledError)
            with closing(writer), suppress(*hung_up):
                while not self._is_over:
                    frame = await frames.read(reader, limit)
                    try:
                        answer = pack(Returned(value=pack(await handle(unpack(frame, accepted)))))
                    except Exception as error:
                        answer = failed(error)
                    if writer.is_closing():
                        return
                    writer.writelines([frames.header(len(answer)), answer])
                    await writer.drain()

        return handle_connection

    async def end(self) -> None:
        """Hang up on all, and on any that is accepted later."""
        self._is_over = True
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
