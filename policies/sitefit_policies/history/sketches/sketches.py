"""What a site keeps of an extract, to compare later ones with.

A sketch holds bucket counts (see `buckets`) of the rows' ids, their positions, each column's values
and the whole rows. Its size does not grow with the number of rows.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from sitefit_policies import arrays
from sitefit_policies.declaration import Columns
from sitefit_policies.history.sketches import buckets
from sitefit_policies.history.sketches.buckets import Hashes
from sitefit_policies.history.sketches.kept import PartsForRows
from sitefit_policies.history.sketches.terms import TermsSketch
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Need

SAMPLE_SIZE = 128


class Samples(Record, frozen=True):
    """The smallest hashes, which are a random sample that is the same in every extract."""

    ids: bytes | None
    rows: bytes  # by the study's names for its variables


class Sketch(Record, frozen=True, kw_only=True):
    source: str
    edition: str
    rows: int
    patients: bytes | None  # of record ids, if the source has them
    positions: bytes  # of the rows' places in that edition
    whole_rows: bytes
    columns: dict[str, bytes]  # by origin, so that renaming a variable changes nothing
    # Format 1 has neither, but gains `terms` if its snapshot is still there.
    samples: Samples | None = None
    terms: TermsSketch | None = None


class Sketching(Record, frozen=True, kw_only=True):
    """What the sandbox needs, beside the rows, to sketch an analysis's extract."""

    source: str
    edition: str
    needs: tuple[Need, ...]
    origins: dict[str, str]  # of those
    salt: str


def sketch(
    asked: Sketching,
    table: Columns,
    row_ids: Hashes | None,
    used: NDArray[np.bool_],
    terms: TermsSketch,
    kept: PartsForRows,
) -> Sketch:
    positions, salt, origins = np.flatnonzero(used), asked.salt, asked.origins
    by_origin, by_name = np.zeros((2, len(positions)), dtype=np.uint64)
    columns = {}
    for need in asked.needs:
        values, origin = table[need.name], origins[need.name]
        values = comparable(
            need, values if len(values) == len(positions) else values.take(positions)
        )
        hashes = buckets.hashed(values, salt + origin)
        if origin not in columns:
            columns[origin] = kept.get(("variable", need, origin), partial(buckets.count, hashes))
        by_origin += hashes
        by_name += hashes if origin == need.name else buckets.hashed(values, salt + need.name)
    key = buckets.text_hash(salt)
    ids = None if row_ids is None else buckets.mix(arrays.distinct(row_ids[used]) ^ key)
    return Sketch(
        source=asked.source,
        edition=asked.edition,
        rows=len(positions),
        patients=None if ids is None else buckets.count(ids),
        positions=kept.get(
            "positions", lambda: buckets.count(buckets.mix(positions.astype(np.uint64) ^ key))
        ),
        whole_rows=buckets.count(buckets.mix(by_origin)),
        columns=columns,
        samples=Samples(None if ids is None else _sample(ids), _sample(buckets.mix(by_name))),
        terms=terms,
    )


def _sample(hashes: Hashes) -> bytes:
    # Hashes are spread evenly, so the smallest are nearly always among those below this bound.
    bound = 2**64 // max(len(hashes) // (4 * SAMPLE_SIZE), 1) - 1
    smallest = arrays.distinct(hashes[hashes <= bound])
    if len(smallest) < SAMPLE_SIZE:  # as when many rows are alike
        smallest = arrays.distinct(hashes)
    return smallest[:SAMPLE_SIZE].astype("<u8").tobytes()


def comparable(need: Need, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The same cell gets the same bits, however a study orders or declares its levels."""
    if need.kind != "factor":
        return values
    meanings = np.array([*map(_meaning, need.levels), np.nan])
    return np.asarray(meanings[np.nan_to_num(values, nan=-1).astype(int)])


def _meaning(level: str) -> float:
    word = level.strip().casefold()
    try:
        return float({"true": "1", "yes": "1", "false": "0", "no": "0"}.get(word, word))
    except ValueError:
        return float(buckets.text_hash(word) >> np.uint64(11))
