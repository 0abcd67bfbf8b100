"""What a site keeps of an extract, to compare later ones with.

A sketch holds bucket counts (see `buckets`) of the rows' ids, their positions, each column's values
and the whole rows. Its size does not grow with the number of rows.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Need
from sitefit_sources.interface import Extract
from sitefit_worker.differencing import buckets
from sitefit_worker.differencing.buckets import Hashes
from sitefit_worker.differencing.terms import TermsSketch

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


def origins_of(extract: Extract) -> dict[str, str]:
    return {name: origin.casefold() for name, origin in extract.origins.items()}


def sketch(
    source: str,
    extract: Extract,
    needs: Sequence[Need],
    used: NDArray[np.bool_],
    terms: TermsSketch | None,
    salt: str,
) -> Sketch:
    by_origin, by_name = np.zeros((2, int(used.sum())), dtype=np.uint64)
    origins, columns = origins_of(extract), {}
    for need in needs:
        values = comparable(need, extract.columns[need.name][used])
        hashes = buckets.hashed(values, salt + origins[need.name])
        if origins[need.name] not in columns:
            columns[origins[need.name]] = buckets.count(hashes)
        by_origin += hashes
        by_name += buckets.hashed(values, salt + need.name)
    key = buckets.text_hash(salt)
    ids = None if extract.row_ids is None else buckets.mix(np.unique(extract.row_ids[used]) ^ key)
    return Sketch(
        source=source,
        edition=extract.edition,
        rows=len(by_origin),
        patients=None if ids is None else buckets.count(ids),
        positions=buckets.count(buckets.mix(np.flatnonzero(used).astype(np.uint64) ^ key)),
        whole_rows=buckets.count(buckets.mix(by_origin)),
        columns=columns,
        samples=Samples(None if ids is None else _sample(ids), _sample(buckets.mix(by_name))),
        terms=terms,
    )


def _sample(hashes: Hashes) -> bytes:
    return np.unique(hashes)[:SAMPLE_SIZE].astype("<u8").tobytes()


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
