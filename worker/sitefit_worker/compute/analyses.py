"""A study's analyses over one snapshot, inside the compute process."""

import time
from typing import Any

import numpy as np
from msgspec.structs import replace

from sitefit_methods import algebra, costs, feasibility, plans, registry, rounds
from sitefit_methods.declaring import patients_of
from sitefit_methods.interface import Place, SiteHalf, Table
from sitefit_methods.method import Method
from sitefit_policies.boundaries import UsedBoundaries
from sitefit_policies.declaration import Declaration
from sitefit_policies.facts.leverage_from_sums import steerable_numbers
from sitefit_policies.history.sketches.buckets import Hashes
from sitefit_policies.history.sketches.kept import KeptParts
from sitefit_policies.history.sketches.sketches import Sketching, sketch
from sitefit_policies.history.sketches.terms import sketch_terms
from sitefit_policies.screening import FollowUpContext, Screening, ScreeningStep, Thresholds
from sitefit_policies.withheld import Hiding
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.encoding import pack
from sitefit_protocol.facts import Cost, Description
from sitefit_protocol.limits import MIB
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import StudySpec, Task
from sitefit_worker.compute import calls

_SCREENINGS = 2  # of all the sites, and once more of those that have joined
_KEPT_SCREENINGS_BYTES = 64 * MIB


class _KeptScreenings:
    """Screenings of the site's rows alone, so that a run does not repeat the approval's work.

    The oldest are dropped once they take too much memory. The newest always stays, because a single
    study cannot be screened again after its site half has taken the table.
    """

    def __init__(self) -> None:
        self._kept: dict[tuple[str, Thresholds], tuple[ScreeningStep, int]] = {}  # with its bytes

    def get(self, key: str, thresholds: Thresholds) -> ScreeningStep | None:
        return self._kept.get((key, thresholds), (None, 0))[0]

    def keep(self, key: str, thresholds: Thresholds, screening: ScreeningStep) -> None:
        self._kept.pop((key, thresholds), None)
        room = _KEPT_SCREENINGS_BYTES - (size := len(pack(screening)))
        while self._kept and sum(each for _, each in self._kept.values()) > room:
            del self._kept[next(iter(self._kept))]
        self._kept[key, thresholds] = screening, size


