"""The rounds that find leverage where the rows lie at several sites. `spread` has the arithmetic.

They also find columns that only this site has, such as its own level of `site()`. The result then
holds this site's own totals of those, so that part is judged on this site's rows alone.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats, Indices
from sitefit_policies.declaration import Block, Declaration
from sitefit_policies.facts import leverage_on_rows, spread
from sitefit_policies.facts.adding import Adding, Arrays, Rounds
from sitefit_policies.facts.records import (
    GroupKind,
    HighestLeverage,
    RowFact,
    SampleSize,
    SmallestGroup,
)
from sitefit_policies.facts.rows import CountedRows, within
from sitefit_policies.matrices import ColumnStack, copy_of_rows
from sitefit_policies.scope import View

STEERABLE_STEP = "spread"  # a partner can steer this one answer, so it is charged to the budget

_CONSTANT = 1e-13  # of a column's size; a spread below it is rounding
_ROUNDING = 1e-10  # of a mix whose sum of squares is 1


def first_sums(blocks: Sequence[Block]) -> Arrays:
    """Each column's total and size, which an earlier round adds up."""
    found: Arrays = {}
    for number, block in enumerate(blocks):
        weights = block.weights_or_ones
        sums = np.array([_weight_total_and_size(column, weights) for column in block.matrix])
        sums = sums.reshape(-1, 3).T
        found["weight", number], found["sums", number] = sums[0], sums[1:]
    return found


def steerable_numbers(blocks: Sequence[Block]) -> int:
    whole = [block for block in blocks if not block.is_separate]
    return sum(arrays.triangle(len(block.labels) + (block.groups is None)) for block in whole)


def without_gaps(blocks: Sequence[Block], totals: Arrays) -> Iterator[Block]:
    """With each column's mean in place of its missing values. `totals` are of `first_sums`."""
    for number, block in enumerate(blocks):
        if any(map(arrays.has_gaps, block.matrix)):
            filled = ColumnStack.joined(block.matrix)
            for column, mean in enumerate(_means_and_sizes(totals, number)[0]):
                filled[column, np.isnan(filled[column])] = mean
            block = block._replace(matrix=filled)
        yield block


def find(
    rounds: Rounds, declared: Declaration, rows: CountedRows, totals: Arrays, view: View, below: int
) -> Adding[None]:
    """Adds its facts to `rounds`. It seeks a group that is set apart only `below` that size."""
    blocks, centred, own = list(without_gaps(declared.blocks, totals)), {}, Arrays()
    for number, block in enumerate(blocks):
        mean, size = _means_and_sizes(totals, number)
        if block.is_separate:
            sizes = np.where(size > 0, size, 1)
            own[number] = spread.powers(block.matrix, mean, sizes, block.weights)
        else:
            centred[number] = _CentredBlock(block, mean, size)
            own[number] = arrays.pack(arrays.gram(centred[number]))
    products = yield from rounds.add_up("products", own)

    def found(seen: View, value: float, labels: Sequence[str], pull: Floats) -> None:
        rounds.facts.append(HighestLeverage(view=seen, value=value, terms=_leaders(labels, pull)))

    bases, own = {}, {}
    for number, block in enumerate(blocks):
        if block.is_separate:
            for seen in (view, View.WITHOUT_ONE_SITE):
                shares = _single_column_shares(products.seen_from(seen)[number])
                found(seen, float(shares.max()), block.labels, 1.0 * (shares == shares.max()))
            continue
        matrix = centred[number]
        if block.own_option and rows.size:  # judged before any more is sent about so few
            rounds.facts.append(_own_size(rows, block.own_option, columns=0))
        bases[number] = basis = spread.Basis(arrays.unpack(products.total[number]))
        moments, top, direction = spread.fourth_moments(basis, matrix, rows.units, matrix.floor())
        found(view, top, block.labels, basis.pull(direction))
        own[number] = arrays.pack(moments)
    added = yield from rounds.add_up(STEERABLE_STEP, own)

    for number, basis in bases.items() if view is View.ALL_SITES else ():
        block = blocks[number]
        rest = basis.turned(arrays.unpack(products.rest[number]))
        value, mix = spread.most_isolated(rest, basis.turned(arrays.unpack(added.rest[number])))
        found(View.WITHOUT_ONE_SITE, value, block.labels, basis.pull(mix))
        only_here = spread.present_and_absent(rest)[1]
        if rows.size and (only_here.size or block.own_option) and not block.is_part:
            pull = sum(map(basis.pull, only_here.T), np.zeros(len(basis.scale)))
            term = block.own_option or ", ".join(_leaders(block.labels, pull)) or "the intercept"
            mixes = only_here.T @ basis.into
            rounds.facts.append(_own_size(rows, term, min(len(mixes), declared.size.columns)))
            rounds.facts += _own_events(declared, rows, term)
            own_block = _own_block(block, mixes, centred[number], term)
            rounds.facts += leverage_on_rows.facts_of(own_block, below, own_part=term)


