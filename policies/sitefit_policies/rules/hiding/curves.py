"""Which groups of an exact curve lose their size, or their number of events.

Threat. A group with one or two patients, or one or two events, tells about those patients. The
    result also has the totals, so a count that is hidden alone could be subtracted from them.
Example. Three stages have 60, 14 and 1 deaths, and 75 in all. The 14 is hidden with the 1.
Check. The sizes are covered as in `small_counts`, and then the numbers of events are. A group whose
    size is hidden has its number of events hidden too. This is decided in the screening. The curves
    themselves are judged in the fit, by `curve_points` and `curve_hidden_events`. Under the
    lighter rules, the numbers of events are judged only on all sites' rows together.
Remedy. Merge small groups, or leave them out with `where`.
"""

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.declaration import CurveEntries, Declaration
from sitefit_policies.facts.adding import Adding, Rounds, beyond_largest, with_powers
from sitefit_policies.facts.row_sets import ShownEntries
from sitefit_policies.facts.rows import CountedRows, NumberShapes, crossed
from sitefit_policies.rules.hiding.small_counts import ChosenEntries, cover, fewest, shares_of
from sitefit_policies.scope import Scope
from sitefit_protocol.facts import Limits

MOST_POINTS = 400  # of each group

_PATIENTS_PER_POINT = 8  # outside the largest site, so that models have some allowance left


def minimum_of_events(limits: Limits) -> int:
    """A number of events is under the rule `events` as well as the rule `cell`."""
    return max(limits.cell, limits.events)


def choose(
    rounds: Rounds,
    declared: Declaration,
    curve: CurveEntries,
    rows: CountedRows,
    limits: Limits,
    scope: Scope,
) -> Adding[ChosenEntries]:
    """The times that are shown are chosen later, in the fit."""
    groups = crossed(rows.by_levels(declared.rows.groups, NumberShapes()), rows.size)

    def by_group(counted: Flags) -> Floats:
        return arrays.group_sums(groups.codes, shares_of(rows.units, counted), groups.size)[:, None]

    sizes = by_group(np.ones(rows.size, dtype=bool))
    small = (yield from cover(rounds, "groups", {0: sizes}, limits.cell))[0].rows
    least, events = minimum_of_events(limits), by_group(curve.events.flags)
    is_lighter = scope.has_lighter_rules
    covering = cover(rounds, "events", {0: events}, least, small, is_total_only=is_lighter)
    few = (yield from covering)[0]

    points, numbers = groups.size * curve.times_asked, declared.size.numbers
    if not (points or is_lighter):  # a step curve has as many steps as its events allow
        own = with_powers([np.count_nonzero(curve.events.flags), sizes.sum()])
        ended, size = (yield from rounds.add_up("points", {0: own})).total[0].T
        afforded = float(beyond_largest(size)) / _PATIENTS_PER_POINT
        points = int(min(float(ended[0]) / fewest(least), afforded, MOST_POINTS * groups.size))
        numbers += points * curve.numbers_per_point
    hidden = {
        "sizes": np.array([False, *small]),
        "events": np.array([not few.is_enough, *few.rows]),
        "points": np.array([float(points)]),
    }
    columns = 1 + groups.size * bool(declared.rows.groups)
    shown = [
        ShownEntries(None, ~hidden["sizes"][:columns]),
        ShownEntries(curve.events, ~hidden["events"][:columns]),
    ]
    shown += [ShownEntries(curve.totalled, ~hidden["sizes"][:columns])] * bool(curve.totalled)
    return ChosenEntries(hidden, shown, numbers, bool(hidden["events"].any()))
