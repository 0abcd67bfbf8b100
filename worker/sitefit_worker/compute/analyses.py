"""A study's analyses over one snapshot, inside the compute process."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from sitefit_methods import algebra, costs, follow_ups, plans, registry, rounds
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Method, Place, SiteHalf, Summed, Table
from sitefit_methods.outline import Plannable
from sitefit_methods.screening import blocks
from sitefit_methods.screening.rows import patients_of
from sitefit_methods.screening.steps import Screened, Screening, cohort_wide
from sitefit_methods.screening.sums import Asking
from sitefit_protocol.facts import Cost, Description, Limits
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Analysis, StudySpec, Task
from sitefit_worker.compute import calls
from sitefit_worker.differencing.buckets import Hashes
from sitefit_worker.differencing.sketches import Sketch, Sketching, sketch
from sitefit_worker.differencing.terms import sketch_terms

_SCREENINGS = 2  # of all the sites, and once more of those that have joined


class Analyses:
    place: Place
    _table: Table
    _ids: Hashes | None

    def __init__(self, study: StudySpec) -> None:
        self._study = study
        self.description = plans.describe(study)
        self.methods = {  # by key
            self.description.analyses[name].key: method
            for name, method in plans.methods_of(study).items()
        }
        self._latest: tuple[str, SiteHalf] | None = None  # runs keep the ones that they use
        self._completed: dict[str, tuple[str, Method]] = {}  # with an earlier fit, by run

    def add_follow_up(
        self, name: str, definition: Analysis, approved: Sequence[str]
    ) -> Description:
        method = plans.method_in_plan(self._study.task(name, definition))
        planned = [self._plannable(self.description.analyses[each].key) for each in approved]
        follow_ups.check(method, planned)
        description = registry.describe(method)
        self.methods[description.key] = method
        return description

    def load(self, table: Table, ids: Hashes | None, place: Place) -> None:
        self._table, self._ids, self.place = table, ids, place

    def prepare(self, key: str, asked: Sketching | None) -> calls.Prepared:
        method = self.methods[key]
        if method.task.is_follow_up:
            # So that an error tells nothing about the subgroup, any row of the cohort causes it.
            self._half_of(cohort_wide(self._plannable(key)), is_judged=True)
        if asked is None:
            return calls.Prepared(facts=self.half(key).facts)
        found, used = self._sketch(method, asked)  # first, as a single study's half takes the table
        half = self.half(key)
        if not np.array_equal(half.used, used):
            raise ValueError("the method sums other rows than it declares")
        return calls.Prepared(facts=half.facts, sketch=found)

    def _sketch(self, method: Method, asked: Sketching) -> tuple[Sketch, Flags]:
        none = self._no_rows(method)
        summed = Summed(none.used) if none else method.summed(self._table)
        terms = sketch_terms(summed, self._ids, asked.origins, asked.salt)
        return sketch(asked, self._table, self._ids, summed.used, terms), summed.used

    def half(self, key: str) -> SiteHalf:
        """With its facts."""
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # so that two are not in memory at once
            self._latest = key, self._half_of(self.methods[key])
        return self._latest[1]

    def use_fit(self, run: str, key: str, values: dict[str, Any]) -> None:
        """Each run has its own, since another site's rows may change between two."""
        task = replace(self.methods[key].task, earlier_fit=values)
        self._completed[run] = key, registry.method_for(task)

    def forget(self, run: str) -> None:
        self._completed.pop(run, None)

    def halves(self, run: str, key: str) -> tuple[Method, SiteHalf]:
        """For a fit, whose rows have been judged by now."""
        method = self._in_run(run, key)
        is_held = self._latest is not None and self._latest[0] == key
        if method is self.methods[key] and (is_held or not self._study.is_plan):
            return method, self.half(key)
        self._latest = None
        return method, self._half_of(method, is_judged=True)

    def cost(self, key: str, seconds: float) -> Cost:
        method, end = self.methods[key], time.monotonic() + seconds
        if not self._study.is_pooled:
            half = self.half(key)
            return costs.cost_of_fit(method, half, self.place, lambda: time.monotonic() < end)
        plannable = self._plannable(key)
        frame = plannable.outline().selection.frame(self._emptied(), may_be_empty=True)
        more = _SCREENINGS * blocks.spread_numbers(plannable.blocks(frame, self.place))
        more *= 2 if method.task.earlier else 1  # `check` screens it without that fit
        cost = costs.cost_of_pooled_fit(method)
        return replace(cost, ample=cost.ample + more, longest=cost.longest + more)

    def trial(self, key: str) -> Outcome:
        method = self.methods[key]
        if self._no_rows(method):
            self._plannable(key).outline().selection.frame(self._table)  # says why there are none
        if method.task.earlier:
            return self._trial_of_chain(method.task)
        return rounds.fit_in_memory(method, [(self.half(key), self.place)])

    def _trial_of_chain(self, task: Task) -> Outcome:
        earlier = self._trial_of_chain(task.earlier).values if task.earlier else None
        method = registry.method_for(replace(task, earlier_fit=earlier))
        return rounds.fit_in_memory(method, [(self._half_of(method), self.place)])

    def screening(
        self, run: str, key: str, limits: Limits, *, with_rows: bool = True
    ) -> Asking[Screened]:
        table, method = self._table if with_rows else self._emptied(), self._in_run(run, key)
        assert isinstance(method, Plannable)
        return Screening(method, table, self.place, limits).steps()

    def _in_run(self, run: str, key: str) -> Method:
        completed, method = self._completed.get(run, ("", None))
        return method if method and completed == key else self.methods[key]

    def _half_of(self, method: Method, *, is_judged: bool = False) -> SiteHalf:
        # A single study has no more use for the table, and lets its memory go.
        table = self._table.copy() if self._study.is_plan else self._table
        place = dataclasses.replace(self.place, is_judged=is_judged)
        half = self._no_rows(method) or method.site(table, place)
        if (patients := patients_of(self._table, method.task.patient)) is not None:
            half.patients = len(algebra.distinct(patients[half.used]))
        return half

    def _no_rows(self, method: Method) -> SiteHalf | None:
        """A site with none takes part in a pooled plan. To a follow-up it is one with too few."""
        if isinstance(method, Plannable) and (method.task.is_pooled or method.task.is_follow_up):
            frame = method.outline().selection.frame(self._table, may_be_empty=True)
            return None if frame.rows else rounds.NoRows(self._table.rows, frame.dropped)
        return None

    def _emptied(self) -> Table:
        columns = {name: values[:0] for name, values in self._table.columns.items()}
        return Table(0, columns, self._table.position)

    def _plannable(self, key: str) -> Plannable:
        method = self.methods[key]
        assert isinstance(method, Plannable)
        return method
