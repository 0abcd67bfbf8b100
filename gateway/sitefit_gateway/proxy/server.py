"""Starts and stops the gateway."""

import asyncio
import socket
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.proxy import floods, hub_links, late_rows
from sitefit_gateway.proxy.connections import Server
from sitefit_gateway.proxy.gate import Gate
from sitefit_gateway.proxy.tls import server_context
from sitefit_gateway.storage.access import Access
from sitefit_gateway.storage.database import Database
from sitefit_gateway.storage.memberships import Memberships
from sitefit_network.serving import every, listen
from sitefit_network.system import allow_many_connections
from sitefit_protocol.errors import SitefitError
from sitefit_runtime.calls import Anchor
from sitefit_runtime.files import marked_as_running
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import run_service
from sitefit_runtime.worker_link import WorkerLink

_ANCHOR_SECONDS = 60.0
_TIDY_SECONDS = 600.0
_DRAIN_SECONDS = 2.0


def main(home: SiteHome, parent: socket.socket | None) -> int:
    allow_many_connections()
    return run_service(partial(serving, home), parent)


@asynccontextmanager
async def serving(home: SiteHome) -> AsyncIterator[None]:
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

        context = server_context(home)
        ways_in = await stack.enter_async_context(AsyncExitStack())
        if home.settings.is_relayed:
            hubs = hub_links.HubLinks(home, log.key, server, context)
            ways_in.push_async_callback(hubs.close)

            async def follow() -> None:
                with suppress(SitefitError):  # the links stay as they are
                    hubs.follow(await loop.run_in_executor(thread, Memberships(database).all))

            await follow()
            await ways_in.enter_async_context(every(hub_links.FOLLOW_SECONDS, follow))
        else:
            ways_in.callback(
                (
                    await listen(
                        server,
                        home.settings.listen,
                        context,
                        limits.header_seconds,
                        "gateway",
                        "`listen` in site.toml",
                    )
                ).close
            )
        stack.enter_context(marked_as_running(home.gateway))
        async with (
            every(floods.FLUSH_SECONDS, gate.record_floods),
            every(late_rows.COLLECT_SECONDS, gate.late_rows.write),
            every(_ANCHOR_SECONDS, anchor),
            every(_TIDY_SECONDS, tidy),
        ):
            yield
        await ways_in.aclose()
        server.pre_shutdown()
        await server.shutdown(_DRAIN_SECONDS)
        await gate.record_floods()
        await gate.late_rows.write()
        await anchor()
