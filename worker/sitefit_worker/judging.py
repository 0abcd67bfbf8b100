"""Hands an analysis to the disclosure engine, and answers the engine's requests.

The worker decides nothing here. It fetches what the site has stored, and passes the engine's
requests on to the sandbox and to the other sites. `sitefit_policies.judge` has the checks.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import cache
from typing import Any, TypeVar

from msgspec.structs import replace

from sitefit_policies.history import earlier
from sitefit_policies.history.earlier import EarlierRelease, ScreenedAnalysis
from sitefit_policies.history.releases import Population, Release
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.judge import AddUp, BeginScreening, Judge, Judging, RoundTotal, Submission
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_protocol.facts import Description
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.sealed.messages import Objection
from sitefit_protocol.study import Task
from sitefit_runtime.calls import Terms
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

_T = TypeVar("_T")


class EngineDriver:
    """One analysis before the engine, on the rows that a compute process holds."""

    judge: Judge

    def __init__(
        self,
        worker: Worker,
        held: HeldStudy,
        process: ComputeProcess,
        *,
        run: str = "",
        add_up: Callable[[AddUp], Awaitable[RoundTotal]] | None = None,
    ) -> None:
        """`add_up` does a round with the other sites. Only a pooled plan's engine asks for one."""
        self._worker, self._held, self._process = worker, held, process
        self._run, self._add_up = run, add_up

    async def submit(
        self,
        task: Task,
        description: Description,
        terms: Terms,
        population: Population,
        extract: str,
        sketch: Sketch | None,
        exposure: PlanExposure,
        further_objections: Sequence[Objection] = (),
        earlier_fit: Outcome | None = None,
    ) -> None:
        worker, held, self._key = self._worker, self._held, description.key
        alone = calls.ScreenAlone(
            run=self._run, analysis=description.key, thresholds=worker.thresholds(terms.waivers)
        )
        read = [need.name for need in description.needs] + [held.study.patient]
        state = [str(population.rows), *(population.digests[name] for name in read if name)]
        submission = Submission(
            study=held.study,
            task=task,
            description=description,
            site=worker.site_id,
            master=held.master,
            lineage=held.lineage,
            at=time.time(),
            population=population,
            columns_digest=worker.vault.digest(*map(str.encode, [description.key, *state])),
            extract=extract,
            sketch=sketch,
            alone=await self._process.call(alone),
            exposure=exposure,
            earlier_fit=earlier_fit.values if earlier_fit else None,
            further_objections=further_objections,
        )
        self.judge = Judge(submission, worker.profile, terms.waivers)

    async def drive(self, judging: Judging[_T]) -> _T:
        """Raises Refused if any site objects. The engine runs in a thread, beside other runs."""
        answer: Any = None
        while True:
            is_done, found = await asyncio.to_thread(_resume, judging, answer)
            if is_done:
                result: _T = found
                return result
            if isinstance(found, AddUp):
                assert self._add_up is not None
                answer = await self._add_up(found)
            elif isinstance(found, BeginScreening):
                begin = calls.BeginScreening(run=self._run, analysis=self._key, **found._asdict())
                answer = await self._process.call(begin)
            else:
                advance = calls.AdvanceScreening(run=self._run, totals=found.totals.tobytes())
                answer = await self._process.call(advance)


def related_releases(worker: Worker, new: Release) -> list[Release]:
    """The stored results that this one must be judged against, newest first."""
    binding = worker.releases.binding(new.study)
    return [each for each in binding if earlier.could_be_subtracted(new, each)]


def past_of(
    worker: Worker, new: ScreenedAnalysis, ahead: Iterable[ScreenedAnalysis] = ()
) -> list[ScreenedAnalysis]:
    """Newest first. Those `ahead` have no verdict yet, and so are not on record."""
    found = {each.release.id: each for each in ahead}
    population = cache(
        lambda key: new.population if key == new.population.id else worker.releases.population(key)
    )
    for stored in related_releases(worker, new.release):
        if stored.id not in found:
            held = None if stored.lineage else worker.studies.get(stored.study)  # format 1 has none
            release = replace(stored, lineage=held.lineage) if held else stored
            found[release.id] = ScreenedAnalysis(
                release,
                worker.releases.row_sets(release.id),
                population(release.population),
                sketch_of(worker, release.extract),
            )
    return list(found.values())


def single_studies(worker: Worker, new: Release) -> list[EarlierRelease]:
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


def sketch_of(worker: Worker, extract: str) -> Sketch | None:
    sealed = worker.ledger.sealed_sketch(extract)
    return worker.ledger.unseal(extract, sealed) if sealed else None


def _resume(judging: Judging[Any], answer: Any) -> tuple[bool, Any]:
    try:
        return False, judging.send(answer)
    except StopIteration as finished:  # which cannot pass through a thread's future
        return True, finished.value
