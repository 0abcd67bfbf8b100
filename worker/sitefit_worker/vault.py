"""Encrypts what the worker stores, and makes keyed digests.

Each value is encrypted for a named place, such as `study/ID`. So whoever can write to the disk
cannot put one stored value in the place of another.
"""

import hmac
import os
from typing import TypeVar

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sitefit_protocol.encoding import Versioned, from_json, stored_version, to_json
from sitefit_protocol.errors import SetupError
from sitefit_runtime.frames import Buffer

T = TypeVar("T", bound=Versioned)

_FORMAT = b"\x01"
_NONCE_BYTES = 12


class _KeyFile(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="storage-key"):
    key: bytes


def new_key_file() -> bytes:
    """Returns the content of a file with a new storage key."""
    return to_json(_KeyFile(key=os.urandom(32)))


class Vault:
    """Encrypts and decrypts with the storage key in `key_file`."""

    def __init__(self, key_file: bytes) -> None:
        self._key = from_json(key_file, _KeyFile, "storage key").key
        self._cipher = AESGCM(self._derive(b"sealing"))
        self._digest_key = self._derive(b"digests")

    def seal(self, place: str, plain: Buffer) -> bytes:
        """Returns `plain` encrypted, so that it can be decrypted only for the same `place`."""
        nonce = os.urandom(_NONCE_BYTES)
        return _FORMAT + nonce + self._cipher.encrypt(nonce, plain, place.encode())

    def unseal(self, place: str, sealed: bytes) -> bytes:
        """Returns what `seal` was given. Raises SetupError if it is altered, or of another place or
        key.
        """
        view = memoryview(sealed)[len(_FORMAT) :]
        try:
            if not sealed.startswith(_FORMAT):
                raise InvalidTag
            return self._cipher.decrypt(view[:_NONCE_BYTES], view[_NONCE_BYTES:], place.encode())
        except (InvalidTag, ValueError):
            raise SetupError(
                "Stored data are damaged, or the storage key is not theirs.",
                "Approve the study again, or restore a backup.",
            ) from None

    def seal_record(self, place: str, record: Versioned) -> bytes:
        """Like `seal`, for a record."""
        return self.seal(place, msgspec.msgpack.encode(record))

    def unseal_record(self, place: str, sealed: bytes, kind: type[T]) -> T:
        """Like `unseal`, for a record of this `kind`. A later release's record is refused too."""
        plain = self.unseal(place, sealed)
        stored_version(plain, kind)
        return msgspec.msgpack.decode(plain, type=kind)

    def digest(self, *parts: Buffer) -> str:
        """Returns a hash of `parts`. It is keyed, so a guess at the rows cannot be checked against
        it.
        """
        state = hmac.new(self._digest_key, digestmod="sha256")
        for part in parts:
            state.update(len(part).to_bytes(8))
            state.update(part)
        return state.hexdigest()[:32]

    def _derive(self, use: bytes) -> bytes:
        return HKDF(SHA256(), length=32, salt=None, info=b"sitefit/1/" + use).derive(self._key)
