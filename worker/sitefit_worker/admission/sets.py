"""This site's part in the sums that compare row sets."""

from collections.abc import Iterable, Sequence

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.interface import Floats
from sitefit_methods.screening import spread
from sitefit_methods.screening.row_sets import classes_of
from sitefit_protocol import limits
from sitefit_protocol.messages import BYTES_PER_NUMBER
from sitefit_worker.admission.past import Summing
from sitefit_worker.admission.populations import Linked

MOST_SETS = 256  # in one comparison; beyond it, those of the oldest snapshots are left out


def can_be_compared(sizes: Sequence[int], sites: int) -> bool:
    """Whether one round has room for comparisons of so many sets."""
    room = min(limits.ROUND_BYTES // (2 * BYTES_PER_NUMBER * sites), limits.SHARE_NUMBERS // 2)
    return sum(map(algebra.triangle, sizes)) <= room and max(sizes, default=0) <= MOST_SETS


class Sets:
    """This site's part of the sets. Rows that none of them tells apart are taken together."""

    def __init__(self, known: Sequence[Summing], linked: Linked, wanted: Iterable[str]) -> None:
        needed = set(wanted)
        holders = []
        for each in known:
            if names := {n: named.members for n, named in each.sets.items() if n in needed}:
                needed -= names.keys()
                holders.append((linked.classes_in(each.population, each.classes), names))
        patients = [] if linked.patients is None else [linked.patients]
        codes, first = classes_of([*(classes for classes, _ in holders), *patients], linked.size)
        self._copies = self._weights = np.bincount(codes).astype(float)
        self._patients = None if linked.patients is None else linked.patients[first]
        if linked.patients is not None:  # all of a patient's rows together count as one
            self._weights = self._copies / np.bincount(linked.patients)[self._patients]
        self._members = {
            name: np.frombuffer(b"\0" + flags, dtype=bool)[classes[first]]
            for classes, names in holders
            for name, flags in names.items()
        }

    def overlaps(self, names: Sequence[str]) -> Floats:
        matrix = self._matrix(names)
        return np.asarray((matrix * self._weights) @ matrix.T)

    def moments(self, names: Sequence[str], basis: spread.Basis) -> Floats:
        matrix = self._matrix(names) * np.sqrt(self._weights)
        return spread.fourth_moments(basis, matrix, self._patients, copies=self._copies)[0]

    def _matrix(self, names: Sequence[str]) -> Floats:
        absent = np.zeros(len(self._weights), dtype=bool)  # a set from before this site joined
        return np.array([self._members.get(name, absent) for name in names], dtype=float)
