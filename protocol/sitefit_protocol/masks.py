"""Hides each site's share, so that only the sum over all sites can be read.

Every pair of sites agrees a secret, and expands it into as many random numbers as the share has.
The site that comes first in the study adds those numbers, and the other subtracts them. So site i
sends its share x(i) as

    x(i) + Σ m(i, j) over later sites j − Σ m(j, i) over earlier sites j

By itself that looks random. In the sum, every mask is added once and subtracted once. The
arithmetic is on whole numbers modulo 2^384 (see `fixedpoint`), so they cancel exactly. A study's
only site has nobody to pair with, and its share is not masked.

A pair's secret is X25519 of two keys that are made for the run. Its masks also depend on the hash
of the run so far. So each round has new ones, and they do not cancel between sites that were shown
different histories.
"""

from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from sitefit_protocol import fixedpoint
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import BYTES_PER_NUMBER


class Masks:
    """One site's masks for one run. The key lives in memory only and dies with the run."""

    def __init__(self, position: int) -> None:
        self._position = position
        self._key = X25519PrivateKey.generate()
        self._secrets: dict[int, bytes] | None = None
        self._used: set[bytes] = set()
        self.mask_key = self._key.public_key().public_bytes_raw()

    def agree(self, mask_keys: Sequence[bytes]) -> None:
        """Take every site's public mask key, from verified openings."""
        if mask_keys[self._position] != self.mask_key:
            raise ProtocolError("This site's opening is from another run.", code="stale-opening")
        try:
            self._secrets = {
                position: self._key.exchange(X25519PublicKey.from_public_bytes(mask_key))
                for position, mask_key in enumerate(mask_keys)
                if position != self._position
            }
        except ValueError:
            raise ProtocolError("An opening holds a weak key.", code="weak-nonce") from None

    @property
    def secrets(self) -> dict[int, bytes]:
        """The one shared with each other site, by its position."""
        assert self._secrets is not None
        return self._secrets

    def hide(self, values: NDArray[np.float64], transcript: bytes) -> bytes:
        # Two shares under one mask would give away their difference.
        if self._secrets is None or transcript in self._used:
            raise ProtocolError("There is no fresh mask for this share.", code="mask-reuse")
        self._used.add(transcript)
        if not len(values):
            return b""
        limbs = fixedpoint.encode(values)
        for position, secret in self._secrets.items():
            mask = fixedpoint.limbs_in(_stream(secret, transcript, len(values)))
            (np.add if self._position < position else np.subtract)(limbs, mask, out=limbs)
        return fixedpoint.to_bytes(limbs)


def added(shares: Sequence[bytes]) -> bytes:
    """Still exact, in fixed point."""
    return fixedpoint.to_bytes(_sum(shares))


def total(shares: Sequence[bytes]) -> NDArray[np.float64]:
    return fixedpoint.decode(_sum(shares))


def _sum(shares: Sequence[bytes]) -> fixedpoint.Limbs:
    limbs = fixedpoint.from_bytes(shares[0])
    for share in shares[1:]:
        limbs += fixedpoint.limbs_in(share)
    return limbs


def _stream(secret: bytes, transcript: bytes, numbers: int) -> bytes:
    key = HKDF(SHA256(), length=32, salt=transcript, info=b"sitefit/1/mask").derive(secret)
    # Each key makes one stream, so a constant nonce is safe.
    cipher = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None)
    return cipher.encryptor().update(bytes(numbers * BYTES_PER_NUMBER))
