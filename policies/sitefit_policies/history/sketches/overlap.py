"""Whether two extracts are about the same patients, whatever has been renamed or updated."""

import numpy as np

from sitefit_policies.history.sketches import buckets
from sitefit_policies.history.sketches.buckets import added_and_removed
from sitefit_policies.history.sketches.differences import is_same_edition, near_twins
from sitefit_policies.history.sketches.sketches import SAMPLE_SIZE, Sketch

_SAME = 0.5  # of the new extract's patients
_CORRECTED = 0.05  # of a column's values, in a column that still counts as kept
_NEAR = 10  # values by which a renamed column may differ, and still be known


def has_same_patients(new: Sketch, old: Sketch) -> bool:
    """For two extracts of one study. True unless at least half are shown to be new patients."""
    if old.rows < _SAME * new.rows:
        return False
    if not (new.samples and old.samples and new.terms and old.terms):
        return True
    ids = (new.samples.ids, old.samples.ids)
    return (
        (ids[0] is not None and ids[1] is not None and _share_in(ids[0], ids[1]) >= _SAME)
        or _share_in(new.samples.rows, old.samples.rows) >= _SAME
        or any(
            is_kept(ours.counts, theirs.counts)
            for ours in new.terms.values
            for theirs in old.terms.values
            if ours.label == theirs.label
        )
    )


def common_part(new: Sketch, other: Sketch) -> float:
    """How much of another study's extract is about the same values of the same patients."""
    if not (other.columns and new.rows / 2 <= other.rows <= new.rows * 2):
        return 0.0
    ours, theirs = (each.terms.values if each.terms else () for each in (new, other))
    twins = {count.label for count in near_twins(theirs, ours, _NEAR)}
    if not (twins or new.source == other.source or is_same_edition(new, other)):
        return 0.0
    shared = new.columns.keys() & other.columns.keys()
    kept = sum(is_kept(new.columns[name], other.columns[name]) for name in shared)
    labels = {each.label for each in theirs}
    return max(kept / len(other.columns), len(twins) / max(len(labels), 1))


def is_kept(one: bytes, other: bytes) -> bool:
    """Whether nearly all values of the shorter column are in the longer one."""
    return min(added_and_removed(one, other)) <= _CORRECTED * min(map(buckets.size, (one, other)))


def _share_in(new: bytes, old: bytes) -> float:
    ours, theirs = np.frombuffer(new, "<u8"), np.frombuffer(old, "<u8")
    if len(theirs) == SAMPLE_SIZE:  # it says nothing about larger hashes
        ours = ours[ours <= theirs[-1]]
    return float(np.isin(ours, theirs).mean()) if len(ours) else 1.0
