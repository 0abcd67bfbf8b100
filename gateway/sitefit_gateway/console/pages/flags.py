"""Flags, each with its evidence."""

from aiohttp import web

from sitefit_gateway.console.watch.search import fetch
from sitefit_gateway.console.web.visit import Visit

_ACKNOWLEDGED_SHOWN = 50


def show(visit: Visit) -> web.Response:
    return visit.page("flags", acknowledged=visit.site.flags.acknowledged(_ACKNOWLEDGED_SHOWN))


def one(visit: Visit) -> web.Response:
    flag = visit.site.flags.get(int(visit.parts["flag"]))
    return visit.page("flag", flag=flag, rows=fetch(visit.site.log, flag.evidence)[::-1])


def acknowledge(visit: Visit) -> web.Response:
    visit.site.flags.acknowledge(visit.steward, int(visit.parts["flag"]), visit.form["note"])
    return visit.go("/flags", "The flag is acknowledged. If it happens again, a new one opens.")
