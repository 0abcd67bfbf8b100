"""Which rows of a propensity model's balance are hidden.

Threat. The balance gives each term's mean in each group, plain and weighted. A mean by group can be
    a small count in disguise, and a weighted mean can be one patient's value.
Example. Of 40 treated patients, one smokes. The treated group's mean of `smoker` is 0.025.
Check. A term is left out if it has a small cell in either group, or if another rule withholds its
    variable's means by group. Every term is left out if the model is rounded, since the weighted
    means would give its lost digits back. There is no balance at all if one weight dominates its
    group. Counts are judged at this site, or in a pooled plan on the total and without this site.
    Under the lighter rules, a term's cells are judged on the total alone.
Remedy. Merge rare levels, or trim the weights.
"""

from collections.abc import Collection, Sequence

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.rules.hiding.small_counts import is_small
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Withheld


def has_small_cell(
    own: Sequence[Floats], total: Floats | None, smallest_cell: int, scope: Scope
) -> Flags:
    """For each table of counts: first the trimmed weights', and then each term's.

    `total` has all the tables' counts in one line.
    """
    by_view = is_small(_views(np.concatenate(own), total), smallest_cell)
    if scope.has_lighter_rules:
        by_view[1:, len(own[0]) :] = False
    is_tiny = by_view.any(axis=0)
    parts = np.split(is_tiny, np.cumsum([len(each) for each in own])[:-1])
    return np.array([each.any() for each in parts])


def withheld_terms(
    variables_by_term: Sequence[Collection[str]], withheld: Withheld, scope: Scope
) -> Flags:
    """Under the lighter rules the means are rounded too, so they give no digits back."""
    by_group, hides_all = set(withheld.by_group), withheld.digits and not scope.has_lighter_rules
    return np.array(
        [hides_all or not by_group.isdisjoint(each) for each in variables_by_term], dtype=bool
    )


def is_dominated(own: Floats, total: Floats | None, highest_leverage: float) -> bool:
    """From each group's totals of the squared weights and of their squares.

    It is true if one patient may have more of a group's squared weights than `leverage` allows.
    """
    squares, fourths = np.swapaxes(_views(own, total), 0, 1)
    shares = np.sqrt(np.abs(fourths)) / np.where(squares > 1e-6, squares, np.inf)
    return bool(min(shares.max(), 1) > highest_leverage)


def _views(own: Floats, total: Floats | None) -> list[Floats]:
    return [own] if total is None else [total, total - own]
