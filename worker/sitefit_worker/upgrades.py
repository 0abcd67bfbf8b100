"""Brings what an earlier release approved under this one's rules."""

import asyncio
import logging
import time

from msgspec.structs import replace

from sitefit_protocol.errors import SitefitError, StudyError
from sitefit_protocol.facts import Description
from sitefit_protocol.study import SINGLE
from sitefit_sources.interface import Extract
from sitefit_worker import judging, populations
from sitefit_worker.compute import calls
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

ASK_AGAIN = "An upgrade changed what this study releases. Read it, and approve it again."

_log = logging.getLogger("sitefit.worker")


class Upgrades:
    """Completes or suspends the approvals that an earlier release stored."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._turn = asyncio.Lock()

    async def review_descriptions(self) -> None:
        """Suspends each approved study that would now release something else.

        It runs before the site serves. A steward approved what a study released at the time, and an
        upgrade must not widen that.
        """
        worker = self._worker
        if not (studies := worker.studies.all()):
            return
        async with worker.pool.describing() as process:
            for held in studies:
                try:
                    now = await process.call(calls.Describe(study=held.study))
                except StudyError:
                    now = None
                reviewed = replace(held, description=now or held.description)
                if held.version == 1:
                    reviewed = replace(reviewed, upgraded_at=time.time())
                if held.approval and not (
                    held.is_outdated or _is_as_approved(now, held.description)
                ):
                    worker.unrecorded.add_own("study.suspend", held.study.id, "upgrade")
                    reviewed = reviewed.decided("suspended", "sitefit", ASK_AGAIN, held.approval)
                    reviewed = replace(reviewed, is_outdated=True)
                if reviewed != held:
                    worker.studies.save(reviewed)

    async def measure_all(self) -> None:
        """Calls `measure` for every study, and only logs a failure.

        A study that fails here cannot run either, since opening a run tries again.
        """
        for held in self._worker.studies.all():
            try:
                await self.measure(held.study.id)
            except SitefitError as error:
                _log.warning("Study %s has no budget yet (%s)", held.study.id[:12], error.code)

    async def measure(self, study: str) -> None:
        """Fills in what an earlier release's approval of this study lacks, if anything.

        An approval of format 1 gets a budget of one fit, one account and a full sketch. A single
        study of any earlier release gets the record of which rows it has.
        """
        if self._unmeasured(study):
            async with self._turn:
                if held := self._unmeasured(study):
                    await self._measure(held)
        if self._lacks_population(study):
            async with self._turn:
                await self._add_population(study)

    def _lacks_population(self, study: str) -> HeldStudy | None:
        held = self._with_snapshot(study)
        return held if held and held.approval and not held.approval.population else None

    def _with_snapshot(self, study: str) -> HeldStudy | None:
        held = self._worker.studies.get(study)
        return held if held and held.approval and not held.approval.is_purged else None

    async def _add_population(self, study: str) -> None:
        """Earlier releases kept no record of a single study's rows, so its ids are lost."""
        worker = self._worker
        if not (held := self._lacks_population(study)) or not (old := held.approval):
            return
        table = await asyncio.to_thread(worker.snapshots.read, old.snapshot)
        sketch = judging.sketch_of(worker, old.accounts[SINGLE].extract)
        origins, edition = held.origins(), sketch.edition if sketch else ""
        extract = Extract(
            rows=table.rows, columns=table.columns, origins=origins, row_ids=None, edition=edition
        )
        needs, source = held.description.needs, old.terms.source
        population = await asyncio.to_thread(
            populations.population_of, worker.vault, old.snapshot, source, extract, needs, ""
        )
        now = self._lacks_population(study)
        if now and now.approval and now.approval.snapshot == old.snapshot:
            worker.releases.add_population(population)
            worker.studies.save(
                replace(now, approval=replace(now.approval, population=population.id))
            )

    def _unmeasured(self, study: str) -> HeldStudy | None:
        held = self._with_snapshot(study)
        if held is None or held.approval is None or held.is_outdated or held.study.is_plan:
            return None
        return None if held.approval.accounts[SINGLE].cost else held

    async def _measure(self, held: HeldStudy) -> None:
        worker, ledger, study, old = self._worker, self._worker.ledger, held.study, held.approval
        assert old is not None
        extract = old.accounts[SINGLE].extract
        async with worker.pool.fresh(study, old.rows * len(held.description.needs)) as process:
            table = await asyncio.to_thread(worker.snapshots.read, old.snapshot)
            origins = dict.fromkeys(table.columns, "")
            await worker.load(process, study, table)
            analysis = process.description.analyses[SINGLE]
            prepared = await worker.sketched(process, analysis, origins, old.terms.waivers)
            cost = await worker.cost_of_fit(process, analysis)
        now = self._unmeasured(study.id)
        if not (now and now.approval and now.approval.extracts == [extract]):
            return  # a steward has withdrawn or replaced it meanwhile
        sealed = ledger.sealed_sketch(extract)
        assert sealed
        sketch = replace(ledger.unseal(extract, sealed), terms=prepared.sketch.terms)
        one_fit = worker.profile.queries.allowance(cost, prepared.size)
        budget = min(ledger.balance([extract]).budget, one_fit)
        # Format 1 cannot tell whether the study's earlier snapshots had other patients.
        earlier = [each.id for each in ledger.extracts() if each.study == study.id]
        sealed = ledger.seal(extract, sketch)
        ledger.enter(extract, study.id, old.terms.source, sealed, earlier, budget)
        unknowns = prepared.size.unknowns
        account = replace(now.approval.accounts[SINGLE], cost=cost, unknowns=unknowns)
        approval = replace(now.approval, accounts={SINGLE: account}, unknowns=unknowns)
        worker.studies.save(replace(now, approval=approval))


def _is_as_approved(now: Description | None, then: Description) -> bool:
    """Format 1 did not keep the columns, and formats 1 and 2 no more than is compared here."""

    def substance(each: Description) -> tuple[object, ...]:
        return each.revision, each.needs, each.releases, each.cautions

    return (
        now is not None
        and substance(now) == substance(then)
        and then.columns in ((), now.columns)
        and all(_is_as_approved(now.analyses.get(n), each) for n, each in then.analyses.items())
    )
