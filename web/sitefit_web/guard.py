"""Keeps other web sites from using a browser against sitefit's pages.

The guard runs before any route. It does not decide who the user is: each server does that next.
"""

from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

_CONTENT_POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; form-action 'self'; "
    "frame-ancestors 'none'; base-uri 'none'"
)
_HEADERS = {
    "Cache-Control": "no-store",  # a page may show counts and errors drawn from patients' rows
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Server": "sitefit",
}
_FROM_ELSEWHERE = "This request did not come from sitefit's own pages, so nothing was done."


@dataclass(frozen=True, kw_only=True)
class Guard:
    is_own_host: Callable[[str], bool]  # given the Host header
    wrong_host: tuple[int, str]  # the status and text that any other name gets
    may_also_load: str  # added to the content security policy
    public_host: str = ""  # as browsers know it, if a proxy in between changes the Host header
    checks_form_tokens: bool = False  # only such a server may take a form that names no origin

    def protect(self, app: web.Application) -> None:
        app.middlewares.insert(0, self._admit)
        app.on_response_prepare.append(self._add_headers)

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # 1. The request is for this server. If an attacker's name that was pointed here got an
        #    answer, the browser would let the attacker's pages read it (DNS rebinding).
        if not self.is_own_host(request.headers.get("Host", "")):
            return refusal(*self.wrong_host)

        # 2. A page from elsewhere, even from another local port, may link here and do no more.
        is_reading = request.method in ("GET", "HEAD")
        if not (_is_ours_or_a_link(request) if is_reading else self._is_our_form(request)):
            return refusal(403, _FROM_ELSEWHERE)
        return await handler(request)

    def _is_our_form(self, request: web.Request) -> bool:
        origin = request.headers.get("Origin")
        if not self.checks_form_tokens:  # so the origin is the only evidence
            return origin == f"{request.scheme}://{request.host}"
        own = (request.host, self.public_host or request.host)
        return origin is None or origin.partition("://")[2] in own  # a proxy may add TLS

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)
        response.headers["Content-Security-Policy"] = f"{_CONTENT_POLICY}; {self.may_also_load}"


def is_host_of(url: str, header: str) -> bool:
    """Any IP address will do, as DNS rebinding needs a name. So will any port, for forwarding."""
    try:
        host = urlsplit(f"//{header}").hostname or ""
        if host not in ("localhost", urlsplit(url).hostname):
            ip_address(host)
    except ValueError:
        return False
    return True


def refusal(status: int, text: str) -> web.Response:
    return web.Response(status=status, text=f"{text}\n")


def _is_ours_or_a_link(request: web.Request) -> bool:
    is_ours = request.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
    return is_ours or request.headers.get("Sec-Fetch-Dest") == "document"
