"""The rounds in which the sites find the facts about one analysis's rows.

This runs beside the rows, in the worker's sandbox, and `judge` applies the rules to what it finds.
Each round is sent only if the facts before it pass, so a group that is too small is never summed.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats
from sitefit_policies.boundaries import UsedBoundaries, UsedBoundary
from sitefit_policies.declaration import SITE, CurveEntries, Declaration
from sitefit_policies.facts import far_figures, leverage_from_sums, leverage_on_rows, number_shapes
from sitefit_policies.facts.adding import Added, Adding, Rounds, beyond_largest, with_powers
from sitefit_policies.facts.follow_up_tables import FollowUpTables
from sitefit_policies.facts.groups import Groups
from sitefit_policies.facts.neighbouring_cells import NeighbouringCells, for_the_record
from sitefit_policies.facts.records import RowFact, SampleSize
from sitefit_policies.facts.row_sets import RowSetBuilder, RowSets
from sitefit_policies.facts.rows import CountedRows, NumberShapes
from sitefit_policies.history.releases import SparseTable
from sitefit_policies.result_kinds import is_model
from sitefit_policies.rules import lighter
from sitefit_policies.rules.hiding import curves, tables
from sitefit_policies.rules.hiding.small_counts import ChosenEntries
from sitefit_policies.scope import Scope, View
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import DataFacts, Limits

_NO_ROW_SETS = RowSets(classes=b"", filters=(), incomplete=(), sets=(), charges={})


class ScreenedRows(Record, frozen=True, kw_only=True):
    """What a screening leaves for the checks against earlier results, and for the fit."""

    patients: int  # at all the sites that are judged together
    patients_elsewhere: int
    size: DataFacts  # of this site's rows
    row_sets: RowSets  # empty if the screening was asked to leave them out
    table: SparseTable | None
    hidden: dict[str, bytes]  # the entries that the fit of a table or curve must not send
    hides_any: bool
    can_be_rounded: bool
    far_from_others: tuple[str, ...]  # variables whose figures look wrong; for the steward alone
    boundaries: dict[str, tuple[UsedBoundary, ...]]


class ScreeningStep(Record, frozen=True, kw_only=True):
    """The facts since the last step, and then either a share to add up or the end."""

    facts: tuple[RowFact, ...]
    step: str = ""
    share: bytes = b""
    end: ScreenedRows | None = None


class Thresholds(NamedTuple):
    hide_below: Limits  # with any waivers
    describe_below: Limits  # without them, since a steward sees what a waiver lets through


class FollowUpContext(NamedTuple):
    cohort: Declaration  # of the same analysis without its subgroup
    earlier_boundaries: UsedBoundaries


class Screening:
    def __init__(
        self,
        declared: Declaration,
        follow_up: FollowUpContext | None,
        scope: Scope,
        thresholds: Thresholds,
        *,
        with_row_sets: bool = True,
    ) -> None:
        """A pooled plan screens each site alone only to learn whether that site needs the others.

        No result is recorded from that screening, so it needs no row sets, which take much memory.
        """
        # Only the generator holds the rows, so their memory is free as soon as the screening ends.
        steps = _Steps(declared, follow_up, scope, thresholds)
        self._rounds = steps.rounds
        self._steps = steps.every_round(with_row_sets=with_row_sets)

    def advance(self, totals: Floats | None = None) -> ScreeningStep:
        """Begin, or go on with the totals of the last share."""
        try:
            share = next(self._steps) if totals is None else self._steps.send(totals)
        except StopIteration as finished:
            return ScreeningStep(facts=self._rounds.take_facts(), end=finished.value)
        return ScreeningStep(facts=share.facts, step=share.step, share=share.values.tobytes())

    def run_alone(self) -> ScreeningStep:
        """All the steps at once, with this site's own shares as the totals."""
        found, facts = self.advance(), list[RowFact]()
        while found.end is None:
            facts += found.facts
            found = self.advance(np.frombuffer(found.share))
        return ScreeningStep(facts=(*facts, *found.facts), end=found.end)


