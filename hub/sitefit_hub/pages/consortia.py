"""A coordinator's pages. Each function takes the request, and returns a page or a redirection.

A SetupError that one of them raises is shown on the page that its form came from.
"""

from typing import Any, cast

from aiohttp import web

from sitefit_hub.events import latest_restore
from sitefit_hub.pages.page_request import HubPageRequest
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.addresses import Role
from sitefit_protocol.hub.calls import LINK_DAYS, LONGEST_LINK_DAYS
from sitefit_web.signed_in.page_request import not_found


def home(request: HubPageRequest, link: str = "") -> web.Response:
    """Shows the consortia that the user manages. A stranger is sent to the public list."""
    if request.user is None:
        return request.go("/listed")
    registry = request.hub.registry
    own = [registry.describe(each["id"]) for each in registry.all() if _manages(request, each)]
    return request.page("consortia", consortia=own, link=link, link_days=LINK_DAYS)


def create(request: HubPageRequest) -> web.Response:
    """Makes a consortium, and goes to its page."""
    form = request.form
    new = request.hub.registry.create(
        request.person, form["name"], form["question"], form["contact"]
    )
    return request.go(f"/consortia/{new}", "The consortium is made. Now invite its members.")


def founders_link(request: HubPageRequest) -> web.Response:
    """Shows, once, a link with which the user can make a consortium from their own computer."""
    by = request.person
    link = request.hub.joining.founders_link(by, by.actor)
    return request.show_once("/", home(request, link.text))


def show(request: HubPageRequest, link: str = "") -> web.Response:
    """Shows one consortium with its members, plans and requests, and any `link` that
    was just made.
    """
    about = _own(request)
    return request.page(
        "consortium",
        consortium=request.hub.registry.describe(about["id"]),
        is_listed=bool(about["is_listed"]),
        requests=request.hub.joining.requests(about["id"]),
        restore=latest_restore(request.hub.store),
        link=link,
        link_days=LINK_DAYS,
        longest_link_days=LONGEST_LINK_DAYS,
    )


def invite(request: HubPageRequest) -> web.Response:
    """Makes a link for a new member, and shows it once. Any request that it answers is closed."""
    about, form, joining = _own(request), request.form, request.hub.joining
    days = form.number("days", "The number of days")
    role = cast(Role, form["role"])  # checked there
    link = joining.new_link(
        request.person, about, form["name"], role, LINK_DAYS if days is None else days
    )
    joining.close_request(about["id"], form["request"])
    return request.show_once(f"/consortia/{about['id']}", show(request, link.text))


def decline(request: HubPageRequest) -> web.Response:
    """Deletes a request to join."""
    request.hub.joining.close_request(_own(request)["id"], request.form["request"])
    return _back(request, "The request is deleted. The hub sends no mail, so tell them yourself.")


def remove(request: HubPageRequest) -> web.Response:
    """Removes a member, and says so if an unused link would let them back in."""
    consortium, name = _own(request)["id"], request.form["name"]
    request.hub.registry.remove_member(request.person, consortium, name)
    notice = f"{name} is removed."
    if any(each.name == name for each in request.hub.registry.describe(consortium).invited):
        notice += " An unused link for that name still works. Withdraw it to keep them out."
    return _back(request, notice)


def withdraw(request: HubPageRequest) -> web.Response:
    """Cancels an unused link."""
    name = request.form["name"]
    request.hub.joining.withdraw_link(request.person, _own(request), name)
    return _back(request, f"The link for {name} is withdrawn. No member was removed.")


def edit(request: HubPageRequest) -> web.Response:
    """Saves what the consortium says of itself, and whether it is listed."""
    form = request.form
    texts = form["question"], form["variables"], form["contact"]
    request.hub.registry.edit(request.person, _own(request), *texts, bool(form["listed"]))
    return _back(request, "Saved. It is listed publicly." if form["listed"] else "Saved.")


def label(request: HubPageRequest) -> web.Response:
    """Saves a name for a plan."""
    form = request.form
    request.hub.registry.label_plan(_own(request)["id"], form["plan"], form["label"])
    return _back(request, "The plan's name is saved.")


def forget_plan(request: HubPageRequest) -> web.Response:
    """Stops showing a plan as stalled."""
    request.hub.registry.forget_stalled_plan(_own(request)["id"], request.form["plan"])
    return _back(request, "The plan is no longer shown as stalled.")


def delete(request: HubPageRequest) -> web.Response:
    """Deletes the consortium, if the user has typed its name."""
    about = _own(request)
    if request.form["typed"] != about["name"]:
        raise SetupError("That is not the consortium's name.", "Type it exactly, to delete it.")
    request.hub.registry.delete(request.person, about)
    return request.go("/", f"{about['name']} is deleted.")


def _own(request: HubPageRequest) -> Any:
    """Returns the consortium in the path. If the user does not manage it, it is "not found"."""
    about = request.hub.registry.row(request.parts["consortium"])
    if not _manages(request, about):
        raise not_found("consortium")
    return about


def _manages(request: HubPageRequest, about: Any) -> bool:
    return request.may("admin") or about["owner"] == request.person.actor


def _back(request: HubPageRequest, notice: str) -> web.Response:
    return request.go(f"/consortia/{request.parts['consortium']}", notice)
