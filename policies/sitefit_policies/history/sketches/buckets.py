"""Counts how many values two columns differ in, without keeping the values.

Each value is hashed into one of 256 buckets, and only the buckets' counts are kept. If one patient
is added, exactly one count rises by one. So subtracting two columns' counts gives a lower bound on
how many values were added and removed. An added and a removed value can hide each other by sharing
a bucket, so the hashing is done in four independent tables. For a small difference the bound is
then exact, but for a negligible chance.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from sitefit_policies import arrays

Hashes = NDArray[np.uint64]

BUCKETS = 256
_TABLES = 4  # independent bucketings, one per byte of the hash
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHIFT = np.uint64(31)
_AT_ONCE = 1 << 18
_CONVINCING = 16.0  # minus the logarithm of a chance: about one in ten million


def text_hash(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]))


def mix(bits: Hashes) -> Hashes:
    """Spreads values evenly over buckets. Secrecy comes from the vault, not from this."""
    mixed = bits.copy()
    for part in arrays.stretches(mixed):
        _mix_in_place(mixed[part])
    return mixed


def _mix_in_place(bits: Hashes) -> None:
    for multiplier in _MULTIPLIERS:
        bits ^= bits >> _SHIFT
        bits *= multiplier
    bits ^= bits >> _SHIFT


def hashed(values: NDArray[np.float64], salt: str) -> Hashes:
    key, plain = text_hash(salt), np.empty(len(values))
    for part in arrays.stretches(values):
        some = np.add(values[part], 0.0, out=plain[part])  # one zero
        some[np.isnan(some)] = np.nan  # and one NaN
        bits = some.view(np.uint64)
        bits ^= key
        _mix_in_place(bits)
    return plain.view(np.uint64)


def places(hashes: Hashes) -> NDArray[np.uint8]:
    """A line for each hash: its bucket in each table."""
    return np.ascontiguousarray(hashes, "<u8").view(np.uint8).reshape(-1, 8)


def count(hashes: Hashes) -> bytes:
    digits, counts = places(hashes), np.zeros((_TABLES, BUCKETS), dtype="<i4")
    for start in range(0, len(digits), _AT_ONCE):
        some = digits[start : start + _AT_ONCE]
        for table in range(0, _TABLES, 2):
            counts[table : table + 2] += _two_tables(some[:, table : table + 2])
    return counts.tobytes()


def _two_tables(digits: NDArray[np.uint8]) -> NDArray[np.intp]:
    """Many rows are counted once, by their pair of buckets."""
    if len(digits) < BUCKETS**2:
        return np.array([np.bincount(each, minlength=BUCKETS) for each in digits.T])
    pairs = np.bincount(digits.view("<u2")[:, 0], minlength=BUCKETS**2).reshape(BUCKETS, BUCKETS)
    return np.array([pairs.sum(axis=0), pairs.sum(axis=1)])


def tables(counts: bytes) -> NDArray[np.int32]:
    return np.frombuffer(counts, "<i4").reshape(_TABLES, BUCKETS)


def size(counts: bytes) -> int:
    return int(tables(counts)[0].sum())


def added_and_removed(new: bytes, old: bytes) -> tuple[int, int]:
    change = tables(new) - tables(old)
    return int(change.clip(min=0).sum(axis=1).max()), int((-change).clip(min=0).sum(axis=1).max())


def is_no_coincidence(*matches: tuple[bytes, int]) -> bool:
    """Whether other patients would hardly give these counts, each but for so many values.

    Two yes/no columns often agree by chance. Two columns of ages or laboratory values do not.
    """
    surprise = 0.0
    for counts, differing in matches:
        filled = tables(counts)[0][tables(counts)[0] > 0]
        # Two draws of a count near c are equal with a chance of about 1 / sqrt(4πc). The last
        # bucket follows from the others, and a value that differs could be in any two.
        exact = float(np.log(4 * math.pi * np.sort(filled)[:-1]).sum()) / 2
        ways = differing * math.log(max(len(filled), 1)) - math.lgamma(differing + 1)
        surprise += max(exact - 2 * max(ways, differing), 0)
    return surprise >= _CONVINCING
