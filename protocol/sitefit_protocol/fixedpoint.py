"""Shares as 384-bit two's-complement fixed point, in which sums are exact and masks cancel.

A number is twelve 32-bit limbs, least significant first, with the point in the middle. Limbs
are held in int64, so that thousands of them can be added before any carry.
"""

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import BYTES_PER_NUMBER

Limbs = NDArray[np.int64]

_BITS = 32
_LIMBS = BYTES_PER_NUMBER * 8 // _BITS
_WEIGHTS = [2.0 ** (_BITS * (limb - _LIMBS // 2)) for limb in range(_LIMBS)]
LARGEST = 2.0**183  # 256 shares this large still fit below the sign bit


def fits(values: NDArray[np.float64]) -> bool:
    return bool(np.all(np.abs(values) < LARGEST))


def encode(values: NDArray[np.float64]) -> Limbs:
    """Exact for magnitudes from 2^-140 up; smaller ones are cut off at 2^-192."""
    if not fits(values):
        raise ProtocolError("A share is too large to carry.", code="overflow")
    limbs = np.empty((len(values), _LIMBS), dtype=np.int64)
    rest = values.copy()
    for limb in reversed(range(_LIMBS)):
        digit = np.trunc(rest / _WEIGHTS[limb])
        rest -= digit * _WEIGHTS[limb]
        limbs[:, limb] = digit
    return limbs


def decode(limbs: Limbs) -> NDArray[np.float64]:
    """Uses single IEEE operations in a fixed order, so every machine gets the same bits."""
    sign = np.where(_carried(limbs)[:, -1] >> (_BITS - 1), -1, 1)
    magnitude = _carried(limbs * sign[:, None])
    values = np.zeros(len(limbs))
    for limb, weight in enumerate(_WEIGHTS):
        values += magnitude[:, limb] * weight
    return values * sign


def to_bytes(limbs: Limbs) -> bytes:
    return _carried(limbs).astype("<u4").tobytes()


def from_bytes(raw: bytes) -> Limbs:
    return limbs_in(raw).astype(np.int64)


def limbs_in(raw: bytes) -> NDArray[np.uint32]:
    """With no copy, to add to others."""
    return np.frombuffer(raw, dtype="<u4").reshape(-1, _LIMBS)


def _carried(limbs: Limbs) -> Limbs:
    limbs = limbs.copy()
    for limb in range(_LIMBS - 1):
        limbs[:, limb + 1] += limbs[:, limb] >> _BITS
    limbs &= 2**_BITS - 1
    return limbs
