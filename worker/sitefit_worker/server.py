"""The worker process: two Unix sockets, and nothing on the network."""

import asyncio
import fcntl
import os
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from sitefit_network.serving import every
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import ProtocolError, SetupError
from sitefit_runtime import frames
from sitefit_runtime.calls import AdminCall, Returned, RunCall
from sitefit_runtime.files import socket_address
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import report_failure, run_service
from sitefit_worker import extraction, sandbox
from sitefit_worker.admin import Admin
from sitefit_worker.approvals import Approvals
from sitefit_worker.compute import inside
from sitefit_worker.forkserver import ForkServer
from sitefit_worker.pipe import failed
from sitefit_worker.requests import Requests
from sitefit_worker.retention import forget_the_old
from sitefit_worker.runs import Runs
from sitefit_worker.state.database import compact
from sitefit_worker.upgrades import Upgrades
from sitefit_worker.worker import Worker

_LOCK_TRIES = 1200  # a minute, for a command that is running a worker of its own
_SWEEP_SECONDS = 10.0
_THIN_SECONDS = 600.0


def main(home: SiteHome, parent: socket.socket | None, *, sandboxed: bool = True) -> int:
    try:
        if sandboxed:
            sandbox.require()
    except SetupError as error:
        report_failure(error, parent)
        return 1
    os.umask(0o077)
    sandbox.keep_memory_private()
    forks = ForkServer.fork({"compute": inside.main, "extract": extraction.main})
    with closing(forks):
        return run_service(partial(_serving, home, forks, sandboxed), parent)


@asynccontextmanager
async def _serving(home: SiteHome, forks: ForkServer, sandboxed: bool) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        sweep_seconds = min(_SWEEP_SECONDS, home.settings.limits.idle_seconds)
        await stack.enter_async_context(_only_worker(home))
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
        worker.snapshots.delete_all_but(
            {approval.snapshot for approval in worker.studies.approvals()}
        )

        async def sweep() -> None:
            approvals.end_expired()
            await runs.close_stale()
            worker.pool.end_idle()
            forget_the_old(worker, runs)

        async def thin() -> None:
            worker.anchors.thin()

        # Without its fork server the worker is of no use, so it stops and is started afresh.
        signal.signal(signal.SIGCHLD, lambda *_: signal.raise_signal(signal.SIGTERM))
        stack.callback(signal.signal, signal.SIGCHLD, signal.SIG_DFL)
        requests, admin = Requests(worker, runs), Admin(worker, runs, approvals)
        for part in (
            _listening(home.run_socket, RunCall, requests.handle, frames.RUN_FRAME_BYTES),
            _listening(home.admin_socket, AdminCall, admin.handle, frames.ADMIN_FRAME_BYTES),
            every(sweep_seconds, sweep),
            every(_THIN_SECONDS, thin),
        ):
            await stack.enter_async_context(part)
        measuring = asyncio.create_task(upgrades.measure_all())
        stack.callback(measuring.cancel)
        yield


@asynccontextmanager
async def _only_worker(home: SiteHome) -> AsyncIterator[None]:
    with home.worker_lock.open("w") as lock:
        for _ in range(_LOCK_TRIES):
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            await asyncio.sleep(0.05)
        else:
            raise SetupError("This site is already running.", "Stop it first.")
        yield


@asynccontextmanager
async def _listening(
    path: Path, accepted: Any, handle: Callable[[Any], Awaitable[object]], limit: int
) -> AsyncIterator[None]:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(EOFError, OSError, ProtocolError, asyncio.CancelledError):
            while True:
                frame = await frames.read(reader, limit)
                try:
                    answer = pack(Returned(value=pack(await handle(unpack(frame, accepted)))))
                except Exception as error:
                    answer = failed(error)
                if writer.is_closing():
                    return
                writer.writelines([frames.header(len(answer)), answer])
                await writer.drain()

    # The socket's folder decides who can reach it.
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    with socket_address(path) as address:
        listener.bind(address)
    path.chmod(0o660)
    server = await asyncio.start_unix_server(converse, sock=listener, limit=1 << 22, backlog=1024)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
