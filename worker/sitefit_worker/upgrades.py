"""Brings what an earlier release approved under this one's rules."""

import asyncio
import logging
import time

from msgspec.structs import replace

from sitefit_protocol.errors import SitefitError, StudyError
from sitefit_protocol.facts import Description
from sitefit_worker.compute import calls
from sitefit_worker.site import Site
from sitefit_worker.state.studies import HeldStudy

ASK_AGAIN = "An upgrade changed what this study releases. Read it, and approve it again."

_log = logging.getLogger("sitefit.worker")


class Upgrades:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._turn = asyncio.Lock()

    async def review_descriptions(self) -> None:
        """Before the site serves: a steward approved what a study released then, and no more."""
        site = self._site
        if not (studies := site.studies.all()):
            return
        async with site.pool.describing() as process:
            for held in studies:
                try:
                    now = await process.call(calls.Describe(study=held.study))
                except StudyError:
                    now = None
                reviewed = replace(held, description=now or held.description)
                if held.version == 1:
                    reviewed = replace(reviewed, upgraded_at=time.time())
                if held.grant and not (held.is_outdated or _is_as_approved(now, held.description)):
                    site.unrecorded.add_own("study.suspend", held.study.id, "upgrade")
                    reviewed = reviewed.decided("suspended", "sitefit", ASK_AGAIN, held.grant)
                    reviewed = replace(reviewed, is_outdated=True)
                if reviewed != held:
                    site.studies.save(reviewed)

    async def measure_all(self) -> None:
        """A study that fails here cannot run either, since opening it tries again."""
        for held in self._site.studies.all():
            try:
                await self.measure(held.study.id)
            except SitefitError as error:
                _log.warning("Study %s has no budget yet (%s)", held.study.id[:12], error.code)

    async def measure(self, study: str) -> None:
        """Give an approval of format 1 a budget of one fit, one account, and a full sketch."""
        if self._unmeasured(study):
            async with self._turn:
                if held := self._unmeasured(study):
                    await self._measure(held)

    def _unmeasured(self, study: str) -> HeldStudy | None:
        held = self._site.studies.get(study)
        return held if held and held.grant and not (held.grant.cost or held.is_outdated) else None

    async def _measure(self, held: HeldStudy) -> None:
        site, ledger, study, old = self._site, self._site.ledger, held.study, held.grant
        assert old is not None
        async with site.pool.fresh(study, old.rows * len(held.description.needs)) as process:
            table = await asyncio.to_thread(site.snapshots.read, old.snapshot)
            loaded = await site.load(process, study, table, dict.fromkeys(table.columns, ""))
            cost = await site.cost_of_fit(process)
        now = site.studies.get(study.id)
        if not (now and now.grant and now.grant.extract == old.extract and not now.grant.cost):
            return  # a steward has withdrawn or replaced it meanwhile
        sealed = ledger.sealed_sketch(old.extract)
        assert sealed and loaded.terms
        sketch = replace(ledger.unseal(old.extract, sealed), terms=loaded.terms)
        one_fit = site.profile.queries.allowance(cost, loaded.facts)
        budget = min(ledger.balance([old.extract]).budget, one_fit)
        # Format 1 cannot tell whether the study's earlier snapshots had other patients.
        earlier = [each.id for each in ledger.extracts() if each.study == study.id]
        sealed = ledger.seal(old.extract, sketch)
        ledger.enter(old.extract, study.id, old.terms.source, sealed, earlier, budget)
        grant = replace(now.grant, cost=cost, unknowns=loaded.facts.unknowns)
        site.studies.save(replace(now, grant=grant))


def _is_as_approved(now: Description | None, then: Description) -> bool:
    """Format 1 did not keep the columns."""
    return now is not None and now == replace(
        then, about=now.about, columns=then.columns or now.columns
    )