def _means_and_sizes(totals: Arrays, number: int) -> Floats:
    return totals["sums", number] / np.maximum(totals["weight", number], np.finfo(float).tiny)


def _weight_total_and_size(column: Floats, weights: Floats) -> Floats:
    """The weight of the rows that have a value, and their weighted values' total and size."""
    sums = np.zeros(3)
    for part in arrays.stretches(column):
        values, own = column[part], weights[part]
        if arrays.has_gaps(values):
            values, own = np.nan_to_num(values), np.where(np.isnan(values), 0, own)
        sums += own.sum(), values @ own, np.abs(values) @ own
    return sums


class _CentredBlock:
    """The columns about their means, times the roots of the weights, worked out a part at a time.

    The intercept comes last, unless each group has its own.
    """

    def __init__(self, block: Block, mean: Floats, size: Floats) -> None:
        self._block, self._mean = block, mean[:, None]
        self._rounding = _CONSTANT * size[:, None]
        self.shape = len(block.matrix) + (block.groups is None), block.matrix.shape[1]
        if (groups := block.groups) is not None:
            weights = block.weights_or_ones
            self._totals = np.maximum(arrays.group_sums(groups, weights), np.finfo(float).tiny)
            self._within = leverage_on_rows.sums_by_group(block, mean) / self._totals

    def floor(self) -> Floats | None:
        """Each row's leverage through its group's intercept, if the block has groups."""
        if (groups := self._block.groups) is None:
            return None
        floor = self._block.weights_or_ones / self._totals[groups]
        floor[floor == 1] = 0  # a row that is alone in its group is compared with nobody
        return floor

    def __getitem__(self, key: tuple[slice, slice | Indices]) -> Floats:
        block, (columns, rows) = self._block, key
        part = copy_of_rows(block.matrix, rows)
        part -= self._mean
        if block.groups is not None:
            within = self._within
            part -= within if within.shape[1] == 1 else within[:, block.groups[rows]]
        part[np.abs(part) <= self._rounding] = 0
        if block.groups is None:
            part = np.vstack([part, np.ones(part.shape[1])])
        if block.weights is not None:
            part *= np.sqrt(block.weights[rows])
        return part[columns]


def _single_column_shares(sums: Floats) -> Floats:
    """For each column, a bound on one row's part of its sum of squares."""
    _, second, _, fourth = spread.central(sums)
    varies = (sums[0] > 0.5) & (second * sums[0] > 1e-7 * sums[2]) & (second > _CONSTANT**2)
    return np.where(varies, np.sqrt(np.abs(fourth) / sums[0]) / second, 0.0)


def _own_size(rows: CountedRows, term: str, columns: int) -> SampleSize:
    return SampleSize(view=View.OWN_ROWS, own_part=term, patients=rows.patients, columns=columns)


def _own_events(declared: Declaration, rows: CountedRows, term: str) -> Iterator[RowFact]:
    for events in declared.events:
        count = int(rows.count(within(events.label, events.flags))[0])
        yield SmallestGroup(
            view=View.OWN_ROWS, own_part=term, kind=GroupKind.EVENTS, term=term, patients=count
        )


def _own_block(block: Block, mixes: Floats, centred: _CentredBlock, term: str) -> Block:
    """The mixes of columns whose totals are this site's own, beside the outcome."""
    weights = block.weights_or_ones
    columns = np.empty((len(mixes), len(weights)))
    for part in arrays.blocks(centred):
        columns[:, part] = mixes @ centred[:, part]
    if block.weights is not None:
        columns /= np.sqrt(np.where(weights > 0, weights, np.inf))
    # One of their mixes may be constant here but for rounding, which must not pass for a column.
    columns -= (columns @ weights / max(weights.sum(), np.finfo(float).tiny))[:, None]
    sizes, turns = np.linalg.eigh(arrays.gram(columns, block.weights))
    turns = turns[:, sizes > _ROUNDING].T
    for part in arrays.blocks(columns):
        columns[: len(turns), part] = turns @ columns[:, part]
    outcomes = block.matrix[len(block.matrix) - block.outcomes :]
    matrix = ColumnStack.joined(columns[: len(turns)], outcomes)
    return block._replace(labels=[term] * len(matrix), matrix=matrix)


def _leaders(labels: Sequence[str], pull: Floats) -> tuple[str, ...]:
    pull = pull[: len(labels)]  # without the intercept
    leading = (labels[j] for j in np.argsort(-pull)[:3] if pull[j] > 0.3 * pull.max())
    return tuple(sorted(set(leading)))
