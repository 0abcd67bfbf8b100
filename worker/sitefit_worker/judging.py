"""Hands analyses to the disclosure engine, and answers the engine's requests.

The worker decides nothing here. It fetches what the site has stored, and passes the engine's
requests on to the sandbox and to the other sites. `sitefit_policies.judge` has the checks.
"""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

from msgspec.structs import replace

from sitefit_policies.history import earlier
from sitefit_policies.history.earlier import EarlierRelease, ScreenedAnalysis
from sitefit_policies.history.releases import Population, Release
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.judge import (
    AddUp,
    AdvanceScreening,
    BeginScreening,
    FetchEarlier,
    Judge,
    Request,
    StoredResults,
    Submission,
)
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.whole_plan import Verdicts, judge_plan
from sitefit_protocol.facts import Description
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.sealed.messages import Objection
from sitefit_protocol.study import StudySpec, Task
from sitefit_runtime.calls import Terms
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker


class EngineDriver:
    """Takes some analyses of one study through the engine, on a compute process's rows."""

    verdicts: Verdicts  # once the engine has no more requests

    def __init__(
        self,
        worker: Worker,
        held: HeldStudy,
        process: ComputeProcess,
        siblings: Sequence[ScreenedAnalysis] = (),
    ) -> None:
        """`siblings` count as earlier results, though they are not on record. Newest first."""
        self._worker, self._held, self._process, self._siblings = worker, held, process, siblings
        self.judges: dict[str, Judge] = {}
        self.population = cache(worker.releases.population)
        self._in_process: dict[str, tuple[str, str]] = {}  # each analysis's run and key there
        self._loaded: dict[str, tuple[Release, ScreenedAnalysis]] = {}  # by the release's id
        self._compared_with: dict[str, tuple[Release, list[Release]]] = {}  # by the analysis's name
        self._engine = judge_plan(self.judges)  # which reads them when it first advances

    async def submit(
        self,
        task: Task,
        description: Description,
        terms: Terms,
        population: Population,
        extract: str,
        sketch: Sketch | None,
        exposure: PlanExposure,
        *,
        run: str = "",
        is_to_be_released: bool = False,
        is_final: bool = False,
        further_objections: Sequence[Objection] = (),
        earlier_fit: Outcome | None = None,
    ) -> None:
        """Screens an analysis on this site's rows alone, and hands that to the engine.

        Call it for each analysis, in the plan's order, before `advance`. The arguments are
        described at `Submission`.
        """
        worker, held = self._worker, self._held
        self._in_process[task.name] = run, description.key
        alone = calls.ScreenAlone(
            run=run, analysis=description.key, thresholds=worker.thresholds(terms.waivers)
        )
        submission = Submission(
            study=held.study,
            task=task,
            description=description,
            site=worker.site_id,
            master=held.master,
            lineage=held.lineage,
            at=time.time(),
            is_to_be_released=is_to_be_released,
            is_final=is_final,
            population=population,
            columns_digest=columns_digest(worker, held.study, description, population),
            extract=extract,
            sketch=sketch,
            alone=await self._process.call(alone),
            exposure=exposure,
            earlier_fit=earlier_fit.values if earlier_fit else None,
            further_objections=further_objections,
        )
        self.judges[task.name] = Judge(submission, worker.profile, terms.waivers)

    async def advance(self, answers: Mapping[str, Any] | None = None) -> dict[str, AddUp]:
        """Runs the engine until it needs a round with the other sites, and returns its requests.

        Call it again with the answers to those. If there are no requests, `verdicts` are ready.
        The engine runs in a thread, so that the site's other runs go on meanwhile.
        """
        while requests := await asyncio.to_thread(self._resume, answers):
            rounds = {name: each for name, each in requests.items() if isinstance(each, AddUp)}
            if rounds:
                return rounds
            answers = {name: await self._answer(name, each) for name, each in requests.items()}
        return {}

    async def verdicts_alone(self) -> Verdicts:
        """Returns the verdicts as if no other site took part. It is not for a pooled plan."""
        answers, site = None, self._worker.site_id
        while requests := await self.advance(answers):
            answers = {name: each.answered_alone(site) for name, each in requests.items()}
        return self.verdicts

    def has_missed_a_result(self, name: str) -> bool:
        """Whether another run has recorded a related result since this analysis was compared.

        That includes this very result, and one that was only checked then and is out now.
        """

        def states(releases: Iterable[Release]) -> set[object]:
            return {(each.id, each.is_out, each.withheld) for each in releases}

        new, compared = self._compared_with[name]
        return not states(self._related_releases(new)) <= states(compared)

    def _resume(self, answers: Any) -> dict[str, Request]:
        try:
            return self._engine.send(answers)
        except StopIteration as finished:
            self.verdicts = finished.value
            return {}

    async def _answer(self, name: str, request: Request) -> object:
        run, key = self._in_process[name]
        if isinstance(request, FetchEarlier):
            return self._stored_results(name, request.new)
        if isinstance(request, BeginScreening):
            begin = calls.BeginScreening(run=run, analysis=key, **request._asdict())
            return await self._process.call(begin)
        assert isinstance(request, AdvanceScreening)
        totals = request.totals.tobytes()
        return await self._process.call(calls.AdvanceScreening(run=run, totals=totals))

    def _stored_results(self, name: str, new: ScreenedAnalysis) -> StoredResults:
        related = self._related_releases(new.release)
        self._compared_with[name] = new.release, related
        recorded = [*self._siblings, *map(self._with_its_rows, related)]
        return StoredResults(recorded, _single_studies(self._worker, new.release))

    def _related_releases(self, new: Release) -> list[Release]:
        """The stored results that this one must be judged against, newest first."""
        binding = self._worker.releases.binding(new.study)
        return [each for each in binding if earlier.could_be_subtracted(new, each)]

    def _with_its_rows(self, stored: Release) -> ScreenedAnalysis:
        """It is read from the disk once for all the analyses."""
        worker, known = self._worker, self._loaded.get(stored.id)
        if known is None or known[0] != stored:
            held = None if stored.lineage else worker.studies.get(stored.study)  # format 1 has none
            loaded = ScreenedAnalysis(
                replace(stored, lineage=held.lineage) if held else stored,
                worker.releases.row_sets(stored.id),
                self.population(stored.population),
                sketch_of(worker, stored.extract),
            )
            known = self._loaded[stored.id] = stored, loaded
        return known[1]


