"""The one path from a request to a page, once the shared guard has let it through."""

import asyncio
import hmac
import logging
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

from aiohttp import web

from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_web.signed_in import enrolment, provider_sign_in, sign_in, users
from sitefit_web.signed_in.entrance import CALLBACK_PATH, ENROLMENT_PATH, PROVIDER_PATH
from sitefit_web.signed_in.forms import SMALL_BYTES, read_form
from sitefit_web.signed_in.page_request import BasePageRequest, Download, not_found
from sitefit_web.signed_in.sessions import form_token, new_cookie

T = TypeVar("T")

NO_SESSION = "no-session"  # no sign-in and no cookie
ANYONE = "anyone"
ADMIN = "admin"

_BEFORE_ENROLMENT = (ENROLMENT_PATH, "/sign-out")
_THREADS = 16  # a trial holds one for as long as its source takes to read

_log = logging.getLogger("sitefit.pages")

Page = Callable[[Any], web.Response | Download]  # given the server's own kind of `BasePageRequest`


class Route(NamedTuple):
    method: str
    path: str
    role: str  # the least that may ask for it
    page: Page
    again: Page | None = None  # shows the form again, with what was wrong
    most_bytes: int = SMALL_BYTES


def account_routes(least_role: str) -> tuple[Route, ...]:
    return (
        Route("GET", "/sign-in", ANYONE, sign_in.show),
        Route("POST", "/sign-in", ANYONE, sign_in.sign_in, sign_in.show),
        Route("GET", "/sign-in/code", ANYONE, sign_in.ask_for_code),
        Route("POST", "/sign-in/code", ANYONE, sign_in.give_code, sign_in.ask_for_code),
        Route("GET", PROVIDER_PATH, ANYONE, provider_sign_in.leave, sign_in.show),
        Route("GET", CALLBACK_PATH, ANYONE, provider_sign_in.come_back, sign_in.show),
        Route("GET", "/welcome/{token}", ANYONE, sign_in.welcome),
        Route("POST", "/welcome/{token}", ANYONE, sign_in.choose_password, sign_in.welcome),
        Route("POST", "/sign-out", least_role, sign_in.sign_out),
        Route("GET", "/account", least_role, sign_in.account),
        Route("POST", "/account", least_role, sign_in.change_password, sign_in.account),
        Route("GET", ENROLMENT_PATH, least_role, enrolment.show),
        Route("POST", ENROLMENT_PATH, least_role, enrolment.enrol, enrolment.show),
        Route("POST", f"{ENROLMENT_PATH}/off", least_role, enrolment.turn_off, sign_in.account),
        Route("POST", "/account/codes", least_role, enrolment.renew_codes, sign_in.account),
        Route("GET", "/users", ADMIN, users.show),
        Route("POST", "/users/add", ADMIN, users.add, users.show),
        Route("POST", "/users/role", ADMIN, users.set_role, users.show),
        Route("POST", "/users/reset", ADMIN, users.reset, users.show),
        Route("POST", "/users/reset-second-factor", ADMIN, users.reset_second_factor, users.show),
        Route("POST", "/users/remove", ADMIN, users.remove, users.show),
    )


class Dispatcher:
    def __init__(
        self, page_request: Callable[..., BasePageRequest], cookie_name: str, public_url: str
    ) -> None:
        """`page_request` is given the request, and the fields of a `BasePageRequest`
        but for its address.
        """
        self._page_request = page_request
        self._cookie_name = cookie_name
        self._public_url = public_url
        self._threads = ThreadPoolExecutor(_THREADS, "page")

    def serve(self, app: web.Application, routes: Iterable[Route]) -> None:
        for route in (*routes, Route("*", "/{path:(?s:.*)}", ANYONE, _missing)):
            app.router.add_route(route.method, route.path, partial(self._handle, route))

    async def _handle(self, route: Route, incoming: web.Request) -> web.StreamResponse:
        is_secure = incoming.secure or self._public_url == f"https://{incoming.host}"
        cookie_name = f"__Host-{self._cookie_name}" if is_secure else self._cookie_name
        cookie = incoming.cookies.get(cookie_name, "")
        is_new_browser = not re.fullmatch(r"[\w-]{43}", cookie)
        cookie = new_cookie() if is_new_browser else cookie
        query = {name: printable(value.strip()) for name, value in incoming.query.items()}
        request = self._page_request(
            incoming, path=incoming.path, parts=incoming.match_info, query=query, cookie=cookie
        )
        try:
            answer = await self._answer(route, incoming, request)
        except Exception as error:
            request.problem = _as_problem(error, request.place.name)
            if _must_enrol(request):
                request.user = None  # or the page's frame would show what waits inside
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
        self, route: Route, incoming: web.Request, request: BasePageRequest
    ) -> web.Response | Download:
        # 1. A live session, whose user has any second factor that is required, and the route's
        #    role. No body is read before this.
        if route.role != NO_SESSION:
            request.user = await self._in_thread(
                lambda: request.place.sessions.user(request.cookie)
            )
        if _must_enrol(request) and route.path not in _BEFORE_ENROLMENT:
            return request.go(ENROLMENT_PATH)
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
                raise _stale_form(request.place.name)

        # 3. The page. Whatever it changes goes through `Actor.act`, and so into the log. A form
        #    that changed something ends in `go` or `show_once`, so that a reload repeats nothing.
        return await self._in_thread(lambda: _page(route, request))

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


def _page(route: Route, request: BasePageRequest) -> web.Response | Download:
    if route.method == "GET" and (outcome := request.take_outcome_page()) is not None:
        return outcome
    if request.user and route.method == "GET":
        request.prepare()
    try:
        return route.page(request)
    except SitefitError as error:
        if route.again is None:
            raise
        # Afresh, since an act that failed may still have changed something.
        request = replace(request, problem=error)
        with suppress(SitefitError):
            return route.again(request)
        raise


def _must_enrol(request: BasePageRequest) -> bool:
    return request.user is not None and request.place.entrance.must_enrol(request.user)


def _missing(request: BasePageRequest) -> web.Response:
    raise not_found("page")


def _forbid(route: Route, request: BasePageRequest) -> None:
    assert request.user is not None
    asked = printable(f"{route.method} {request.path}"[:200])
    request.place.audit_failure(
        f"{request.place.name}.forbidden", request.user.name, request.address, "role", asked
    )
    raise SetupError(
        f"That needs the role {route.role}, and yours is {request.user.role}.",
        "An admin can change your role.",
        code="forbidden",
    )


def _stale_form(place: str) -> SetupError:
    return SetupError(
        f"That form is out of date, or did not come from this {place}, so nothing was done.",
        "Go back, reload the page and try again.",
        code="forbidden",
    )


def _as_problem(error: Exception, place: str) -> SitefitError:
    if isinstance(error, SitefitError):
        return error
    _log.error("A page failed", exc_info=error)
    return SetupError(
        f"The {place} failed while making this page.",
        f"Try again. If it repeats, ask IT to look at the {place}'s log.",
        code="fault",
    )
