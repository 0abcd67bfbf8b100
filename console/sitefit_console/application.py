"""Puts the console's routes behind the shared guard and sign-in."""

from functools import partial
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web

from sitefit_console import address
from sitefit_console.console import Console
from sitefit_console.page_request import PageRequest
from sitefit_console.routes import ROUTES
from sitefit_network.access import client_address
from sitefit_protocol.keys import key_id
from sitefit_web.guard import Guard, is_host_of
from sitefit_web.signed_in.dispatch import Dispatcher


def application(console: Console) -> web.Application:
    settings, app = console.home.settings, web.Application()
    Guard(
        is_own_host=partial(is_host_of, address.console_url(settings)),
        wrong_host=(
            421,
            "The console does not answer to this name. Set `console_url` in site.toml.",
        ),
        may_also_load="img-src 'self'",
        public_host=urlsplit(settings.console_url).netloc,
        checks_form_tokens=True,
    ).protect(app)

    def page_request(incoming: web.Request, **given: Any) -> PageRequest:
        hops = ",".join(incoming.headers.getall("X-Forwarded-For", ()))
        sender = client_address(incoming.remote or "", hops, settings.trusted_proxies)
        return PageRequest(console=console, address=sender, **given)

    # Browsers share cookies between ports, so sites on one machine each need their own.
    cookie_name = f"sitefit-{key_id(console.home.public_keys.signing_key)[:8]}"
    Dispatcher(page_request, cookie_name, settings.console_url).serve(app, ROUTES)
    return app
