"""Which cells the rules `cell` and `events` count."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from sitefit_methods.formula.expressions import SITE
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats
from sitefit_methods.outline import Split
from sitefit_methods.screening.rows import Rows, Thresholds, crossed, is_discrete

_MOST_CELLS = 4096  # of a table that is counted although no term asks for it

_MERGE = "Merge its levels, or drop it."
_OWN = "Each site's part of this term is judged on that site's rows alone. Drop site() from it."
_WITHIN = (
    "With only categorical terms, the result shows each level's events. Merge levels, or drop "
    "the term."
)
_SHOWN = (
    "This distribution's result shows each level's events. Merge levels, drop the term, or use "
    "the log-logistic."
)


class Cells(NamedTuple):
    rule: Literal["cell", "events"]
    label: str
    counts: Floats
    remedy: str


def of_analysis(rows: Rows, thresholds: Thresholds) -> Iterator[Cells]:
    """Each term's levels, the events, and where every term is categorical, the two crossed."""
    outline, frame = rows.outline, rows.frame
    by = [*rows.split(outline.by, thresholds), *rows.method.parts(frame, rows.place)]

    def cells(splits: Sequence[Split], remedy: str, within: Flags | None = None) -> Cells:
        split = crossed([*by, *splits], rows.size)
        return Cells("cell", split.label, rows.count(split, within), split.remedy or remedy)

    if by:
        yield cells([], _MERGE)
    for label, flags in rows.events.items():
        remedy = "Widen the outcome or `where`."
        yield cells([], remedy, flags)._replace(rule="events", label=label)
    yield from (cells([split], _MERGE) for split in rows.method.cells(frame))
    if outline.design is None:
        return
    outcome = rows.split(outline.others, thresholds)
    yield from (cells([split], "Widen `where`.") for split in outcome if not rows.events)
    events = [*rows.events.values()] or [s.codes == k for s in outcome[:1] for k in range(s.size)]
    is_categorical = all(is_discrete(each, thresholds) for each in outline.covariates)
    within = _WITHIN if is_categorical else _SHOWN
    for term in outline.terms:
        if splits := rows.split(term, thresholds):
            is_own = any(SITE in each.inputs for each in term)
            yield cells(splits, _OWN if is_own else _MERGE)
            for flags in events if is_categorical or outline.shows_events else ():
                yield cells(splits, _OWN if is_own else within, flags)
    for each in outline.covariates:
        if each.kind == "number" and each.label not in thresholds:  # it may be nearly all zeros
            nonzero = cells([], "Drop it: it is nearly always zero.", abs(frame[each]) > 0)
            yield nonzero._replace(label=each.label)


def whole_table(rows: Rows, thresholds: Thresholds) -> Split | None:
    """All covariates crossed, if the result is nothing but sums over that table's cells."""
    covariates = rows.outline.covariates
    if not (rows.outline.gives_table and all(is_discrete(each, thresholds) for each in covariates)):
        return None
    splits = rows.split(covariates, thresholds)
    is_countable = math.prod(split.size for split in splits) <= _MOST_CELLS
    return crossed(splits, rows.size) if len(splits) > 1 and is_countable else None
