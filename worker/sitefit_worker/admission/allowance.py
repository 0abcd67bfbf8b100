"""The rule `allowance`: how many numbers results have released about each patient's variable.

A result is charged to the patients and variables that it rests on. So a large plan's allowance
cannot all be spent on one small subgroup, or on two variables.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission.past import Summing, shared_variables
from sitefit_worker.admission.populations import Linked
from sitefit_worker.differencing import buckets, overlap

_SOLVABLE = 0.6  # equations for each occupied cell of a table, from which its counts follow


def objections(
    new: Summing, past: Sequence[Summing], linked: Linked, limit: float
) -> Iterator[Objection]:
    spent = [name for name in new.row_sets.charges if _highest(name, new, past, linked) > limit]
    if spent:
        yield Objection(
            "allowance",
            ", ".join(spent[:5]),
            "Results would say too much about so few patients. Use fewer terms or a wider "
            "`where`, or leave that variable out.",
        )


def table_objections(new: Summing, past: Sequence[Summing]) -> Iterator[Objection]:
    """A model of categorical terms is a set of equations in the counts of their table."""
    table = new.release.table
    if table is None or not table.has_small_cell:
        return
    equations = table.equations
    for each in past:
        shared = shared_variables(new.release.origins, each.release.origins)
        if each.release.table and len(shared.keys() & table.covariates) >= 2:
            equations += each.release.table.equations
    if equations >= _SOLVABLE * table.cells:
        yield Objection(
            "cell",
            table.label,
            "With only categorical terms, the results would give the counts of all their "
            "combinations. Merge levels, drop a term, or add a measured covariate.",
        )


def _highest(name: str, new: Summing, past: Sequence[Summing], linked: Linked) -> float:
    """The most that any patient whom this result rests on would have been charged."""
    own = _charges(new, name)
    total = np.pad(own, (0, linked.size - len(own)))
    for each in past:
        theirs = shared_variables(new.release.origins, each.release.origins).get(name, "")
        if theirs in each.row_sets.charges:
            charges, places = _charges(each, theirs), linked.places[each.population.id]
            is_lost = np.count_nonzero(places < len(own)) < len(places) / 2
            if is_lost and _may_be_the_same(name, new, each):
                total += charges.max()
            else:
                total[places] += charges
    return float(total[: len(own)][own > 0].max(initial=0))


def _charges(summing: Summing, name: str) -> Floats:
    return np.frombuffer(summing.row_sets.charges[name])[summing.classes]


def _may_be_the_same(name: str, new: Summing, old: Summing) -> bool:
    """Of patients whose rows cannot be matched, as when every id or every row has changed."""
    if old.population.source == new.population.source and not new.population.has_ids:
        return True
    origin = new.release.origins[name]
    ours, theirs = (each.sketch and each.sketch.columns.get(origin) for each in (new, old))
    return bool(
        ours and theirs and overlap.is_kept(ours, theirs) and buckets.is_no_coincidence((ours, 0))
    )
