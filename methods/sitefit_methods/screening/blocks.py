"""The screening's rounds for the rule `leverage`, and for columns that only this site has."""

from collections.abc import Hashable, Sequence

import numpy as np
from msgspec.structs import replace

from sitefit_methods import algebra
from sitefit_methods.interface import Floats
from sitefit_methods.leverage import leverage
from sitefit_methods.outline import Block
from sitefit_methods.screening import spread
from sitefit_methods.screening.rows import Rows, crossed
from sitefit_methods.screening.sums import Asking, Rounds, Sums
from sitefit_protocol.facts import Count, DataFacts

SPREAD = "spread"  # the one step whose answer a partner can steer, so it is charged to the budget

_CONSTANT = 1e-13  # of a column's size; a spread below it is rounding
_ROUNDING = 1e-10  # of a mix whose sum of squares is 1
_OWN = "That part of the result is one site's own, and is judged on its rows alone. Drop it."


def sums_for(blocks: Sequence[Block]) -> dict[Hashable, Floats]:
    """What `judge` needs from an earlier round."""
    arrays: dict[Hashable, Floats] = {}
    for number, block in enumerate(blocks):
        matrix, weights = block.matrix, block.weights_or_ones
        arrays["weight", number] = np.full(len(matrix), weights.sum())
        if _has_gaps(matrix):
            matrix, arrays["weight", number] = np.nan_to_num(matrix), ~np.isnan(matrix) @ weights
        sizes = (np.abs(matrix[:, part]) @ weights[part] for part in algebra.blocks(matrix))
        arrays["sums", number] = np.array([matrix @ weights, sum(sizes, np.zeros(len(matrix)))])
    return arrays


def spread_numbers(blocks: Sequence[Block]) -> int:
    whole = [block for block in blocks if not block.is_separate]
    return sum(algebra.triangle(len(block.labels) + (block.groups is None)) for block in whole)


def judge(
    rounds: Rounds, rows: Rows, blocks: Sequence[Block], totals: Sums, base: DataFacts
) -> Asking[None]:
    """Adds its facts to `rounds`. They are `base`, which passes, but for what they find."""
    blocks, centred, arrays = list(blocks), {}, dict[Hashable, Floats]()
    for number, block in enumerate(blocks):
        weight = np.maximum(totals["weight", number], np.finfo(float).tiny)
        mean, size = totals["sums", number] / weight
        if _has_gaps(block.matrix):
            filled = np.where(np.isnan(block.matrix), mean[:, None], block.matrix)
            blocks[number] = block = block._replace(matrix=filled)
        if block.is_separate:
            sizes = np.where(size > 0, size, 1)
            arrays[number] = spread.powers(block.matrix, mean, sizes, block.weights)
        else:
            centred[number] = _centred(block, mean, size)
            arrays[number] = algebra.pack(algebra.gram(centred[number][0]))
    products = yield from rounds.add_up("products", arrays)

    def found(value: float, labels: Sequence[str], pull: Floats) -> None:
        rounds.facts.append(replace(base, leverage=value, leverage_terms=_leaders(labels, pull)))

    bases, arrays = {}, {}
    for number, block in enumerate(blocks):
        if block.is_separate:
            for sums in (products.total[number], products.rest[number]):
                shares = _single_column_shares(sums)
                found(float(shares.max()), block.labels, 1.0 * (shares == shares.max()))
            continue
        matrix, floor = centred[number]
        if block.own and rows.size:
            own = Count(block.own, rows.patients, _OWN)
            rounds.facts.append(DataFacts(rows=rows.patients, own_part=own))
        bases[number] = basis = spread.Basis(algebra.unpack(products.total[number]))
        moments, top, direction = spread.fourth_moments(basis, matrix, rows.units, floor)
        found(top, block.labels, basis.pull(direction))
        arrays[number] = algebra.pack(moments)
    moments_of = yield from rounds.add_up(SPREAD, arrays)

    for number, basis in bases.items():
        block = blocks[number]
        rest = basis.turned(algebra.unpack(products.rest[number]))
        value, mix = spread.most_isolated(
            rest, basis.turned(algebra.unpack(moments_of.rest[number]))
        )
        found(value, block.labels, basis.pull(mix))
        absent = spread.present_and_absent(rest)[1]
        if rows.size and (absent.size or block.own) and not block.is_part:
            pull = sum(map(basis.pull, absent.T), np.zeros(len(basis.scale)))
            term = block.own or ", ".join(_leaders(block.labels, pull))
            rounds.facts.append(
                _own_facts(rows, block, absent.T @ basis.into, centred[number][0], term)
            )


