"""Starts and stops the hub, and its chores."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from sitefit_hub import certificate, events
from sitefit_hub.connection_limits import ConnectionLimits
from sitefit_hub.home import HubHome
from sitefit_hub.hub import Hub
from sitefit_hub.member_routes import MemberRoutes, sender_of
from sitefit_hub.pages.page_request import HubPageRequest
from sitefit_hub.pages.routes import ROUTES
from sitefit_network.certificates import serving_context
from sitefit_network.serving import every, listen
from sitefit_network.system import allow_many_connections
from sitefit_protocol.limits import KIB
from sitefit_web.guard import Guard, is_host_of
from sitefit_web.signed_in.dispatch import Dispatcher

_LARGEST_CALL = 64 * KIB
_SWEEP_SECONDS = 1.0
_TIDY_SECONDS = 3600.0
_KEEPALIVE_SECONDS = 30
_DRAIN_SECONDS = 2.0


def start_logging() -> None:
    """Starts the process's log, without broken requests and hang-ups, which anyone can cause."""

    def is_ours(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        return not isinstance(error, HttpProcessingError | ConnectionError | ssl.SSLError)

    logging.basicConfig(level=logging.WARNING)
    logging.getLogger("aiohttp.server").addFilter(is_ours)


@asynccontextmanager
async def serving(home: HubHome) -> AsyncIterator[Hub]:
    """Keeps the hub listening for as long as the block lasts, and yields it.

    Raises SetupError if its settings, certificate, database or ports cannot be used.
    """
    allow_many_connections()
    certificate.renew_if_due(home)
    hub, settings = Hub(home), home.settings
    hub.sessions.end_vouched_for()
    connection_limits, member_routes = ConnectionLimits(hub), MemberRoutes(hub)
    runner = web.AppRunner(
        _application(hub, connection_limits, member_routes),
        access_log=None,
        auto_decompress=False,
        keepalive_timeout=_KEEPALIVE_SECONDS,
        shutdown_timeout=_DRAIN_SECONDS,
    )
    await runner.setup()
    server = runner.server
    assert server is not None
    tls_files = (settings.certificate, settings.key)
    tls = serving_context(home.root, *tls_files) if settings.listen else None

    async def sweep() -> None:
        connection_limits.drop_silent_and_excess(server.connections)
        hub.relay.end_idle()

    async def tidy() -> None:
        certificate.renew_if_due(home)
        if tls:  # so a renewed certificate needs no restart
            serving_context(home.root, *tls_files)  # a failed load would spoil the one in use
            tls.load_cert_chain(
                home.root / settings.certificate, home.root / settings.key, password=""
            )
        await asyncio.to_thread(events.forget_old, hub.store)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        stack.callback(hub.relay.stop)
        for address, context in ((settings.listen, tls), (settings.listen_plain, None)):
            if address:
                seconds = settings.limits.header_seconds
                stack.callback(
                    (await listen(server, address, context, seconds, "hub", "it in hub.toml")).close
                )
        async with (
            every(_SWEEP_SECONDS, sweep),
            every(_SWEEP_SECONDS, member_routes.end_links_of_removed_members),
            every(_TIDY_SECONDS, tidy),
        ):
            yield hub


def _application(
    hub: Hub, connection_limits: ConnectionLimits, member_routes: MemberRoutes
) -> web.Application:
    url = hub.settings.url
    app = web.Application(client_max_size=_LARGEST_CALL)
    Guard(
        is_own_host=partial(is_host_of, url),
        wrong_host=(421, "The hub does not answer to this name. See `url` in hub.toml."),
        may_also_load="img-src 'self'",
        public_host=urlsplit(url).netloc,
        checks_form_tokens=True,
    ).protect(app)
    app.middlewares.insert(0, connection_limits.admit)
    member_routes.serve(app)

    def page_request(incoming: web.Request, **given: Any) -> HubPageRequest:
        sender = sender_of(hub, incoming)
        is_passed_on = "X-Forwarded-For" in incoming.headers and sender == incoming.remote
        return HubPageRequest(hub=hub, address=sender, is_by_unknown_proxy=is_passed_on, **given)

    Dispatcher(page_request, "sitefit-hub", url).serve(app, ROUTES)
    return app
