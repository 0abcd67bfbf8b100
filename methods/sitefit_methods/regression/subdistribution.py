"""Fine and Gray's model on one site's rows: Cox's, with other risk sets.

A patient with a competing event at time T stays at risk. At a later time t their weight is
G(t−)/G(T−), where G is the Kaplan-Meier estimate of staying uncensored, within the site and
stratum. That weight is a product of one factor for the time and one for the patient. So every sum
is still a cumulative one, and no row is split into intervals as R's `finegray` splits it.
"""

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Floats
from sitefit_methods.regression.cox_model import CoxModel, FollowUp, survival_arguments
from sitefit_methods.regression.risk_sets import RiskSets
from sitefit_methods.regression.status import COMPETING, EVENT, Status
from sitefit_policies.declaration import Subset
from sitefit_protocol.study import Task


class LastingRiskSets(RiskSets):
    """The rows that `last` are at risk at every slot of their stratum, with a weight."""

    def __init__(self, follow_up: FollowUp, lasts: Flags) -> None:
        stop, strata, span = follow_up.stop, follow_up.strata, len(follow_up.times)
        ends = np.where(lasts, span - 1, stop)
        super().__init__(None, ends, follow_up.event, strata, follow_up.times)
        keys = (strata + 1) * span - 1 - stop  # back in time within a stratum, as slots are
        uncensored = _uncensored_before(follow_up, ~lasts & ~follow_up.event)
        slots, one_event = np.unique(keys[follow_up.event], return_index=True)
        self._by_slot = uncensored[follow_up.event][one_event]

        self._lasting = np.flatnonzero(lasts[self.order[: self.rows]])
        rows = self.order[self._lasting]
        self._by_row = 1 / uncensored[rows]
        # For each of those rows: the last slot up to its own time, and the first after it.
        own = np.searchsorted(slots, keys[rows])
        stratum_of = np.r_[slots // span, -1]
        self._before = np.where(stratum_of[own] == strata[rows], own, self.slots)
        self._after = np.where(stratum_of[own - 1] == strata[rows], own - 1, self.slots)

    def sums(self, values: Floats) -> Floats:
        lasting, others = values[self._lasting], values.copy()
        others[self._lasting] = 0
        whole = algebra.group_sums(self._before, lasting, self.slots + 1)[:-1]
        faded = algebra.group_sums(self._after, lasting * self._by_row, self.slots + 1)[:-1]
        faded = self._by_slot * self.accumulate(faded, backward=True)
        return super().sums(others) + self.accumulate(whole) + faded

    def exposure(self, per_slot: Floats, own_slot: Floats) -> Floats:
        totals = super().exposure(per_slot, own_slot)
        whole = np.r_[self.accumulate(per_slot, backward=True), 0]
        faded = np.r_[self.accumulate(per_slot * self._by_slot), 0]
        totals[self._lasting] = whole[self._before] + faded[self._after] * self._by_row
        return totals


def _uncensored_before(follow_up: FollowUp, is_censored: Flags) -> Floats:
    """G just before each row's own time. At one time, events come before censorings."""
    span = len(follow_up.times)
    keys, place = np.unique(follow_up.strata * span + follow_up.stop, return_inverse=True)
    ended, censored = np.bincount(place), np.bincount(place, is_censored)
    first, end = (np.searchsorted(keys, (keys // span + step) * span) for step in (0, 1))
    so_far = np.cumsum(ended)
    later = so_far[end - 1] - so_far
    logs = np.log(np.where(later > 0, later / np.maximum(later + censored, 1), 1))
    before = np.cumsum(logs) - logs
    return np.asarray(np.exp(before - before[first])[place])


class SubdistributionModel(CoxModel):
    def __init__(self, task: Task, cause: int | str) -> None:
        self._cause = cause
        super().__init__(task, None, efron=True, specials=("strata", "cluster", "offset"))

    def _read_outcome(self) -> list[Expression]:
        *spans, status = survival_arguments(self.design)
        if len(spans) > 1:
            refuse(PLACE, "fine-gray takes no start time", "Write Surv(time, status).")
        self._status = Status(self.design, status, self._cause)
        return [self.design.compiler.number(spans[0]), self._status.expression]

    def events(self, frame: Frame) -> list[Subset]:
        return [self._events(self.outcome[-1].label, self.has_event(frame), f" = {self._cause}")]

    def endings(self, frame: Frame) -> Indices:
        return self._status.endings(frame)

    def has_event(self, frame: Frame) -> Flags:
        return np.asarray(self.endings(frame) == EVENT)

    def _at_risk_until(self, frame: Frame) -> Floats:
        return np.where(self.endings(frame) == COMPETING, 1e300, frame[self.outcome[0]])

    def _risk_sets(self, frame: Frame, follow_up: FollowUp) -> RiskSets:
        return LastingRiskSets(follow_up, self.endings(frame) == COMPETING)
