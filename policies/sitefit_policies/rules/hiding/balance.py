"""Which rows of a propensity model's balance are hidden.

A mean by group can be a small count in disguise, so a term with a small cell in either group is
left out. A weighted mean can be one patient's value in disguise, so there is no balance at all if
one weight dominates its group. Each function is given this site's sums and, in a pooled plan, the
total.
"""

from collections.abc import Sequence

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.rules.hiding.small_counts import is_small


def has_small_cell(own: Sequence[Floats], total: Floats | None, smallest_cell: int) -> Flags:
    """For each table of counts. `total` has all the tables' counts in one line."""
    is_tiny = is_small(_views(np.concatenate(own), total), smallest_cell).any(axis=0)
    parts = np.split(is_tiny, np.cumsum([len(each) for each in own])[:-1])
    return np.array([each.any() for each in parts])


def is_dominated(own: Floats, total: Floats | None, highest_leverage: float) -> bool:
    """From each group's totals of the squared weights and of their squares.

    It is true if one patient may have more of a group's squared weights than `leverage` allows.
    """
    squares, fourths = np.swapaxes(_views(own, total), 0, 1)
    shares = np.sqrt(np.abs(fourths)) / np.where(squares > 1e-6, squares, np.inf)
    return bool(min(shares.max(), 1) > highest_leverage)


def _views(own: Floats, total: Floats | None) -> list[Floats]:
    return [own] if total is None else [total, total - own]
