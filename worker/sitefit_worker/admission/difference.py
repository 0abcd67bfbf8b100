"""The rule `difference` for plans: no combination of row sets may isolate a patient or two.

For each variable, the sites add up how many patients each two of the sets that it has been summed
over share. `lattice` finds in those counts any combination that leaves only a few. Where a source
has changed since an earlier result, they also add up how many values differ.
"""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.interface import Floats
from sitefit_methods.screening import lattice, spread
from sitefit_methods.screening.row_sets import classes_of
from sitefit_protocol import limits
from sitefit_protocol.messages import BYTES_PER_NUMBER
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission import remedies
from sitefit_worker.admission.exchange import Exchange
from sitefit_worker.admission.past import Listed, Summing
from sitefit_worker.admission.populations import Linked
from sitefit_worker.differencing import buckets

MOST_SETS = 256  # in one comparison; beyond it, those of the oldest snapshots are left out
_MOST_VARIABLES = 200  # whose values are compared between snapshots


class Comparison(NamedTuple):
    old: tuple[str, ...]  # the names of sets
    new: tuple[str, ...]
    is_total_only: bool  # or it is also judged without each site
    is_whole_study: bool = False  # what is left must have a study's worth of patients


class Minimums(NamedTuple):
    difference: int
    rows: int


async def judge(
    exchange: Exchange,
    new: Summing,
    past: Sequence[Summing],
    earlier: Sequence[Listed],
    linked: Linked,
    minimums: Minimums,
    *,
    is_follow_up: bool,
) -> list[Objection]:
    """`past` is what this site holds of the results that all sites have listed as `earlier`."""
    wanted = _comparisons(new, earlier, is_follow_up=is_follow_up)
    sizes = [len(each.old + each.new) for each in wanted]
    room = limits.ROUND_BYTES // (2 * BYTES_PER_NUMBER * len(new.release.sites))
    if sum(map(algebra.triangle, sizes)) > min(room, limits.SHARE_NUMBERS // 2) or (
        max(sizes, default=0) > MOST_SETS
    ):
        return [remedies.TOO_MANY]
    changes = _changed_values(new, past, earlier)
    if not (wanted or changes):
        return []

    sets = await asyncio.to_thread(_Sets, [new, *past], linked, wanted)
    own = await asyncio.to_thread(lambda: [sets.overlaps(each) for each in wanted])
    values = np.concatenate([*map(algebra.pack, own), changes], dtype=float)
    totals = (await exchange.add_up("overlaps", values)).totals
    *packed, changed = np.split(totals, np.cumsum([*map(algebra.triangle, sizes)], dtype=int))
    overlaps = [*map(algebra.unpack, packed)]
    bases = [*map(spread.Basis, overlaps)]
    own_moments = await asyncio.to_thread(lambda: [*map(sets.moments, wanted, bases)])
    values = np.concatenate([*map(algebra.pack, own_moments), []])
    totals = (await exchange.add_up("concentrations", values)).totals
    packed = np.split(totals, np.cumsum([*map(algebra.triangle, sizes)], dtype=int))

    def search() -> Iterator[Objection]:
        for n, each in enumerate(wanted):
            most = (max(minimums) if each.is_whole_study else minimums.difference) - 1
            total = overlaps[n], algebra.unpack(packed[n])
            rest = total[0] - own[n], total[1] - own_moments[n]
            for sums in (total, rest)[: (2 - each.is_total_only) * bool(most)]:
                if (mix := lattice.isolating(bases[n], *sums, most, len(each.old))) is not None:
                    names = [name for name, k in zip(each.old + each.new, mix, strict=True) if k]
                    yield remedies.of_isolation(names, new, past, is_follow_up=is_follow_up)
        for counts in (changed, changed - changes):
            if ((counts > 0.5) & (counts < minimums.difference - 0.5)).any():
                yield remedies.FEW_CHANGES

    return await asyncio.to_thread(lambda: list(dict.fromkeys(search())))


