"""A sketch of the columns that a study really sums. It is made in the sandbox, beside them."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.declaration import Column, Columns, Declaration, Division, TableEntries
from sitefit_policies.facts.rows import by_levels, crossed
from sitefit_policies.history.sketches import buckets, spans
from sitefit_policies.history.sketches.buckets import Hashes
from sitefit_policies.history.sketches.kept import PartsForRows
from sitefit_protocol.encoding import Record

_COUNTED_COLUMNS = 500
_SPANNED_COLUMNS = 64
_COLUMNS_OF_ALL_GROUPS = 256
_SUBSETS = 128


class Values(Record, frozen=True):
    """A column's values other than zero, in any order and whatever it is called."""

    label: str
    counts: bytes


class Keyed(Record, frozen=True):
    members: bytes  # counts of the keys
    span: spans.Span


class SummedRows(Record, frozen=True):
    """Rows that have sums of their own."""

    by_position: Keyed
    by_id: Keyed | None


class TermsSketch(Record, frozen=True, kw_only=True):
    parts: tuple[SummedRows, ...]  # all rows used, then each group, then any other subset
    values: tuple[Values, ...]  # of the columns that vary enough to be told from others
    # Terms made from one variable, counted as if they were it. Sketches of format 1 hold no more.
    as_variables: tuple[tuple[str, Values], ...] = ()


class _Gathered:
    def __init__(self, inside: NDArray[np.intp] | slice, keys: list[Hashes], columns: int) -> None:
        self.inside = inside
        self.columns = columns
        self._keys = [each[inside] for each in keys]
        self.totals = [*map(spans.Totals, self._keys)]

    def of_column(self, values: Floats, salt: str) -> tuple[bytes, list[Floats]]:
        """Its counts on these rows, and its totals under each kind of key."""
        inside = values[self.inside]
        return _count_but_zero(inside, salt), [each.of_column(inside) for each in self.totals]

    def part(self) -> SummedRows:
        by_position, *by_id = (
            Keyed(buckets.count(arrays.distinct(keys)), totals.span())
            for keys, totals in zip(self._keys, self.totals, strict=True)
        )
        return SummedRows(by_position, by_id[0] if by_id else None)


def sketch_terms(
    declared: Declaration,
    ids: Hashes | None,
    origins: Mapping[str, str],
    salt: str,
    kept: PartsForRows,
) -> TermsSketch:
    """`ids` has an entry for each of the table's rows; `origins` one for each variable."""
    rows = declared.rows
    if not rows.count:
        return TermsSketch(parts=(), values=())
    positions = np.flatnonzero(rows.used)
    names = [positions.view(np.uint64)]
    names += [] if ids is None else [ids[rows.used]]
    keys = [buckets.mix(each ^ buckets.text_hash(salt)) for each in names]
    parts = [_Gathered(slice(None), keys, _COUNTED_COLUMNS)]
    groups = crossed((by_levels(v, rows.values[v.label], {}) for v in rows.groups), rows.count)
    if len(codes := arrays.distinct(groups.codes)) > 1:
        each = _COLUMNS_OF_ALL_GROUPS // len(codes)
        parts += [_Gathered(np.flatnonzero(groups.codes == code), keys, each) for code in codes]

    values, as_variables = [], []
    for number, column in enumerate(islice(rows.summed_columns(), _COUNTED_COLUMNS)):
        for part in (each for each in parts if number < each.columns):
            work_out = partial(part.of_column, column.values, salt)
            is_shared = part is parts[0] and _is_as_in_the_table(column, rows.columns, positions)
            counts, sums = kept.get(("term", column.label), work_out) if is_shared else work_out()
            if buckets.is_no_coincidence((counts, 0)):
                values.append(Values(column.label, counts))
            if number < _SPANNED_COLUMNS:
                for totals, of_column in zip(part.totals, sums, strict=True):
                    totals.add(of_column)
        origin = origins.get(column.inputs[0])  # site() has none
        if origin is not None and len(column.inputs) == 1 and column.label != column.inputs[0]:
            as_variables.append(
                (origin, Values(column.label, _count(column.values, salt + origin)))
            )
    return TermsSketch(
        parts=tuple(part.part() for part in chain(parts, _subsets(declared, groups, keys))),
        values=tuple(values),
        as_variables=tuple(as_variables),
    )


def _is_as_in_the_table(column: Column, table: Columns, positions: Indices) -> bool:
    """A label does not tell, since a column of that name may be weighted or filled in."""
    if (whole := table.get(column.label)) is None:
        return False
    is_every_row = len(positions) == len(whole)
    return np.array_equal(column.values, whole if is_every_row else whole.take(positions))


def _subsets(declared: Declaration, groups: Division, keys: list[Hashes]) -> Iterator[_Gathered]:
    """Each distinct one of `_own_rows`. They are made in turn, as each takes 32 bytes for a row."""
    seen = set[bytes]()
    for flags in _own_rows(declared, groups):
        packed = np.packbits(flags).tobytes()
        if flags.any() and packed not in seen and len(seen) < _SUBSETS:
            seen.add(packed)
            yield _Gathered(np.flatnonzero(flags), keys, 0)


def _own_rows(declared: Declaration, groups: Division) -> Iterator[Flags]:
    """A table takes each variable on the rows that have a value, overall and in each group."""
    for each in declared.rows.covariates if isinstance(declared.hides, TableEntries) else ():
        has_value = ~np.isnan(declared.rows.values[each.label])
        if not has_value.all():
            yield has_value
            yield from (has_value & (groups.codes == code) for code in range(groups.size))


def _count_but_zero(values: Floats, salt: str) -> bytes:
    zeros = len(values) - np.count_nonzero(values != 0)
    if 8 * zeros > len(values):
        return _count(values.take(np.flatnonzero(values != 0)), salt)
    every, zero = (buckets.tables(_count(each, salt)) for each in (values, np.zeros(1)))
    return (every - zeros * zero).astype("<i4").tobytes()


def _count(values: Floats, salt: str) -> bytes:
    return buckets.count(buckets.hashed(values, salt))
