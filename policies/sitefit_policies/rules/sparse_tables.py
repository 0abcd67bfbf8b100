"""Refuses, under `cell`, results that would give the counts of all combinations of categories.

Threat. A model with only categorical terms is a set of equations in the counts of their table. With
    enough equations for its cells, the table follows, and any cell of one patient with it.
Example. `died ~ sex + smoker + diabetes` gives ten equations, and its table has eight cells.
Check. If the table has a small cell, add up the equations of this model, of other such models, and
    of every follow-up that crosses two of its variables. They must stay under 0.6 for each occupied
    cell. A profile that refuses on `exposure` refuses any such model, since its digits can make up
    for missing equations.
Remedy. Drop a term, add a measured covariate, or merge levels of a term that has more than two.
"""

from collections.abc import Iterator, Sequence

from sitefit_policies.history.earlier import shared_variables
from sitefit_policies.history.releases import Release
from sitefit_protocol.sealed.messages import Objection

_SOLVABLE = 0.6  # equations for each occupied cell of a table, from which its counts follow
_SPARSE = (
    "With only categorical terms, the results would give the counts of all their combinations. "
    "Drop a term, or add a measured covariate."
)
_COMPLETING = Objection(
    "cell",
    "beside an earlier model",
    "That model has only categorical terms, and with this result it would give the counts of all "
    "their combinations. Cross no two of its variables.",
)


def objections(new: Release, past: Sequence[Release], *, is_strict: bool) -> Iterator[Objection]:
    if is_strict and new.table and new.table.has_small_cell:
        yield Objection("cell", new.table.label, _SPARSE)
    every = (new, *(each for each in past if not each.is_single_study))
    for owner in every:
        if (table := owner.table) and table.has_small_cell:
            covariates = {name: owner.origins[name] for name in table.covariates}
            adding = [each for each in every if len(shared_variables(covariates, each.crosses)) > 1]
            adding = adding or [owner]  # its other term is site()
            if new in adding and sum(e.equations for e in adding) >= _SOLVABLE * table.cells:
                yield Objection("cell", table.label, _SPARSE) if owner is new else _COMPLETING
