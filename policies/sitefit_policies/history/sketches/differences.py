"""The difference rule's evidence: any way in which two extracts' totals differ by a few rows.

The rows are compared by id, by position and by value, and then the columns that are summed. One
small difference is enough. That matters because changed ids, updated follow-up or a new name for
the source can each make one comparison see a large difference, while a small one shows in another.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from sitefit_policies.history.sketches import buckets, spans
from sitefit_policies.history.sketches.buckets import added_and_removed, is_no_coincidence
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.history.sketches.terms import Keyed, TermsSketch, Values


class Difference(NamedTuple):
    label: str  # what differs, unless it is the rows themselves
    rows: int


def small_difference(new: Sketch, old: Sketch, minimum: int) -> Difference | None:
    """The first found of 1 to `minimum` - 1 rows. Its label says where, unless in whole rows."""
    found = chain(
        (Difference("", rows) for rows in _in_rows(new, old)), _in_terms(new, old, minimum)
    )
    return next((count for count in found if 0 < count.rows < minimum), None)


def small_difference_in_sums(new: Sketch, old: Sketch, minimum: int) -> Difference | None:
    """As `small_difference`, but two that sum nothing alike may differ in any rows."""
    if new.columns.keys() & old.columns.keys():
        return small_difference(new, old, minimum)
    twins = (
        near_twins(new.terms.values, old.terms.values, minimum) if new.terms and old.terms else ()
    )
    return next((count for count in twins if count.rows), None)


def is_same_edition(one: Sketch, other: Sketch) -> bool:
    return bool(one.edition) and one.edition == other.edition


def _in_rows(new: Sketch, old: Sketch) -> Iterator[int]:
    same_source = new.source == old.source
    changed_ids = None
    if new.patients and old.patients:
        changed_ids = sum(added_and_removed(new.patients, old.patients))
    if changed_ids and (same_source or is_same_edition(new, old)):
        yield changed_ids
    if is_same_edition(new, old):
        yield sum(added_and_removed(new.positions, old.positions))
        return

    shared = new.columns.keys() & old.columns.keys()
    changes = {name: added_and_removed(new.columns[name], old.columns[name]) for name in shared}
    came_or_went = abs(new.rows - old.rows)
    # A column that only gained or only lost values shows who came or went, whatever the others do.
    one_way = [(old.columns[name], came_or_went) for name in shared if 0 in changes[name]]
    if is_no_coincidence(*one_way):
        yield came_or_went
    if shared and new.columns.keys() == old.columns.keys():
        yield max(added_and_removed(new.whole_rows, old.whole_rows))

    # What follows could be chance, so it yields to one source's ids that say who came and went.
    if same_source and changed_ids and changed_ids < new.rows / 4:
        return
    if same_source and (one_way or not shared):
        yield came_or_went
    if shared and new.columns.keys() != old.columns.keys():
        yield max(map(max, changes.values()))


def _in_terms(new: Sketch, old: Sketch, minimum: int) -> Iterator[Difference]:
    if new.terms is None:
        return
    if old.terms is None:  # of format 1, which knows variables and no terms
        variables = [(origin, Values(origin, counts)) for origin, counts in new.columns.items()]
        for origin, values in (*variables, *new.terms.as_variables):
            if origin in old.columns:
                yield from near_twins([values], [Values(origin, old.columns[origin])], minimum)
        return
    yield from near_twins(new.terms.values, old.terms.values, minimum)
    if is_same_edition(new, old) or new.source == old.source:
        yield from _in_groups(new.terms, old.terms, by_position=is_same_edition(new, old))
    yield from _in_mixes(new.terms, old.terms, minimum)


def near_twins(new: Sequence[Values], old: Sequence[Values], limit: int) -> Iterator[Difference]:
    """Each new column that an old one equals in all but fewer than `limit` values, or in all."""
    if not old:
        return
    first_tables = np.array([buckets.tables(each.counts)[0] for each in old])
    for values in new:
        gaps = np.abs(first_tables - buckets.tables(values.counts)[0]).sum(axis=1)
        for index in np.flatnonzero(gaps < 2 * limit).tolist():
            rows = max(added_and_removed(values.counts, old[index].counts))
            if rows < limit and is_no_coincidence((values.counts, rows)):
                yield Difference(values.label, rows)


def _keyed_alike(
    new: TermsSketch, old: TermsSketch, *, by_position: bool
) -> Iterator[tuple[Keyed, Keyed]]:
    """Each part of the one with each of the other, under each key that both have."""
    for ours, theirs in product(new.parts, old.parts):
        if ours.by_id and theirs.by_id:
            yield ours.by_id, theirs.by_id
        if by_position:
            yield ours.by_position, theirs.by_position


def _in_groups(new: TermsSketch, old: TermsSketch, *, by_position: bool) -> Iterator[Difference]:
    for one, other in _keyed_alike(new, old, by_position=by_position):
        yield Difference("the rows of a group", sum(added_and_removed(one.members, other.members)))


def _in_mixes(new: TermsSketch, old: TermsSketch, minimum: int) -> Iterator[Difference]:
    """Other patients may have the same positions or ids, but then have no column in common."""
    for one, other in _keyed_alike(new, old, by_position=True):
        came_or_went = sum(added_and_removed(one.members, other.members))
        if not came_or_went:
            rows = spans.rows_set_apart(one.span, other.span, minimum - 1)
            yield Difference("a mix of the two's terms", rows)
        elif came_or_went < minimum:
            alike = buckets.tables(one.members)[0] == buckets.tables(other.members)[0]
            if spans.have_a_column_in_common(one.span, other.span, alike):
                yield Difference("", came_or_went)
