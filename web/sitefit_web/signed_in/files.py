"""The style sheets, script and icon. They need no sign-in."""

from importlib.resources import files
from importlib.resources.abc import Traversable

from aiohttp import web

from sitefit_web.look import BASE_STYLESHEET
from sitefit_web.signed_in.dispatch import NO_SESSION, Route
from sitefit_web.signed_in.page_request import BasePageRequest

_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def static_route(*own: Traversable) -> Route:
    shared = (files(__package__) / "static").iterdir()
    served = {file.name: file for file in (BASE_STYLESHEET, *shared, *own)}

    def show(request: BasePageRequest) -> web.Response:
        if (file := served.get(request.parts["file"])) is None:
            return web.Response(status=404, text="There is no such file.\n")
        kind = _TYPES[file.name.rpartition(".")[2]]
        return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")

    return Route("GET", "/static/{file}", NO_SESSION, show)
