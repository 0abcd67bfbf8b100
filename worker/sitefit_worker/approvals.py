"""A study's life at a site: assessed, approved, refreshed, and ended."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from msgspec.structs import replace

from sitefit_policies.rules import MOST_SNAPSHOTS, NO_LIMIT
from sitefit_protocol.calls import Assessment, Refreshed, Terms
from sitefit_protocol.errors import DataError, SetupError, SitefitError
from sitefit_protocol.messages import StudyState
from sitefit_worker import candidates
from sitefit_worker.candidates import Candidate, Reading
from sitefit_worker.compute import calls
from sitefit_worker.runs import Runs
from sitefit_worker.site import Site
from sitefit_worker.state.studies import Grant, HeldStudy
from sitefit_worker.upgrades import ASK_AGAIN, Upgrades

_LONGEST_DAYS = 3660
_DAY = 86_400

# What a steward may turn each state into, apart from approving, which is always possible.
_CHANGES: dict[StudyState, tuple[StudyState, ...]] = {
    "pending": ("rejected",),
    "approved": ("suspended", "withdrawn"),
    "suspended": ("approved", "withdrawn"),
    "expired": ("withdrawn",),
}


class Approvals:
    def __init__(self, site: Site, runs: Runs, upgrades: Upgrades) -> None:
        self._site = site
        self._runs = runs
        self._upgrades = upgrades
        # Two extracts frozen at once would each miss the other under the difference rule.
        self._one_at_a_time = asyncio.Lock()

    async def assess(self, held: HeldStudy, terms: Terms) -> Assessment:
        terms = self._completed(held, terms)
        reading = await candidates.read(self._site, held, terms)
        async with self._judged(held, terms, reading) as candidate:
            try:
                trial = await candidate.process.call(calls.Trial())
            except SitefitError as error:
                return replace(candidate.assessment, trial_problem=str(error))
            return replace(candidate.assessment, trial=trial)

    async def approve(
        self, held: HeldStudy, terms: Terms, by: str, *, accepts_exposure: bool
    ) -> tuple[str, ...]:
        """Returns what was assumed in reading the source."""
        site = self._site
        terms = self._completed(held, terms)
        async with (
            self._one_at_a_time,
            self._judged(held, terms, await candidates.read(site, held, terms)) as candidate,
        ):
            candidate.require_passing()
            if candidate.assessment.exposure and not accepts_exposure:
                raise DataError(
                    "The warning about patients' values is not accepted, so nothing was approved.",
                    "Read it, and accept it or reject the study.",
                    code="exposure",
                )
            grant = await self._freeze(held, candidate, terms, time.time() + terms.days * _DAY)
            self._runs.abort(held.study.id)  # they were opened under other terms
            approved = replace(held, is_outdated=False)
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
                _require_current(held)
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
            _require_current(held)
            self._site.ledger.clear_refusals(held.study.id)
        if state == "withdrawn":
            self._end(held, state, by, reason)
        else:
            self._runs.abort(held.study.id)
            self._site.studies.save(held.decided(state, by, reason, held.grant))

    async def top_up(self, study_id: str, numbers: int) -> None:
        await self._upgrades.measure(study_id)  # or lowering the budget could swallow the top-up
        held = self._site.studies.find(study_id)
        if held.grant is None:
            raise SetupError(
                f"The study is {held.state}, so it has no budget.", "Approve it first."
            )
        if not 0 < numbers <= NO_LIMIT:
            raise SetupError("The top-up is out of range.", "Give a positive whole number.")
        self._site.ledger.top_up(held.grant.extract, numbers)

    async def remove_source(self, name: str) -> None:
        async with self._one_at_a_time:
            if any(grant.terms.source == name for grant in self._site.studies.grants()):
                raise SetupError(f"An approved study uses {name}.", "Withdraw it first.")
            self._site.sources.remove(name)

    def end_expired(self) -> None:
        for held in self._site.studies.all():
            if held.grant and held.state == "expired":
                self._end(held, "expired", "sitefit", "")
                self._site.unrecorded.add_own("study.expire", held.study.id)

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
        if terms.budget is not None and not 0 < terms.budget <= NO_LIMIT:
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
    async def _judged(
        self, held: HeldStudy, terms: Terms, reading: Reading, *, is_refresh: bool = False
    ) -> AsyncIterator[Candidate]:
        await self._upgrades.measure_all()
        in_service = self._runs.extracts_in_service()
        async with candidates.judged(
            self._site, held, terms, reading, in_service, is_refresh=is_refresh
        ) as candidate:
            yield candidate

    async def _refresh(self, held: HeldStudy, old: Grant, waivers: Mapping[str, str]) -> Refreshed:
        # A waiver for one small difference says nothing about the next one.
        standing = {rule: why for rule, why in old.terms.waivers.items() if rule != "difference"}
        terms = replace(old.terms, waivers=standing | dict(waivers))
        reading = await candidates.read(self._site, held, terms)
        if reading.snapshot == old.snapshot:
            return Refreshed(outcome="unchanged")
        async with self._judged(held, terms, reading, is_refresh=True) as candidate:
            try:
                candidate.require_passing()
                if "exposure" not in terms.waivers:
                    self._require_no_new_exposure(held, candidate)
            except DataError as error:
                problem = f"The old snapshot stays in service. {error}"
                return Refreshed(outcome="held-back", reason=error.code, problem=problem)
            grant = await self._freeze(held, candidate, terms, old.expires)
            self._put_in_service(replace(held, grant=grant), candidate)
            return Refreshed(outcome="refreshed")

    def _require_no_new_exposure(self, held: HeldStudy, candidate: Candidate) -> None:
        """A schedule cannot accept a warning for the steward."""
        site, facts = self._site, candidate.assessment.facts
        caution = site.profile.exposure.caution
        old = site.studies.find(held.study.id).grant
        if old and caution(old.rows, old.unknowns, site.ledger.balance([old.extract]).budget):
            return
        if new := caution(facts.rows, facts.unknowns, candidate.budget):
            raise DataError(new, "To accept that, approve the study again.", code="exposure")

    async def _freeze(
        self, held: HeldStudy, candidate: Candidate, terms: Terms, expires: float
    ) -> Grant:
        site, study, reading = self._site, held.study.id, candidate.reading
        sealed = await asyncio.to_thread(site.ledger.seal, candidate.id, candidate.sketch)
        await asyncio.to_thread(site.snapshots.write, reading.snapshot, reading.table)
        now = site.studies.get(study)
        if now is None or (now.proposed_at, now.decided_at) != (held.proposed_at, held.decided_at):
            site.snapshots.delete_all_but({grant.snapshot for grant in site.studies.grants()})
            raise SetupError("The study's state changed meanwhile.", "Look at it and try again.")
        history, facts = candidate.history, candidate.assessment.facts
        site.ledger.enter(
            candidate.id, study, terms.source, sealed, history.same_patients, candidate.budget
        )
        if len(history.released) >= MOST_SNAPSHOTS:  # the steward has waived `difference`
            *older, newest = history.released
            in_service = self._runs.extracts_in_service()
            for oldest in [each for each in older if each not in in_service][:1]:
                site.ledger.forget_into(oldest, newest)
        return Grant(
            terms=terms,
            expires=expires,
            snapshot=reading.snapshot,
            extract=candidate.id,
            rows=facts.rows,
            frozen_at=time.time(),
            checked_at=time.time(),
            cost=candidate.cost,
            unknowns=facts.unknowns,
            elsewhere=history.elsewhere,
        )

    def _put_in_service(self, held: HeldStudy, candidate: Candidate) -> None:
        site = self._site
        old, new = site.studies.find(held.study.id).grant, held.grant
        assert new is not None
        site.studies.save(held)
        if old:
            site.pool.retire(old.snapshot)
            if old.snapshot != new.snapshot:
                site.snapshots.delete(old.snapshot)
        site.pool.keep(new.snapshot, candidate.process)
        site.ledger.forget_unused(self._runs.extracts_in_service())

    def _end(self, held: HeldStudy, state: StudyState, by: str, reason: str) -> None:
        # The rows go first: that needs no disk space, and without them nothing can run.
        self._runs.abort(held.study.id)
        if held.grant:
            self._site.pool.retire(held.grant.snapshot)
            self._site.snapshots.delete(held.grant.snapshot)
        self._site.studies.save(held.decided(state, by, reason, None))
        self._site.ledger.forget_unused(self._runs.extracts_in_service())


def _require_current(held: HeldStudy) -> None:
    if held.is_outdated:
        raise SetupError("The study's approval is out of date.", ASK_AGAIN, code="upgrade")
