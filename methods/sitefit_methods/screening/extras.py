"""What some models add to the screening, since their results are more than totals over all rows."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from sitefit_methods.screening.rows import Rows, Thresholds, crossed
from sitefit_methods.screening.sums import Summed, Sums
from sitefit_protocol.facts import Count, DataFacts

_SPARE_COLUMNS = 2  # for the intercept and the outcome
_FEW_SITES = (
    "With so few sites, the result could be solved for one site's own totals, so each site needs "
    "a few patients of its own. Use fewer terms or more sites, or drop it."
)
_FEW_GROUPS = (
    "With so few groups, the result could be solved for one group's own totals. Use fewer terms, "
    "or make the group a fixed term."
)


class Extras:
    def __init__(self, rows: Rows, thresholds: Thresholds) -> None:
        self._rows, self._thresholds = rows, thresholds
        self._exceptions = rows.method.exceptions(rows.frame)
        self._own = rows.method.own_sums(rows.frame)
        random = rows.outline.design and rows.outline.design.random
        self._group = random.group.label if random and not random.is_by_site else ""
        terms = ((), *rows.outline.terms) if rows.outline.has_idle_rows else ()
        self._levels = [crossed(rows.split(term, thresholds), rows.size) for term in terms]

    def counts(self) -> Sums:
        rows, found = self._rows, Sums()
        for number, split in enumerate(self._exceptions):
            found["exceptions", number] = rows.count(split)
        for number, split in enumerate(self._levels):
            has_event = next(iter(rows.events.values()))
            found["no event", number] = np.array([rows.count(split), rows.count(split, ~has_event)])
        if self._own:
            found["sites"] = np.array(float(self._own.counts))
        if self._group:
            found["groups"] = rows.count(crossed([], rows.size))
        return found

    def facts(self, summed: Summed, base: DataFacts, scopes: int) -> Iterator[DataFacts]:
        rows, own = self._rows, self._own
        for number, split in enumerate(self._exceptions):  # on the total, as all missing values are
            counts = summed.total["exceptions", number]
            count = Count(split.label, round(float(counts.sum() - counts.max())), split.remedy)
            yield replace(base, cells=(count,))
        if own and own.counts and summed.total["sites"] < own.enough_sites:
            counts = rows.count(crossed(rows.split(own.by, self._thresholds), rows.size))
            yield replace(base, cells=(Count(own.term, int(counts[counts > 0].min()), _FEW_SITES),))
        for sums in (summed.total, summed.rest)[: scopes * bool(self._group)]:
            groups, columns = round(float(sums["groups"][0])), rows.outline.columns + _SPARE_COLUMNS
            yield DataFacts(
                rows=groups, columns=columns, own_part=Count(self._group, groups, _FEW_GROUPS)
            )

    def cover_idle_rows(self, totals: Sums, least: int) -> bool:
        """Whether each level that has patients has enough with no event."""
        counts = (totals["no event", number] for number in range(len(self._levels)))
        return bool(self._levels) and all(
            (without[every > 0] >= least).all() for every, without in counts
        )
