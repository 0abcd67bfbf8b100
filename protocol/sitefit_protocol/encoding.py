"""Bytes in and out: canonical JSON for hashing, MessagePack for the wire, versions on both."""

import base64
import hashlib
import json
from typing import Any, TypeVar

import msgspec

from sitefit_protocol.errors import ProtocolError, SetupError

T = TypeVar("T")

WIRE_VERSION = 1
_UNREADABLE = (msgspec.DecodeError, RecursionError, UnicodeError, OverflowError)


class Record(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Immutable, and closed: a field that nobody declared is an error."""


class Versioned(Record, frozen=True, kw_only=True):
    """A whole message or file."""

    version: int = 1


class _Version(msgspec.Struct):
    version: int


class _StoredVersion(msgspec.Struct):
    version: int = 1  # some records of format 1 do not say


def b64(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()


def unb64(text: str) -> bytes:
    """Raise ValueError unless `text` is the one spelling that `b64` gives."""
    raw = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    if b64(raw) != text:
        raise ValueError("not canonical base64url")
    return raw


def sha256(raw: bytes) -> str:
    return hashlib.sha256(raw).hexdigest()


def canonical(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def pack(message: object) -> bytes:
    return msgspec.msgpack.encode(message)


def unpack(raw: bytes, kind: type[T]) -> T:
    """Decode a peer's message. The error never quotes the input."""
    try:
        if isinstance(kind, type) and issubclass(kind, Versioned):
            version = msgspec.msgpack.decode(raw, type=_Version).version
            if version != WIRE_VERSION:
                raise ProtocolError(
                    "A message uses another version of the protocol.",
                    "Upgrade sitefit on whichever side is older.",
                    code="version",
                )
        return msgspec.msgpack.decode(raw, type=kind)
    except _UNREADABLE:
        raise ProtocolError("A message is malformed.", code="malformed") from None


def stored_version(raw: bytes, kind: type[Versioned]) -> int:
    """Of a MessagePack record. One that is newer than `kind` writes is refused."""
    version = msgspec.msgpack.decode(raw, type=_StoredVersion).version
    newest = next(f.default for f in msgspec.structs.fields(kind) if f.name == "version")
    if version > newest:
        raise SetupError(
            f"A stored record has format version {version}, which this sitefit cannot read.",
            "Upgrade sitefit.",
        )
    return version


def to_json(stored: Versioned) -> bytes:
    return msgspec.json.format(msgspec.json.encode(stored), indent=2) + b"\n"


def from_json(raw: bytes, kind: type[T], what: str, *, newest: int = 1) -> T:
    """Decode a stored file, whatever Unicode form a mail client or shell saved it in."""
    try:
        text = decode_text(raw)
        version = msgspec.json.decode(text, type=_Version).version
        if not 1 <= version <= newest:
            raise SetupError(
                f"This {what} has format version {version}, which this sitefit cannot read.",
                "Upgrade sitefit.",
            )
        return msgspec.json.decode(text, type=kind)
    except _UNREADABLE as error:
        raise SetupError(
            f"This is not a valid {what} ({error}).", "Use the file exactly as sitefit wrote it."
        ) from None


def decode_text(raw: bytes) -> str:
    """UTF-8, or the encoding that a byte-order mark names. Raises UnicodeError."""
    return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def printable(text: str) -> str:
    """Spell out control and direction characters, so outside text cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if risky else text
