"""Who may propose and run studies here."""

from collections import Counter

from aiohttp import web

from sitefit_console.page_request import PageRequest
from sitefit_network.access import network
from sitefit_protocol.cards import MasterCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import fingerprint
from sitefit_runtime.certificates import site_card
from sitefit_web.signed_in.page_request import Download


def show(request: PageRequest) -> web.Response:
    approved = Counter(
        record.study.master.id
        for record in request.studies.values()
        if record.study.master and record.state == "approved"
    )
    return request.page(
        "masters",
        masters=sorted(request.steward.masters(), key=lambda master: master.revoked),
        approved=approved,
        own_fingerprint=fingerprint(request.console.home.public_keys.signing_key),
    )


def own_card(request: PageRequest) -> Download:
    card = to_json(site_card(request.console.home))
    return Download("site-card.json", "application/json", iter([card]))


def check(request: PageRequest) -> web.Response:
    """Shows the fingerprint, to be confirmed before anything is trusted."""
    card = _card(request)
    known = {master.id: master for master in request.steward.masters()}.get(card.id)
    return request.page(
        "master_check",
        card=card,
        card_text=to_json(card).decode(),
        networks=_networks(request),
        known=known,
    )


def add(request: PageRequest) -> web.Response:
    card = _card(request)
    if not request.form["confirmed"]:
        raise SetupError("The fingerprint is not confirmed.", "Compare it with its owner first.")
    request.steward.add_master(card, _networks(request))
    return request.go("/masters", f"{card.name} can now propose studies.")


def revoke(request: PageRequest) -> web.Response:
    master = request.steward.revoke_master(request.form["master"])
    return request.go("/masters", f"{master.name} is revoked. Its next request will be denied.")


def _card(request: PageRequest) -> MasterCard:
    upload = request.form.files.get("file")
    raw = upload.content if upload else request.form["card"].encode()
    if not raw:
        raise SetupError("No card was given.", "Choose the card's file, or paste its text.")
    return parse_card(raw, MasterCard)


def _networks(request: PageRequest) -> list[str]:
    return [str(network(each)) for each in request.form["networks"].replace(",", " ").split()]
