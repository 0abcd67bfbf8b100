"""How a caller proves its key to a hub: a signature over one request, good once.

A master signs with its own key, and a site with its audit key. No site takes such a signature.
"""

import secrets
from typing import Annotated

import msgspec

from sitefit_protocol import limits
from sitefit_protocol.encoding import Versioned, b64, pack, sha256, unb64, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.keys import SigningKey, key_id
from sitefit_protocol.messages import Signed

CALLER_HEADER = "Sitefit-Caller"
LEEWAY_SECONDS = limits.TOKEN_LIFE_SECONDS


class Caller(Versioned, frozen=True, kw_only=True):
    key: str
    address: str  # the hub's URL, and the path
    body: str  # SHA-256
    at: int
    nonce: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{32}\Z")]

    @property
    def id(self) -> str:
        return key_id(self.key)


def sign(key: SigningKey, address: str, body: bytes, now: float) -> str:
    caller = Caller(
        key=key.public, address=address, body=sha256(body), at=int(now), nonce=secrets.token_hex(16)
    )
    return b64(pack(Signed.of(caller, key, "hub request")))


def verify(header: str, address: str, now: float) -> Caller:
    """Check all but the body, which need not have arrived, and single use, which needs memory."""
    try:
        signed = unpack(unb64(header[: limits.TOKEN_BYTES]), Signed)
        caller = signed.open(unpack(signed.body, Caller).key, "hub request", Caller)
    except (ValueError, ProtocolError):
        caller = None
    if caller is None or caller.address != address:
        raise ProtocolError(
            "The request is not signed for this hub.",
            "Use the hub's address exactly as its links give it.",
            code="unsigned",
        )
    if abs(caller.at - now) > LEEWAY_SECONDS:
        raise ProtocolError(
            f"Its clock and yours differ by more than {LEEWAY_SECONDS} seconds.",
            "Set both clocks from a time server.",
            code="clock",
        )
    return caller
