"""Flags, each with its evidence."""

from aiohttp import web

from sitefit_console.page_request import PageRequest
from sitefit_console.watch.search import fetch

_ACKNOWLEDGED_SHOWN = 50


def show(request: PageRequest) -> web.Response:
    return request.page(
        "flags", acknowledged=request.console.flags.acknowledged(_ACKNOWLEDGED_SHOWN)
    )


def one(request: PageRequest) -> web.Response:
    flag = request.console.flags.get(int(request.parts["flag"]))
    return request.page("flag", flag=flag, rows=fetch(request.console.log, flag.evidence)[::-1])


def acknowledge(request: PageRequest) -> web.Response:
    request.console.flags.acknowledge(
        request.steward, int(request.parts["flag"]), request.form["note"]
    )
    return request.go("/flags", "The flag is acknowledged. If it happens again, a new one opens.")
