"""Reads a master's receipts, under whichever identity the site had when it gave them."""

from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from sitefit_protocol.cards import SiteCard
from sitefit_protocol.errors import SetupError
from sitefit_protocol.messages import Receipt
from sitefit_protocol.receipts import is_saved_result, open_receipt, read_receipts
from sitefit_protocol.saved_results import Saved, SavedResults, parse_saved
from sitefit_runtime.certificates import site_card
from sitefit_runtime.files import read_file
from sitefit_runtime.home import SiteHome


class MastersFile(NamedTuple):
    """A file that an auditor got from a master."""

    path: Path
    receipts: list[Receipt]  # those from this site
    torn_lines: list[int]
    saved: Saved | SavedResults | None  # None for a file of receipts alone


def identities_of(home: SiteHome) -> dict[str, SiteCard]:
    """The site's card with its present keys and with each retired pair, by id."""
    card = site_card(home)
    earlier = [
        replace(card, signing_key=old.signing_key, audit_key=old.audit_key)
        for old in home.public_keys.retired
    ]
    return {each.id: each for each in (card, *earlier)}


def read_masters_file(home: SiteHome, path: Path) -> MastersFile:
    raw, cards = read_file(path), identities_of(home)
    saved = parse_saved(raw, path) if is_saved_result(raw) else None
    kept, torn_lines = read_receipts(raw)
    ours = [open_receipt(e.signed, cards[e.site_id]) for e in kept if e.site_id in cards]
    if not ours:
        raise SetupError(
            f"{path} holds no receipt from this site.", "Check that it is the right one."
        )
    return MastersFile(path, ours, torn_lines, saved)