def _single_studies(worker: Worker, new: Release) -> list[EarlierRelease]:
    """Earlier single studies by the ledger, since those of older releases have no other record.

    They were judged site by site, so all that is told of them is which sites they had.
    """
    extracts = worker.ledger.extracts()
    released = {each.study for each in extracts if each.released and each.source == new.source}
    found = []
    for held in filter(None, map(worker.studies.get, sorted(released))):
        theirs = {name: origin.casefold() for name, origin in held.origins().items()}
        if earlier.shared_variables(new.origins, theirs) or not new.origins:
            found.append(earlier.of_single_study(held.study))
    return found


def columns_digest(
    worker: Worker, study: StudySpec, analysis: Description, population: Population
) -> str:
    """Returns a keyed digest of an analysis and of the columns that it reads at this site."""
    read = [need.name for need in analysis.needs] + [study.patient]
    state = [str(population.rows), *(population.digests[name] for name in read if name)]
    return worker.vault.digest(*map(str.encode, [analysis.key, *state]))


def sketch_of(worker: Worker, extract: str) -> Sketch | None:
    """Returns the stored sketch of the extract with this id, or None if it has none."""
    sealed = worker.ledger.sealed_sketch(extract)
    return worker.ledger.unseal(extract, sealed) if sealed else None
