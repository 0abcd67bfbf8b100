"""For a site that opens no port: dials its hubs, and hands what comes through to the same gate."""

import asyncio
import logging
import random
import socket
import ssl
import time
from collections.abc import Callable

from sitefit_gateway.proxy.connections import Server
from sitefit_gateway.storage.memberships import Membership
from sitefit_network.access import RateLimit
from sitefit_network.hub_client import HubClient
from sitefit_network.outgoing import is_altered, new_session
from sitefit_network.tunnels import Link, Tunnels, is_called
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub.addresses import WAIT_PATH, HubAddress
from sitefit_protocol.keys import SigningKey
from sitefit_runtime.home import SiteHome

FOLLOW_SECONDS = 1.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_SETTLED_SECONDS = 2.0  # a link that lasts this long starts the pauses afresh
_CALLS_PER_SECOND = 20  # whatever the hub asks for
_SPREAD = random.SystemRandom()

_log = logging.getLogger("sitefit.gateway")


class HubLinks:
    def __init__(
        self, home: SiteHome, key: SigningKey, server: Server, tls: ssl.SSLContext
    ) -> None:
        self._home = home
        self._key = key
        self._server = server
        self._tls = tls
        self._dialling: dict[HubAddress, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Task[None]] = set()

    def follow(self, memberships: dict[str, Membership]) -> None:
        """Only hubs that IT lists are dialled, whatever the database says."""
        wanted = {
            each.hub for each in memberships.values() if each.hub.url in self._home.settings.hubs
        }
        for hub in self._dialling.keys() - wanted:
            task = self._dialling.pop(hub)
            task.cancel()
            self._hold(task)
        for hub in wanted:
            if hub not in self._dialling or self._dialling[hub].done():
                self._dialling[hub] = asyncio.create_task(self._keep_linked(hub))

    async def close(self) -> None:
        self.follow({})
        await asyncio.gather(*self._ending, return_exceptions=True)

    async def _keep_linked(self, hub: HubAddress) -> None:
        tunnels, address = Tunnels(), f"via hub {hub.name}"  # in no network, so it admits nobody

        def accept(link: Link) -> None:
            self._hold(asyncio.create_task(self._greet(tunnels.open(link), address)))

        async with new_session() as session:
            client = HubClient(session, hub, self._key, self._home.ca_file)
            try:
                await _dial(client, accept, lambda: len(tunnels) < self._server.limits.connections)
            finally:
                await tunnels.close()

    async def _greet(self, inner: socket.socket, address: str) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self._server.relayed_connection(address),
                inner,
                ssl=self._tls,
                ssl_handshake_timeout=self._server.limits.header_seconds,
            )
        except OSError as error:
            if is_altered(error):
                await self._server.note(address, "altered")

    def _hold(self, task: asyncio.Task[None]) -> None:
        self._ending.add(task)
        task.add_done_callback(self._ending.discard)


async def _dial(
    client: HubClient, accept: Callable[[Link], None], has_room: Callable[[], bool]
) -> None:
    """Keeps one link waiting, for ever."""
    pause, trouble = _FIRST_PAUSE, ""
    calls = RateLimit(_CALLS_PER_SECOND, 5 * _CALLS_PER_SECOND)
    while True:
        try:
            link = await client.open_link(WAIT_PATH) if has_room() else None
        except SitefitError as error:
            if str(error) != trouble:
                _log.warning("%s", trouble := str(error))
        else:
            if link is not None:
                if trouble:
                    _log.info("The link to the hub %s is back", client.hub.name)
                opened, trouble = time.monotonic(), ""
                if await is_called(link):
                    accept(link)
                    pause = _FIRST_PAUSE
                    await asyncio.sleep(calls.borrow("", 1, time.monotonic()))
                    continue
                if time.monotonic() - opened > _SETTLED_SECONDS:
                    pause = _FIRST_PAUSE
        await asyncio.sleep(pause * _SPREAD.uniform(0.5, 1))
        pause = min(2 * pause, _LONGEST_PAUSE)
