"""Who may propose and run studies here."""

from collections import Counter

from aiohttp import web

from sitefit_gateway.console.web.visit import Download, Visit
from sitefit_gateway.setup import site_card
from sitefit_policies.access import network
from sitefit_protocol.cards import MasterCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import fingerprint


def show(visit: Visit) -> web.Response:
    approved = Counter(
        record.study.master.id
        for record in visit.studies.values()
        if record.study.master and record.state == "approved"
    )
    return visit.page(
        "masters",
        masters=sorted(visit.steward.masters(), key=lambda master: master.revoked),
        approved=approved,
        own_fingerprint=fingerprint(visit.site.home.public_keys.signing_key),
    )


def own_card(visit: Visit) -> Download:
    card = to_json(site_card(visit.site.home))
    return Download("site-card.json", "application/json", iter([card]))


def check(visit: Visit) -> web.Response:
    """Shows the fingerprint, to be confirmed before anything is trusted."""
    card = _card(visit)
    known = {master.id: master for master in visit.steward.masters()}.get(card.id)
    return visit.page(
        "master_check",
        card=card,
        card_text=to_json(card).decode(),
        networks=_networks(visit),
        known=known,
    )


def add(visit: Visit) -> web.Response:
    card = _card(visit)
    if not visit.form["confirmed"]:
        raise SetupError("The fingerprint is not confirmed.", "Compare it with its owner first.")
    visit.steward.add_master(card, _networks(visit))
    return visit.go("/masters", f"{card.name} can now propose studies.")


def revoke(visit: Visit) -> web.Response:
    master = visit.steward.revoke_master(visit.form["master"])
    return visit.go("/masters", f"{master.name} is revoked. Its next request will be denied.")


def _card(visit: Visit) -> MasterCard:
    upload = visit.form.files.get("file")
    raw = upload.content if upload else visit.form["card"].encode()
    if not raw:
        raise SetupError("No card was given.", "Choose the card's file, or paste its text.")
    return parse_card(raw, MasterCard)


def _networks(visit: Visit) -> list[str]:
    return [str(network(each)) for each in visit.form["networks"].replace(",", " ").split()]
