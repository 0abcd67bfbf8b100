"""Whether a table of repeated rows may say how many patients each of its groups has.

Threat. A patient may have several rows in one group, and rows in several groups. The table gives
    the rows of each group, and the patients of all groups together. Beside those, the patients of
    each group allow subtractions that count other sets of patients, which may be small.
Example. A table by arm has 120 patients in all, with 61 in one arm and 60 in the other. So exactly
    one patient changed arms.
Check. A group whose size is hidden has its patients hidden too, and all such groups are judged as
    one. The other groups' patients are hidden as well if any of these sets is small, over all sites
    or without any one:
    1. The patients in a group, and those outside it.
    2. The patients with several rows in a group. They make up its rows less its patients.
    3. The patients in several groups. They make up the groups' patients less the table's.
    4. The patients in no group that is shown.
    5. Of two groups, the patients in both, in just the one, in just the other, or in neither. These
       count only if one of the four sets is empty, as when nobody has a third visit without a
       second. A reader who knows that can work out the other three.
    All groups are hidden together, since one hidden alone would be the total less the others.
Remedy. Merge groups, or choose one row of each patient with `where`.
"""

import numpy as np
import scipy.sparse

from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.facts.adding import Adding, Arrays, Rounds
from sitefit_policies.rules.hiding.small_counts import is_small


def are_hidden(
    rounds: Rounds, patients: Indices, groups: Indices, is_size_hidden: Flags, smallest_cell: int
) -> Adding[bool]:
    """`patients` and `groups` have a code for each row. It takes two rounds."""
    counts = yield from rounds.add_up("patients", _counts(patients, groups, is_size_hidden))
    has_few = any(
        is_small(_sets_that_follow(view), smallest_cell).any()
        for view in (counts.total, counts.rest)
    )
    said = yield from rounds.add_up("patients-hidden", {0: [has_few]})
    return bool(said.total[0].any())


def _counts(patients: Indices, groups: Indices, is_size_hidden: Flags) -> dict[str, Floats]:
    """At this site. The groups whose size is hidden become one further group, which is the last."""
    hidden_group = len(is_size_hidden)
    groups = np.where(is_size_hidden[groups], hidden_group, groups)
    shape = (int(patients.max(initial=0)) + 1, hidden_group + 1)
    rows = scipy.sparse.csr_array((np.ones(len(groups)), (patients, groups)), shape=shape)
    is_member = (rows > 0).astype(float)
    memberships, shown_memberships = is_member.sum(axis=1), is_member[:, :-1].sum(axis=1)
    return {
        "all": np.array(np.count_nonzero(memberships), dtype=float),
        "in both": (is_member.T @ is_member).toarray(),
        "with several rows": (rows > 1).sum(axis=0),
        "in several groups": np.sum(memberships > 1),
        "in no shown group": np.sum((memberships > 0) & (shown_memberships == 0)),
    }


def _sets_that_follow(counts: Arrays) -> Floats:
    """The sizes of the sets in the module's list, in its order."""
    everyone, in_both = counts["all"], counts["in both"]
    inside = np.diag(in_both)
    in_first_alone = inside[:, None] - in_both
    in_neither = everyone - in_first_alone - inside
    pairs = np.array([in_both, in_first_alone, in_first_alone.T, in_neither])
    sets = [
        inside,
        everyone - inside,
        counts["with several rows"],
        counts["in several groups"],
        counts["in no shown group"],
        pairs[:, (pairs.round() == 0).any(axis=0)],
    ]
    return np.concatenate([np.ravel(each) for each in sets])
