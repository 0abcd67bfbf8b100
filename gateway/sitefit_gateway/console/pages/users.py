"""An admin's page of accounts."""

from aiohttp import web

from sitefit_gateway.console import accounts
from sitefit_gateway.console.address import link_url
from sitefit_gateway.console.web.visit import Visit
from sitefit_protocol.errors import SetupError


def show(visit: Visit, token: str = "") -> web.Response:
    return visit.page(
        "users",
        users=visit.site.accounts.all(),
        roles=accounts.ROLES,
        link=token and link_url(visit.site.home.settings, token),
        link_hours=accounts.LINK_HOURS,
    )


def add(visit: Visit) -> web.Response:
    form = visit.form
    return show(visit, visit.site.accounts.add(visit.steward, form["name"], form["role"]))


def reset(visit: Visit) -> web.Response:
    return show(visit, visit.site.accounts.reset(visit.steward, _someone_else(visit)))


def set_role(visit: Visit) -> web.Response:
    name, role = _someone_else(visit), visit.form["role"]
    visit.site.accounts.set_role(visit.steward, name, role)
    return visit.go("/users", f"{name} now has the role {role}.")


def remove(visit: Visit) -> web.Response:
    name = _someone_else(visit)
    visit.site.accounts.remove(visit.steward, name)
    return visit.go("/users", f"{name} is removed and signed out.")


def _someone_else(visit: Visit) -> str:
    """So that the console is never left without an admin."""
    name = accounts.plain_name(visit.form["name"])
    if name == visit.steward.actor:
        raise SetupError("You cannot do that to your own account.", "Ask another admin.")
    return name
