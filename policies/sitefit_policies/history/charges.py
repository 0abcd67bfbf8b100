"""How many numbers results have released about each patient's variable, for `allowance`."""

from collections.abc import Sequence

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats
from sitefit_policies.history.earlier import ScreenedAnalysis, shared_variables
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.history.sketches import buckets, overlap


def highest_charges(
    new: ScreenedAnalysis, past: Sequence[ScreenedAnalysis], linked: LinkedRows
) -> dict[str, float]:
    """For each variable of the new result, the most that any of its patients would be charged."""
    rows, charged = new.population.rows, [each for each in (new, *past) if each.row_sets.charges]
    classes = {id(e): linked.classes_in(e.population, e.classes)[:rows] for e in charged}
    # Rows that every result charges alike are taken together.
    _, first = arrays.classes_of(classes.values(), rows)

    def charges(result: ScreenedAnalysis, name: str) -> Floats:
        by_class = np.r_[0, np.frombuffer(result.row_sets.charges[name])]
        return np.asarray(by_class[classes[id(result)][first]])

    found = {}
    for name in new.row_sets.charges:
        own = charges(new, name)
        total = own.copy()
        for each in past:
            theirs = shared_variables(new.release.origins, each.release.origins).get(name, "")
            if theirs not in each.row_sets.charges:
                continue
            if linked.share_still_here(each.population) < 0.5 and _may_be_the_same(name, new, each):
                total += np.frombuffer(each.row_sets.charges[theirs]).max()
            else:
                total += charges(each, theirs)
        found[name] = float(total[own > 0].max(initial=0))
    return found


def _may_be_the_same(name: str, new: ScreenedAnalysis, old: ScreenedAnalysis) -> bool:
    """Of patients whose rows cannot be matched, as when every id or every row has changed."""
    if old.population.source == new.population.source and not new.population.has_ids:
        return True
    origin = new.release.origins[name]
    ours, theirs = (each.sketch and each.sketch.columns.get(origin) for each in (new, old))
    return bool(
        ours and theirs and overlap.is_kept(ours, theirs) and buckets.is_no_coincidence((ours, 0))
    )
