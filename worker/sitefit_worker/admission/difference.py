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
from sitefit_methods.screening import lattice, spread
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission import remedies
from sitefit_worker.admission.exchange import Exchange
from sitefit_worker.admission.past import Listed, Summing
from sitefit_worker.admission.populations import Linked
from sitefit_worker.admission.sets import MOST_SETS, Sets, can_be_compared
from sitefit_worker.differencing import buckets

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
    if not can_be_compared(sizes, len(new.release.sites)):
        return [remedies.TOO_MANY]
    changes = _changed_values(new, past, earlier)
    if not (wanted or changes):
        return []

    compared = [each.old + each.new for each in wanted]
    sets = await asyncio.to_thread(Sets, [new, *past], linked, [n for c in compared for n in c])
    own = await asyncio.to_thread(lambda: [*map(sets.overlaps, compared)])
    values = np.concatenate([*map(algebra.pack, own), changes], dtype=float)
    totals = (await exchange.add_up("overlaps", values)).totals
    *packed, changed = np.split(totals, np.cumsum([*map(algebra.triangle, sizes)], dtype=int))
    overlaps = [*map(algebra.unpack, packed)]
    bases = [*map(spread.Basis, overlaps)]
    own_moments = await asyncio.to_thread(lambda: [*map(sets.moments, compared, bases)])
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
                    names = [name for name, k in zip(compared[n], mix, strict=True) if k]
                    yield remedies.of_isolation(names, new, past, is_follow_up=is_follow_up)
        for counts in (changed, changed - changes):
            if ((counts > 0.5) & (counts < minimums.difference - 0.5)).any():
                yield remedies.FEW_CHANGES

    return await asyncio.to_thread(lambda: list(dict.fromkeys(search())))


def _comparisons(
    new: Summing, earlier: Sequence[Listed], *, is_follow_up: bool
) -> list[Comparison]:
    def compared(
        own: Sequence[str], theirs: Iterable[tuple[Listed, Iterable[str]]], starts: tuple[str, ...]
    ) -> tuple[tuple[str, ...], ...]:
        old: dict[str, None] = {}
        for entry, sets in sorted(theirs, key=lambda each: each[0].data != new.release.data):
            names = dict.fromkeys(name for name in sets if name.startswith(starts))
            if entry.data == new.release.data or len(old | names) + len(own) <= MOST_SETS:
                old |= names
        # Sorted, so that two variables with the same sets are compared once.
        return tuple(sorted(old)), tuple(n for n in own if n.startswith(starts) and n not in old)

    # Every result gives its number of rows, and a bare count nothing else.
    related = ((each, each.sets) for each in earlier if each.is_related)
    old, added = compared([name for name in new.sets if name[0] == "F"], related, ("F",))
    found = [Comparison(old, added, is_total_only=False)]
    for variable in new.release.origins:
        own = new.sets_about(variable)
        theirs = [(e, e.sets_about(variable)) for e in earlier if variable in e.variables]
        # Sets that differ only through missing values are judged on the total alone, and as wholes.
        kinds: list[tuple[tuple[str, ...], bool, bool]] = [(("F", "f"), False, False)]
        if is_follow_up:  # which nobody has read, and whose variables could be chosen for gaps
            kinds += [(("U", "u"), False, False), (("U",), False, True)]
        else:
            gaps = dict.fromkeys(name[1:7] for name in own if name[0] in "Uu")
            kinds += [((f"U{each}", f"u{each}"), False, False) for each in gaps]
            kinds += [(("U",), True, False)]
        for starts, *how in kinds:
            old, added = compared(own, theirs, starts)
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