class _Steps:
    def __init__(
        self,
        declared: Declaration,
        follow_up: FollowUpContext | None,
        scope: Scope,
        thresholds: Thresholds,
    ) -> None:
        self._limits, self._unwaived = thresholds
        self._cohort, self._earlier_boundaries = follow_up or FollowUpContext(declared, {})
        self._scope = scope.under(self._limits)
        is_lighter = self._scope.has_lighter_rules
        self._declared = lighter.what_shows_through(declared) if is_lighter else declared
        self._rows, self.rounds = CountedRows(declared.rows), Rounds()

    def every_round(self, *, with_row_sets: bool) -> Adding[ScreenedRows]:
        declared, rows, rounds, scope = self._declared, self._rows, self.rounds, self._scope

        # 1. How many patients there are.
        sets = RowSetBuilder(declared, scope) if with_row_sets else None
        own = {"patients": with_powers(rows.patients), "gaps": sets.gap_counts() if sets else ()}
        sizes = yield from rounds.add_up("sizes", own)
        patients, elsewhere = (round(float(each["patients"][0])) for each in sizes[1:])
        views = scope.views(others_have_rows=elsewhere > 0)
        for view, count in zip(views, (patients, elsewhere), strict=False):
            rounds.facts.append(
                SampleSize(view=view, patients=count, columns=declared.size.columns)
            )

        # 2. Which numbers divide the patients into groups.
        carried = leverage_from_sums.first_sums(declared.blocks)
        shapes, totals, far = yield from number_shapes.find(rounds, self._cohort, views[0], carried)

        # 3. The smallest group behind each sum.
        groups, further, neighbouring = Groups(declared, rows, shapes, scope), None, None
        if scope.is_follow_up and scope.has_lighter_rules:
            earlier = self._earlier_boundaries
            neighbouring = NeighbouringCells(declared.rows, self._cohort, shapes, earlier)
        elif scope.is_follow_up:
            further = FollowUpTables(self._cohort, declared.rows.subgroup, shapes)
        of_follow_up = each.counts() if (each := further or neighbouring) else {}
        counts = yield from rounds.add_up("cells", groups.counts() | of_follow_up)
        if neighbouring:
            rounds.facts += neighbouring.facts(counts, views, self._unwaived.cell)
        if further:
            rounds.facts += [f for v in views for f in further.facts(counts.seen_from(v), v)]
        below = max(self._unwaived.cell, self._unwaived.events)
        found = groups.facts(counts, views, below)
        rounds.facts += filter(lighter.still_counts, found) if scope.has_lighter_rules else found

        # 4. Whether some mix of the columns singles a patient out.
        if scope.judges_sites_together or rows.units is not None:
            cell = self._unwaived.cell
            yield from leverage_from_sums.find(rounds, declared, rows, totals, views[0], cell)
        if not scope.judges_sites_together:
            blocks = leverage_from_sums.without_gaps(declared.blocks, totals)
            for block in chain(blocks, declared.blocks_of_own_fit()):
                rounds.facts += leverage_on_rows.facts_of(block, self._unwaived.cell)

        # 5. Which entries a table or curve hides.
        entries = yield from self._choose_entries()

        # 6. What the site must remember.
        row_sets = _NO_ROW_SETS
        if sets:
            charges = further.charges(counts.total) if further else {}
            if scope.limits_what_results_add_up_to and not (further or scope.has_lighter_rules):
                numbers = entries.numbers if entries else declared.size.numbers
                charges = self._planned_charges(numbers, sizes.total["patients"], shapes)
            row_sets = sets.build(
                sizes.total["gaps"],
                shapes,
                charges,
                entries.shown if entries else None,
                with_idle_rows=groups.each_level_has_no_event(counts.total, self._limits.cell),
            )
        return ScreenedRows(
            patients=patients,
            patients_elsewhere=elsewhere,
            size=_size_of(declared),
            row_sets=row_sets,
            table=self._sparse_table(groups, counts),
            hidden={k: flags.tobytes() for k, flags in entries.hidden.items()} if entries else {},
            hides_any=bool(entries and entries.hides_any),
            can_be_rounded=is_model(declared.result),
            far_from_others=(*far, *self._far_event_rate(groups, counts, elsewhere)),
            boundaries=for_the_record(declared.rows, neighbouring),
        )

    def _choose_entries(self) -> Adding[ChosenEntries | None]:
        declared, rows, rounds, limits = self._declared, self._rows, self.rounds, self._limits
        scope = self._scope
        if isinstance(declared.hides, CurveEntries):
            return (yield from curves.choose(rounds, declared, declared.hides, rows, limits, scope))
        if declared.hides is not None:
            return (yield from tables.choose(rounds, declared, rows, limits, scope))
        return None

    def _planned_charges(
        self, numbers: int, patients: Floats, shapes: NumberShapes
    ) -> dict[str, Floats]:
        """Only measured variables are charged, since `cell` guards the others."""
        rows = self._declared.rows
        per_variable = numbers / max(len(rows.summed_inputs), 1)
        rate = rows.used * per_variable / max(float(beyond_largest(patients)), 1)
        measured = (each for each in rows.summed if not shapes.is_discrete(each))
        return dict.fromkeys((name for each in measured for name in each.inputs), rate)

    def _sparse_table(self, groups: Groups, counts: Added) -> SparseTable | None:
        """As it is without this site if it has a small cell there, and else as it is in all."""
        if not (division := groups.all_covariates()):
            return None
        covariates = {name for each in self._declared.rows.covariates for name in each.inputs}

        def table_in(view: View) -> SparseTable:
            cells = counts.seen_from(view)["all covariates"]
            return SparseTable(
                division.label,
                tuple(sorted(covariates - {SITE})),
                equations=arrays.triangle(self._declared.size.columns + 1),
                cells=int(np.count_nonzero(cells)),
                has_small_cell=bool(((cells > 0) & (cells < self._unwaived.cell)).any()),
            )

        without_this_site = table_in(View.WITHOUT_ONE_SITE)
        return without_this_site if without_this_site.has_small_cell else table_in(View.ALL_SITES)

    def _far_event_rate(self, groups: Groups, counts: Added, elsewhere: int) -> tuple[str, ...]:
        here, there = groups.first_events(counts.own), groups.first_events(counts.rest)
        # A cluster's events count once, and so are no share of its rows.
        if here is None or there is None or self._rows.units is not None:
            return ()
        is_far = far_figures.is_rate_far(here, self._rows.size, there, elsewhere)
        return self._declared.events[0].inputs if is_far else ()


def _size_of(declared: Declaration) -> DataFacts:
    rows = declared.rows
    return DataFacts(
        rows=rows.count,
        dropped=rows.dropped,
        held=rows.count * declared.size.values_per_row,
        variables=rows.variable_count,
    )
