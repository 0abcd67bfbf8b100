"""A roster: a consortium's name and its members' cards, under one fingerprint."""

from collections.abc import Iterable

import msgspec

from sitefit_protocol import limits
from sitefit_protocol.cards import SiteCard, by_name, check_name
from sitefit_protocol.encoding import Versioned, canonical, from_json, sha256
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import in_groups


class Roster(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="roster"):
    name: str
    members: tuple[SiteCard, ...]

    def __post_init__(self) -> None:
        check_name(self.name)
        if not 0 < len(self.members) <= limits.SITES:
            raise ValueError(f"a roster has 1 to {limits.SITES} members")
        msgspec.structs.force_setattr(self, "members", by_name(self.members, "members"))

    @property
    def id(self) -> str:
        """Like a study's, it leaves out where the members are to be found."""
        # Longer than a key's id, since whoever writes the file can search for two with one hash.
        return sha256(canonical(["roster", self.name, *map(_identity, self.members)]))[:48]

    @property
    def fingerprint(self) -> str:
        return in_groups(self.id)

    def includes(self, sites: Iterable[SiteCard]) -> bool:
        return {*map(_identity, sites)} <= {*map(_identity, self.members)}


def parse_roster(raw: bytes) -> Roster:
    if len(raw) > limits.ROSTER_BYTES:
        raise SetupError("This is too large to be a roster.", "Check that it is the right file.")
    return from_json(raw, Roster, "roster")


def _identity(card: SiteCard) -> tuple[str, str, str]:
    return card.name, card.signing_key, card.audit_key
