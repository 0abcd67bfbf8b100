"""When a group's number of events is hidden, the rest of an exact curve must not give it back.

Threat. A small number of events is hidden together with another group's, which covers it. But a
    curve counts events too. Its estimates, standard errors and numbers at risk tell the covering
    group's events so far, and the total then gives the small number. The small group's own entries
    tell when its lone event happened, and a log-rank test compares each group's events with those
    expected.
Example. Two arms of 150 have 41 deaths, of which one is a treated patient's. The controls' survival
    ends at 110/150, so 40 of the deaths are theirs. The treated arm's survival is exactly 1 on day
    180 and is hidden on day 360, so its patient died between those days.
Check. Among the groups whose number of events is hidden:
    1. A group with few events or none, over all sites, shows nothing after time 0. So does a group
       with few events without one site, and one whose size is hidden. The others are **covering**.
    2. At each time, the **unexplained events** are all the events of the hidden groups, less those
       that the covering groups have had so far. That is what a reader could subtract. A covering
       group shows an entry only at a time when they are not few, over all sites or without any one.
       In the example, the controls' curve stops by their 38th death. The three deaths that are left
       could then be split between the arms either way.
    3. A covering group that has no estimate to show after an event shows nothing, like a small one.
       Otherwise two groups with 4 events in all would be known to have 2 each if both are blank.
    4. A covering group's median is hidden if it is not reached, which tells of the curve's end.
    5. No test between the groups is shown.
    The times of a whole curve are made without the events of the groups in 1; see `curve_times`.
Remedy. Merge the group that has few events with another, or leave it out with `where`.
"""

from typing import NamedTuple

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.rules.hiding.curve_differences import (
    ZERO,
    CountPlaces,
    Difference,
    DifferenceCheck,
)
from sitefit_policies.rules.hiding.curves import minimum_of_events
from sitefit_protocol.facts import Limits


class GroupRoles(NamedTuple):
    """Each array has a flag for each group."""

    has_size: Flags  # the group has patients, and their number is shown
    hides_events: Flags  # its number of events is hidden
    is_covering: Flags  # that number is hidden only to cover another group's

    @classmethod
    def of(cls, sizes: Floats, events: Floats) -> "GroupRoles":
        """From each group's counts, with NaN for a hidden one. No group is covering as yet."""
        return cls(sizes > 0, np.isnan(events), np.zeros(len(sizes), dtype=bool))

    @property
    def is_blank(self) -> Flags:
        """The groups that show nothing about their events."""
        return self.hides_events & ~self.is_covering

    @property
    def allows_tests(self) -> bool:
        """Check 5. A group whose size is hidden has its number of events hidden too."""
        return not self.hides_events.any()


def with_covering_groups(
    roles: GroupRoles, check: DifferenceCheck, places: CountPlaces, limits: Limits
) -> GroupRoles:
    """Check 1."""
    totals = [Difference(ZERO, at, minimum_of_events(limits)) for at in places.all_events.tolist()]
    is_covering = [
        bool(is_candidate) and check.size(total) > 0 and check.allows([total])
        for is_candidate, total in zip(roles.has_size & roles.hides_events, totals, strict=True)
    ]
    return roles._replace(is_covering=np.array(is_covering))


def unexplained_events(roles: GroupRoles, all_events: Floats, events_so_far: Floats) -> Floats:
    """One site's part of them at each time. The arrays are its counts for each group."""
    explained = events_so_far[roles.is_covering].sum(axis=0)
    return np.asarray(all_events[roles.hides_events].sum() - explained)


def times_with_enough_unexplained(
    check: DifferenceCheck, places: CountPlaces, limits: Limits
) -> set[int]:
    """Check 2: the indices of the times at which a covering group may show an entry.

    This counts the small groups' events with those that the covering groups have still to come. If
    the latter alone had to be 3 or more, then 4 unexplained events would be known to be 3 and 1.
    """
    return {
        time
        for time, place in enumerate(check.earliest_alike(places.unexplained_events))
        if check.allows([Difference(ZERO, place, minimum_of_events(limits))])
    }
