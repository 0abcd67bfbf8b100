"""Tells by how many rows two extracts differ, without keeping either.

A sketch counts hashed rows into a few hundred buckets. Subtracting two sketches gives a lower
bound on the difference that is exact, but for a negligible chance, when the difference is small.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Need
from sitefit_worker.sources.interface import Extract

Hashes = NDArray[np.uint64]

_TABLES = 4  # independent bucketings, one per byte of the hash


class Sketch(Record, frozen=True, kw_only=True):
    source: str
    edition: str
    rows: int
    patients: bytes | None  # of record ids, if the source has them
    positions: bytes  # of the rows' places in that edition
    whole_rows: bytes
    columns: dict[str, bytes]  # by origin, so that renaming a variable changes nothing


def sketch(
    source: str, extract: Extract, needs: Sequence[Need], used: NDArray[np.bool_], salt: str
) -> Sketch:
    whole_rows = np.zeros(int(used.sum()), dtype=np.uint64)
    columns: dict[str, bytes] = {}
    for need in needs:
        origin = extract.origins[need.name].casefold()
        values = _comparable(need, extract.columns[need.name][used])
        hashes = _mix(values.view(np.uint64) ^ _hash(salt + origin))
        if origin not in columns:
            columns[origin] = _buckets(hashes)
        whole_rows += hashes
    ids = extract.row_ids
    return Sketch(
        source=source,
        edition=extract.edition,
        rows=len(whole_rows),
        patients=None if ids is None else _buckets(_mix(np.unique(ids[used]) ^ _hash(salt))),
        positions=_buckets(_mix(np.flatnonzero(used).astype(np.uint64) ^ _hash(salt))),
        whole_rows=_buckets(_mix(whole_rows)),
        columns=columns,
    )


def difference(one: Sketch, other: Sketch) -> int | None:
    """The fewest rows by which any total over the two could differ; None if they are unrelated."""
    same_source = one.source == other.source
    same_edition = bool(one.edition) and one.edition == other.edition
    # One patient more or less shows in the totals, whatever else has changed.
    ours, theirs = one.patients, other.patients
    if (same_source or same_edition) and ours and theirs and ours != theirs:
        return sum(_added_and_removed(ours, theirs))
    if same_edition:
        return sum(_added_and_removed(one.positions, other.positions))

    # The same data may come back under another name, so values are compared across sources.
    shared = one.columns.keys() & other.columns.keys()
    changes = [_added_and_removed(one.columns[name], other.columns[name]) for name in shared]
    if not shared:
        return abs(one.rows - other.rows) if same_source else None
    # A column that only gained or only lost values shows who came or went, whatever the others do.
    if same_source and one.rows != other.rows and any(0 in change for change in changes):
        return abs(one.rows - other.rows)
    if one.columns.keys() == other.columns.keys():
        return max(_added_and_removed(one.whole_rows, other.whole_rows))
    return max(map(max, changes))


def _comparable(need: Need, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same cell gets the same bits, however a study orders or declares its levels."""
    if need.kind == "factor":
        meanings = np.array([*map(_meaning, need.levels), np.nan])
        values = meanings[np.nan_to_num(values, nan=-1).astype(int)]
    return np.where(np.isnan(values), np.nan, values + 0.0)


def _meaning(level: str) -> float:
    word = level.strip().casefold()
    try:
        return float({"true": "1", "yes": "1", "false": "0", "no": "0"}.get(word, word))
    except ValueError:
        return float(_hash(word) >> np.uint64(11))


def _hash(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]))


def _mix(bits: Hashes) -> Hashes:
    """Spreads values evenly over buckets. Secrecy comes from the vault, not from this."""
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(31))


def _buckets(hashes: Hashes) -> bytes:
    digits = hashes.astype("<u8").view(np.uint8).reshape(-1, 8)
    counts = [np.bincount(digits[:, table], minlength=256) for table in range(_TABLES)]
    return np.array(counts, dtype="<i4").tobytes()


def _added_and_removed(one: bytes, other: bytes) -> tuple[int, int]:
    change = (np.frombuffer(one, "<i4") - np.frombuffer(other, "<i4")).reshape(_TABLES, -1)
    return int(change.clip(min=0).sum(axis=1).max()), int((-change).clip(min=0).sum(axis=1).max())
