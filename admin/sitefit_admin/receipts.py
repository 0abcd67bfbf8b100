"""Reads a master's receipts, under whichever identity the site had when it gave them."""

from msgspec.structs import replace

from sitefit_protocol.errors import SetupError
from sitefit_protocol.messages import Receipt
from sitefit_protocol.receipts import receipts_for
from sitefit_runtime.card import site_card
from sitefit_runtime.home import SiteHome


def receipts_in(home: SiteHome, raw: bytes) -> list[Receipt]:
    card = site_card(home)
    earlier = [
        replace(card, signing_key=old.signing_key, audit_key=old.audit_key)
        for old in home.public_keys.retired
    ]
    found: list[Receipt] = []
    errors = []
    for identity in (card, *earlier):
        try:
            found += receipts_for(identity, raw)
        except SetupError as error:  # a bad signature is a ProtocolError, and is never passed over
            errors.append(error)
    if not found:
        raise errors[0]
    return found
