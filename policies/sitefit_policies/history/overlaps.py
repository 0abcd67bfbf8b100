"""How many patients each two sets of rows share. No site says who is in which set.

From those counts, `lattice` finds any way of adding and subtracting the sets that leaves only a few
patients. One table serves all the comparisons of an analysis, and takes two rounds.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.facts import lattice, spread
from sitefit_policies.facts.adding import Added, Adding, Arrays, Rounds
from sitefit_policies.history.earlier import EarlierRelease, ScreenedAnalysis, SetName
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.scope import View
from sitefit_protocol import limits
from sitefit_protocol.messages import BYTES_PER_NUMBER

MOST_SETS = 256  # in one comparison; beyond it, those of the oldest snapshots are left out


class Comparison(NamedTuple):
    """Sets that could be added and subtracted, since the same thing was summed over them all."""

    old: tuple[SetName, ...]
    new: tuple[SetName, ...]
    # If this variable is steady within patients, a patient's rows all stand for one value.
    by_patient_for: str = ""
    is_searched: bool = True  # or only the overlaps themselves are needed

    @property
    def names(self) -> tuple[SetName, ...]:
        return self.old + self.new


def comparison_of(
    new: ScreenedAnalysis,
    own: Iterable[SetName],
    theirs: Iterable[tuple[EarlierRelease, Iterable[SetName]]],
    is_wanted: Callable[[SetName], bool],
) -> Comparison:
    """Of the wanted sets among the new analysis's `own`, and among those of earlier results.

    An own set counts as old, and so needs no search, only if a result that is out has it too. That
    result was compared with every other. One that was merely checked was not: another plan may have
    released something since.
    """
    wanted, old, out = [*filter(is_wanted, own)], set[SetName](), set[SetName]()
    for entry, sets in sorted(theirs, key=lambda each: each[0].data != new.release.data):
        names = {*filter(is_wanted, sets)}
        if entry.data == new.release.data or len(old | names) + len(wanted) <= MOST_SETS:
            old |= names
            out |= names if entry.is_out else set()
    added = tuple(name for name in wanted if name not in out)
    # The old ones are sorted, so that two variables with the same sets are compared only once.
    ordered = sorted(old - {*added}, key=lambda name: (name.data, name.definition, repr(name)))
    return Comparison(tuple(ordered), added)


def fits_in_a_round(comparisons: Iterable[Comparison], sites: int) -> bool:
    sizes = [len(each.names) for each in set(comparisons)]
    room = min(limits.ROUND_BYTES // (2 * BYTES_PER_NUMBER * sites), limits.SHARE_NUMBERS // 2)
    return sum(map(arrays.triangle, sizes)) <= room and max(sizes, default=0) <= MOST_SETS


class OverlapTable:
    def __init__(self, overlaps: Added, moments: Added) -> None:
        self._overlaps, self._moments = overlaps, moments

    def further_counts(self, view: View) -> Floats:
        return _seen(self._overlaps, view).get("further", np.zeros(0))

    def shared_patients(self, comparison: Comparison, view: View) -> Floats:
        return arrays.unpack(_seen(self._overlaps, view)[comparison])

    def few_left(
        self,
        comparison: Comparison,
        view: View,
        most: int,
        is_usable: Callable[[SetName], bool] = lambda name: True,
        *,
        needs_earlier: bool = False,
    ) -> list[SetName]:
        """Sets, one of them new, that together leave from 1 to `most` patients; or none.

        With `needs_earlier`, patients whom the new sets leave by themselves do not count.
        """
        if most < 1:
            return []
        names = comparison.names
        mix = lattice.isolating(
            spread.Basis(self.shared_patients(comparison, View.ALL_SITES)),
            self.shared_patients(comparison, view),
            arrays.unpack(_seen(self._moments, view)[comparison]),
            most,
            old=np.arange(len(names)) < len(comparison.old),
            among=np.array([*map(is_usable, names)]),
            needs_old=needs_earlier,
        )
        return [] if mix is None else [name for name, k in zip(names, mix, strict=True) if k]


def add_up(
    comparisons: Iterable[Comparison],
    analyses: Sequence[ScreenedAnalysis],
    linked: LinkedRows,
    further_counts: Sequence[int],
) -> Adding[OverlapTable]:
    """The first of the `analyses` is the new one. `further_counts` share the first round."""
    wanted, rounds = list(dict.fromkeys(comparisons)), Rounds()
    members = _Members(analyses, linked, (name for each in wanted for name in each.names))
    own: Arrays = {each: arrays.pack(members.overlaps(each)) for each in wanted}
    own |= {"further": np.array(further_counts, dtype=float)} if further_counts else {}
    overlaps = yield from rounds.add_up("overlaps", own)
    own = {
        each: arrays.pack(members.moments(each, spread.Basis(arrays.unpack(overlaps.total[each]))))
        for each in wanted
        if each.is_searched
    }
    return OverlapTable(overlaps, (yield from rounds.add_up("concentrations", own)))


def _seen(added: Added, view: View) -> Arrays:
    return added.own if view is View.OWN_ROWS else added.seen_from(view)


class _Members:
    """This site's part of the sets. Rows that none of them tells apart are taken together."""

    def __init__(
        self, analyses: Sequence[ScreenedAnalysis], linked: LinkedRows, wanted: Iterable[SetName]
    ) -> None:
        needed, holders = set(wanted), []
        for each in analyses:
            if flags := {
                name: named.members for name, named in each.sets.items() if name in needed
            }:
                needed -= flags.keys()
                holders.append((linked.classes_in(each.population, each.classes), flags))
        patients = [] if linked.patients is None else [linked.patients]
        codes, first = arrays.classes_of([*(own for own, _ in holders), *patients], linked.size)
        self._copies = self._weights = np.bincount(codes).astype(float)
        self._patients: Indices | None = None
        if linked.patients is not None:  # all of a patient's rows together count as one
            self._patients = linked.patients[first]
            self._weights = self._copies / np.bincount(linked.patients)[self._patients]
        self._steady = analyses[0].row_sets.steady
        self._flags: dict[SetName, Flags] = {
            name: np.frombuffer(b"\0" + members, dtype=bool)[classes[first]]
            for classes, flags in holders
            for name, members in flags.items()
        }

    def overlaps(self, comparison: Comparison) -> Floats:
        matrix = self._matrix(comparison)
        weights = 1.0 if comparison.by_patient_for in self._steady else self._weights
        return np.asarray((matrix * weights) @ matrix.T)

    def moments(self, comparison: Comparison, basis: spread.Basis) -> Floats:
        matrix = self._matrix(comparison)
        if comparison.by_patient_for in self._steady:
            return spread.fourth_moments(basis, matrix, None)[0]
        matrix *= np.sqrt(self._weights)
        return spread.fourth_moments(basis, matrix, self._patients, copies=self._copies)[0]

    def _matrix(self, comparison: Comparison) -> Floats:
        """A line for each set: a flag for each class of rows, or each patient's number of rows."""
        absent = np.zeros(len(self._weights), dtype=bool)  # a set from before this site joined
        lines = [self._flags.get(name, absent) for name in comparison.names]
        if comparison.by_patient_for in self._steady:
            assert self._patients is not None
            return np.array([arrays.group_sums(self._patients, e * self._copies) for e in lines])
        return np.array(lines, dtype=float)
