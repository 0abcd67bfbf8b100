"""Limits on connections, and audit rows for requests too broken or slow to reach the gate."""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from typing import cast

from aiohttp import web
from aiohttp.abc import AbstractStreamWriter

from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.proxy.gate import Gate
from sitefit_policies.settings import Limits
from sitefit_protocol import limits
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.messages import CONTENT_TYPE, Refusal

_KEEPALIVE_SECONDS = 75
_LINGER_SECONDS = 2  # to let a sender of a refused body read the refusal
_HEADER_LINE_BYTES = 4 * limits.KIB
_MOST_HEADERS = 32


class Server(web.Server):
    def __init__(self, gate: Gate, site_limits: Limits) -> None:
        super().__init__(self._handle)
        self.limits = site_limits
        self.strangers: dict[_Connection, None] = {}  # no valid token yet; oldest first
        self.open: set[_Connection] = set()
        self._gate = gate
        self._notes: set[asyncio.Task[None]] = set()

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    def admit(self, connection: "_Connection") -> None:
        """When full, a stranger makes way, so idle connections cannot lock a master out."""
        self.open.add(connection)
        self.strangers[connection] = None
        if len(self.open) > self.limits.connections:
            next(iter(self.strangers)).drop("crowded-out")

    def note(self, address: str, reason: str) -> asyncio.Task[None]:
        async def record() -> None:
            with suppress(SitefitError):  # nothing is being released
                await self._gate.record(Entry(address=address, decision="denied", reason=reason))

        task = asyncio.create_task(record())
        self._notes.add(task)
        task.add_done_callback(self._notes.discard)
        return task

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = cast(_Connection, request.protocol)
        connection.headers_arrived()
        entry = Entry(address=connection.address)
        response = await self._gate.handle(request, entry)
        if entry.actor:
            self.strangers.pop(connection, None)
        if request.content.is_eof():
            connection.is_busy = False
        else:
            response.force_close()
        return response


class _Connection(web.RequestHandler):
    def __init__(self, server: Server) -> None:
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
        self.address = ""
        self.is_busy = False
        self._server = server
        self._deadline: asyncio.TimerHandle | None = None
        self._is_mid_header = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.address = str((transport.get_extra_info("peername") or ("unknown",))[0])
        self._start_clock()
        self._server.admit(self)

    def data_received(self, data: bytes) -> None:
        if data and not self.is_busy:
            self._is_mid_header = True
            self._start_clock()
        super().data_received(data)

    def connection_lost(self, exc: BaseException | None) -> None:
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
        self._server.open.discard(self)
        self._server.strangers.pop(self, None)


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
