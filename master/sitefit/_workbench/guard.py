"""Who may use the workbench: only a browser on this machine that was given the printed link."""

import re
import secrets

from aiohttp import web
from aiohttp.typedefs import Handler

_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:[0-9]{1,5})?")  # any port: SSH may forward it
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",  # pages show levels and errors drawn from the data file
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    def __init__(self, port: int) -> None:
        self._port = port
        self._cookie = f"sitefit-workbench-{port}"  # browsers share cookies between ports
        self._token = secrets.token_urlsafe(32)
        self._single_use: str | None = None

    def link(self, token: str = "") -> str:
        return f"http://127.0.0.1:{self._port}/?token={token or self._token}"

    def single_use_link(self) -> str:
        """For a browser's command line, which other users of the machine can read."""
        self._single_use = secrets.token_urlsafe(32)
        return self.link(self._single_use)

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # 1. Another name that resolves to this machine would make its pages our origin.
        host = request.headers.get("Host", "")
        if not _OWN_HOST.fullmatch(host):
            return _refusal("The workbench answers only as 127.0.0.1 or localhost.")

        # 2. The link's token is traded for a cookie, which takes it out of the address bar.
        if request.method == "GET" and self._redeem(request.query.get("token", "")):
            response = web.Response(status=303, headers={"Location": "/"})
            response.set_cookie(self._cookie, self._token, httponly=True, samesite="Lax")
            return response
        if not _same(request.cookies.get(self._cookie, ""), self._token):
            return _refusal("Open the link that `sitefit workbench` printed when it started.")

        # 3. A page from elsewhere, even another local port, may link here and do nothing more.
        if request.method in ("GET", "HEAD"):
            is_ours = request.headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
            is_allowed = is_ours or request.headers.get("Sec-Fetch-Dest") == "document"
        else:
            is_allowed = request.headers.get("Origin") == f"http://{host}"
        if not is_allowed:
            return _refusal("This request did not come from the workbench's own pages.")
        return await handler(request)

    def _redeem(self, token: str) -> bool:
        if self._single_use and _same(token, self._single_use):
            self._single_use = None
            return True
        return _same(token, self._token)


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _same(given: str, secret: str) -> bool:
    return given.isascii() and secrets.compare_digest(given, secret)


def _refusal(text: str) -> web.Response:
    return web.Response(status=403, text=f"{text}\n")
