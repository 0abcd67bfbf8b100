"""Limits on connections, and audit rows for requests too broken or slow to reach the gate."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable
from contextlib import suppress
from functools import partial
from typing import cast

from aiohttp import web
from aiohttp.abc import AbstractStreamWriter

from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.proxy.gate import Gate
from sitefit_network.outgoing import is_altered
from sitefit_protocol import limits
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.messages import CONTENT_TYPE, Refusal
from sitefit_runtime.settings import Limits

_KEEPALIVE_SECONDS = 75
_LINGER_SECONDS = 2  # to let a sender of a refused body read the refusal
_HEADER_LINE_BYTES = 4 * limits.KIB
_MOST_HEADERS = 32


class Server(web.Server):
    def __init__(self, gate: Gate, site_limits: Limits) -> None:
        super().__init__(self._handle)
        self.limits = site_limits
        # By the master whose request was last admitted on them, or "" for strangers; oldest first.
        self._open: defaultdict[str, dict[_Connection, None]] = defaultdict(dict)
        self._gate = gate
        self._notes: set[asyncio.Task[None]] = set()

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    def relayed_connection(self, address: str) -> web.RequestHandler:
        return _Connection(self, address)

    def admit(self, connection: "_Connection") -> None:
        """When full, whoever has the most makes way, so that nobody can lock a master out."""
        self._open[""][connection] = None
        if sum(map(len, self._open.values())) > self.limits.connections:
            most = max(self._open.values(), key=len)
            idle = (each for each in most if not each.is_busy and each is not connection)
            next(idle, next(iter(most))).drop("crowded-out")

    def forget(self, connection: "_Connection") -> None:
        self._open[connection.master].pop(connection, None)

    def _assign(self, connection: "_Connection", master: str) -> None:
        if connection in self._open[connection.master]:
            self.forget(connection)
            connection.master = master
            self._open[master][connection] = None

    def note(self, address: str, reason: str) -> asyncio.Task[None]:
        async def record() -> None:
            with suppress(SitefitError):  # nothing is being released
                denial = Entry(address=address, decision="denied", reason=reason)
                await self._gate.record_denial(denial)

        task = asyncio.create_task(record())
        self._notes.add(task)
        task.add_done_callback(self._notes.discard)
        return task

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = cast(_Connection, request.protocol)
        connection.headers_arrived()
        entry = Entry(address=connection.address)
        response = await self._gate.handle(request, entry, partial(self._assign, connection))
        if entry.decision == "denied" and connection.master:
            self._assign(connection, "")
        if request.content.is_eof():
            connection.is_busy = False
        else:
            response.force_close()
        return response


class _Connection(web.RequestHandler):
    def __init__(self, server: Server, hub: str = "") -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=_KEEPALIVE_SECONDS,
            lingering_time=_LINGER_SECONDS,
            max_line_size=_HEADER_LINE_BYTES,
            max_field_size=_HEADER_LINE_BYTES,
            max_headers=_MOST_HEADERS,
        )
        self.address = hub
        self._is_relayed = bool(hub)
        self.master = ""
        self.is_busy = False
        self._server = server
        self._deadline: asyncio.TimerHandle | None = None
        self._is_mid_header = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if not self._is_relayed:
            self.address = str((transport.get_extra_info("peername") or ("unknown",))[0])
        self._start_clock()
        self._server.admit(self)

    def data_received(self, data: bytes) -> None:
        if data and not self.is_busy:
            self._is_mid_header = True
            self._start_clock()
        super().data_received(data)

    def connection_lost(self, exc: BaseException | None) -> None:
        if self._is_relayed and is_altered(exc):
            self._server.note(self.address, "altered")
        self._leave("header-cut-short")
        super().connection_lost(exc)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp calls this for a request that is not HTTP."""
        self.headers_arrived()
        return _Malformed(self._server.note(self.address, "malformed"))

    def headers_arrived(self) -> None:
        self.is_busy, self._is_mid_header = True, False
        if self._deadline:
            self._deadline.cancel()
            self._deadline = None

    def drop(self, reason: str) -> None:
        self._leave(reason)
        if self.transport:
            self.transport.abort()

    def _start_clock(self) -> None:
        if self._deadline is None:
            seconds = self._server.limits.header_seconds
            self._deadline = asyncio.get_running_loop().call_later(seconds, self.drop, "too-slow")

    def _leave(self, reason: str) -> None:
        if self._is_mid_header:
            self._server.note(self.address, reason)
        self.headers_arrived()
        self._server.forget(self)


class _Malformed(web.Response):
    """A refusal that waits for its audit row."""

    def __init__(self, audited: Awaitable[None]) -> None:
        headers = {"Content-Type": CONTENT_TYPE, "Server": "sitefit"}
        super().__init__(status=400, body=pack(Refusal(code="malformed")), headers=headers)
        self.force_close()
        self._audited = audited

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter | None:
        await self._audited
        return await super().prepare(request)
