"""The area under the ROC curve, from counts of the two outcomes in bins of the score.

A pair of patients in different bins is ordered by its bins, and a pair in one bin counts as a tie.
So each round cuts up the bins that hold most such pairs, until ties can change the area by no more
than `ERROR`, or are left only in the narrowest bins. No score is ever summed.
"""

from typing import NamedTuple

import numpy as np

from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats, Query
from sitefit_methods.queries import SolverSteps, ask

ERROR = 2e-5
_PIECES = 8
_ROUNDS = 8
_SPAN = 8  # standard deviations, within which nearly all scores lie
_OFF_CENTRE = 0.0123456789  # so that no edge parts scores that are equal but for rounding
_MOST_CUTS = 800  # bins in a round, which then has room for the most sites


class Area(NamedTuple):
    value: float
    se: float


def counts_up_to(scores: Floats, has_event: Flags, edges: Floats) -> Floats:
    """A site's answer: for each outcome, its rows at or below each edge."""
    both = (np.sort(scores[chosen]) for chosen in (~has_event, has_event))
    return np.array([np.searchsorted(each, edges, side="right") for each in both], dtype=float)


def area(mean: float, deviation: float, totals: Floats) -> SolverSteps[Area]:
    """`totals` are the numbers of rows without the event, and with it."""
    reach = np.sqrt(totals.sum()) + _SPAN  # no value is further from the mean
    edges = np.array([-reach, reach])
    below = np.column_stack([np.zeros(2), totals])
    cuts = np.linspace(-_SPAN / 2, _SPAN / 2, 4 * _PIECES + 1) + _OFF_CENTRE
    for _ in range(2 * _ROUNDS if deviation else 0):
        query = Query("ranks", {"below": (2, len(cuts))}, {"edges": mean + deviation * cuts}, False)
        order = np.argsort(edges := np.r_[edges, cuts])
        edges, below = edges[order], np.hstack([below, (yield from ask(query))["below"]])[:, order]
        widths = np.diff(edges)
        tied = np.diff(below).prod(axis=0) / totals.prod() / 2 * (widths > _PIECES**-_ROUNDS)
        worst = np.argsort(-tied, kind="stable")
        chosen = worst[np.cumsum(tied[worst][::-1])[::-1] > ERROR / 2][:_MOST_CUTS]
        if tied.sum() <= ERROR:
            break
        cuts = np.sort(edges[chosen] + np.c_[1:_PIECES] / _PIECES * widths[chosen], axis=None)
    return _of_bins(*np.diff(below))


def _of_bins(without: Floats, events: Floats) -> Area:
    """With the standard error of DeLong, DeLong and Clarke-Pearson (Biometrics, 1988)."""
    beaten = (np.cumsum(without) - without / 2) / without.sum()
    beating = 1 - (np.cumsum(events) - events / 2) / events.sum()
    value = float(events @ beaten / events.sum())
    variance = sum(
        counts @ (shares - value) ** 2 / counts.sum() / (counts.sum() - 1)
        for counts, shares in ((events, beaten), (without, beating))
    )
    return Area(value, float(np.sqrt(variance)))
