"""The rule `allowance`: how many numbers results have released about each patient's variable.

A result is charged to the patients and variables that it rests on. So a large plan's allowance
cannot all be spent on one small subgroup, or on two variables.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_methods.screening.row_sets import classes_of
from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission.past import Summing, shared_variables
from sitefit_worker.admission.populations import Linked
from sitefit_worker.differencing import buckets, overlap
from sitefit_worker.state.releases import Release

_SOLVABLE = 0.6  # equations for each occupied cell of a table, from which its counts follow
_SPARSE = (
    "With only categorical terms, the results would give the counts of all their combinations. "
    "Merge levels, drop a term, or add a measured covariate."
)
_COMPLETING = Objection(
    "cell",
    "beside an earlier model",
    "That model has only categorical terms, and with this result it would give the counts of all "
    "their combinations. Cross no two of its variables.",
)


def objections(
    new: Summing, past: Sequence[Summing], linked: Linked, limit: float
) -> Iterator[Objection]:
    kinds = _Kinds([new, *past], linked, new.population.rows)
    spent = [name for name in new.row_sets.charges if _highest(name, new, past, kinds) > limit]
    if spent:
        yield Objection(
            "allowance",
            ", ".join(spent[:5]),
            "Results would say too much about so few patients. Use fewer terms or a wider "
            "`where`, or leave that variable out.",
        )


def table_objections(
    new: Release, past: Sequence[Release], *, is_strict: bool
) -> Iterator[Objection]:
    """A model of categorical terms is a set of equations in the counts of their table.

    Other such models add to them, and so does any follow-up that crosses two of its variables.
    """
    if is_strict and new.table and new.table.has_small_cell:
        yield Objection("cell", new.table.label, _SPARSE)  # its digits can make up for equations
    every = (new, *past)
    for owner in every:
        if (table := owner.table) and table.has_small_cell:
            covariates = {name: owner.origins[name] for name in table.covariates}
            adding = [each for each in every if len(shared_variables(covariates, each.crosses)) > 1]
            adding = adding or [owner]  # its other term is site()
            if new in adding and sum(e.equations for e in adding) >= _SOLVABLE * table.cells:
                yield Objection("cell", table.label, _SPARSE) if owner is new else _COMPLETING


class _Kinds:
    """The new result's rows. Those that every result charges alike are taken together."""

    def __init__(self, results: Sequence[Summing], linked: Linked, rows: int) -> None:
        charged = [each for each in results if each.row_sets.charges]
        _, first = classes_of(
            (linked.classes_in(e.population, e.classes)[:rows] for e in charged), rows
        )
        self._classes = {id(e): linked.classes_in(e.population, e.classes)[first] for e in charged}
        places = linked.places.items()
        self.lost = {key for key, each in places if np.count_nonzero(each < rows) < len(each) / 2}

    def charges(self, result: Summing, name: str) -> Floats:
        return np.asarray(
            np.r_[0, np.frombuffer(result.row_sets.charges[name])][self._classes[id(result)]]
        )


def _highest(name: str, new: Summing, past: Sequence[Summing], kinds: _Kinds) -> float:
    """The most that any patient whom this result rests on would have been charged."""
    own = kinds.charges(new, name)
    total = own.copy()
    for each in past:
        theirs = shared_variables(new.release.origins, each.release.origins).get(name, "")
        if theirs in each.row_sets.charges:
            if each.population.id in kinds.lost and _may_be_the_same(name, new, each):
                total += np.frombuffer(each.row_sets.charges[theirs]).max()
            else:
                total += kinds.charges(each, theirs)
    return float(total[own > 0].max(initial=0))


def _may_be_the_same(name: str, new: Summing, old: Summing) -> bool:
    """Of patients whose rows cannot be matched, as when every id or every row has changed."""
    if old.population.source == new.population.source and not new.population.has_ids:
        return True
    origin = new.release.origins[name]
    ours, theirs = (each.sketch and each.sketch.columns.get(origin) for each in (new, old))
    return bool(
        ours and theirs and overlap.is_kept(ours, theirs) and buckets.is_no_coincidence((ours, 0))
    )
