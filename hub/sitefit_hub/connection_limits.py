"""Limits on anyone who can reach the hub's port, before it is known who they are."""

import asyncio
import time
from collections.abc import Iterable

from aiohttp import web
from aiohttp.typedefs import Handler

from sitefit_hub.hub import Hub
from sitefit_hub.member_routes import refusal, sender_of
from sitefit_network.access import RateLimit
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.callers import CALLER_HEADER

_BURST_SECONDS = 10


class ConnectionLimits:
    """Limits the rate of requests from each address, and the number of open connections."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._limits = hub.settings.limits
        rate = self._limits.requests_per_second
        self._rate = RateLimit(rate, rate * _BURST_SECONDS)
        self._first_seen: dict[web.RequestHandler, float] = {}
        self._have_spoken: set[web.RequestHandler] = set()

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuses a request that comes too fast, and hangs up on one whose body comes
        too slowly.
        """
        self._have_spoken.add(request.protocol)
        if not self._rate.allows(sender_of(self._hub, request), time.monotonic()):
            error = SetupError("Too many requests come from your address.", "Wait.", code="rate")
            refused = refusal(self._hub, error)
            is_program = CALLER_HEADER in request.headers
            return refused if is_program else web.Response(status=429, text=f"{error}\n")
        if not request.body_exists:
            return await handler(request)

        def drop_if_unfinished() -> None:
            if not request.content.is_eof():
                _drop(request.protocol)

        loop = asyncio.get_running_loop()
        deadline = loop.call_later(self._limits.header_seconds, drop_if_unfinished)
        try:
            return await handler(request)
        finally:
            deadline.cancel()

    def drop_silent_and_excess(self, connections: Iterable[web.RequestHandler]) -> None:
        """Closes connections that never sent a request, and any beyond the limit.

        When the hub is full, members' links are the last to go.
        """
        now = time.monotonic()
        seen = self._first_seen = {each: self._first_seen.get(each, now) for each in connections}
        self._have_spoken &= seen.keys()
        members = {each for link in self._hub.relay.links for each in link.connections}
        in_turn = sorted(seen, key=lambda c: (c in members, c in self._have_spoken, seen[c]))
        too_many, long_ago = len(seen) - self._limits.connections, now - self._limits.header_seconds
        for place, each in enumerate(in_turn):
            if place < too_many or (each not in self._have_spoken and seen[each] < long_ago):
                _drop(each)


def _drop(connection: web.RequestHandler) -> None:
    if connection.transport:
        connection.transport.abort()
