"""A screening's rounds, in order. Each is sent only if the facts of those before it pass."""

import numpy as np
from msgspec.structs import replace

from sitefit_methods import algebra
from sitefit_methods.formula.expressions import SITE
from sitefit_methods.formula.syntax import Name
from sitefit_methods.interface import Floats, Place, Table
from sitefit_methods.outline import Plannable
from sitefit_methods.screening import blocks, comparison, extras, hiding, row_sets, spread, tables
from sitefit_methods.screening.follow_up import FollowUpTables
from sitefit_methods.screening.row_sets import RowSets
from sitefit_methods.screening.rows import Rows
from sitefit_methods.screening.sums import Asking, Rounds, Summed, Sums, beyond_largest, with_powers
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Count, DataFacts, Limits


class SparseTable(Record, frozen=True):
    """The covariates' table of a result that is nothing but sums over its cells."""

    label: str
    covariates: tuple[str, ...]
    equations: int
    cells: int
    has_small_cell: bool


class Screened(Record, frozen=True, kw_only=True):
    facts: tuple[DataFacts, ...]  # of the last round
    patients: int  # at all sites
    others: int  # at the other sites
    row_sets: RowSets
    table: SparseTable | None
    hidden: dict[str, bytes]  # what the fit of a table or curve needs to know
    hides: bool
    unusual: tuple[str, ...]  # variables that are far from the other sites'; for the steward alone


def cohort_wide(method: Plannable) -> Plannable:
    """The same analysis without its subgroup."""
    return type(method)(replace(method.task, subgroup=""))


