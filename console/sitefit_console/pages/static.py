"""The style sheets, script and icon. They need no sign-in."""

from importlib.resources import files

from aiohttp import web

from sitefit_console.page_request import PageRequest
from sitefit_web.look import BASE_STYLESHEET

_OWN = files("sitefit_console") / "static"
_STATIC = {
    "base.css": (BASE_STYLESHEET, "text/css"),
    "console.css": (_OWN / "console.css", "text/css"),
    "console.js": (_OWN / "console.js", "text/javascript"),
    "icon.svg": (_OWN / "icon.svg", "image/svg+xml"),
}


def show(request: PageRequest) -> web.Response:
    if request.parts["file"] not in _STATIC:
        return web.Response(status=404, text="There is no such file.\n")
    file, content_type = _STATIC[request.parts["file"]]
    return web.Response(body=file.read_bytes(), content_type=content_type, charset="utf-8")
