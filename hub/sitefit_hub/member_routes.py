"""The three routes that sites and masters use. Each starts with proof of a key."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from sitefit_hub.answers import answer
from sitefit_hub.hub import Hub
from sitefit_network.access import client_address
from sitefit_protocol.encoding import pack, sha256, unpack
from sitefit_protocol.errors import ProtocolError, SetupError, SitefitError
from sitefit_protocol.hub import addresses, callers, calls
from sitefit_protocol.messages import CONTENT_TYPE

# The codes that have a status of their own. They and "other" are all that a metric names.
STATUS = {
    "malformed": 400,
    "unsigned": 401,
    "clock": 401,
    "forbidden": 403,
    "not-member": 403,
    "no-link": 404,
    "rate": 429,
    "offline": 503,
    "hub-store": 503,
}
_MOST_NONCES = 200_000

_Handler = Callable[[web.Request, callers.Caller], Awaitable[web.StreamResponse]]


def sender_of(hub: Hub, request: web.Request) -> str:
    """Returns the address that a request came from, believing only the trusted proxies."""
    hops = ",".join(request.headers.getall("X-Forwarded-For", ()))
    return client_address(request.remote or "", hops, hub.settings.trusted_proxies)


def refusal(hub: Hub, error: SitefitError) -> web.Response:
    """Returns the response that tells a site or master of `error`, and counts it in the metrics."""
    hub.refusals[error.code if error.code in STATUS else "other"] += 1
    said = calls.Refusal(code=error.code, cause=error.cause, next_step=error.next_step)
    headers = {"Content-Type": CONTENT_TYPE, calls.REFUSAL_HEADER: error.code}
    return web.Response(status=STATUS.get(error.code, 422), body=pack(said), headers=headers)


class MemberRoutes:
    """Serves calls to the registry, sites that wait for a master, and masters that reach one."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._nonces: dict[str, float] = {}  # until when each must be kept; oldest first

    def serve(self, app: web.Application) -> None:
        """Adds the three routes to `app`."""
        app.router.add_post(addresses.CALLS_PATH, self._signed(self._call))
        app.router.add_get(addresses.WAIT_PATH, self._signed(self._wait))
        app.router.add_get(addresses.REACH_PATH + "{site:[0-9a-f]{32}}", self._signed(self._reach))

    async def end_links_of_removed_members(self) -> None:
        """Ends the links of members that are gone, whichever process removed them."""
        links = list(self._hub.relay.links)
        if links:
            try:
                consortia = await asyncio.to_thread(self._hub.registry.consortia_by_member)
            except SitefitError:  # while the database is away, nobody can have been removed
                return
            for link in links:
                its = consortia[link.site]
                if not (its & consortia[link.master] if link.master else its):
                    link.ended.set()

    def _signed(self, handler: _Handler) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
        async def handle(request: web.Request) -> web.StreamResponse:
            try:
                return await handler(request, self._caller(request))
            except SitefitError as error:
                return refusal(self._hub, error)

        return handle

    def _caller(self, request: web.Request) -> callers.Caller:
        header, now = request.headers.get(callers.CALLER_HEADER, ""), time.time()
        caller = callers.verify(header, self._hub.settings.url + request.raw_path, now)
        while self._nonces and self._nonces[oldest := next(iter(self._nonces))] < now:
            del self._nonces[oldest]
        if caller.nonce in self._nonces:
            raise ProtocolError("That signature was already used.", "Try again.", code="unsigned")
        if len(self._nonces) >= _MOST_NONCES:
            raise SetupError("The hub is getting too many requests.", "Try later.", code="rate")
        self._nonces[caller.nonce] = now + 2 * callers.LEEWAY_SECONDS
        return caller

    async def _call(self, request: web.Request, caller: callers.Caller) -> web.StreamResponse:
        body = await request.read()
        if sha256(body) != caller.body:
            raise ProtocolError("The signature is for another request.", code="unsigned")
        call: calls.Call = unpack(body, calls.Call)  # type: ignore[arg-type]
        if call.version != 1:
            raise ProtocolError(
                "The call is of a newer sitefit.", "Upgrade the hub.", code="version"
            )
        sender = sender_of(self._hub, request)
        said = await asyncio.to_thread(answer, self._hub, call, caller.id, sender)
        return web.Response(body=pack(said), content_type=CONTENT_TYPE)

    async def _wait(self, request: web.Request, caller: callers.Caller) -> web.StreamResponse:
        if not await asyncio.to_thread(self._hub.registry.is_site, caller.id):
            raise _not_member()
        return await self._hub.relay.wait(request, caller.id)

    async def _reach(self, request: web.Request, caller: callers.Caller) -> web.StreamResponse:
        site = request.match_info["site"]
        if not await asyncio.to_thread(self._hub.registry.may_reach, caller.id, site):
            raise _not_member()  # the same whether or not there is such a site
        return await self._hub.relay.reach(request, caller.id, site)


def _not_member() -> SetupError:
    return SetupError("Your key is in no consortium with that site.", code="not-member")
