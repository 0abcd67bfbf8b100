"""Which of a curve's times may be shown.

The sites add up **marks** at the candidate times: the events so far, and the number at risk. What
two shown times tell is the difference of two marks. That must be no patient, or enough of them,
over all sites and without any one. Only a site knows the count without itself, so each is asked.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from sitefit_methods.interface import Floats, Query
from sitefit_methods.queries import SolverSteps, ask
from sitefit_policies.rules.hiding.small_counts import is_small

_T = TypeVar("_T")
Pair = tuple[int, int, int]  # the places of two marks, and the least that they may differ by

NO_MARK = 0  # the place of a mark that is always zero
_GRID_POINTS = 1000
_TICKS = 6


def too_few(counts: Floats, minimums: Floats, *, may_be_empty: bool) -> Floats:
    """1 for each count that may not be shown."""
    found = [
        bool(is_small(count, round(least))) or (not may_be_empty and count < 0.5 and least > 1)
        for count, least in zip(np.abs(counts).tolist(), minimums.tolist(), strict=True)
    ]
    return np.array(found, dtype=float)


class Gaps:
    """Says whether a pair of marks may be shown. It hopes so, until the sites have been asked."""

    def __init__(self, times: Floats, marks: Floats, *, may_be_empty: bool) -> None:
        self._times, self.marks, self._may_be_empty = times, marks, may_be_empty
        self._known: dict[Pair, bool] = {}
        self._hoped: dict[Pair, None] = {}

    def size(self, pair: Pair) -> float:
        return abs(float(self.marks[pair[1]] - self.marks[pair[0]]))

    def allows(self, pairs: Iterable[Pair]) -> bool:
        pairs = list(pairs)
        if not all(map(self._passes_so_far, pairs)):
            return False
        self._hoped |= dict.fromkeys(pair for pair in pairs if pair not in self._known)
        return True

    def settle(self, choose: Callable[[], _T]) -> SolverSteps[_T]:
        """What `choose` returns once it rests on no hope."""
        chosen = choose()
        while self._hoped:
            pairs = np.array(list(self._hoped), dtype=float)
            sizes = np.array([self.marks[b] - self.marks[a] for a, b, _ in self._hoped])
            arrays = {"times": self._times, "pairs": pairs, "sizes": sizes}
            said = yield from ask(Query("gaps", {"small": sizes.shape}, arrays, is_charged=False))
            self._known |= dict(zip(self._hoped, (said["small"] == 0).tolist(), strict=True))
            self._hoped = {}
            chosen = choose()
        return chosen

    def _passes_so_far(self, pair: Pair) -> bool:
        if pair not in self._known:
            size, least = np.array([[self.size(pair)], [pair[2]]])
            if too_few(size, least, may_be_empty=self._may_be_empty)[0]:
                self._known[pair] = False
            elif pair[2] <= 1 or (size[0] == 0 and pair[0] == NO_MARK):
                self._known[pair] = True
        return self._known.get(pair, True)


def chain(candidates: Sequence[int], follows: Callable[[int | None, int], bool]) -> list[int]:
    """Each candidate that may follow the last one taken, or the start."""
    taken: list[int] = []
    for each in candidates:
        if follows(taken[-1] if taken else None, each):
            taken.append(each)
    return taken


def round_times(event_times: Floats) -> tuple[Floats, Floats]:
    """For when none are asked: the first round time at or after each event; and a few for an axis.

    Round, because an event's own time is a patient's value.
    """
    last = float(event_times.max(initial=0)) or 1.0
    fine, coarse = _step(last / _GRID_POINTS), _step(last / _TICKS)
    grid = np.unique(np.ceil(event_times / fine - 1e-7)) * fine
    ticks = np.arange(1, math.floor(last / coarse + 1e-7) + 1) * coarse
    tidy = ([float(f"{time:.12g}") for time in each.tolist()] for each in (grid, ticks))
    return np.array(next(tidy)), np.array(next(tidy))


def _step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least so large."""
    power = int(f"{least:e}".partition("e")[2])
    return next(s for s in (float(f"{m}e{power}") for m in (1, 2, 5, 10)) if s >= least)
