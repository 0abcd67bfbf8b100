"""Where a hub is, and the one-time links by which people join its consortia."""

import hmac
import re
import secrets
from typing import Literal
from urllib.parse import urlsplit

import msgspec

from sitefit_protocol.cards import MasterCard, SiteCard, check_pin, check_url
from sitefit_protocol.encoding import Record, b64, canonical, sha256, unb64
from sitefit_protocol.errors import SetupError

CALLS_PATH = "/hub/v1/calls"
WAIT_PATH = "/hub/v1/wait"  # where a site waits for a master
REACH_PATH = "/hub/v1/reach/"  # and a site's `relay_id`

# What a link lets its holder be. A coordinator is an investigator who may also invite and remove.
# A founder makes a new consortium, and is its coordinator.
Role = Literal["site", "investigator", "coordinator", "founder"]

# Not https, or a click would let the hub's own page read the secret.
_LINK = re.compile(r"sitefit://([^/\s]+)/join/([\w-]{32})(?:/([\w-]{43}))?/?", re.ASCII)


class HubAddress(Record, frozen=True, kw_only=True):
    url: str
    pin: str = ""  # of its own certificate, which no authority vouches for

    def __post_init__(self) -> None:
        check_url(self.url)
        check_pin(self.pin)

    @property
    def name(self) -> str:
        return urlsplit(self.url).netloc


class JoinLink(Record, frozen=True, kw_only=True):
    """The hub is shown only the ticket. So it cannot make a proof for a card of its own."""

    hub: HubAddress
    secret: str

    @classmethod
    def new(cls, hub: HubAddress) -> "JoinLink":
        return cls(hub=hub, secret=secrets.token_urlsafe(24))

    @classmethod
    def parse(cls, text: str) -> "JoinLink":
        # Mail programs fold long lines, and put brackets round what they take for an address.
        found = _LINK.fullmatch("".join(text[:2000].split()).strip("<>\"'."))
        try:
            if found is None:
                raise ValueError
            pin = f"sha256:{unb64(found[3]).hex()}" if found[3] else ""
            hub = HubAddress(url=plain_url(f"https://{found[1]}"), pin=pin)
        except ValueError:
            raise SetupError(
                "That is not a whole invitation link.",
                "Copy all of it from the coordinator's message. It starts with sitefit://",
            ) from None
        return cls(hub=hub, secret=found[2])

    @property
    def text(self) -> str:
        pin = b64(bytes.fromhex(self.hub.pin.removeprefix("sha256:")))
        return f"sitefit://{self.hub.name}/join/{self.secret}/{pin}".rstrip("/")

    @property
    def ticket(self) -> str:
        return self._keyed(["ticket"])

    def proof_for(self, card: SiteCard | MasterCard) -> str:
        """Shows whoever made the link that its holder sent this card."""
        return self._keyed(["card", msgspec.to_builtins(card)])

    def _keyed(self, content: object) -> str:
        return hmac.new(self.secret.encode(), canonical(content), "sha256").hexdigest()


def ticket_digest(ticket: str) -> str:
    """All that a hub stores of a link."""
    return sha256(ticket.encode())


def plain_url(url: str) -> str:
    """The one spelling of a hub's address, which signatures and allowlists compare."""
    return url.lower().removesuffix("/").removesuffix(":443")
