"""One consortium at its hub: its members, who is awaited, and the coordinator's acts."""

from collections.abc import Awaitable, Callable

from aiohttp import web

from sitefit._hubs import ConsortiumAtHub, all_joined
from sitefit._workbench.builder.fields import Form, line
from sitefit._workbench.state import WORKBENCH
from sitefit._workbench.web_io import form_of, go_to, page
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub.addresses import Role
from sitefit_protocol.hub.calls import LINK_DAYS


async def show(request: web.Request) -> web.Response:
    return await _page(request, {})


async def invite(request: web.Request) -> web.Response:
    """The link holds a secret that the hub never sees, so the page shows it this once."""
    form = await form_of(request)
    role: Role = "investigator" if form.get("role") == "investigator" else "site"
    try:
        link = await _at_hub(request).invite(line(form, "who"), role, LINK_DAYS)
    except SitefitError as error:
        return await _page(request, form, error)
    return await _page(request, {}, invited=(line(form, "who"), role, link.text))


async def act(request: web.Request) -> web.Response:
    form = await form_of(request)
    try:
        await ACTIONS[request.match_info["action"]](_at_hub(request), form)
    except SitefitError as error:
        return await _page(request, form, error)
    return go_to(f"/consortia/{request.match_info['consortium']}")


ACTIONS: dict[str, Callable[[ConsortiumAtHub, Form], Awaitable[object]]] = {
    "confirm": lambda hub, form: hub.roster(line(form, "fingerprint")),
    "remove": lambda hub, form: hub.remove(form.get("name", ""), only_a_member=True),
    "withdraw": lambda hub, form: hub.withdraw_link(form.get("name", "")),
}


def _at_hub(request: web.Request) -> ConsortiumAtHub:
    master = request.app[WORKBENCH].master
    for name, joined in all_joined(master).items():
        if joined.id == request.match_info["consortium"]:
            return ConsortiumAtHub(master, name)
    raise web.HTTPNotFound


async def _page(
    request: web.Request,
    form: Form,
    error: SitefitError | None = None,
    invited: tuple[str, Role, str] | None = None,
) -> web.Response:
    workbench, hub, status = request.app[WORKBENCH], _at_hub(request), 400 if error else 200
    found, unconfirmed = None, list[str]()
    try:
        found, unconfirmed = await hub.look()
    except SitefitError as unreachable:
        error = error or unreachable
    own = [each for each in found.members if each.card == workbench.master.card] if found else []
    return page(
        "consortium.html",
        status=status,
        joined=hub.joined,
        consortium=found,
        unconfirmed=unconfirmed,
        is_coordinator=any(each.role == "coordinator" for each in own),
        own_name=workbench.master.card.name,
        studies={stored.study.id: stored for stored in workbench.studies.all()[0]},
        invited=invited,
        link_days=LINK_DAYS,
        error=error,
        form=form,
        problems={},
    )
