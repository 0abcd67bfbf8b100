"""The rule `difference` on hidden counts: no other results may add up to one.

A table hides a small count, and enough of its neighbours that its own totals do not give it. A
second table, or a subgroup's size, could show a neighbour again. So the sites add up how many
patients each two sets share, and look for a small hidden set in the span of those that are shown.
"""

import asyncio
from collections.abc import Sequence

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.interface import Floats
from sitefit_methods.screening import spread
from sitefit_methods.screening.hiding import is_small
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission import remedies
from sitefit_worker.admission.exchange import Exchange
from sitefit_worker.admission.past import HIDDEN, Listed, Summing
from sitefit_worker.admission.populations import Linked
from sitefit_worker.admission.sets import Sets, can_be_compared

_ROUNDING = 1e-6  # of a patient


async def judge(
    exchange: Exchange,
    new: Summing,
    past: Sequence[Summing],
    earlier: Sequence[Listed],
    linked: Linked,
    smallest: int,
) -> list[Objection]:
    """Its arguments are as for `difference.judge`."""
    wanted = {name: _sets_about(name, new, earlier) for name in new.release.reads}
    wanted = {name: sets for name, sets in wanted.items() if any(n[0] == HIDDEN for n in sets)}
    if not wanted:
        return []
    sizes = [*map(len, wanted.values())]
    if not can_be_compared(sizes, len(new.release.sites)):
        return [remedies.TOO_MANY]

    def overlaps() -> list[Floats]:
        sets = Sets([new, *past], linked, (name for each in wanted.values() for name in each))
        return [*map(sets.overlaps, wanted.values())]

    own = await asyncio.to_thread(overlaps)
    totals = (await exchange.add_up("hidden", np.concatenate([*map(algebra.pack, own)]))).totals
    packed = np.split(totals, np.cumsum([*map(algebra.triangle, sizes)])[:-1])
    found = []
    for (variable, names), total, here in zip(
        wanted.items(), map(algebra.unpack, packed), own, strict=True
    ):
        if any(_gives_away(names, view, smallest) for view in (total, total - here)):
            readers = {each.id for each in earlier if variable in each.read}
            others = [each for each in past if each.release.id in readers]
            found.append(remedies.of_hidden_count(variable, new, others))
    return found


def _sets_about(variable: str, new: Summing, earlier: Sequence[Listed]) -> list[str]:
    """As they really are, of the results on the same data that read the variable."""
    entries = (e for e in earlier if variable in e.read and e.data == new.release.data)
    names = [*new.sets_about(variable), *(name for e in entries for name in e.sets_about(variable))]
    return [name for name in dict.fromkeys(names) if name[0] not in "Ff"]


def _gives_away(names: Sequence[str], overlaps: Floats, smallest: int) -> bool:
    is_shown = np.array([name[0] != HIDDEN for name in names])
    if not is_shown.any():
        return False
    sizes = np.diag(overlaps)[~is_shown]
    basis = spread.Basis(overlaps[np.ix_(is_shown, is_shown)])
    explained = np.sum((basis.into @ overlaps[np.ix_(is_shown, ~is_shown)]) ** 2, axis=0)
    return bool((is_small(sizes, smallest) & (sizes - explained < _ROUNDING)).any())
