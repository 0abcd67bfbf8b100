"""Whether curves differ. Each array has a row for each group, and a column for each event time."""

import numpy as np

from sitefit_methods.curves.estimates import over
from sitefit_methods.interface import Floats
from sitefit_methods.regression.estimates import Test, chi_square

_NOTHING = 1e-10  # of the largest variance


def side_by_side(counts: Floats, groups: int) -> Floats:
    """From a row for each group of each stratum, to a column for each time of each stratum."""
    return np.hstack(np.split(counts, len(counts) // groups))


def logrank_sums(at_risk: Floats, events: Floats) -> tuple[Floats, Floats]:
    """Observed less expected events, and their hypergeometric variance. Strata's add up."""
    everyone, ended = np.maximum(at_risk.sum(axis=0), 1), events.sum(axis=0)
    shares = at_risk / everyone
    weighted = shares * ended * (everyone - ended) / np.maximum(everyone - 1, 1)
    score = events.sum(axis=1) - shares @ ended
    return score, np.diag(weighted.sum(axis=1)) - weighted @ shares.T


def gray_sums(at_risk: Floats, events: Floats, competing: Floats) -> tuple[Floats, Floats]:
    """The same for the test of cumulative incidence by Gray (Annals of Statistics, 1988)."""
    after = np.cumprod(1 - over(events + competing, at_risk), axis=1)
    before = np.c_[np.ones(len(after)), after[:, :-1]]
    rises = before * over(events, at_risk)
    uncensored = over(at_risk, before)  # how many there would be, had nobody had an event
    free = uncensored * (1 - np.cumsum(rises, axis=1) + rises)
    ended, everyone = events.sum(axis=0), uncensored.sum(axis=0)
    score = events.sum(axis=1) - over(free, free.sum(axis=0)) @ ended

    rise = over(ended, everyone)
    left = 1 - np.cumsum(rise)  # under the null hypothesis
    variance = np.zeros((len(score),) * 2)
    for k, own in enumerate(uncensored):
        direct = own * ((np.arange(len(score)) == k)[:, None] - over(uncensored, everyone))
        steps = direct * over(rise, left + rise)
        later = steps.sum(axis=1, keepdims=True) - np.cumsum(steps, axis=1)
        ratio = over(left, after[k])
        by_cause, by_others = direct + (1 - ratio) * later, ratio * later
        ties = 1 - np.where(ended > 1, (ended - 1) / (everyone * before[k] - 1), 0)
        variance += by_cause * np.where(own > 0, ties * over(rise, own), 0) @ by_cause.T
        ties = 1 - over(np.maximum(competing[k] - 1, 0), at_risk[k] - 1)
        variance += by_others * ties * over(competing[k], own**2) @ by_others.T
    return score, variance


def score_test(score: Floats, variance: Floats) -> Test:
    """A group that is never compared with another adds no degree of freedom."""
    sizes, directions = np.linalg.eigh(variance)
    kept = sizes > _NOTHING * max(sizes.max(), 1)
    return chi_square(
        float(np.sum((score @ directions[:, kept]) ** 2 / sizes[kept])), int(kept.sum())
    )
