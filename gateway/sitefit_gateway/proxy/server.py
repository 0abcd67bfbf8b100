"""Starts and stops the gateway."""

import asyncio
import resource
import socket
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.proxy import floods, late_rows
from sitefit_gateway.proxy.connections import Server
from sitefit_gateway.proxy.gate import Gate
from sitefit_gateway.proxy.tls import server_context
from sitefit_gateway.storage.access import Access
from sitefit_gateway.storage.database import Database
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_runtime.calls import Anchor
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import every, run_service
from sitefit_runtime.settings import host_and_port
from sitefit_runtime.worker_link import WorkerLink

_ANCHOR_SECONDS = 60.0
_TIDY_SECONDS = 600.0
_DRAIN_SECONDS = 2.0
_OPEN_FILES = 65_536


def main(home: SiteHome, parent: socket.socket | None) -> int:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, _OPEN_FILES), most))
    return run_service(partial(_serving, home), parent)


@asynccontextmanager
async def _serving(home: SiteHome) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()
    limits = home.settings.limits
    async with AsyncExitStack() as stack:
        database = Database(home)
        stack.callback(database.close)
        thread = stack.enter_context(ThreadPoolExecutor(1, "audit"))
        log = AuditLog(home, database)
        # A round may wait behind another run's, and then take its own time.
        worker = WorkerLink(home.run_socket, seconds=2 * limits.compute_seconds + 30)
        stack.callback(worker.close)
        gate = Gate(home, log, worker, thread)
        server = Server(gate, limits)

        async def anchor() -> None:
            with suppress(SitefitError, TimeoutError):
                head = await loop.run_in_executor(thread, log.head)
                async with asyncio.timeout(_DRAIN_SECONDS):
                    await worker.call(Anchor(seq=head.seq, row_hash=head.row_hash))

        async def tidy() -> None:
            await loop.run_in_executor(thread, Access(database).forget_old_tokens)

        host, port = host_and_port(home.settings.listen)
        context = server_context(home)
        try:
            listener = await loop.create_server(
                server,
                host,
                port,
                ssl=context,
                ssl_handshake_timeout=limits.header_seconds,
                ssl_shutdown_timeout=_DRAIN_SECONDS,
                backlog=1024,
                reuse_address=True,
            )
        except OSError as error:
            raise SetupError(
                f"The gateway cannot listen on {home.settings.listen}: {error.strerror}.",
                "Stop whatever is using it, or change `listen` in site.toml.",
            ) from None
        async with (
            every(floods.FLUSH_SECONDS, gate.record_floods),
            every(late_rows.COLLECT_SECONDS, gate.late_rows.write),
            every(_ANCHOR_SECONDS, anchor),
            every(_TIDY_SECONDS, tidy),
        ):
            yield
        listener.close()
        server.pre_shutdown()
        await server.shutdown(_DRAIN_SECONDS)
        await gate.record_floods()
        await gate.late_rows.write()
        await anchor()
