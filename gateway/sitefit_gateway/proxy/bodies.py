"""Reads request bodies, within limits on size, on time, and on what one master has in memory."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from sitefit_protocol import limits
from sitefit_protocol.refusals import Denied

_MOST_BYTES_PER_MASTER = limits.ROUND_BYTES + 16 * limits.MIB


class Bodies:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._held: Counter[str] = Counter()

    @asynccontextmanager
    async def read(
        self, request: web.BaseRequest, master: str, most_bytes: int
    ) -> AsyncIterator[bytes]:
        """The body counts against its master until the block ends."""
        if not request.body_exists:
            yield b""
            return
        size = request.content_length or most_bytes
        if self._held[master] + size > _MOST_BYTES_PER_MASTER:
            raise Denied("rate")
        self._held[master] += size
        try:
            yield await self._whole(request, most_bytes)
        finally:
            self._held[master] -= size

    async def _whole(self, request: web.BaseRequest, most_bytes: int) -> bytes:
        body = bytearray()
        try:
            async with asyncio.timeout(self._seconds):
                while len(body) <= most_bytes and (chunk := await request.content.readany()):
                    body += chunk
        except TimeoutError:
            raise Denied("too-slow") from None
        except Exception:
            raise Denied("malformed", "body-cut-short") from None
        if len(body) > most_bytes:
            raise Denied("too-large")
        return bytes(body)
