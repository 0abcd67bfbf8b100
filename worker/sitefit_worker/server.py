"""The worker process: two Unix sockets, nothing on the network, and always a sandbox."""

import asyncio
import os
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from functools import partial

from sitefit_protocol.errors import SetupError
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import report_failure, run_service
from sitefit_runtime.worker_sockets import listen_on_unix_socket
from sitefit_worker import extraction, sandbox
from sitefit_worker.compute import inside
from sitefit_worker.forkserver import ForkServer
from sitefit_worker.serving import serving

_LOCK_TRIES = 1200  # a minute, for a command that is running a worker of its own


def main(home: SiteHome, parent: socket.socket | None) -> int:
    """Runs a real site's worker until it is stopped, and returns the exit status."""
    try:
        sandbox.require()
    except SetupError as error:
        report_failure(error, parent)
        return 1
    os.umask(0o077)
    sandbox.keep_memory_private()
    sandbox.reuse_freed_memory()  # which its children inherit
    forks = ForkServer.fork({"compute": inside.main, "extract": extraction.main})
    with closing(forks):
        return run_service(partial(_serving, home, forks), parent)


@asynccontextmanager
async def _serving(home: SiteHome, forks: ForkServer) -> AsyncIterator[None]:
    _ = home.settings  # so that a missing site is named as such
    async with _only_worker(home), serving(home, forks, listen_on_unix_socket, sandboxed=True):
        # Without its fork server the worker is of no use, so it stops and is started afresh.
        signal.signal(signal.SIGCHLD, lambda *_: signal.raise_signal(signal.SIGTERM))
        try:
            yield
        finally:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)


@asynccontextmanager
async def _only_worker(home: SiteHome) -> AsyncIterator[None]:
    import fcntl  # not before `main` can say that a site needs Linux

    with home.worker_lock.open("w") as lock:
        for _ in range(_LOCK_TRIES):
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            await asyncio.sleep(0.05)
        else:
            raise SetupError("This site is already running.", "Stop it first.")
        yield
