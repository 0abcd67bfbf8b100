"""Receipts as a master keeps them, and as a site's auditor reads them back."""

import msgspec

from sitefit_protocol.cards import SiteCard
from sitefit_protocol.encoding import Versioned, decode_text, unb64, unpack
from sitefit_protocol.errors import ProtocolError, SetupError
from sitefit_protocol.messages import Receipt, Signed


class KeptReceipt(Versioned, frozen=True, kw_only=True):
    """Only `signed` is evidence; the rest is for people."""

    site: str
    site_id: str
    action: str
    seq: int
    row_hash: str
    signed: str


class _SavedResult(msgspec.Struct):
    receipts: list[KeptReceipt]


def open_receipt(signed: str, site: SiteCard) -> Receipt:
    try:
        receipt = unpack(unb64(signed), Signed).open(site.audit_key, "receipt", Receipt)
    except (ValueError, ProtocolError):
        receipt = None
    if receipt is None or receipt.site != site.id:
        raise ProtocolError(
            "A receipt does not bear the site's signature.",
            "Check that the study holds this site's current card.",
            site=site.name,
            code="bad-receipt",
        )
    return receipt


def receipts_for(site: SiteCard, raw: bytes) -> list[Receipt]:
    """One site's receipts from a saved result, or from a master's file of one receipt a line."""
    try:
        text = decode_text(raw)
        try:
            kept = msgspec.json.decode(text, type=_SavedResult).receipts
        except msgspec.DecodeError:
            kept = msgspec.json.Decoder(KeptReceipt).decode_lines(text)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise SetupError(
            "This is neither a saved result nor a file of receipts.", "Ask the master for one."
        ) from None
    ours = [open_receipt(each.signed, site) for each in kept if each.site_id == site.id]
    if not ours:
        raise SetupError(
            "The file holds no receipt from this site.", "Check that it is the right one."
        )
    return ours
