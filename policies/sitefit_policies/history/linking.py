"""Which rows of two snapshots are the same patients."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from sitefit_policies.arrays import Flags, Indices
from sitefit_policies.history.releases import Population
from sitefit_policies.history.sketches import buckets
from sitefit_policies.history.sketches.buckets import Hashes


class LinkedRows:
    """All rows of several snapshots in one list, each once. The current snapshot's come first."""

    def __init__(self, current: Population, others: Sequence[Population]) -> None:
        self.size = self._current_rows = current.rows
        self._in_order = np.arange(current.rows)
        self._places: dict[str, Indices] = {current.id: self._in_order}
        distinct = {each.id: each for each in others}.values()
        self._places |= {e.id: self._in_order for e in distinct if _is_aligned(e, current)}
        if moved := [each for each in distinct if each.id not in self._places]:
            keys = np.concatenate([*map(_keys, [current, *moved])])
            _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
            places = np.argsort(np.argsort(first))[codes]
            parts = np.split(places, np.cumsum([each.rows for each in (current, *moved)])[:-1])
            self._places |= {each.id: part for each, part in zip(moved, parts[1:], strict=True)}
            self.size = len(first)

        # A row belongs to the patient that the latest snapshot which has it says.
        self.patients: Indices | None = None
        if with_patients := [each for each in (current, *distinct) if each.patients is not None]:
            self.patients = np.arange(self.size)
            for number, each in reversed(list(enumerate(with_patients, start=1))):
                own = np.frombuffer(each.patients or b"", "<i4").astype(np.intp)
                self.patients[self._places[each.id]] = number * self.size + own
            self.patients = np.unique(self.patients, return_inverse=True)[1]

    def share_still_here(self, population: Population) -> float:
        """The part of an earlier snapshot's rows that can be found in the current one."""
        places = self._places[population.id]
        return float(np.mean(places < self._current_rows)) if len(places) else 1.0

    def is_in_any(self, populations: Iterable[Population]) -> Flags:
        """For all the rows, whether one of these snapshots has them."""
        found = np.zeros(self.size, dtype=bool)
        for key in {each.id for each in populations}:
            found[self._places[key]] = True
        return found

    def classes_in(self, population: Population, classes: NDArray[np.int32]) -> NDArray[np.int32]:
        """For all the rows, their class in one snapshot plus one; or 0 where it lacks them."""
        places = self._places[population.id]
        if places is self._in_order and len(places) == self.size:
            return classes + 1
        found = np.zeros(self.size, dtype=np.int32)
        found[places] = classes + 1
        return found


def _is_aligned(one: Population, other: Population) -> bool:
    """Whether the two have the same rows in the same order."""
    shared = one.digests.keys() & other.digests.keys()
    is_alike = bool(shared) and all(one.digests[name] == other.digests[name] for name in shared)
    return one.rows == other.rows and (one.data == other.data or is_alike)


def _keys(population: Population) -> Hashes:
    """Rows with one id, or with equal values, are told apart by their order."""
    keys = np.frombuffer(population.keys, np.uint64)
    order = np.argsort(keys, kind="stable")
    repeats = np.empty(len(keys), dtype=np.uint64)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    # Two sources may both number their records from 1.
    source = buckets.text_hash(population.source if population.has_ids else "")
    return buckets.mix(buckets.mix(keys ^ source) + repeats)
