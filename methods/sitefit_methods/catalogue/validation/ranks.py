"""The area under the ROC curve, from counts of the two outcomes in bins of the score.

A pair of patients in different bins is ordered by its bins, and a pair in one bin counts as a tie.
So each round cuts up the bins that hold most such pairs, until ties can change the area by no more
than `ERROR`, or are left only in the narrowest bins. No score is ever summed.
"""

from typing import NamedTuple

import numpy as np

from sitefit_methods.formula.frame import Flags
from sitefit_methods.formula.syntax import Brackets, Call, Chain, Node, Unary
from sitefit_methods.interface import Floats, Query
from sitefit_methods.queries import SolverSteps, ask

ERROR = 2e-5
_PIECES = 8
_MOST_ROUNDS = 60
_SPAN = 4  # standard deviations from the mean, within which nearly all scores lie
_NARROWEST, _NARROWEST_EXACT = 1e-7, 1e-18  # bins, in standard deviations
_EXACT_FUNCTIONS = ("I", "ifelse", "is.na", "pmin", "pmax", "abs", "floor", "ceiling")
_OFF_CENTRE = 0.0123456789  # so that no edge parts scores that are equal but for rounding
_MOST_CUTS = 800  # bins in a round, which then has room for the most sites


class Area(NamedTuple):
    value: float
    se: float
    doubt: float  # the most by which pairs that share a bin could change it


def counts_up_to(scores: Floats, has_event: Flags, edges: Floats) -> Floats:
    """A site's answer: for each outcome, its rows at or below each edge."""
    both = (np.sort(scores[chosen]) for chosen in (~has_event, has_event))
    return np.array([np.searchsorted(each, edges, side="right") for each in both], dtype=float)


def is_same_everywhere(score: Node | None) -> bool:
    """Whether every processor gives it the same last digit, as plain arithmetic does."""
    match score:
        case Chain(first, rest):
            parts = [first, *(each for _, each in rest)]
            return "^" not in dict(rest) and all(map(is_same_everywhere, parts))
        case Call(function, arguments, named):
            parts = [*arguments, *(each for _, each in named)]
            return function in _EXACT_FUNCTIONS and all(map(is_same_everywhere, parts))
        case Brackets(inner) | Unary(_, inner):
            return is_same_everywhere(inner)
    return score is not None


def area(mean: float, deviation: float, totals: Floats, *, is_exact: bool) -> SolverSteps[Area]:
    """`totals` are the numbers of rows without the event, and with it.

    Unless the score `is_exact`, two that differ only as rounding might are tied.
    """
    reach = (np.sqrt(totals.sum()) + _SPAN) * deviation  # no value is further from the mean
    edges, below = mean + np.array([-reach, reach]), np.column_stack([np.zeros(2), totals])
    cuts = mean + deviation * (np.linspace(-_SPAN, _SPAN, 4 * _PIECES + 1) + _OFF_CENTRE)
    doubt = 0.0
    for _ in range(_MOST_ROUNDS if deviation else 0):
        query = Query("ranks", {"below": (2, len(cuts))}, {"edges": cuts}, is_charged=False)
        order = np.argsort(edges := np.r_[edges, cuts])
        edges, below = edges[order], np.hstack([below, (yield from ask(query))["below"]])[:, order]
        widths = np.diff(edges)
        tied = np.diff(below).prod(axis=0) / totals.prod() / 2
        # Where many scores are shared, their last digits' effects on the area cancel out.
        is_exact &= bool(
            np.count_nonzero(tied) <= _MOST_CUTS or widths.min() > deviation * _NARROWEST
        )
        narrowest = deviation * (_NARROWEST_EXACT if is_exact else _NARROWEST)
        tied *= (widths > narrowest) & (np.nextafter(edges[:-1], np.inf) < edges[1:])
        if (doubt := float(tied.sum())) <= ERROR:
            break
        worst = np.argsort(-tied, kind="stable")
        chosen = worst[np.cumsum(tied[worst][::-1])[::-1] > ERROR / 2][:_MOST_CUTS]
        cuts = np.setdiff1d(edges[chosen] + np.c_[1:_PIECES] / _PIECES * widths[chosen], edges)
    return Area(*_of_bins(*np.diff(below)), doubt)


def own_area(scores: Floats, has_event: Flags) -> float:
    """Of one site's rows, for its steward. It is NaN unless they have both outcomes."""
    without, events = np.sort(scores[~has_event]), scores[has_event]
    beaten = np.searchsorted(without, events, "left") + np.searchsorted(without, events, "right")
    return float(np.divide(beaten.sum() / 2, len(without) * len(events)))


def _of_bins(without: Floats, events: Floats) -> tuple[float, float]:
    """With the standard error of DeLong, DeLong and Clarke-Pearson (Biometrics, 1988)."""
    beaten = (np.cumsum(without) - without / 2) / without.sum()
    beating = 1 - (np.cumsum(events) - events / 2) / events.sum()
    value = float(events @ beaten / events.sum())
    variance = sum(
        counts @ (shares - value) ** 2 / counts.sum() / (counts.sum() - 1)
        for counts, shares in ((events, beaten), (without, beating))
    )
    return value, float(np.sqrt(variance))
