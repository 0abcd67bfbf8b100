"""How a variable differs between groups. Groups and levels that have no rows are left out."""

from itertools import combinations

import numpy as np
from scipy import special

from sitefit_methods.interface import Floats


def chi_squared(counts: Floats) -> float:
    """Pearson's p, with no continuity correction. A row is a level, and a column a group."""
    expected = expected_counts(counts)
    df = (len(expected) - 1) * (expected.shape[1] - 1)
    if df < 1 or not expected.size:
        return np.nan
    return float(special.chdtrc(df, np.sum((_occupied(counts) - expected) ** 2 / expected)))


def expected_counts(counts: Floats) -> Floats:
    counts = _occupied(counts)
    return np.asarray(np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum())


def welch(sizes: Floats, means: Floats, sds: Floats) -> float:
    """The p of Welch's analysis of variance (1951), which for two groups is his t test."""
    groups, weights = len(sizes), sizes / sds**2
    if groups < 2:
        return np.nan
    spread = weights @ (means - weights @ means / weights.sum()) ** 2 / (groups - 1)
    unequal = np.sum((1 - weights / weights.sum()) ** 2 / (sizes - 1)) / (groups**2 - 1)
    return float(
        special.fdtrc(groups - 1, 1 / (3 * unequal), spread / (1 + 2 * (groups - 2) * unequal))
    )


def difference_of_means(means: Floats, sds: Floats) -> float:
    """The absolute standardised difference, averaged over all pairs of groups."""
    pairs = map(list, combinations(range(len(means)), 2))
    return _mean([np.ptp(means[pair]) / np.sqrt(np.mean(sds[pair] ** 2)) for pair in pairs])


def difference_of_shares(counts: Floats) -> float:
    """Likewise for levels, as Mahalanobis's distance between the shares (Yang and Dalton, 2012)."""
    counts = _occupied(counts)
    shares, distances = (counts / counts.sum(axis=0))[1:].T, []
    for one, other in combinations(shares, 2):
        spread = (np.diag(one + other) - np.outer(one, one) - np.outer(other, other)) / 2
        solved = np.linalg.pinv(spread, hermitian=True) @ (one - other)
        is_finite = np.allclose(spread @ solved, one - other)  # not if they share no level
        distances.append(np.sqrt((one - other) @ solved) if is_finite else np.nan)
    return _mean(distances)


def _occupied(counts: Floats) -> Floats:
    return counts[np.ix_(counts.any(axis=1), counts.any(axis=0))]


def _mean(values: list[float]) -> float:
    return float(np.mean(values)) if values else np.nan
