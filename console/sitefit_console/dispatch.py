"""The one path from a request to a page, once the shared guard has let it through."""

import asyncio
import hmac
import logging
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar
from urllib.parse import urlencode, urlsplit

from aiohttp import web

from sitefit_console import address
from sitefit_console.console import Console
from sitefit_console.forms import read_form
from sitefit_console.page_request import Download, PageRequest
from sitefit_console.routes import ANYONE, ELSEWHERE, NO_SESSION, ROUTES, Route
from sitefit_console.sessions import form_token, new_cookie
from sitefit_policies.access import client_address
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.keys import key_id
from sitefit_web.guard import Guard

T = TypeVar("T")

_THREADS = 16  # a trial holds one for as long as its source takes to read

_log = logging.getLogger("sitefit.console")


def application(console: Console) -> web.Application:
    settings, dispatcher, app = console.home.settings, _Dispatcher(console), web.Application()
    Guard(
        is_own_host=partial(address.is_own_host, settings),
        wrong_host=(
            421,
            "The console does not answer to this name. Set `console_url` in site.toml.",
        ),
        may_also_load="img-src 'self'",
        public_host=urlsplit(settings.console_url).netloc,
        checks_form_tokens=True,
    ).protect(app)
    for route in (*ROUTES, ELSEWHERE):
        app.router.add_route(route.method, route.path, partial(dispatcher.handle, route))
    return app


class _Dispatcher:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._settings = console.home.settings
        self._threads = ThreadPoolExecutor(_THREADS, "page")
        # Browsers share cookies between ports, so sites on one machine each need their own.
        self._cookie_name = f"sitefit-{key_id(console.home.public_keys.signing_key)[:8]}"

    async def handle(self, route: Route, incoming: web.Request) -> web.StreamResponse:
        is_secure = incoming.secure or self._settings.console_url == f"https://{incoming.host}"
        cookie_name = f"__Host-{self._cookie_name}" if is_secure else self._cookie_name
        cookie = incoming.cookies.get(cookie_name, "")
        is_new_browser = not re.fullmatch(r"[\w-]{43}", cookie)
        cookie = new_cookie() if is_new_browser else cookie
        request = self._page_request(incoming, cookie)
        try:
            answer = await self._answer(route, incoming, request)
        except Exception as error:
            request.problem = _as_problem(error)
            answer = await self._in_thread(lambda: request.page("problem"))
        if isinstance(answer, Download):
            return await self._stream(incoming, answer)
        # Another site's form arrives without the cookie, and must not get to replace it.
        needs_one = is_new_browser and incoming.method == "GET" and route.role != NO_SESSION
        if needs_one or request.cookie != cookie:
            answer.set_cookie(
                cookie_name, request.cookie, httponly=True, secure=is_secure, samesite="Lax"
            )
        return answer

    async def _answer(
        self, route: Route, incoming: web.Request, request: PageRequest
    ) -> web.Response | Download:
        # 1. A live session, whose user has the route's role. No body is read before this.
        if route.role != NO_SESSION:
            request.user = await self._in_thread(
                lambda: self._console.sessions.user(request.cookie)
            )
        if route.role not in (ANYONE, NO_SESSION):
            if request.user is None:
                back = {"next": printable(incoming.raw_path)} if incoming.method == "GET" else {}
                return request.go(
                    "/sign-in" if request.path == "/" else f"/sign-in?{urlencode(back)}"
                )
            if not request.may(route.role):
                await self._in_thread(lambda: _forbid(route, request))

        # 2. A form bears the token of a page that was served to this session.
        if route.method == "POST":
            request.form = await read_form(incoming, route.most_bytes)
            sent = request.form["form_token"].encode()
            if not hmac.compare_digest(sent, form_token(request.cookie).encode()):
                raise _stale_form()

        # 3. The page. Whatever it changes goes through `Steward.act`, and so into the audit log.
        return await self._in_thread(lambda: _page(route, request))

    def _page_request(self, incoming: web.Request, cookie: str) -> PageRequest:
        hops = ",".join(incoming.headers.getall("X-Forwarded-For", ()))
        sender = client_address(incoming.remote or "", hops, self._settings.trusted_proxies)
        query = {name: printable(value.strip()) for name, value in incoming.query.items()}
        return PageRequest(self._console, incoming.path, incoming.match_info, query, sender, cookie)

    async def _stream(self, incoming: web.Request, download: Download) -> web.StreamResponse:
        """If the rows fail midway the connection breaks, so a part never looks like the whole."""
        response = web.StreamResponse()
        response.content_type, response.charset = download.content_type, "utf-8"
        response.headers["Content-Disposition"] = f'attachment; filename="{download.name}"'
        await response.prepare(incoming)
        while chunk := await self._in_thread(lambda: next(download.chunks, b"")):
            await response.write(chunk)
        return response

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)


def _page(route: Route, request: PageRequest) -> web.Response | Download:
    if request.user and route.method == "GET":
        with suppress(SitefitError):  # pages that do not need the index still work
            request.backlog = request.console.follower.freshen()
    try:
        return route.page(request)
    except SitefitError as error:
        if route.again is None:
            raise
        # Afresh, since an act that failed may still have changed something.
        request = replace(request, problem=error, outage=None)
        with suppress(SitefitError):
            return route.again(request)
        raise


def _forbid(route: Route, request: PageRequest) -> None:
    assert request.user is not None
    asked = printable(f"{route.method} {request.path}"[:200])
    request.console.audit_failure(
        "console.forbidden", request.user.name, request.address, "role", asked
    )
    raise SetupError(
        f"That needs the role {route.role}, and yours is {request.user.role}.",
        "An admin can change your role.",
        code="forbidden",
    )


def _stale_form() -> SetupError:
    return SetupError(
        "That form is out of date, or did not come from this console, so nothing was done.",
        "Go back, reload the page and try again.",
        code="forbidden",
    )


def _as_problem(error: Exception) -> SitefitError:
    if isinstance(error, SitefitError):
        return error
    _log.error("A page failed", exc_info=error)
    return SetupError(
        "The console failed while making this page.",
        "Try again. If it repeats, ask IT to look at the console's log.",
        code="fault",
    )
