"""Finds a few rows that some mix of columns sets apart from all the rest.

`I(age >= 80) + I(age >= 81)` has no small level, and if two patients are 80 no leverage near 1
either. Yet the difference of its columns is a cell of two. Leaving one of the two out gives the
other a leverage of 1, and that is what the search looks for.
"""

import numpy as np

from sitefit_policies.arrays import Floats

LARGEST_SET = 20
_UNEXPLAINED = 1e-3  # of a row that counts as set apart
_NOTHING = 1e-9


def isolated_rows(by_columns: Floats, by_groups: Floats, most: int) -> list[int]:
    """The smallest set found of 2 to `most` rows, or none.

    The arguments are the two parts of the hat matrix. The search is exact for pairs, and greedy
    beyond. Rows that only their group's intercept sets apart do not count.
    """
    within = np.eye(len(by_groups)) - by_groups
    residual = within - by_columns
    is_suspect = np.diag(by_columns) >= least_suspect_leverage(most)
    is_alone = np.diag(residual) <= _UNEXPLAINED * np.diag(within)  # for the leverage rule
    found: list[int] = []
    for row in np.flatnonzero(is_suspect & ~is_alone):
        found = _set_around(int(row), residual, within, len(found) - 1 if found else most) or found
    return found


def least_suspect_leverage(most: int) -> float:
    """One row of such a set has at least this much, unless the set is most of its group."""
    return 0.5 / most


def _set_around(row: int, residual: Floats, within: Floats, most: int) -> list[int]:
    """Leaves out, one by one, the row whose absence raises this one's leverage the most."""
    rows, swept = [row], np.empty((0, len(residual)))
    own, diagonal = residual[row].copy(), np.diag(residual).copy()
    while len(rows) < most:
        gains = np.where(diagonal > _NOTHING, own**2 / np.maximum(diagonal, _NOTHING), 0)
        gains[rows] = 0
        other = int(np.argmax(gains))
        if not gains[other]:
            break
        step = (residual[other] - swept[:, other] @ swept) / np.sqrt(diagonal[other])
        own -= step[row] * step
        diagonal -= step**2
        rows, swept = [*rows, other], np.vstack([swept, step])
        if own[row] < _UNEXPLAINED:
            left = _left_without(within[np.ix_(rows, rows)])
            if left < _NOTHING:  # its whole group is left out
                break
            if own[row] < _UNEXPLAINED * left:
                return rows
    return []


def _left_without(within: Floats) -> float:
    """What the groups' intercepts leave unexplained of the first row, without the others."""
    shared = within[0, 1:]
    return float(within[0, 0] - shared @ np.linalg.lstsq(within[1:, 1:], shared, rcond=_NOTHING)[0])
