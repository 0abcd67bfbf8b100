"""Which cuts of a risk score or a propensity score a result may show.

Threat. A decision curve and a plot of scores count the patients between two cuts of a score, by
    their outcome or their treatment. Whoever knows a patient's covariates knows their score.
Example. One patient's predicted risk is above 0.9. The net benefit at 0.9 says whether they died.
Check. The cuts are taken from the lowest up. One is kept only if no group has a small count between
    it and the last cut that was kept, or above it. Counts are judged on the total of all sites.
Remedy. Use fewer cuts, and none where few patients lie.
"""

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.rules.hiding.small_counts import is_small


def cuts_to_keep(counts: Floats, smallest_cell: int) -> Flags:
    """`counts` has a row for each group, and a column for each band. A cut lies between two."""
    is_kept, start = np.zeros(counts.shape[1] - 1, dtype=bool), 0
    for end in range(1, counts.shape[1]):
        sides = [counts[:, start:end].sum(axis=1), counts[:, end:].sum(axis=1)]
        if not is_small(sides, smallest_cell).any():
            is_kept[end - 1], start = True, end
    return is_kept
