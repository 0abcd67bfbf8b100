"""At approval, a site compares a new extract with every earlier one, by their sketches.

Threat. The other checks need each result's sets of rows, and rows that can be matched. Single
    studies of earlier releases have no such record. And an investigator can rename a source, change
    its ids, or sum a column that differs from an earlier one in only one row.
Example. One study sums `marker`, and another sums `pmin(marker, 9)`. Only one value is above 9.
Check. The site keeps a sketch of each extract, which outlives its rows. `history/sketches` compares
    two of them by id, by position, by value and by mixes of columns. One small difference is
    enough.
Remedy. Use the same rows and terms, or wait until more have changed.
"""

from typing import NamedTuple

from sitefit_policies.history.sketches import overlap
from sitefit_policies.history.sketches.differences import (
    Difference,
    small_difference,
    small_difference_in_sums,
)
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.scope import Scope, StudyKind


class ComparedExtract(NamedTuple):
    difference: Difference | None  # a small one, if any was found
    common_part: float  # of the earlier extract that is about the same patients' values


def compare(
    new: Sketch,
    old: Sketch,
    scope: Scope,
    minimum: int,
    *,
    is_own: bool,
    is_of_a_plan: bool,
    has_reruns: bool,
) -> ComparedExtract:
    """`is_own` says that the old extract is of the same analysis, and so an earlier snapshot."""
    common = float((overlap.has_same_patients if is_own else overlap.common_part)(new, old))
    if scope.judges_sites_together and is_of_a_plan:  # `filters` compares those, on all sites' rows
        return ComparedExtract(None, common)
    if is_own and has_reruns and scope.has_lighter_rules:  # the rule `reruns` compares those
        return ComparedExtract(None, common)
    find = small_difference if scope.kind is StudyKind.SINGLE_STUDY else small_difference_in_sums
    return ComparedExtract(find(new, old, minimum), common)
