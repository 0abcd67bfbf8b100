"""Receipts as a master keeps them, and as a site's auditor reads them back."""

import codecs
import re
from typing import NamedTuple

import msgspec

from sitefit_protocol.cards import SiteCard
from sitefit_protocol.encoding import Versioned, unb64, unpack
from sitefit_protocol.errors import ProtocolError, SetupError
from sitefit_protocol.messages import Receipt, Signed

# In JSON, a quote inside a text is escaped, so these match only a key.
_START_OF_A_RECEIPT = re.compile(rb'(?=\{"version":)')
_KEY_OF_A_RESULT = re.compile(rb'"(study_id|outcome|analyses)"\s*:')
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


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


class ReceiptsFile(NamedTuple):
    receipts: list[KeptReceipt]
    torn_lines: list[int]  # counted from 1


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


def is_saved_result(raw: bytes) -> bool:
    """Also one that is damaged, which must not pass for a file of receipts with torn lines."""
    return bool(_KEY_OF_A_RESULT.search(_as_utf8(raw)))


def read_receipts(raw: bytes) -> ReceiptsFile:
    """Those of a saved result, or of a master's file with one receipt a line.

    A full disk or a crash can cut a line short, and the next receipt may then follow on the same
    line. Every whole receipt is read, and the lines that hold anything else are listed.
    """
    text = _as_utf8(raw)
    try:
        return ReceiptsFile(msgspec.json.decode(text, type=_SavedResult).receipts, [])
    except _UNREADABLE:
        lines = [] if is_saved_result(raw) else text.splitlines()
    found, decoder = ReceiptsFile([], []), msgspec.json.Decoder(KeptReceipt)
    for number, line in enumerate(lines, start=1):
        for part in filter(bytes.strip, _START_OF_A_RECEIPT.split(line)):
            try:
                found.receipts.append(decoder.decode(part))
            except _UNREADABLE:
                if number not in found.torn_lines[-1:]:
                    found.torn_lines.append(number)
    if not found.receipts:
        raise SetupError(
            "This is neither a saved result nor a file with a whole receipt.",
            "Ask the master for one.",
        )
    return found


def receipts_for(site: SiteCard, raw: bytes) -> list[Receipt]:
    """One site's receipts, from either kind of file."""
    kept = read_receipts(raw).receipts
    ours = [open_receipt(each.signed, site) for each in kept if each.site_id == site.id]
    if not ours:
        raise SetupError(
            "The file holds no receipt from this site.", "Check that it is the right one."
        )
    return ours


def _as_utf8(raw: bytes) -> bytes:
    """Nothing is refused here, since a tear may fall in the middle of a letter."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace").encode()
    return raw.removeprefix(codecs.BOM_UTF8)
