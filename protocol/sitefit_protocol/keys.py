"""Ed25519 keys. Every signature names its purpose, so none can stand in for another."""

import hashlib
from functools import lru_cache
from typing import Literal

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from sitefit_protocol.encoding import Versioned, b64, from_json, to_json, unb64
from sitefit_protocol.errors import SetupError

Purpose = Literal[
    "opening",
    "reply",
    "sealed opening",
    "sealed reply",
    "sealed sum",
    "conclusion",
    "receipt",
    "checkpoint",
    "hub request",
]


class _KeyFile(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="signing-key"):
    private: str


class SigningKey:
    def __init__(self, private: Ed25519PrivateKey | None = None) -> None:
        self.private = private or Ed25519PrivateKey.generate()
        self.public = b64(self.private.public_key().public_bytes_raw())

    @classmethod
    def from_bytes(cls, raw: bytes) -> "SigningKey":
        stored = from_json(raw, _KeyFile, "key file")
        try:
            return cls(Ed25519PrivateKey.from_private_bytes(unb64(stored.private)))
        except ValueError:
            raise SetupError("The key file is damaged.", "Restore it from a backup.") from None

    def to_bytes(self) -> bytes:
        return to_json(_KeyFile(private=b64(self.private.private_bytes_raw())))

    def sign(self, purpose: Purpose, body: bytes) -> bytes:
        return self.private.sign(_to_sign(purpose, body))


@lru_cache(maxsize=1024)
def public_key(public: str) -> Ed25519PublicKey:
    """Raise ValueError if `public` is not a key."""
    return Ed25519PublicKey.from_public_bytes(unb64(public))


def is_signed(public: str, purpose: Purpose, body: bytes, signature: bytes) -> bool:
    try:
        public_key(public).verify(signature, _to_sign(purpose, body))
    except InvalidSignature:
        return False
    return True


@lru_cache(maxsize=1024)
def key_id(public: str) -> str:
    """128 bits that name a key in tokens, tables and logs."""
    return hashlib.sha256(unb64(public)).hexdigest()[:32]


def fingerprint(public: str) -> str:
    """The key's id in groups that two people can read to each other."""
    return in_groups(key_id(public))


def in_groups(digits: str) -> str:
    return " ".join(digits[start : start + 4] for start in range(0, len(digits), 4))


def _to_sign(purpose: Purpose, body: bytes) -> bytes:
    return b"sitefit/1/" + purpose.encode() + b"\0" + body