def _has_gaps(matrix: Floats) -> bool:
    return bool(np.isnan(matrix.max(initial=0)))


def _centred(block: Block, mean: Floats, size: Floats) -> tuple[Floats, Floats | None]:
    """The columns about their means, times the roots of the weights; and the groups' leverages.

    The intercept comes last, unless each group has its own.
    """
    weights, groups, floor = block.weights_or_ones, block.groups, None
    roots = np.sqrt(weights)
    matrix = np.empty((len(block.matrix) + (groups is None), len(weights)))
    if groups is None:
        matrix[-1] = roots
    else:
        totals = np.maximum(algebra.group_sums(groups, weights), np.finfo(float).tiny)
        floor = weights / totals[groups]
        floor[floor == 1] = 0  # a row that is alone in its group is compared with nobody
    for column, given, centre, typical in zip(matrix, block.matrix, mean, size, strict=False):
        np.subtract(given, centre, out=column)
        if groups is not None and len(totals) == 1:
            column -= weights @ column / totals[0]
        elif groups is not None:
            column -= (algebra.group_sums(groups, weights * column) / totals)[groups]
        column[np.abs(column) <= _CONSTANT * typical] = 0
        if block.weights is not None:
            column *= roots
    return matrix, floor


def _single_column_shares(sums: Floats) -> Floats:
    """For each column, a bound on one row's part of its sum of squares."""
    _, second, _, fourth = spread.central(sums)
    varies = (sums[0] > 0.5) & (second * sums[0] > 1e-7 * sums[2]) & (second > _CONSTANT**2)
    return np.where(varies, np.sqrt(np.abs(fourth) / sums[0]) / second, 0.0)


def _own_facts(rows: Rows, block: Block, mixes: Floats, centred: Floats, term: str) -> DataFacts:
    """Of the mixes of columns whose totals are this site's own, beside the outcome."""
    weights = block.weights_or_ones
    columns = mixes @ centred
    if block.weights is not None:
        columns /= np.sqrt(np.where(weights > 0, weights, np.inf))
    # One of their mixes may be constant here but for rounding, which must not pass for a column.
    columns -= (columns @ weights / max(weights.sum(), np.finfo(float).tiny))[:, None]
    sizes, turns = np.linalg.eigh(algebra.gram(columns, block.weights))
    turns = turns[:, sizes > _ROUNDING].T
    matrix = np.empty((len(turns) + block.outcomes, len(weights)))
    np.matmul(turns, columns, out=matrix[: len(turns)])
    matrix[len(turns) :] = block.matrix[len(block.matrix) - block.outcomes :]
    del columns
    centres = algebra.centre_in_place(matrix)
    names, smallest = [term] * len(matrix), rows.place.smallest_cell
    highest = leverage(matrix, names, centres, smallest, weights=block.weights, groups=block.groups)
    everyone = crossed([], rows.size)
    return DataFacts(
        rows=rows.patients,
        columns=min(len(mixes), rows.outline.columns),
        events=tuple(
            Count(term, int(rows.count(everyone, f)[0]), _OWN) for f in rows.events.values()
        ),
        cells=tuple(Count(term, each.rows, _OWN) for each in highest.hidden_cells),
        leverage=highest.value,
        leverage_terms=(term,),
        own_part=Count(term, rows.patients, _OWN),
    )


def _leaders(labels: Sequence[str], pull: Floats) -> tuple[str, ...]:
    pull = pull[: len(labels)]  # without the intercept
    leading = (labels[j] for j in np.argsort(-pull)[:3] if pull[j] > 0.3 * pull.max())
    return tuple(sorted(set(leading)))