class Screening:
    """Sent its own shares back as the totals, it judges this site's rows alone."""

    def __init__(self, method: Plannable, table: Table, place: Place, limits: Limits) -> None:
        self._table, self._task, self._limits = table, method.task, limits
        self._rows = self._cohort = Rows(method, table, place)
        if self._task.is_follow_up:
            self._cohort = Rows(cohort_wide(method), table, place)
        self._blocks = method.blocks(self._rows.frame, place)
        self._rounds = Rounds()
        self._thresholds: dict[str, float] = {}
        self._with_idle_rows = False
        self._unusual: list[str] = []
        self._scopes = 1  # all sites' rows; or 2, with the other sites' rows as well

    def steps(self) -> Asking[Screened]:
        rows, rounds, outline = self._rows, self._rounds, self._rows.outline
        gaps = row_sets.Gaps(rows, self._table)
        sizes = yield from rounds.add_up(
            "sizes", {"patients": with_powers(rows.patients), "gaps": gaps.counts()}
        )
        patients, others = (round(float(sums["patients"][0])) for sums in sizes[1:])
        # To a follow-up, other sites with no such patient must look like ones with a few.
        if others or (self._task.is_follow_up and self._task.is_pooled and self._task.sites[1:]):
            self._scopes = 2
        base = DataFacts(rows=patients)
        counts = [patients, others][: self._scopes]
        rounds.facts += [DataFacts(rows=count, columns=outline.columns) for count in counts]

        totals = yield from self._find_two_valued(base)
        table, charges = yield from self._count_cells(base, others)
        yield from blocks.judge(rounds, rows, self._blocks, totals.total, base)

        shown = None
        if isinstance(rows.method, hiding.Hides):
            shown = yield from rows.method.choose(rows.frame, rows.units, rounds, self._limits)

        if not self._task.is_follow_up:
            # The rules on cells guard what is discrete, and a steward has read the analysis.
            each = (shown or outline).numbers / max(len(outline.variables), 1)
            rate = rows.frame.used * each / max(float(beyond_largest(sizes.total["patients"])), 1)
            charges = dict.fromkeys(row_sets.continuous_variables(rows, self._thresholds), rate)
        return Screened(
            facts=rounds.take_facts(),
            patients=patients,
            others=others,
            row_sets=gaps.row_sets(
                sizes.total["gaps"],
                self._thresholds,
                charges,
                shown,
                with_idle_rows=self._with_idle_rows,
            ),
            table=table,
            hidden=hiding.as_bytes(shown.hidden) if shown else {},
            hides=bool(shown and shown.hides),
            unusual=tuple(self._unusual),
        )

    def _find_two_valued(self, base: DataFacts) -> Asking[Summed]:
        """A number with two values is a factor in all but name. Its first four moments tell."""
        cohort = self._cohort
        numbers = [each for each in cohort.outline.summed if each.kind == "number"]
        # A table takes each variable on its own rows.
        known = [algebra.without_gaps(cohort.frame[each]) for each in numbers]
        arrays: Sums = blocks.sums_for(self._blocks)
        if numbers:
            arrays["rows"] = np.array([*map(len, known)])
            arrays["sums"] = np.array([[each.sum(), np.abs(each).sum()] for each in known]).T
        first = yield from self._rounds.add_up("sums", arrays)
        if not numbers:
            return first

        centre, size = first.total["sums"] / np.maximum(first.total["rows"], 1)
        size = np.where(size > 0, size, 1)
        powers = spread.powers(known, centre, size)
        moments = yield from self._rounds.add_up("moments", {"powers": powers})
        mean, second, third, fourth = spread.central(moments.total["powers"])
        for j, each in enumerate(numbers):
            if second[j] <= 1e-28:
                self._thresholds[each.label] = np.inf
            elif fourth[j] * second[j] * (1 - 1e-9) <= third[j] ** 2 + second[j] ** 3:
                self._thresholds[each.label] = float(centre[j] + mean[j] * size[j])
                # Or made-up totals could have this site count its values above any point.
                gap = third[j] / second[j]
                both = mean[j] + (gap + np.array([[-1], [1]]) * np.sqrt(gap**2 + 4 * second[j])) / 2
                scaled = (algebra.distinct(known[j]) - centre[j]) / size[j]
                if (np.abs(scaled - both).min(axis=0) > 1e-6 * np.ptp(both)).any():
                    self._rounds.facts.append(
                        replace(base, leverage=1, leverage_terms=(each.label,))
                    )
            own, rest = (sums["powers"][:, j] for sums in (moments.own, moments.rest))
            is_measure = isinstance(each.node, Name) and each.label not in self._thresholds
            if is_measure and comparison.is_mean_far(own, rest, -centre[j] / size[j]):
                self._unusual += each.inputs
        return first

    def _count_cells(
        self, base: DataFacts, others: int
    ) -> Asking[tuple[SparseTable | None, dict[str, Floats]]]:
        """Returns the covariates' table, and a follow-up's charges."""
        rows, thresholds, is_planned = self._rows, self._thresholds, not self._task.is_follow_up
        is_refusable = not isinstance(rows.method, hiding.Hides)
        listed = list(tables.of_analysis(rows, thresholds)) if is_refusable else []
        arrays: Sums = {number: cells.counts for number, cells in enumerate(listed)}
        if whole := tables.whole_table(rows, thresholds):
            arrays["whole"] = rows.count(whole)
        more = None if is_planned else FollowUpTables(rows, self._cohort, self._table, thresholds)
        arrays.update(more.counts() if more else {})
        extra = extras.Extras(rows, thresholds)
        summed = yield from self._rounds.add_up("cells", arrays | extra.counts())
        self._rounds.facts += extra.facts(summed, base, self._scopes)
        self._with_idle_rows = extra.cover_idle_rows(summed.total, self._limits.cell)
        self._compare_events(listed, summed, others)

        for sums in (summed.total, summed.rest)[: self._scopes]:
            counted = [cells._replace(counts=sums[n]) for n, cells in enumerate(listed)]
            for group in ([*more.cells(sums)] if more else [], counted):
                events, cells = (
                    tuple(_smallest(each, is_planned) for each in group if each.rule == rule)
                    for rule in ("events", "cell")
                )
                self._rounds.facts.append(replace(base, events=events, cells=cells))

        table = None
        if whole:
            total, rest = (_table_of(rows, whole.label, sums["whole"]) for sums in summed[1:])
            table = rest if rest.has_small_cell else total
        return table, more.charges(summed.total) if more else {}

    def _compare_events(self, listed: list[tables.Cells], summed: Summed, others: int) -> None:
        rows = self._rows
        events = [number for number, cells in enumerate(listed) if cells.rule == "events"]
        # A cluster's events count once, and so are no share of its rows.
        if not events or rows.units is not None:
            return
        own, rest = (float(sums[events[0]].sum()) for sums in (summed.own, summed.rest))
        if comparison.is_rate_far(own, rows.size, rest, others):
            self._unusual += rows.outline.status_variables


def _table_of(rows: Rows, label: str, counts: Floats) -> SparseTable:
    return SparseTable(
        label,
        tuple(sorted({name for each in rows.outline.covariates for name in each.inputs} - {SITE})),
        equations=algebra.triangle(rows.outline.columns + 1),
        cells=int(np.count_nonzero(counts)),
        has_small_cell=bool(((counts > 0) & (counts < rows.place.smallest_cell)).any()),
    )


def _smallest(cells: tables.Cells, may_be_empty: bool) -> Count:
    counts = cells.counts[cells.counts > 0] if may_be_empty else cells.counts
    smallest = round(float(counts.min())) if len(counts) else 0
    return Count(cells.label, smallest, cells.remedy, may_be_empty)
