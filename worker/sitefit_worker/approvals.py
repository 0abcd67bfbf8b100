"""A study's life at a site: assessed, approved, refreshed, and ended."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from sitefit_methods.interface import Table
from sitefit_policies.rules import Evidence
from sitefit_protocol.calls import Assessment, Refreshed, Terms
from sitefit_protocol.errors import DataError, SetupError, SitefitError
from sitefit_protocol.messages import StudyState
from sitefit_protocol.study import StudySpec
from sitefit_worker import differencing
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.runs import Runs
from sitefit_worker.site import Site
from sitefit_worker.state.studies import Grant, HeldStudy

LARGEST_BUDGET = 10**12
_LONGEST_DAYS = 3660
_DAY = 86_400

# What a steward may turn each state into, apart from approving, which is always possible.
_CHANGES: dict[StudyState, tuple[StudyState, ...]] = {
    "pending": ("rejected",),
    "approved": ("suspended", "withdrawn"),
    "suspended": ("approved", "withdrawn"),
    "expired": ("withdrawn",),
}


@dataclass(frozen=True)
class _Candidate:
    """An extract that has been judged but not yet frozen."""

    table: Table
    process: ComputeProcess
    sketch: differencing.Sketch
    assessment: Assessment

    def require_passing(self) -> None:
        if blocking := [verdict for verdict in self.assessment.verdicts if verdict.blocks]:
            findings = [f"Rule `{v.rule}`: {finding}" for v in blocking for finding in v.findings]
            raise DataError(
                " ".join(findings),
                "A steward may also waive a rule, with a reason.",
                code=",".join(verdict.rule for verdict in blocking),
            )


class Approvals:
    def __init__(self, site: Site, runs: Runs) -> None:
        self._site = site
        self._runs = runs
        # Two extracts frozen at once would each miss the other under the difference rule.
        self._one_at_a_time = asyncio.Lock()

    async def assess(self, held: HeldStudy, terms: Terms) -> Assessment:
        async with self._candidate(held.study, self._completed(held, terms)) as candidate:
            try:
                trial = await candidate.process.call(calls.Trial())
            except SitefitError as error:
                return replace(candidate.assessment, trial_problem=str(error))
            return replace(candidate.assessment, trial=trial)

    async def approve(self, held: HeldStudy, terms: Terms, by: str) -> tuple[str, ...]:
        """Returns what was assumed in reading the source."""
        site = self._site
        terms = self._completed(held, terms)
        async with self._one_at_a_time, self._candidate(held.study, terms) as candidate:
            candidate.require_passing()
            expires = time.time() + terms.days * _DAY
            name = await self._snapshot_name(held, candidate)
            grant = await self._freeze(held, candidate, name, terms, expires)
            approved = replace(held, description=candidate.process.description)
            self._put_in_service(approved.decided("approved", by, "", grant), candidate)
        site.sources.remember(terms.source, terms.mapping)
        site.ledger.clear_refusals(held.study.id)
        return candidate.assessment.notes

    async def refresh(self, study_id: str, waivers: Mapping[str, str]) -> Refreshed:
        self._site.profile.check_waivers(waivers)
        async with self._one_at_a_time:
            held = self._site.studies.find(study_id)
            if held.grant is None or held.state == "expired":
                raise SetupError(f"The study is {held.state}.", "Approve it first.")
            try:
                result = await self._refresh(held, held.grant, waivers)
            except SitefitError as error:
                result = Refreshed(
                    outcome="failed", reason=error.code or "source", problem=str(error)
                )
            held = self._site.studies.find(study_id)
            if held.grant:
                grant = replace(held.grant, checked_at=time.time(), refresh_problem=result.problem)
                self._site.studies.save(replace(held, grant=grant))
            return result

    def set_state(self, held: HeldStudy, state: StudyState, by: str, reason: str) -> None:
        if state not in _CHANGES.get(held.state, ()):
            raise SetupError(
                f"A study that is {held.state} cannot become {state} this way.",
                "See its state with `sitefit-site study list`.",
            )
        if len(reason) > 1_000 or (state == "rejected" and not reason.strip()):
            raise SetupError("Give a reason of up to 1,000 characters.", "Name no patient in it.")
        if state == "approved":
            self._site.ledger.clear_refusals(held.study.id)
        if state == "withdrawn":
            self._end(held, state, by, reason)
        else:
            self._site.studies.save(held.decided(state, by, reason, held.grant))

    async def remove_source(self, name: str) -> None:
        async with self._one_at_a_time:
            if any(grant.terms.source == name for grant in self._site.studies.grants()):
                raise SetupError(f"An approved study uses {name}.", "Withdraw it first.")
            self._site.sources.remove(name)

    def end_expired(self) -> None:
        for held in self._site.studies.all():
            if held.grant and held.state == "expired":
                self._end(held, "expired", "sitefit", "")

    def due_for_refresh(self) -> list[str]:
        return [
            held.study.id
            for held in self._site.studies.all()
            if held.grant
            and held.state == "approved"
            and (hours := self._site.sources.get(held.grant.terms.source).refresh_hours)
            and held.grant.checked_at + hours * 3600 <= time.time()
        ]

    def _completed(self, held: HeldStudy, terms: Terms) -> Terms:
        """Check a steward's terms, and add the mappings that the source remembers."""
        self._site.profile.check_waivers(terms.waivers)
        if not 0 < terms.days <= _LONGEST_DAYS:
            raise SetupError("The expiry is out of range.", f"Give up to {_LONGEST_DAYS} days.")
        if terms.budget is not None and not 0 < terms.budget <= LARGEST_BUDGET:
            raise SetupError("The budget is out of range.", "Give a positive whole number.")
        variables = [need.name for need in held.description.needs]
        if unknown := sorted(terms.mapping.keys() - variables):
            raise SetupError(
                f"The study has no variable {unknown[0]!r} to map.",
                f"Its variables are: {', '.join(variables)}.",
            )
        mapping = self._site.sources.get(terms.source).mapping | terms.mapping
        return replace(terms, mapping={v: mapping[v] for v in variables if v in mapping})

    @asynccontextmanager
    async def _candidate(self, study: StudySpec, terms: Terms) -> AsyncIterator[_Candidate]:
        site = self._site
        async with site.pool.fresh(study) as process:
            needs = process.description.needs
            source = site.sources.connection(terms.source)
            extract = await site.extractor.extract(source, needs, terms.mapping)
            table = Table(extract.rows, extract.columns)
            loaded = await site.load(process, study, table)
            used = np.unpackbits(np.frombuffer(loaded.used, np.uint8), count=table.rows).view(bool)
            salt = site.vault.digest(b"sketches")
            sketch = await asyncio.to_thread(
                differencing.sketch, terms.source, extract, needs, used, salt
            )
            evidence = Evidence(
                facts=loaded.facts,
                sites=len(study.sites),
                identifiers=extract.identifiers,
                differences=self._differences(study, sketch),
                budget_asked=terms.budget,
            )
            allowance = site.profile.budget.allowance(loaded.facts)
            assessment = Assessment(
                mapping=terms.mapping,
                facts=loaded.facts,
                verdicts=site.profile.judge(evidence, terms.waivers),
                budget=terms.budget or (LARGEST_BUDGET if "budget" in terms.waivers else allowance),
                source_released=site.ledger.released_from(terms.source),
                notes=extract.notes,
            )
            yield _Candidate(table, process, sketch, assessment)

    def _differences(self, study: StudySpec, sketch: differencing.Sketch) -> dict[str, int]:
        site = self._site
        in_service = {grant.account for grant in site.studies.grants()} | self._runs.accounts()
        found: dict[str, int] = {}
        for other_id, other in site.ledger.sketches(in_service):
            if rows := differencing.difference(sketch, other):
                label = "an earlier snapshot" if other_id == study.id else f"study {other_id[:12]}"
                found[label] = min(rows, found.get(label, rows))
        return found

    async def _refresh(self, held: HeldStudy, old: Grant, waivers: Mapping[str, str]) -> Refreshed:
        # A waiver for one small difference says nothing about the next one.
        standing = {rule: why for rule, why in old.terms.waivers.items() if rule != "difference"}
        terms = replace(old.terms, waivers=standing | dict(waivers))
        async with self._candidate(held.study, terms) as candidate:
            name = await self._snapshot_name(held, candidate)
            if name == old.snapshot:
                return Refreshed(outcome="unchanged")
            try:
                candidate.require_passing()
            except DataError as error:
                problem = f"The old snapshot stays in service. {error}"
                return Refreshed(outcome="held-back", reason=error.code, problem=problem)
            grant = await self._freeze(held, candidate, name, terms, old.expires)
            self._put_in_service(replace(held, grant=grant), candidate)
            return Refreshed(outcome="refreshed")

    async def _snapshot_name(self, held: HeldStudy, candidate: _Candidate) -> str:
        name_for = self._site.snapshots.name_for
        return await asyncio.to_thread(name_for, held.study.id, candidate.table)

    async def _freeze(
        self, held: HeldStudy, candidate: _Candidate, name: str, terms: Terms, expires: float
    ) -> Grant:
        site = self._site
        await asyncio.to_thread(site.snapshots.write, name, candidate.table)
        if site.studies.find(held.study.id).decided_at != held.decided_at:
            site.snapshots.delete_all_but({grant.snapshot for grant in site.studies.grants()})
            raise SetupError("The study's state changed meanwhile.", "Look at it and try again.")
        budget = candidate.assessment.budget
        return Grant(
            terms=terms,
            expires=expires,
            snapshot=name,
            account=site.ledger.open_account(held.study.id, candidate.sketch, budget),
            rows=candidate.assessment.facts.rows,
            frozen_at=time.time(),
            checked_at=time.time(),
        )

    def _put_in_service(self, held: HeldStudy, candidate: _Candidate) -> None:
        site = self._site
        old, new = site.studies.find(held.study.id).grant, held.grant
        assert new is not None
        site.studies.save(held)
        if old:
            site.pool.retire(old.snapshot)
            if old.snapshot != new.snapshot:
                site.snapshots.delete(old.snapshot)
        site.pool.keep(new.snapshot, candidate.process)

    def _end(self, held: HeldStudy, state: StudyState, by: str, reason: str) -> None:
        # The rows go first: that needs no disk space, and without them nothing can run.
        self._runs.abort(held.study.id)
        if held.grant:
            self._site.pool.retire(held.grant.snapshot)
            self._site.snapshots.delete(held.grant.snapshot)
        self._site.studies.save(held.decided(state, by, reason, None))
