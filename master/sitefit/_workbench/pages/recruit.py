"""Step 2, on a study's page: invite sites, add their cards, propose, and see where it stands."""

from aiohttp import web

from sitefit import _files, _standing
from sitefit._documents.reports import invitation_html
from sitefit._workbench.bench import BENCH, download, entry_of, form_of, go_to, page, uploads
from sitefit_protocol import limits
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.errors import SetupError, SitefitError


async def show(request: web.Request) -> web.Response:
    return _study_page(request)


async def study_file(request: web.Request) -> web.Response:
    content = _files.read(entry_of(request).folder / "study.toml")
    return download("study.toml", content, "application/toml")


async def invitation(request: web.Request) -> web.Response:
    html = invitation_html(entry_of(request).study, request.app[BENCH].master.card)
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
    entry, master = entry_of(request), request.app[BENCH].master
    study = entry.study
    for card in cards:
        study = study._with_site(master.card, card)
    entry.revise(study)


async def _remove_site(request: web.Request) -> None:
    name = (await form_of(request)).get("site", "")
    entry = entry_of(request)
    entry.revise(entry.study._without_site(name))


async def _ask_sites(request: web.Request) -> None:
    study = entry_of(request).study
    ask = _standing.propose if request.match_info["action"] == "propose" else _standing.status
    standings = await ask(study, request.app[BENCH].master)
    entry_of(request).remember(study.id, standings)  # read again: another tab may have changed it


_ACTIONS = {
    "add-sites": _add_sites,
    "remove-site": _remove_site,
    "check": _ask_sites,
    "propose": _ask_sites,
}


def _study_page(request: web.Request, error: SitefitError | None = None) -> web.Response:
    entry = entry_of(request)
    running = request.app[BENCH].runs.get(entry.key)
    results, problems = entry.results()
    return page(
        "study.html",
        status=400 if error else 200,
        error=error,
        entry=entry,
        study=entry.study._spec,
        method=entry.study._method,
        results=[result._saved for result in results],
        problems=problems,
        is_running=running is not None and not running.is_over,
    )