def _comparisons(
    new: Summing, earlier: Sequence[Listed], *, is_follow_up: bool
) -> list[Comparison]:
    own = list(new.sets())
    same_gaps = tuple({name[:7] for name in own if name[0] in "Uu"} | {f"u{own[1][1:7]}"})
    # Sets that differ only through missing values are judged on the total alone, and as wholes.
    kinds = [(("F", "f"), False, False), (same_gaps, False, False), (("U",), True, False)]
    if is_follow_up:  # which nobody has read, and whose variables could be chosen for their gaps
        kinds = [kinds[0], (("U", "u"), False, False), (("U",), False, True)]

    def compared(entries: Iterable[Listed], starts: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
        old: dict[str, None] = {}
        for entry in sorted(entries, key=lambda each: each.data != new.release.data):
            names = dict.fromkeys(name for name in entry.sets if name.startswith(starts))
            if entry.data == new.release.data or len(old | names) + len(own) <= MOST_SETS:
                old |= names
        return tuple(old), tuple(n for n in own if n.startswith(starts) and n not in old)

    # Every result gives its number of rows, and a bare count nothing else.
    old, added = compared((each for each in earlier if each.is_related), ("F",))
    found = [Comparison(old, added, is_total_only=False)]
    groups = {
        tuple(each for each in earlier if name in each.variables): None
        for name in new.release.origins
    }
    for starts, *how in kinds:
        for entries in groups:
            old, added = compared(entries, starts)
            found.append(Comparison(old, added, *how))
    return [each for each in dict.fromkeys(found) if each.new and len(each.old + each.new) > 1]


def _changed_values(new: Summing, past: Sequence[Summing], earlier: Sequence[Listed]) -> list[int]:
    """For each variable of each result on other data, how many of this site's values differ.

    It needs no record ids, and it sees a value that was corrected.
    """
    own = {each.release.id: each for each in past}

    def changed(entry: Listed, name: str) -> int:
        assert new.sketch is not None
        old, origin = own.get(entry.id), new.release.origins[name]
        if old is None:
            return new.sketch.rows
        sketch = old.sketch
        if sketch is None or origin not in sketch.columns.keys() & new.sketch.columns.keys():
            return abs(new.sketch.rows - old.rows_used)
        return max(buckets.added_and_removed(new.sketch.columns[origin], sketch.columns[origin]))

    return [
        changed(entry, name)
        for entry in [each for each in earlier if each.data != new.release.data][:MOST_SETS]
        for name in entry.variables[:_MOST_VARIABLES]
        if name in new.release.origins
    ]


class _Sets:
    """This site's part of the sets. Rows that none of them tells apart are taken together."""

    def __init__(
        self, known: Sequence[Summing], linked: Linked, wanted: Sequence[Comparison]
    ) -> None:
        needed = {name for each in wanted for name in each.old + each.new}
        holders = []
        for each in known:
            if names := {n: flags for n, (_, flags) in each.sets().items() if n in needed}:
                needed -= names.keys()
                classes = np.zeros(linked.size, dtype=np.int32)  # 0 for a row that it lacks
                classes[linked.places[each.population.id]] = each.classes + 1
                holders.append((classes, names))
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

    def overlaps(self, comparison: Comparison) -> Floats:
        matrix = self._matrix(comparison)
        return np.asarray((matrix * self._weights) @ matrix.T)

    def moments(self, comparison: Comparison, basis: spread.Basis) -> Floats:
        matrix = self._matrix(comparison) * np.sqrt(self._weights)
        return spread.fourth_moments(basis, matrix, self._patients, copies=self._copies)[0]

    def _matrix(self, comparison: Comparison) -> Floats:
        absent = np.zeros(len(self._weights), dtype=bool)  # a set from before this site joined
        names = comparison.old + comparison.new
        return np.array([self._members.get(name, absent) for name in names], dtype=float)
