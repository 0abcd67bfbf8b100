"""A roster: a consortium's name and its members' cards, under one fingerprint.

Version 2 is a hub's. Nobody mailed its cards, so its fingerprint covers the whole of each, with the
address and the TLS pin, and also the investigators' cards.
"""

from collections.abc import Iterable

import msgspec

from sitefit_protocol import limits
from sitefit_protocol.cards import MasterCard, SiteCard, by_name, check_name
from sitefit_protocol.encoding import Versioned, canonical, from_json, sha256
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import in_groups


class Roster(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="roster"):
    name: str
    members: tuple[SiteCard, ...]
    masters: tuple[MasterCard, ...] = ()

    def __post_init__(self) -> None:
        check_name(self.name)
        if not 0 < len(self.members) <= limits.SITES:
            raise ValueError(f"a roster has 1 to {limits.SITES} members")
        if len(self.masters) > (limits.ROSTER_MASTERS if self.version > 1 else 0):
            raise ValueError(
                f"only a hub's roster has investigators, up to {limits.ROSTER_MASTERS}"
            )
        msgspec.structs.force_setattr(self, "members", by_name(self.members, "members"))
        msgspec.structs.force_setattr(self, "masters", by_name(self.masters, "investigators"))

    @property
    def id(self) -> str:
        """Version 1's, like a study's, leaves out where the members are to be found."""
        content: object = ["roster", self.name, *map(_identity, self.members)]
        if self.version > 1:
            content = msgspec.to_builtins(self)
        # Longer than a key's id, since whoever writes the file can search for two with one hash.
        return sha256(canonical(content))[:48]

    @property
    def fingerprint(self) -> str:
        return in_groups(self.id)

    @property
    def cards(self) -> tuple[SiteCard | MasterCard, ...]:
        return (*self.members, *self.masters)

    def changes_since(self, before: "Roster | None") -> list[tuple[SiteCard | MasterCard, str]]:
        """Every card of either, with what has changed about it, or "" if nothing has."""
        old = {(type(card), card.name): card for card in (before or self).cards}
        kept = [
            (card, _change(old.pop((type(card), card.name), None), card)) for card in self.cards
        ]
        return [*kept, *((card, "Gone") for card in old.values())]

    def includes(self, sites: Iterable[SiteCard]) -> bool:
        return {*map(_identity, sites)} <= {*map(_identity, self.members)}


def id_in(fingerprint: str) -> str:
    """However it was typed."""
    return "".join(fingerprint.split()).lower()


def parse_roster(raw: bytes) -> Roster:
    if len(raw) > limits.ROSTER_BYTES:
        raise SetupError("This is too large to be a roster.", "Check that it is the right file.")
    return from_json(raw, Roster, "roster", newest=2)


def _change(old: SiteCard | MasterCard | None, new: SiteCard | MasterCard) -> str:
    if old is None:
        return "New"
    if isinstance(old, SiteCard) and isinstance(new, SiteCard) and _identity(old) == _identity(new):
        return "New TLS key" if old.tls_pin != new.tls_pin else "New address" * (old != new)
    return "New key" * (old != new)


def _identity(card: SiteCard) -> tuple[str, str, str]:
    return card.name, card.signing_key, card.audit_key
