"""An admin's page of accounts."""

from aiohttp import web

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import accounts
from sitefit_web.signed_in.page_request import BasePageRequest


def show(request: BasePageRequest, token: str = "") -> web.Response:
    return request.page(
        "users",
        users=request.place.accounts.all(),
        roles=request.place.accounts.roles,
        link=token and request.place.link_url(token),
        link_hours=accounts.LINK_HOURS,
    )


def add(request: BasePageRequest) -> web.Response:
    form = request.form
    token = request.place.accounts.add(request.actor, form["name"], form["role"])
    return request.show_once("/users", show(request, token))


def reset(request: BasePageRequest) -> web.Response:
    token = request.place.accounts.reset(request.actor, _someone_else(request))
    return request.show_once("/users", show(request, token))


def reset_second_factor(request: BasePageRequest) -> web.Response:
    user = request.place.accounts.get(_someone_else(request))
    request.place.entrance.second_factors.reset(request.actor, user)
    return request.go("/users", f"{user.name} is signed out, and has no second factor now.")


def set_role(request: BasePageRequest) -> web.Response:
    name, role = _someone_else(request), request.form["role"]
    request.place.accounts.set_role(request.actor, name, role)
    return request.go("/users", f"{name} now has the role {role}.")


def remove(request: BasePageRequest) -> web.Response:
    user = request.place.accounts.get(_someone_else(request))
    request.place.accounts.remove(request.actor, user.name)
    more = f" {accounts.MAY_COME_BACK}" if user.issuer else ""
    return request.go("/users", f"{user.name} is removed and signed out.{more}")


def _someone_else(request: BasePageRequest) -> str:
    """So that an admin is always left."""
    name = accounts.plain_name(request.form["name"])
    if name == request.actor.actor:
        raise SetupError("You cannot do that to your own account.", "Ask another admin.")
    return name
