"""Which counts are small, and which others must be hidden so that totals do not give those back.

Threat. A count of one or two says that such patients exist. Hiding that count alone does not help,
    since the total less the counts that are shown is that count again.
Example. 823 pregnancies end in four ways: 793, 19, 9 and 2 times. The 9 is hidden with the 2.
Check. A count is small if it breaks the rule `cell`, over all sites or without any one. `cover`
    hides each small count, and then the next smallest, until what is left over is not small and is
    less than every count that is shown.
Remedy. Merge rare levels.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.facts.adding import Adding, Arrays, Rounds
from sitefit_policies.facts.row_sets import ShownEntries
from sitefit_policies.scope import Scope

_Key = TypeVar("_Key", bound=int | str)
_ROUNDING = 1e-6  # of a patient
_FEWEST = 3  # with a minimum of 2, whoever knew that a count is small would know the count


class ChosenEntries(NamedTuple):
    """What a table or curve may show."""

    hidden: Mapping[str, NDArray[Any]]  # for the fit, which then never sends those entries
    shown: list[ShownEntries]  # for the site's record
    numbers: int  # in the result
    hides_any: bool


def is_dropped_count_hidden(dropped: int, smallest_cell: int, scope: Scope) -> bool:
    """Every result counts the rows dropped for missing values. A site judged alone hides a few."""
    return 0 < dropped < smallest_cell and not scope.judges_sites_together


def shares_of(patients: Indices | None, counted: Flags) -> Floats:
    """Each counted row's part of its patient. A set's total is at most its number of patients."""
    if patients is None:
        return counted.astype(float)
    return np.asarray(counted / np.maximum(np.bincount(patients, counted)[patients], 1))


def fewest(minimum: int) -> int:
    return max(minimum, _FEWEST) if minimum > 1 else 1


def is_small(counts: ArrayLike, minimum: int) -> Flags:
    counts = np.asarray(counts)
    return np.asarray((counts > _ROUNDING) & (counts < fewest(minimum) - _ROUNDING) & (minimum > 1))


class Cover(NamedTuple):
    rows: Flags  # to hide in every column
    row_totals: bool  # hide those rows' totals too
    is_enough: bool  # or even a column's total is small


def cover(
    rounds: Rounds,
    step: str,
    tables: Mapping[_Key, Floats],
    minimum: int,
    at_least: Flags | None = None,
    *,
    is_total_only: bool = False,
) -> Adding[dict[_Key, Cover]]:
    """For this site's part of tables whose columns' totals are known. It takes two rounds.

    The rows `at_least` are hidden whatever their counts. If only the total is judged, and not the
    total without each site, then all sites have the same doubts, and one round is enough.
    """
    counts = yield from rounds.add_up(step, tables)
    choices = {key: [*_choices(counts.total[key], at_least)] for key in tables}
    rest = counts.total if is_total_only else counts.rest
    doubts: Arrays = {k: _doubts(choices[k], counts.total[k], rest[k], minimum) for k in tables}
    if not is_total_only:
        doubts = (yield from rounds.add_up(f"{step}-hidden", doubts)).total
    found = {}
    for key in tables:
        is_unsafe, hides_totals = doubts[key] != 0
        bounded = [_is_bounded(counts.total[key], rows) for rows in choices[key][1:]]
        is_unsafe |= hides_totals & np.array([False, *bounded])
        first = int(np.argmin(is_unsafe))
        found[key] = Cover(choices[key][first], bool(hides_totals[first]), is_enough=True)
        if is_unsafe.all():
            found[key] = Cover(np.ones(len(tables[key]), dtype=bool), True, is_enough=False)
    return found


def _choices(table: Floats, at_least: Flags | None) -> Iterator[Flags]:
    """From the fewest rows to all. Equal rows go together, or their order would tell.

    Empty rows go with the first. If they were shown, three hidden rows that add up to 3 would be
    known to hold 1 each.
    """
    totals = table.sum(axis=1).round(6)
    forced = np.zeros(len(table), dtype=bool) if at_least is None else at_least
    yield forced
    for highest in np.unique(totals[~forced & (totals > 0)]):
        yield forced | (totals <= highest)


def _is_bounded(table: Floats, rows: Flags) -> bool:
    """Whether it tells anything that these rows are the smallest.

    Beside a shown row of 3, two hidden ones that add up to 4 would hold 2 each.
    """
    return bool(table[rows].sum() > table[~rows].sum(axis=1).min(initial=np.inf) - _ROUNDING)


def _doubts(choices: Iterable[Flags], total: Floats, rest: Floats, minimum: int) -> Floats:
    """For each choice: whether it is too little, and whether its rows' totals must go too."""
    found = []
    for rows in choices:
        told = [np.r_[view[~rows].ravel(), view[rows].sum(axis=0)] for view in (total, rest)]
        blocks = [v[rows] for v in (total, rest) if v is total or is_small(v, minimum).any()]
        found.append([is_small(told, minimum).any(), any(_is_tight(b, minimum) for b in blocks)])
    return np.array(found, dtype=float).T


def _is_tight(hidden: Floats, minimum: int) -> bool:
    """Whether totals in both directions could pin these cells down.

    They cannot if there are just two rows, and room in them for a patient to change places.
    """
    totals = hidden.sum(axis=1)
    has_room = (hidden > _ROUNDING).all() and (totals > hidden.shape[1] + _ROUNDING).all()
    return len(hidden) > 2 or not has_room or bool(is_small(totals, minimum).any())


def marked(counts: ArrayLike, hidden: Flags) -> Floats:
    """A site's counts for a round of the fit. One site's mark makes the total negative."""
    counts = np.asarray(counts, dtype=float)
    return np.where(hidden.reshape(counts.shape), -(2.0**45), counts)


def unmarked(totals: Floats) -> Floats:
    """NaN where any site hides the count."""
    return np.where(totals < 0, np.nan, np.rint(totals))
