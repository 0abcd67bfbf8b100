"""Step 2, on a study's page: invite sites, add their cards, propose, and see where it stands."""

import asyncio
from collections.abc import Iterable
from functools import partial

from aiohttp import web

from sitefit import _files, _messages, _rosters, _standing
from sitefit._documents.ethics import ethics_paragraph
from sitefit._documents.reports import invitation_html
from sitefit._hubs import ConsortiumAtHub, all_joined
from sitefit._workbench import remedies, seen
from sitefit._workbench.pages.revise import follow_remedy
from sitefit._workbench.state import WORKBENCH, study_of
from sitefit._workbench.web_io import download, form_of, go_to, page, uploads
from sitefit_methods.plans import describe
from sitefit_protocol import limits
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError, SitefitError, advice_of
from sitefit_protocol.rosters import Roster
from sitefit_protocol.study import StudySpec


async def show(request: web.Request) -> web.Response:
    return _study_page(request)


async def study_file(request: web.Request) -> web.Response:
    content = _files.read(study_of(request).folder / "study.toml")
    return download("study.toml", content, "application/toml")


async def invitation(request: web.Request) -> web.Response:
    html = invitation_html(study_of(request).study, request.app[WORKBENCH].master.card)
    return download("invitation.html", html.encode(), "text/html")


async def roster_file(request: web.Request) -> web.Response:
    roster = _kept_roster(study_of(request).study._spec)
    if roster is None:
        raise web.HTTPNotFound
    return download("roster.json", to_json(roster), "application/json")


async def act(request: web.Request) -> web.Response:
    action = request.match_info["action"]
    try:
        await ACTIONS[action](request)
    except SitefitError as error:
        return _study_page(request, error, {} if action == "add-sites" else await form_of(request))
    return go_to(f"/studies/{request.match_info['key']}")


async def _add_sites(request: web.Request) -> None:
    """All of the cards, or none."""
    cards = []
    async for name, content in uploads(request, limits.CARD_BYTES):
        try:
            cards.append(parse_card(content, SiteCard))
        except SetupError as error:
            raise SetupError(f"{name}: {error.cause}", advice_of(error)) from None
    if not cards:
        raise SetupError("No file was chosen.", "Choose the cards that the sites sent you.")
    _add(request, cards)


async def _add_consortium(request: web.Request) -> None:
    form = await form_of(request)
    master, name = request.app[WORKBENCH].master, form.get("consortium", "")
    fingerprint = form.get("fingerprint", "")
    if name in _rosters.all_kept() and name not in all_joined(master):
        roster = _rosters.find_roster(name, fingerprint)
    else:
        roster = await ConsortiumAtHub(master, name).roster(fingerprint)
    _add(request, roster.members)


async def _make_roster(request: web.Request) -> None:
    name = (await form_of(request)).get("roster", "").strip()
    try:
        roster = Roster(name=name, members=study_of(request).study._spec.sites)
    except ValueError as error:
        raise SetupError(f"That is no roster: {error}.", "Check its name.") from None
    earlier = _rosters.all_kept().get(name)
    kept = {site.name for site in roster.members}
    if earlier and not {site.name for site in earlier.members} <= kept:
        raise SetupError(f"Your roster {name} has sites that this plan lacks.", "Use another name.")
    _rosters.keep(roster)


def _kept_roster(study: StudySpec) -> Roster | None:
    suited = [each for each in _rosters.all_kept().values() if each.includes(study.sites)]
    return min(suited, key=lambda roster: len(roster.members), default=None)


def _add(request: web.Request, cards: Iterable[SiteCard]) -> None:
    stored, master = study_of(request), request.app[WORKBENCH].master
    study = stored.study
    for card in cards:
        study = study._with_site(master.card, card)
    stored.revise_sites(study)


async def _remove_site(request: web.Request) -> None:
    name = (await form_of(request)).get("site", "")
    stored = study_of(request)
    stored.revise_sites(stored.study._without_site(name))


async def _ask_sites(request: web.Request) -> None:
    study = study_of(request).study
    ask = _standing.status if request.match_info["action"] == "check" else _standing.propose
    standings = await ask(study, request.app[WORKBENCH].master)
    study_of(request).remember(study.id, standings)  # read again: another tab may have changed it
    holding = [each.site for each in standings if each.state in seen.HELD]
    master = request.app[WORKBENCH].master
    found = await asyncio.gather(*(_messages.read(study, master, site) for site in holding))
    study_of(request).note_conversations([each for (each,) in found], are_shown=False)


async def _go_on_without(request: web.Request) -> None:
    """Takes out the sites that have left, and proposes that amendment to the others."""
    stored = study_of(request)
    study = stored.study
    for site in stored.departed:
        study = study._without_site(site)
    stored.revise_sites(study)
    await _ask_sites(request)


ACTIONS = {
    "add-sites": _add_sites,
    "add-consortium": _add_consortium,
    "make-roster": _make_roster,
    "remove-site": _remove_site,
    "check": _ask_sites,
    "propose": _ask_sites,
    "go-on-without": _go_on_without,
    "remedy": follow_remedy,
}


def _study_page(
    request: web.Request, error: SitefitError | None = None, form: dict[str, str] | None = None
) -> web.Response:
    workbench, stored = request.app[WORKBENCH], study_of(request)
    study, running = stored.study._spec, workbench.runs.get(stored.key)
    joined = all_joined(workbench.master)
    unspent = [n for n, each in _rosters.all_kept().items() if set(each.members) - {*study.sites}]
    is_at_a_hub = any(each.roster and each.roster.includes(study.sites) for each in joined.values())
    return page(
        "study.html",
        status=400 if error else 200,
        error=error,
        form=form or {},
        problems={},
        stored=stored,
        study=study,
        description=(description := describe(study)),
        ethics=ethics_paragraph(study, description),
        consortia=list(dict.fromkeys([*joined, *unspent])),
        needs_roster=study.is_pooled and bool(study.sites) and not is_at_a_hub,
        roster=_kept_roster(study),
        likely_rare=partial(remedies.likely_rare, workbench.files.get(stored.key), stored.codes),
        has_draft=workbench.drafts.find(stored.key) is not None,
        is_running=running is not None and not running.is_over,
    )
