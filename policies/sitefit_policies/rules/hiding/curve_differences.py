"""No two entries of an exact curve may differ by only a few patients.

Threat. Each entry of a curve tells a running count: an estimate tells the events so far, and a
    number at risk tells how many patients have left. Two entries can be subtracted.
Example. In an arm of 100 patients, survival is 0.90 on day 30 and 0.89 on day 31. So one patient
    died on day 31.
Check. The sites add up their running counts at every time that might be shown. The difference of
    two counts must be no patient or enough of them, over all sites and without any one site. Only a
    site knows the difference without itself, so the sites are asked about each one in a round.
    Under the lighter rules, only the difference over all sites is judged.
Remedy. Ask for times that lie further apart.

This file says whether a difference passes. `curve_points` says which differences have to.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.rules.hiding.small_counts import is_small
from sitefit_policies.scope import Scope

ZERO = 0  # the place of a count that is always zero, so that a count can be judged by itself


class CountPlaces(NamedTuple):
    """Where each running count lies in the one vector that the sites add up."""

    at_risk: Indices  # by group and time
    endings: Indices  # so far, by group, kind and time. Events come first, then competing events
    late_starters: Indices  # by group: two counts with late entry, and otherwise none
    all_events: Indices  # by group, over the whole follow-up
    unexplained_events: Indices  # by time; see `curve_hidden_events`

    @classmethod
    def of(cls, groups: int, endings: int, times: int, *, has_late_entry: bool) -> "CountPlaces":
        late = 2 if has_late_entry else 0
        shapes = [(groups, times), (groups, endings, times), (groups, late), (groups,), (times,)]
        places, start = [], ZERO + 1
        for shape in shapes:
            places.append(start + np.arange(math.prod(shape)).reshape(shape))
            start += math.prod(shape)
        return cls(*places)

    @property
    def size(self) -> int:
        return 1 + sum(each.size for each in self)


class Difference(NamedTuple):
    """The places of two running counts, and the limit of the rule on their difference."""

    first: int
    second: int
    minimum: int


class DifferenceCheck:
    """Says whether differences pass, given the running counts of all sites together.

    A difference that passes over all sites is assumed to pass without each one too, and is listed
    in `unconfirmed`. The caller asks the sites about those, hands their answers to `confirm`, and
    chooses again. A choice stands only once it leaves nothing unconfirmed.
    """

    def __init__(self, counts: Floats, scope: Scope) -> None:
        self.counts = counts
        self._allows_empty = scope.allows_empty_groups
        self.is_total_only = scope.has_lighter_rules
        self._passes: dict[Difference, bool] = {}
        self._unconfirmed: dict[Difference, None] = {}  # a set that keeps its order

    @property
    def unconfirmed(self) -> list[Difference]:
        return list(self._unconfirmed)

    def confirm(self, sites_objecting: Floats) -> None:
        """Takes the total of `too_few_without_this_site`, in the order of `unconfirmed`."""
        self._passes |= zip(self._unconfirmed, (sites_objecting == 0).tolist(), strict=True)
        self._unconfirmed = {}

    def allows(self, differences: Iterable[Difference]) -> bool:
        differences = list(differences)
        if not all(map(self._passes_so_far, differences)):
            return False
        self._unconfirmed |= dict.fromkeys(e for e in differences if e not in self._passes)
        return True

    def size(self, difference: Difference) -> float:
        return abs(float(self.counts[difference.second] - self.counts[difference.first]))

    def earliest_alike(self, places: Indices) -> list[int]:
        """For a count of events at each time: the first place at which it has that value.

        No event lies between the two, so the count is the same at both at every single site. Using
        the first saves asking the sites about one difference under many names.
        """
        _, first, which = np.unique(self.counts[places], return_index=True, return_inverse=True)
        return [int(each) for each in places[first[which]]]

    def _passes_so_far(self, difference: Difference) -> bool:
        if difference not in self._passes:
            size = self.size(difference)
            patients, minimums = np.array([[size], [difference.minimum]])
            if _are_too_few(patients, minimums, allows_empty=self._allows_empty)[0]:
                self._passes[difference] = False
            elif (
                self.is_total_only
                or difference.minimum <= 1
                or (size == 0 and difference.first == ZERO)
            ):
                self._passes[difference] = True
        return self._passes.get(difference, True)


def signed_sizes(counts: Floats, differences: Floats) -> Floats:
    """`differences` has a row for each `Difference`, as it is sent to the sites."""
    first, second, _ = differences.astype(int).T
    return np.asarray(counts[second] - counts[first])


def too_few_without_this_site(
    own_counts: Floats, differences: Floats, over_all_sites: Floats, scope: Scope
) -> Flags:
    """One site's answer about each difference, of which `over_all_sites` has the signed size."""
    at_other_sites = np.abs(over_all_sites - signed_sizes(own_counts, differences))
    # To a follow-up, other sites with no such patient must look like ones with a few.
    allows_empty = scope.allows_empty_groups or not scope.has_other_sites
    return _are_too_few(at_other_sites, differences[:, 2], allows_empty=allows_empty)


def _are_too_few(patients: Floats, minimums: Floats, *, allows_empty: bool) -> Flags:
    found = np.zeros(len(patients), dtype=bool)
    for minimum in set(minimums.tolist()):
        found |= (minimums == minimum) & is_small(patients, round(minimum))
    return found if allows_empty else found | ((patients < 0.5) & (minimums > 1))
