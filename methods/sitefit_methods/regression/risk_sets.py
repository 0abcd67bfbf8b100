"""Who is at risk at each event time, laid out so that every sum is a cumulative one."""

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Flags, Indices
from sitefit_methods.interface import Floats

TIED = float(np.sqrt(np.finfo(float).eps))  # absolute or relative, as R's `aeqSurv`


def _ranks(times: Floats) -> tuple[Floats, Indices]:
    """Whole days need no sorting."""
    if len(times) and 0 < times.min() <= times.max() <= len(times):
        days = times.astype(np.intp)
        if np.array_equal(days, times):
            return np.flatnonzero(np.bincount(days)).astype(float), algebra.ranked(days)
    return np.unique(times, return_inverse=True)


def merge_near_ties(times: Floats) -> tuple[Indices, Floats]:
    """Each time's rank, and the distinct times, once those that differ by rounding are one."""
    distinct, rank = _ranks(times)
    is_new = np.diff(distinct, prepend=-np.inf) > TIED * max(1, np.abs(distinct).mean())
    return (np.cumsum(is_new) - 1)[rank], distinct[is_new]


def _slots_before(slots: Indices, keys: Indices) -> Indices:
    """Where keys repeat, each is searched for once."""
    many = int(keys.max(initial=0)) + 1
    if many > len(keys):
        return np.searchsorted(slots, keys)
    return np.searchsorted(slots, np.arange(many)).take(keys)


class RiskSets:
    """A *slot* is one event time of one stratum; within a stratum, slots run back in time.

    A row enters the risk set at one slot and, with late entry, leaves it at a later one.
    `order` sorts rows by the slot where they enter, events last, and ends with the rows that
    are never at risk. Every per-row array here is in that order and covers the first `rows`.
    """

    def __init__(
        self, start: Indices | None, stop: Indices, event: Flags, strata: Indices, times: Floats
    ) -> None:
        span = len(times)
        # Without strata one number serves for all rows, where an array would take 8 bytes for each.
        ends = (strata + 1) * span if strata.any() else np.array([span])
        keys = ends - 1 - stop
        slots = algebra.distinct(keys[event])
        self.slots = len(slots)
        self.times = times[span - 1 - slots % span]
        segment, last = _slots_before(slots, keys), _slots_before(slots, ends)
        del keys  # at ten million rows, it is 80 MB
        leave = last if start is None else _slots_before(slots, ends - 1 - start)
        is_never_at_risk = segment >= leave
        segment *= 2
        segment += event
        segment[is_never_at_risk] = 2 * self.slots
        self.order = np.argsort(segment.astype(np.min_scalar_type(2 * self.slots)), kind="stable")

        # Each slot has two segments of rows: the censored who enter there, then its events.
        self._sizes = np.bincount(segment, minlength=2 * self.slots + 1)[:-1]
        self.bounds = np.concatenate([[0], np.cumsum(self._sizes)])
        self.rows = int(self.bounds[-1])
        self.deaths = self._sizes[1::2]
        at_risk = self.order[: self.rows]
        self.events = np.flatnonzero(event[at_risk])
        self.leavers = self.leaves_at = np.zeros(0, dtype=np.intp)
        if start is not None:
            self.leavers = np.flatnonzero((leave < last)[at_risk])
            self.leaves_at = leave[at_risk[self.leavers]]

        self.first_slots = np.flatnonzero(np.diff(slots // span, prepend=-1))
        self.slots_per_stratum = np.diff(self.first_slots, append=self.slots)
        self.first_rows = self.bounds[2 * self.first_slots]
        self.rows_per_stratum = np.diff(self.first_rows, append=self.rows)
        # Strata of one length accumulate together, and none inherits another's rounding.
        self._runs = [
            self.first_slots[self.slots_per_stratum == length, None] + np.arange(length)
            for length in np.unique(self.slots_per_stratum)
            if len(self.first_slots) > 1
        ]

    def sums(self, values: Floats) -> Floats:
        """For each slot, the total over its risk set."""
        change = np.add.reduceat(values, self.bounds[:-1:2])
        if self.leavers.size:
            change -= np.bincount(self.leaves_at, values[self.leavers], self.slots)
        return self.accumulate(change)

    def event_edges(self, slots: Indices) -> Indices:
        """Edges for `reduceat` whose even results are the totals over these slots' events."""
        edges = self.bounds[np.column_stack([2 * slots + 1, 2 * slots + 2]).ravel()]
        return np.asarray(edges[edges < self.rows])

    def exposure(self, per_slot: Floats, own_slot: Floats) -> Floats:
        """Each row's total over the slots where it is at risk, less `own_slot` at its event."""
        onward = self.accumulate(per_slot, backward=True)
        segments = np.repeat(onward, 2)
        segments[1::2] -= own_slot
        totals = np.repeat(segments, self._sizes)
        totals[self.leavers] -= onward[self.leaves_at]
        return totals

    def accumulate(self, per_slot: Floats, *, backward: bool = False) -> Floats:
        direction = slice(None, None, -1 if backward else 1)
        if len(self.first_slots) == 1:
            return np.cumsum(per_slot[direction])[direction]
        totals = np.empty(self.slots)
        for run in self._runs:
            totals[run[:, direction]] = np.cumsum(per_slot[run[:, direction]], axis=1)
        return totals

    def less_stratum_maximum(self, values: Floats) -> Floats:
        highest = np.maximum.reduceat(values, self.first_rows)
        if len(highest) != 1:
            highest = np.repeat(highest, self.rows_per_stratum)
        return values - highest

    def per_event(self, per_slot: Floats) -> Floats:
        return np.repeat(per_slot, self.deaths)

    def over_events(self, per_event: Floats) -> Floats:
        return np.add.reduceat(per_event, np.cumsum(self.deaths) - self.deaths)
