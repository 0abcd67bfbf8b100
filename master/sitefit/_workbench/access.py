"""Who may use the workbench: only a browser on this machine that was given the printed link."""

import secrets

from aiohttp import web
from aiohttp.typedefs import Handler

from sitefit_web.guard import refusal


class Access:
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
        # The link's token is traded for a cookie, which takes it out of the address bar.
        if request.method == "GET" and self._redeem(request.query.get("token", "")):
            response = web.Response(status=303, headers={"Location": "/"})
            response.set_cookie(self._cookie, self._token, httponly=True, samesite="Lax")
            return response
        if not _same(request.cookies.get(self._cookie, ""), self._token):
            return refusal(403, "Open the link that `sitefit workbench` printed when it started.")
        return await handler(request)

    def _redeem(self, token: str) -> bool:
        if self._single_use and _same(token, self._single_use):
            self._single_use = None
            return True
        return _same(token, self._token)


def _same(given: str, secret: str) -> bool:
    return given.isascii() and secrets.compare_digest(given, secret)
