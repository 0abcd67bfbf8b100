"""Step 2, on a study's page: invite sites, add their cards, propose, and see where it stands."""

from collections.abc import Iterable

from aiohttp import web

from sitefit import _files, _standing
from sitefit._documents.reports import invitation_html
from sitefit._hubs import AtHub, all_joined
from sitefit._workbench.state import WORKBENCH, study_of
from sitefit._workbench.web_io import download, form_of, go_to, page, uploads
from sitefit_protocol import limits
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.errors import SetupError, SitefitError


async def show(request: web.Request) -> web.Response:
    return _study_page(request)


async def study_file(request: web.Request) -> web.Response:
    content = _files.read(study_of(request).folder / "study.toml")
    return download("study.toml", content, "application/toml")


async def invitation(request: web.Request) -> web.Response:
    html = invitation_html(study_of(request).study, request.app[WORKBENCH].master.card)
    return download("invitation.html", html.encode(), "text/html")


async def act(request: web.Request) -> web.Response:
    try:
        await _ACTIONS[request.match_info["action"]](request)
    except SitefitError as error:
        return _study_page(request, error)
    return go_to(f"/studies/{request.match_info['key']}")


async def _add_sites(request: web.Request) -> None:
    """All of the cards, or none."""
    cards = []
    async for name, content in uploads(request, limits.CARD_BYTES):
        try:
            cards.append(parse_card(content, SiteCard))
        except SetupError as error:
            raise SetupError(f"{name}: {error.cause}", error.next_step) from None
    if not cards:
        raise SetupError("No file was chosen.", "Choose the cards that the sites sent you.")
    _add(request, cards)


async def _add_consortium(request: web.Request) -> None:
    form = await form_of(request)
    consortium = AtHub(request.app[WORKBENCH].master, form.get("consortium", ""))
    _add(request, (await consortium.roster(form.get("fingerprint", ""))).members)


def _add(request: web.Request, cards: Iterable[SiteCard]) -> None:
    stored, master = study_of(request), request.app[WORKBENCH].master
    study = stored.study
    for card in cards:
        study = study._with_site(master.card, card)
    stored.revise(study)


async def _remove_site(request: web.Request) -> None:
    name = (await form_of(request)).get("site", "")
    stored = study_of(request)
    stored.revise(stored.study._without_site(name))


async def _ask_sites(request: web.Request) -> None:
    study = study_of(request).study
    ask = _standing.propose if request.match_info["action"] == "propose" else _standing.status
    standings = await ask(study, request.app[WORKBENCH].master)
    study_of(request).remember(study.id, standings)  # read again: another tab may have changed it


_ACTIONS = {
    "add-sites": _add_sites,
    "add-consortium": _add_consortium,
    "remove-site": _remove_site,
    "check": _ask_sites,
    "propose": _ask_sites,
}


def _study_page(request: web.Request, error: SitefitError | None = None) -> web.Response:
    stored = study_of(request)
    running = request.app[WORKBENCH].runs.get(stored.key)
    results, problems = stored.results()
    return page(
        "study.html",
        status=400 if error else 200,
        error=error,
        stored=stored,
        study=stored.study._spec,
        method=stored.study._method,
        results=[result._saved for result in results],
        problems=problems,
        consortia=all_joined(request.app[WORKBENCH].master),
        is_running=running is not None and not running.is_over,
    )
