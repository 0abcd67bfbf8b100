"""The home page, which on first use asks for the investigator's name."""

from aiohttp import web

from sitefit._hubs import ConsortiumAtHub, all_joined
from sitefit._master import CARD_FILE, Master
from sitefit._workbench.state import WORKBENCH
from sitefit._workbench.web_io import download, form_of, go_to, page, uploads
from sitefit_protocol import limits
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.hub.addresses import JoinLink


async def show(request: web.Request) -> web.Response:
    return _home_page(request, {})


def _home_page(
    request: web.Request, form: dict[str, str], error: SitefitError | None = None
) -> web.Response:
    workbench = request.app[WORKBENCH]
    if not workbench.has_master:
        return page("welcome.html", home=workbench.home, name="", error=None)
    studies, problems = workbench.studies.all()
    drafts, damaged = workbench.drafts.all()
    return page(
        "home.html",
        status=400 if error else 200,
        error=error,
        form=form,
        master=workbench.master.card,
        home=workbench.home,
        studies=studies,
        drafts=drafts,
        problems=problems + damaged,
        consortia=all_joined(workbench.master),
    )


async def create_master(request: web.Request) -> web.Response:
    home = request.app[WORKBENCH].home
    name = (await form_of(request)).get("name", "").strip()
    try:
        Master.create(name, home)
    except SetupError as error:
        return page("welcome.html", status=400, home=home, name=name, error=error)
    return go_to("/")


async def master_card(request: web.Request) -> web.Response:
    return download(CARD_FILE, to_json(request.app[WORKBENCH].master.card), "application/json")


async def join_consortium(request: web.Request) -> web.Response:
    form = await form_of(request)
    try:
        link = JoinLink.parse(form.get("link", ""))
        await ConsortiumAtHub.join(
            request.app[WORKBENCH].master, link, form.get("contact", "").strip()
        )
    except SitefitError as error:
        return _home_page(request, form, error)
    return go_to("/")


async def make_consortium(request: web.Request) -> web.Response:
    form = await form_of(request)
    texts = (form.get(key, "").strip() for key in ("name", "question", "coordinator"))
    try:
        # The hub's page shows the link at the end of a command, which may be pasted whole.
        link = JoinLink.parse(form.get("founding-link", "").strip().rpartition(" --hub ")[2])
        made = await ConsortiumAtHub.found(request.app[WORKBENCH].master, link, *texts)
    except SitefitError as error:
        return _home_page(request, form, error)
    return go_to(f"/consortia/{made.joined.id}")


async def open_study(request: web.Request) -> web.Response:
    """Take in a study file that was written elsewhere."""
    async for _, content in uploads(request, limits.STUDY_BYTES):
        stored = request.app[WORKBENCH].studies.add(content)
        return go_to(f"/studies/{stored.key}")
    raise SetupError("No file was chosen.", "Choose a study.toml.")
