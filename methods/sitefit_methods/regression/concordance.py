"""Harrell's concordance within strata, in n·log(n) steps with no loop over rows.

It compares each event with every row of its stratum that was at risk then and had no event at that
time. A pair is concordant if the row with the event has the higher predicted risk.
"""

import numpy as np

from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Floats
from sitefit_methods.regression.risk_sets import RiskSets


def concordant_pairs(sets: RiskSets, predictor: Floats, weights: Floats) -> Floats:
    """The weight of concordant pairs, with ties counting half, and of all comparable pairs."""
    ranks = np.unique(predictor, return_inverse=True)[1]
    slot = np.repeat(np.arange(sets.slots), sets.deaths)
    first_slot = np.repeat(sets.first_slots, sets.slots_per_stratum)[slot]
    asked = ranks[sets.events]
    # An event is compared with the rows of its stratum that are sorted before its tied events,
    pairs = weight_below(
        ranks, weights, sets.bounds[2 * first_slot], sets.bounds[2 * slot + 1], asked
    )
    # except for those that had not yet entered the study.
    by_leaving = np.argsort(sets.leaves_at, kind="stable")
    gone, gone_at = sets.leavers[by_leaving], sets.leaves_at[by_leaving]
    low, high = np.searchsorted(gone_at, first_slot), np.searchsorted(gone_at, slot, side="right")
    pairs -= weight_below(ranks[gone], weights[gone], low, high, asked)
    return np.asarray(pairs @ weights[sets.events])


def weight_below(
    ranks: Indices, weights: Floats, low: Indices, high: Indices, asked: Indices
) -> Floats:
    """For each range of items, the weight ranked below `asked` (ties half), and all the weight.

    Items are partitioned by one bit of their rank at a time, as in a wavelet matrix.
    """

    def between(values: Floats) -> Floats:
        running = np.concatenate([[0], np.cumsum(values)])
        return np.asarray(running[high] - running[low])

    total = between(weights)
    below = np.zeros(len(asked))
    for bit in reversed(range(int(max(ranks.max(initial=0), asked.max(initial=0))).bit_length())):
        is_zero = (ranks >> bit) & 1 == 0
        goes_up = (asked >> bit) & 1 == 1
        below += goes_up * between(weights * is_zero)
        zeros = np.concatenate([[0], np.cumsum(is_zero)])
        low, high = (np.where(goes_up, zeros[-1] + at - zeros[at], zeros[at]) for at in (low, high))
        order = np.argsort(~is_zero, kind="stable")
        ranks, weights = ranks[order], weights[order]
    return np.array([below + between(weights) / 2, total])
