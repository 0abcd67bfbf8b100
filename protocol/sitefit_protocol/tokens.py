"""A request's token: a JWT that the master signs itself, good for one request to one site."""

import re
import secrets
from functools import lru_cache
from typing import Annotated

import jwt
import msgspec

from sitefit_protocol import limits
from sitefit_protocol.encoding import WIRE_VERSION, Record, sha256
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.keys import SigningKey, key_id, public_key

_ALGORITHM = "EdDSA"
_JWS = jwt.PyJWS(algorithms=[_ALGORITHM])


class Claims(Record, frozen=True, kw_only=True):
    ver: int
    iss: str  # the master's key id
    aud: str  # the site's key id
    iat: int
    exp: int
    jti: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{32}\Z")]
    method: str
    path: str
    body: str  # SHA-256

    def names_body(self, body: bytes) -> bool:
        return self.body == sha256(body)


def issue(key: SigningKey, site_id: str, method: str, path: str, body: bytes, now: float) -> str:
    claims = Claims(
        ver=WIRE_VERSION,
        iss=key_id(key.public),
        aud=site_id,
        iat=int(now),
        exp=int(now) + limits.TOKEN_LIFE_SECONDS,
        jti=secrets.token_hex(16),
        method=method,
        path=path,
        body=sha256(body),
    )
    return _JWS.encode(msgspec.json.encode(claims), key.private, _ALGORITHM, {"kid": claims.iss})


def claimed_issuer(token: str) -> str:
    """Whose key to try. Nothing is verified yet."""
    if len(token) > limits.TOKEN_BYTES:
        raise _invalid("token-malformed")
    return _issuer_in(token.partition(".")[0])


@lru_cache(maxsize=1024)  # a master's header is always the same
def _issuer_in(header: str) -> str:
    try:
        issuer = _JWS.get_unverified_header(f"{header}..").get("kid")
    except (jwt.PyJWTError, ValueError, RecursionError):
        issuer = None
    if isinstance(issuer, str) and re.fullmatch("[0-9a-f]{32}", issuer):
        return issuer
    raise _invalid("token-malformed")


def verify(token: str, master_key: str, site_id: str, method: str, path: str, now: float) -> Claims:
    """Check all but the body, which need not have arrived, and single use, which needs storage."""
    try:
        payload = _JWS.decode(token, public_key(master_key), algorithms=[_ALGORITHM])
        claims = msgspec.json.decode(payload, type=Claims)
    except (jwt.PyJWTError, msgspec.DecodeError, ValueError, RecursionError):
        raise _invalid("token-forged") from None
    if claims.ver != WIRE_VERSION:
        raise _invalid("version")
    if (claims.iss, claims.aud) != (key_id(master_key), site_id):
        raise _invalid("token-audience")
    if (claims.method, claims.path) != (method, path):
        raise _invalid("token-binding")
    if not 0 < claims.exp - claims.iat <= limits.TOKEN_LIFE_SECONDS:
        raise _invalid("token-lifetime")
    leeway = limits.CLOCK_LEEWAY_SECONDS
    if not claims.iat - leeway <= now <= claims.exp + leeway:
        raise _invalid("clock")
    return claims


def _invalid(code: str) -> ProtocolError:
    return ProtocolError("The request's token is not valid.", code=code)
