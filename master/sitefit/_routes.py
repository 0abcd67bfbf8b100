"""How a master gets to each site: straight, through its own proxy, or through a hub."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import aiohttp

from sitefit._hubs import departures, hubs_by_site
from sitefit._master import Master
from sitefit_network import outgoing
from sitefit_network.hub_client import HubClient
from sitefit_network.tunnels import Link, TunnelConnector, Tunnels
from sitefit_protocol.advice import advice, command
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.hub.addresses import REACH_PATH


@dataclass
class RouteToSite:
    """The HTTP session for one site, and the options that each request on it needs."""

    connect: Callable[[], aiohttp.ClientSession]
    options: dict[str, Any]  # for each request

    def __post_init__(self) -> None:
        self.session = self.connect()

    def give_up_on(self, session: aiohttp.ClientSession) -> None:
        """Replaces a session after a timeout, since its idle connections may be dead too."""
        if session is self.session:
            self.session = self.connect()


@asynccontextmanager
async def routes_to(
    master: Master, sites: tuple[SiteCard, ...]
) -> AsyncIterator[list[RouteToSite]]:
    """Yields a route to each site, and closes their connections when the block ends."""
    async with AsyncExitStack() as stack:
        outer, tunnels = await stack.enter_async_context(outgoing.new_session()), Tunnels()
        stack.push_async_callback(tunnels.close)
        hubs = hubs_by_site(master) if any(site.is_relayed for site in sites) else {}
        clients = {hub: HubClient(outer, hub, master.key) for its in hubs.values() for hub in its}

        def session(connector: aiohttp.BaseConnector | None = None) -> aiohttp.ClientSession:
            new = outgoing.new_session(connector)
            stack.push_async_callback(new.close)
            return new

        def route(site: SiteCard) -> RouteToSite:
            if site.is_relayed:
                way = _ThroughHubs(
                    master, site, [clients[hub] for hub in hubs.get(site.relay_id, ())]
                )
                return RouteToSite(
                    lambda: session(TunnelConnector(way.reach, tunnels, site.tls_pin)), {}
                )
            # Without a pin, certificate authorities and the host name decide.
            trust = outgoing.PinnedKey(site.tls_pin) if site.tls_pin else outgoing.authorities()
            return RouteToSite(session, {"ssl": trust, "proxy": outgoing.proxy_for(site.url)})

        yield [*map(route, sites)]


@dataclass
class _ThroughHubs:
    master: Master
    site: SiteCard
    hubs: list[HubClient]

    async def reach(self) -> Link:
        errors = []
        for hub in self.hubs:
            try:
                return await hub.open_link(REACH_PATH + self.site.relay_id)
            except SitefitError as error:
                errors.append(error)
        if other_faults := [each for each in errors if each.code != "not-member"]:
            raise other_faults[0]
        if departure := (await departures(self.master, [self.site])).get(self.site.name):
            raise departure
        if errors:
            raise errors[0]
        raise SetupError(
            "It opens no port, and is on no roster that you have confirmed at a hub.",
            advice(
                "Join its consortium, and add it with {}.", command("add-site --consortium NAME")
            ),
            code="not-member",
        )