class Analyses:
    """Does what the calls in `compute.calls` ask of one study's analyses.

    An analysis is named by `key`, the key of its description. `run` names its part in one run.
    """

    place: Place
    _table: Table
    _ids: Hashes | None
    _alone: _KeptScreenings
    _sketched: KeptParts

    def __init__(self, study: StudySpec) -> None:
        self._study = study
        by_name = plans.methods_of(study)
        self.description = plans.describe(study, by_name)
        self.methods = {self.description.analyses[n].key: each for n, each in by_name.items()}
        self._latest: tuple[str, SiteHalf] | None = None  # runs keep the ones that they use
        self._completed: dict[str, tuple[str, Method]] = {}  # with an earlier fit, by run
        self._earlier_boundaries: dict[str, UsedBoundaries] = {}  # by a follow-up's key

    def add_follow_up(self, asked: calls.AddFollowUp) -> Description:
        """Adds a follow-up and returns its description. Raises StudyError if it is not allowed."""
        method = plans.method_in_plan(self._study.task(asked.name, asked.definition))
        approved = (self.methods[self.description.analyses[each].key] for each in asked.approved)
        plans.check_follow_up(method, approved, allows_lighter_rules=asked.allows_lighter_rules)
        description = registry.describe(method)
        self.methods[description.key] = method
        return description

    def set_earlier_boundaries(self, key: str, boundaries: UsedBoundaries) -> None:
        """Keeps the boundaries that a follow-up's screening is to compare with."""
        self._earlier_boundaries[key] = boundaries

    def load(self, table: Table, ids: Hashes | None, place: Place) -> None:
        """Takes the rows, their ids if they have any, and this site's place in the study."""
        self._table, self._ids, self.place = table, ids, place
        self._alone, self._sketched = _KeptScreenings(), KeptParts()

    def count_patients(self, request: CountRequest) -> list[calls.ExactCount]:
        """Returns a catalogue's exact counts. Raises StudyError if the filter is invalid."""
        meanings = feasibility.meanings_of(self._study, request)
        counts = feasibility.count(self._study, self._table, meanings)
        return [*map(calls.ExactCount, map(feasibility.spelling_of, meanings), counts)]

    def prepare(self, key: str, thresholds: Thresholds, asked: Sketching) -> calls.Prepared:
        """Screens an analysis on this site's rows alone, and returns that with its sketch.

        Raises DataError if the rows cannot be used.
        """
        method = self.methods[key]
        if method.scope.is_follow_up:
            # So that an error tells nothing about the subgroup, any row of the cohort causes it.
            self._half_of(_without_subgroup(method))
        declared = self._declared(method, self._table)
        used = declared.rows.used
        kept = self._sketched.for_rows(used, asked.salt)
        terms = sketch_terms(declared, self._ids, asked.origins, asked.salt, kept)
        found = sketch(asked, self._table.columns, self._ids, used, terms, kept)
        alone = self._screen_alone(key, method, declared, thresholds)
        del declared  # so that its columns and the site half's are not in memory at once
        if not np.array_equal(self.half(key).used, used):
            raise ValueError("the method sums other rows than it declares")
        self._alone.keep(key, thresholds, alone)
        assert alone.end is not None
        hides_a_group = any(alone.end.hidden.get("sizes", b""))
        return calls.Prepared(
            size=alone.end.size,
            facts=alone.facts,
            hides_a_group=hides_a_group,
            is_all_categorical=alone.end.table is not None,
            sketch=found,
        )

    def screened_alone(self, run: str, key: str, thresholds: Thresholds) -> ScreeningStep:
        """Returns an analysis's screening on this site's rows alone, from memory if possible."""
        method = self._in_run(run, key)
        is_as_approved = method is self.methods[key]  # and not completed by an earlier fit
        if is_as_approved and (kept := self._alone.get(key, thresholds)):
            return kept
        alone = self._screen_alone(key, method, self._declared(method, self._table), thresholds)
        if is_as_approved:
            self._alone.keep(key, thresholds, alone)
        return alone

    def half(self, key: str) -> SiteHalf:
        """Returns an analysis's site half, which answers queries from the rows.

        The latest is kept.
        """
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # so that two are not in memory at once
            self._latest = key, self._half_of(self.methods[key])
        return self._latest[1]

    def use_fit(self, run: str, key: str, values: dict[str, Any]) -> None:
        """Gives an analysis the earlier fit that it needs, for one run.

        Each run has its own, since another site's rows may change between two runs.
        """
        task = replace(self.methods[key].task, earlier_fit=values)
        self._completed[run] = key, registry.method_for(task)

    def forget(self, run: str) -> None:
        """Drops the earlier fit that was given for this run."""
        self._completed.pop(run, None)

    def fit(self, run: str, key: str, hiding: Hiding) -> tuple[rounds.Solver, SiteHalf]:
        """Returns a new solver and the site half for one run, whose rows have passed
        the screening.
        """
        method = self._in_run(run, key)
        if method is self.methods[key]:
            half = self.half(key)
        else:
            self._latest = None
            half = self._half_of(method)
        solver = rounds.Solver(method.under(hiding))
        solver.withheld = hiding.withheld
        solver.keeps_likelihood_path = method.scope.allows_older_sites
        return solver, half.under(hiding)

    def cost(self, key: str, seconds: float) -> Cost:
        """Returns how many numbers one fit releases. A trial fit may take up to `seconds`."""
        method, end = self.methods[key], time.monotonic() + seconds
        if not method.scope.judges_sites_together:
            half = self.half(key)
            return costs.cost_of_fit(method, half, self.place, lambda: time.monotonic() < end)
        more = _SCREENINGS * steerable_numbers(method.declaration.blocks)
        more *= 2 if method.task.earlier else 1  # `check` screens it without that fit
        cost = costs.cost_of_pooled_fit(method)
        return replace(cost, ample=cost.ample + more, longest=cost.longest + more)

    def trial(self, key: str) -> Outcome:
        """Returns the fit on this site's rows alone.

        Raises FitError or DataError if there is none.
        """
        method = self.methods[key]
        if self._no_rows(method):
            method.formula.selection.frame(self._table)  # says why there are none
        if method.task.earlier:
            return self._trial_of_chain(method.task)
        return rounds.fit_in_memory(method, [(self.half(key), self.place)])

    def _trial_of_chain(self, task: Task) -> Outcome:
        earlier = self._trial_of_chain(task.earlier).values if task.earlier else None
        method = registry.method_for(replace(task, earlier_fit=earlier))
        return rounds.fit_in_memory(method, [(self._half_of(method), self.place)])

    def screening(
        self, run: str, key: str, thresholds: Thresholds, *, with_rows: bool = True
    ) -> Screening:
        """Returns a new screening, to be advanced in rounds with the other sites."""
        method = self._in_run(run, key)
        table = self._table if with_rows else self._emptied()
        declared = self._declared(method, table)
        return Screening(declared, self._context(key, method, table), method.scope, thresholds)

    def _declared(self, method: Method, table: Table) -> Declaration:
        if self._study.is_plan:  # which can make the half again, so both need not be in memory
            self._latest = None
        return method.declare(table)

    def _screen_alone(
        self, key: str, method: Method, declared: Declaration, thresholds: Thresholds
    ) -> ScreeningStep:
        context, scope = self._context(key, method, self._table), method.scope
        is_recorded = not scope.judges_sites_together
        screening = Screening(
            declared, context, scope.alone(), thresholds, with_row_sets=is_recorded
        )
        return screening.run_alone()

    def _context(self, key: str, method: Method, table: Table) -> FollowUpContext | None:
        if not method.scope.is_follow_up:
            return None
        cohort = _without_subgroup(method).declare(table)
        return FollowUpContext(cohort, self._earlier_boundaries.get(key, {}))

    def _in_run(self, run: str, key: str) -> Method:
        completed, method = self._completed.get(run, ("", None))
        return method if method and completed == key else self.methods[key]

    def _half_of(self, method: Method) -> SiteHalf:
        # A single study has no more use for the table, and lets its memory go.
        table = self._table.copy() if self._study.is_plan else self._table
        half = self._no_rows(method) or method.site(table, self.place)
        if (patients := patients_of(self._table, method.task.patient)) is not None:
            half.patients = len(algebra.distinct(patients[half.used]))
        if method.scope.is_rounded and (design := method.formula.design) and design.cluster:
            clusters = design.cluster.evaluate(method.formula.selection.columns_of(self._table))
            half.clusters = len(np.unique(clusters[half.used]))
        return half

    def _no_rows(self, method: Method) -> SiteHalf | None:
        """A site with none takes part in a pooled plan. To a follow-up it is one with too few."""
        if method.scope.judges_sites_together or method.scope.is_follow_up:
            frame = method.formula.selection.frame(self._table, may_be_empty=True)
            return None if frame.rows else rounds.NoRows(self._table.rows, frame.dropped)
        return None

    def _emptied(self) -> Table:
        columns = {name: values[:0] for name, values in self._table.columns.items()}
        return Table(0, columns, self._table.position)


def _without_subgroup(method: Method) -> Method:
    return registry.method_for(replace(method.task, subgroup=""))
