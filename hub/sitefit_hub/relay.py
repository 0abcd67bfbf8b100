"""Splices a master's WebSocket to a site's, and passes bytes between them unread.

A site keeps one link waiting. When a master takes it, the site dials the next.
"""

import asyncio
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from aiohttp import WSMsgType, web

from sitefit_hub.home import Limits
from sitefit_network.access import RateLimit
from sitefit_network.tunnels import (
    FRAME_BYTES,
    SILENCE_SECONDS,
    begin_text_heartbeats,
    hang_up,
    heartbeats,
    next_message,
    until_any_ends,
)
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.calls import GO, HEARTBEAT_HEADER
from sitefit_protocol.limits import MIB

_WAIT_SECONDS = 3.0  # for a site's next link
_DAY = 86_400


@dataclass(eq=False)
class Link:
    """One WebSocket from a site, and the master that has taken it, if any has."""

    site: str
    to_site: web.WebSocketResponse
    connections: list[web.RequestHandler]
    master: str = ""
    to_master: web.WebSocketResponse | None = None
    used_at: float = field(default_factory=time.monotonic)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Relay:
    """Holds the sites' waiting links, and passes masters' traffic over them within the limits."""

    def __init__(self, limits: Limits) -> None:
        self.links: set[Link] = set()
        self.carried = 0  # bytes
        self._limits = limits
        self._waiting: defaultdict[str, list[Link]] = defaultdict(list)
        self._arrived = asyncio.Condition()
        self._patience: set[asyncio.Timeout] = set()  # of masters that wait for a link
        self._held: Counter[str] = Counter()  # links of each site, waiting or in use
        self._reaching: Counter[str] = Counter()  # requests for or from each site or master
        self._pace = RateLimit(limits.mib_per_second * MIB, limits.mib_per_second * MIB)
        self._daily = RateLimit(limits.mib_per_day * MIB / _DAY, limits.mib_per_day * MIB)
        self._is_stopping = False

    def is_linked(self, site: str) -> bool:
        """Returns whether the site with this id has a link to the hub now."""
        return self._held[site] > 0

    async def wait(self, request: web.Request, site: str) -> web.StreamResponse:
        """Keeps a site's WebSocket for a master to take, and returns its response when the link
        ends.
        """
        link = Link(site, await _upgraded(request), [request.protocol])
        waiting = self._waiting[site]
        waiting.append(link)
        if len(waiting) > self._limits.waiting_links:  # the oldest is the likeliest to be dead
            waiting.pop(0).ended.set()
        if self._is_stopping:
            link.ended.set()
        self.links.add(link)
        self._held[site] += 1
        try:
            async with self._arrived:
                self._arrived.notify_all()
            await self._serve(link, link.to_site)
        finally:
            link.ended.set()
            self.links.remove(link)
            self._held[site] -= 1
            if link in waiting:
                waiting.remove(link)
        await hang_up(link.to_site)
        return link.to_site

    async def reach(self, request: web.Request, master: str, site: str) -> web.StreamResponse:
        """Joins a master's WebSocket to one of the site's, and returns its response when that ends.

        Raises SetupError if the site is not online, or one of the hub's limits is reached.
        """
        if (
            self._reaching[master] >= self._limits.links_per_master
            or self._reaching[site] >= self._limits.links_per_site
            or self._daily.tokens(master, time.monotonic()) < 1
        ):
            raise SetupError("The hub is at one of its limits.", "Try again later.", code="rate")
        self._reaching.update((master, site))
        try:
            link = await self._take(site)
            try:
                link.master, link.used_at = master, time.monotonic()
                link.connections.append(request.protocol)
                link.to_master = await _upgraded(request)
                with suppress(ConnectionError):
                    await link.to_site.send_str(GO)
                    await self._serve(link, link.to_master)
            finally:
                link.ended.set()
        finally:
            self._reaching.subtract((master, site))
        await hang_up(link.to_master)
        return link.to_master

    def end_idle(self) -> None:
        """Ends the links that a master holds and has not used for the hub's `idle_seconds`."""
        long_ago = time.monotonic() - self._limits.idle_seconds
        for link in self.links:
            if link.master and link.used_at < long_ago:
                link.ended.set()

    def end_all(self) -> None:
        """Ends every link. The sites then dial again."""
        for link in self.links:
            link.ended.set()

    def stop(self) -> None:
        """End every link, and every master's wait for one, so that none holds up a restart.

        A request whose key is still being checked reaches the relay after this, and ends at once.
        """
        self._is_stopping = True
        self.end_all()
        for patience in self._patience:
            if not patience.expired():
                patience.reschedule(0)

    async def _take(self, site: str) -> Link:
        seconds = 0 if self._is_stopping else _WAIT_SECONDS
        try:
            async with asyncio.timeout(seconds) as patience, self._arrived:
                self._patience.add(patience)
                try:
                    await self._arrived.wait_for(lambda: self._waiting[site])
                finally:
                    self._patience.remove(patience)
                return self._waiting[site].pop()
        except TimeoutError:
            raise SetupError("The site is not online.", code="offline") from None

    async def _serve(self, link: Link, end: web.WebSocketResponse) -> None:
        await until_any_ends(self._pass_on(link, end), heartbeats(end), link.ended.wait())

    async def _pass_on(self, link: Link, source: web.WebSocketResponse) -> None:
        """One frame at a time, so a slow reader holds its sender back and not our memory."""
        while (message := await next_message(source)).type is WSMsgType.BINARY:
            target = link.to_master if source is link.to_site else link.to_site
            # Even an empty frame costs something to carry.
            cost, now = max(len(message.data), 256), time.monotonic()
            if target is None or self._daily.borrow(link.master, cost, now):
                return
            if pause := self._pace.borrow(link.master, cost, now):
                await asyncio.sleep(pause)
            link.used_at = now
            self.carried += len(message.data)
            await target.send_bytes(message.data)


async def _upgraded(request: web.Request) -> web.WebSocketResponse:
    socket = web.WebSocketResponse(
        receive_timeout=SILENCE_SECONDS, compress=False, max_msg_size=2 * FRAME_BYTES
    )
    await socket.prepare(request)
    if HEARTBEAT_HEADER in request.headers:
        with suppress(ConnectionError):  # which reading the link will find too
            await begin_text_heartbeats(socket)
    return socket
