"""The one path from a request to a page."""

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

from sitefit_gateway.console import address
from sitefit_gateway.console.sessions import form_token, new_cookie
from sitefit_gateway.console.site import Site
from sitefit_gateway.console.web.forms import read_form
from sitefit_gateway.console.web.routes import ANYONE, ELSEWHERE, MACHINES, ROUTES, Route
from sitefit_gateway.console.web.visit import Download, Visit
from sitefit_policies.access import client_address
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.keys import key_id

T = TypeVar("T")

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Server": "sitefit",
}
_THREADS = 16  # a trial holds one for as long as its source takes to read

_log = logging.getLogger("sitefit.console")


def application(site: Site) -> web.Application:
    guard, app = _Guard(site), web.Application()
    for route in (*ROUTES, ELSEWHERE):
        app.router.add_route(route.method, route.path, partial(guard.handle, route))
    return app


class _Guard:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._settings = site.home.settings
        self._threads = ThreadPoolExecutor(_THREADS, "page")
        # Browsers share cookies between ports, so sites on one machine each need their own.
        self._cookie_name = f"sitefit-{key_id(site.home.public_keys.signing_key)[:8]}"

    async def handle(self, route: Route, request: web.Request) -> web.StreamResponse:
        # 1. The request is for this console, and not for a name that was pointed at it.
        host = request.headers.get("Host", "")
        if not address.is_own_host(self._settings, host):
            text = "The console does not answer to this name. Set `console_url` in site.toml.\n"
            return web.Response(status=421, text=text, headers=_HEADERS)

        is_secure = request.secure or self._settings.console_url == f"https://{host}"
        cookie_name = f"__Host-{self._cookie_name}" if is_secure else self._cookie_name
        cookie = request.cookies.get(cookie_name, "")
        is_first_visit = not re.fullmatch(r"[\w-]{43}", cookie)
        cookie = new_cookie() if is_first_visit else cookie
        visit = self._visit(request, cookie)
        try:
            answer = await self._answer(route, request, visit)
        except Exception as error:
            visit.problem = _as_problem(error)
            answer = await self._in_thread(lambda: visit.page("problem"))
        if isinstance(answer, Download):
            return await self._stream(request, answer)
        answer.headers.update(_HEADERS)
        # Another site's form arrives without the cookie, and must not get to replace it.
        needs_one = is_first_visit and request.method == "GET" and route.role != MACHINES
        if needs_one or visit.cookie != cookie:
            answer.set_cookie(
                cookie_name, visit.cookie, httponly=True, secure=is_secure, samesite="Lax"
            )
        return answer

    async def _answer(
        self, route: Route, request: web.Request, visit: Visit
    ) -> web.Response | Download:
        # 2. A live session, whose user has the route's role. No body is read before this.
        if route.role != MACHINES:
            visit.user = await self._in_thread(lambda: self._site.sessions.user(visit.cookie))
        if route.role not in (ANYONE, MACHINES):
            if visit.user is None:
                back = {"next": printable(request.raw_path)} if request.method == "GET" else {}
                return visit.go("/sign-in" if visit.path == "/" else f"/sign-in?{urlencode(back)}")
            if not visit.may(route.role):
                await self._in_thread(lambda: _forbid(route, visit))

        # 3. A form comes from one of the console's own pages.
        if route.method == "POST":
            if not self._is_own_origin(request):
                raise _stale_form()
            visit.form = await read_form(request, route.most_bytes)
            sent = visit.form["form_token"].encode()
            if not hmac.compare_digest(sent, form_token(visit.cookie).encode()):
                raise _stale_form()

        # 4. The page. Whatever it changes goes through `Steward.act`, and so into the audit log.
        return await self._in_thread(lambda: _page(route, visit))

    def _visit(self, request: web.Request, cookie: str) -> Visit:
        hops = ",".join(request.headers.getall("X-Forwarded-For", ()))
        sender = client_address(request.remote or "", hops, self._settings.trusted_proxies)
        query = {name: printable(value.strip()) for name, value in request.query.items()}
        return Visit(self._site, request.path, request.match_info, query, sender, cookie)

    def _is_own_origin(self, request: web.Request) -> bool:
        origin = request.headers.get("Origin")
        own = (request.host, urlsplit(self._settings.console_url).netloc or request.host)
        return origin is None or origin.partition("://")[2] in own

    async def _stream(self, request: web.Request, download: Download) -> web.StreamResponse:
        """If the rows fail midway the connection breaks, so a part never looks like the whole."""
        response = web.StreamResponse(headers=_HEADERS)
        response.content_type, response.charset = download.content_type, "utf-8"
        response.headers["Content-Disposition"] = f'attachment; filename="{download.name}"'
        await response.prepare(request)
        while chunk := await self._in_thread(lambda: next(download.chunks, b"")):
            await response.write(chunk)
        return response

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)


def _page(route: Route, visit: Visit) -> web.Response | Download:
    if visit.user and route.method == "GET":
        with suppress(SitefitError):  # pages that do not need the index still work
            visit.backlog = visit.site.follower.freshen()
    try:
        return route.page(visit)
    except SitefitError as error:
        if route.again is None:
            raise
        # Afresh, since an act that failed may still have changed something.
        visit = replace(visit, problem=error, outage=None)
        with suppress(SitefitError):
            return route.again(visit)
        raise


def _forbid(route: Route, visit: Visit) -> None:
    assert visit.user is not None
    asked = printable(f"{route.method} {visit.path}"[:200])
    visit.site.audit_failure("console.forbidden", visit.user.name, visit.address, "role", asked)
    raise SetupError(
        f"That needs the role {route.role}, and yours is {visit.user.role}.",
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
