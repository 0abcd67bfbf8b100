"""A study's life at a site: assessed, approved, refreshed, and ended."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from msgspec.structs import replace

from sitefit_policies.rules.budget import NO_LIMIT
from sitefit_policies.rules.difference import MOST_SNAPSHOTS
from sitefit_protocol.advice import Text
from sitefit_protocol.errors import DataError, SetupError, SitefitError
from sitefit_protocol.messages import StudyState
from sitefit_protocol.sources import SourceChange, Survey
from sitefit_protocol.study import Variable
from sitefit_protocol.text import time_text
from sitefit_runtime.calls import Assessment, Consent, Refreshed, ReplacedSource, Terms
from sitefit_sources.interface import Wanted
from sitefit_worker import candidates, catalogues, exposure, readings, source_changes, top_ups
from sitefit_worker.candidates import Candidate
from sitefit_worker.compute import calls
from sitefit_worker.readings import Reading
from sitefit_worker.runs import Runs
from sitefit_worker.state.studies import Account, Approval, HeldStudy
from sitefit_worker.upgrades import ASK_AGAIN, Upgrades
from sitefit_worker.worker import Worker

_LONGEST_DAYS = 3660
_DAY = 86_400

# The rule's usual remedies are the same rows, or a waiver. Either would expose who has withdrawn.
_WAITING_AFTER_A_PURGE = (
    "Rule `difference`: the new rows differ from earlier ones by so few patients that subtracting "
    "two results could show a patient who has withdrawn. That is expected after a purge. Wait "
    "until more rows have changed. Do not waive the rule, and do not put the patient back."
)
# What a steward may turn each state into, apart from approving, which is always possible.
_CHANGES: dict[StudyState, tuple[StudyState, ...]] = {
    "pending": ("rejected",),
    "approved": ("suspended", "withdrawn"),
    "suspended": ("approved", "withdrawn"),
    "expired": ("withdrawn",),
}


class Approvals:
    """Carries out a steward's decisions on studies.

    A method raises SetupError if the study's state or the steward's choices do not allow the act.
    It raises DataError if the rows or a rule stand in its way, or a warning has not been accepted.
    """

    def __init__(self, worker: Worker, runs: Runs, upgrades: Upgrades) -> None:
        self._worker = worker
        self._runs = runs
        self._upgrades = upgrades
        # Two extracts frozen at once would each miss the other under the difference rule.
        self._one_at_a_time = asyncio.Lock()
        # Sources that were purged since the present approval or refresh began to read.
        self._purged_meanwhile: set[str] = set()

    async def survey(self, held: HeldStudy, terms: Terms) -> Survey:
        """Reads the source, and returns what the mapping makes of each of the study's variables."""
        terms, worker = self._completed(held, terms), self._worker
        outcomes = held.description.outcomes
        wanted = [
            Wanted(need, held.study.variables.get(need.name, Variable()), need.name in outcomes)
            for need in readings.needs_of(held, terms)
        ]
        source = worker.sources.connection(terms.source)
        return await worker.extractor.survey(source, wanted, terms.mapping)

    async def assess(self, held: HeldStudy, terms: Terms, *, with_trials: bool) -> Assessment:
        """Reads the source, and returns how the study would fare on it. Nothing is stored."""
        terms = self._completed(held, terms)
        reading = await readings.read(self._worker, held, terms)
        async with self._judged(held, terms, reading) as candidate:
            process, analyses = candidate.process, dict(candidate.assessment.analyses)
            for name in candidate.parts if with_trials else ():
                try:
                    trial = calls.Trial(analysis=process.description.analyses[name].key)
                    analyses[name] = replace(analyses[name], trial=await process.call(trial))
                except SitefitError as error:
                    analyses[name] = replace(analyses[name], trial_problem=str(error))
            return replace(candidate.assessment, analyses=analyses)

    async def approve(
        self, held: HeldStudy, terms: Terms, by: str, consent: Consent
    ) -> tuple[Text, ...]:
        """Reads the source, judges the study, and puts it in service on a new snapshot.

        Any plan that it amends is withdrawn. Returns notes on what was assumed in reading the
        source.
        """
        worker = self._worker
        terms = self._completed(held, terms)
        async with (
            self._turn_to_read(),
            self._on_disk(await readings.read(worker, held, terms)) as reading,
            self._judged(held, terms, reading) as candidate,
        ):
            candidate.require_passing()
            if held.study.is_catalogue:
                catalogues.require_consent(candidate.assessment.exposure, consent)
            exposure.require_consent(worker.profile, candidate.assessment.exposure, consent)
            approval = await self._freeze(held, candidate, terms, time.time() + terms.days * _DAY)
            self._runs.abort(held.study.id)  # they were opened under other terms
            approved = replace(worker.studies.find(held.study.id), is_outdated=False)
            self._put_in_service(approved.decided("approved", by, "", approval), candidate)
            if (earlier := readings.amended(worker, held)) and earlier.approval:
                self._end(earlier, "withdrawn", by, f"Amended by {held.study.id[:12]}.")
                worker.unrecorded.add_own("study.withdraw", earlier.study.id, "amended")
        worker.sources.remember(terms.source, terms.mapping)
        worker.notes.change(held.study.id, draft=None)
        worker.ledger.clear_refusals(held.study.id)
        return candidate.assessment.notes

    async def refresh(self, study_id: str, waivers: Mapping[str, str]) -> Refreshed:
        """Reads the source again, and replaces the study's snapshot if the new rows pass.

        Returns how that ended. If the source or a rule stands in the way, the result says so, and
        nothing is raised. If it passes, `waivers` join the approval's own, and only that of
        `difference` lapses at the next refresh.
        """
        self._worker.profile.check_waivers(waivers)
        async with self._turn_to_read():
            held = self._worker.studies.find(study_id)
            if held.approval is None or held.state == "expired":
                raise SetupError(f"The study is {held.state}.", "Approve it first.")
            try:
                _require_current(held)
                result = await self._refresh(held, held.approval, waivers)
            except SitefitError as error:
                result = Refreshed(
                    outcome="failed", reason=error.code or "source", problem=str(error)
                )
            held = self._worker.studies.find(study_id)
            if held.approval:
                if result.problem and held.approval.is_purged:
                    result = replace(result, outcome="waiting")
                    if "difference" in result.reason.split(","):
                        result = replace(result, problem=_WAITING_AFTER_A_PURGE)
                elif result.outcome == "held-back":
                    problem = f"The old snapshot stays in service. {result.problem}"
                    result = replace(result, problem=problem)
                approval = replace(
                    held.approval, checked_at=time.time(), refresh_problem=result.problem
                )
                self._worker.studies.save(replace(held, approval=approval))
            return result

    def purge(self, source: str, study: str) -> list[str]:
        """Deletes the snapshots of a source, or one study's, and ends all that holds their rows.

        It waits for nothing, so neither a rule nor a slow source can keep a patient's row here.
        Returns the studies, each of which now waits for a refresh that passes.
        """
        worker = self._worker
        worker.sources.get(source)  # refuses a name that no source has
        chosen = [
            (held, held.approval)
            for held in ([worker.studies.find(study)] if study else worker.studies.all())
            if held.approval and held.approval.terms.source == source
        ]
        if study and not chosen:
            raise SetupError(
                f"That study has no snapshot of {source}, so nothing was deleted.",
                "Name no study, to purge every one that has.",
            )
        self._purged_meanwhile.add(source)
        for held, _ in chosen:  # all of them first, since saving can fail on a full disk
            self._drop_rows(held)
        for held, approval in chosen:
            purged = replace(approval, is_purged=True, refresh_problem="")
            worker.studies.save(replace(held, approval=purged))
            worker.notes.forget_own_results(held.study.id)
        return [held.study.id for held, _ in chosen]

    def set_state(self, held: HeldStudy, state: StudyState, by: str, reason: str) -> None:
        """Rejects, withdraws, suspends or resumes a study, and ends its runs."""
        if state not in _CHANGES.get(held.state, ()):
            raise SetupError(
                f"A study that is {held.state} cannot become {state} this way.",
                "See its state with `sitefit-site study list`.",
            )
        if len(reason) > 1_000 or (state == "rejected" and not reason.strip()):
            raise SetupError("Give a reason of up to 1,000 characters.", "Name no patient in it.")
        if state == "approved":
            _require_current(held)
            self._worker.ledger.clear_refusals(held.study.id)
        if state == "withdrawn":
            self._end(held, state, by, reason)
        else:
            self._runs.abort(held.study.id)
            self._worker.studies.save(held.decided(state, by, reason, held.approval))

    def renew(self, held: HeldStudy, days: float) -> None:
        """Moves an approval's expiry to so many `days` from now.

        No row is read and no budget is added, so there is nothing new to judge or accept.
        """
        _check_days(days)
        if held.approval is None or held.state == "expired":
            raise SetupError(
                f"The study is {held.state}, so it has no approval to renew.", "Approve it instead."
            )
        _require_current(held)
        expires = time.time() + days * _DAY
        if expires <= held.approval.expires:
            raise SetupError(
                f"The approval already lasts until {time_text(held.approval.expires)}.",
                "Give more days. They count from now.",
            )
        self._worker.studies.save(replace(held, approval=replace(held.approval, expires=expires)))

    async def assess_top_up(self, study_id: str, numbers: int | None) -> str:
        """Returns the warning about exposure that the study would then have, or ""."""
        await self._upgrades.measure(study_id)  # or lowering the budget could swallow the top-up
        held = self._worker.studies.find(study_id)
        if held.approval is None:
            raise SetupError(
                f"The study is {held.state}, so it has no budget.", "Approve it first."
            )
        if held.study.is_catalogue:
            raise SetupError(
                "A catalogue has no budget.", "Approve it again, with more counts a month."
            )
        added = top_ups.by_extract(self._worker.ledger, held.approval, numbers)
        return exposure.of_approval(self._worker, held, held.approval, added).warning

    async def top_up(self, study_id: str, numbers: int | None, consent: Consent) -> int:
        """Adds `numbers` to each analysis's budget, or with None what each lacks for one more run.

        Returns the numbers that it added over all the analyses.
        """
        warning = await self.assess_top_up(study_id, numbers)
        exposure.require_consent(self._worker.profile, warning, consent)
        approval = self._worker.studies.find(study_id).approval
        assert approval is not None
        added = top_ups.by_extract(self._worker.ledger, approval, numbers)
        for extract, more in added.items():
            self._worker.ledger.top_up(extract, more)
        return sum(added.values())

    def renew_follow_ups(self, held: HeldStudy, consent: Consent) -> None:
        """Gives a rounded plan a whole grant again, once the steward accepts its warning."""
        worker, approval = self._worker, held.approval
        if approval is None or held.state == "expired":
            raise SetupError(f"The study is {held.state}, so it has no grant.", "Approve it first.")
        if not held.study.is_rounded:
            raise SetupError(
                "Only a plan with rounded results has a grant of follow-ups.",
                "This study has every digit, so there is nothing to renew.",
            )
        if not approval.terms.follow_ups:
            raise SetupError(
                "The plan's approval does not allow follow-ups, so there is no grant to renew.",
                "Approve it again, and allow follow-ups.",
            )
        warning = exposure.of_approval(worker, held, approval).warning
        exposure.require_consent(worker.profile, warning, consent)
        worker.follow_up_grants.renew(held.study.id)

    async def replace_source(self, name: str, change: SourceChange) -> ReplacedSource:
        """Changes a source, and returns what changed and which studies need a refresh."""
        # An approval that is still reading the earlier source must end first, or its study would
        # be missing from those that need a refresh.
        async with self._one_at_a_time:
            return await source_changes.replace_source(self._worker, name, change)

    async def remove_source(self, name: str) -> None:
        """Deletes a source that no approved study uses, and the drafts that were made for it."""
        async with self._one_at_a_time:
            if any(approval.terms.source == name for approval in self._worker.studies.approvals()):
                raise SetupError(f"An approved study uses {name}.", "Withdraw it first.")
            self._worker.sources.remove(name)
            for held in self._worker.studies.all():  # their mappings quote the source's values
                draft = self._worker.notes.get(held.study.id).draft
                if draft and draft.terms.source == name:
                    self._worker.notes.change(held.study.id, draft=None)
                if held.expired_terms and held.expired_terms.source == name:
                    self._worker.studies.save(replace(held, expired_terms=None))

    def end_expired(self) -> None:
        """Deletes the snapshots of the approvals that have run out, and notes that for the log."""
        for held in self._worker.studies.all():
            if held.approval and held.state == "expired":
                self._end(held, "expired", "sitefit", "")
                self._worker.unrecorded.add_own("study.expire", held.study.id)

    def due_for_refresh(self) -> list[str]:
        """Returns the ids of the approved studies whose source's schedule calls for a refresh."""
        return [
            held.study.id
            for held in self._worker.studies.all()
            if held.approval
            and held.state == "approved"
            and (hours := self._worker.sources.get(held.approval.terms.source).refresh_hours)
            and held.approval.checked_at + hours * 3600 <= time.time()
        ]

    def _completed(self, held: HeldStudy, terms: Terms) -> Terms:
        """Check a steward's terms, and add the mappings that the source remembers."""
        self._worker.profile.check_waivers(terms.waivers)
        _check_days(terms.days)
        if terms.budget is not None and not 0 < terms.budget <= NO_LIMIT:
            raise SetupError("The budget is out of range.", "Give a positive whole number.")
        _check_plan_terms(held, terms)
        catalogues.check_terms(held, terms)
        variables = [need.name for need in held.description.needs]
        if unknown := sorted(terms.mapping.keys() - variables):
            raise SetupError(
                f"The study has no variable {unknown[0]!r} to map.",
                f"Its variables are: {', '.join(variables)}.",
            )
        mapping = self._worker.sources.get(terms.source).mapping
        inherited = catalogues.inherited_mapping(self._worker, held)
        if inherited and inherited.source == terms.source and held.approval is None:
            remembered = {v: rule for v, rule in mapping.items() if v not in inherited.variables}
            mapping = remembered | inherited.mapping
        earlier = readings.amended(self._worker, held)
        if earlier and earlier.approval and earlier.approval.terms.source == terms.source:
            kept = earlier.approval.terms.mapping
            same_name = {need.name for need in earlier.description.needs} - kept.keys()
            mapping = {v: rule for v, rule in mapping.items() if v not in same_name} | kept
        if held.expired_terms and held.expired_terms.source == terms.source:
            mapping = held.expired_terms.mapping  # a later study may have mapped a name otherwise
        mapping = mapping | terms.mapping
        return replace(terms, mapping={v: mapping[v] for v in variables if v in mapping})

    @asynccontextmanager
    async def _turn_to_read(self) -> AsyncIterator[None]:
        async with self._one_at_a_time:
            self._purged_meanwhile.clear()
            yield

    @asynccontextmanager
    async def _judged(
        self, held: HeldStudy, terms: Terms, reading: Reading, *, is_refresh: bool = False
    ) -> AsyncIterator[Candidate]:
        await self._upgrades.measure_all()
        in_service = self._runs.extracts_in_service()
        async with candidates.judged(
            self._worker, held, terms, reading, in_service, is_refresh=is_refresh
        ) as candidate:
            yield candidate

    @asynccontextmanager
    async def _on_disk(self, reading: Reading) -> AsyncIterator[Reading]:
        """Written first, as judging uses its columns up. It stays only if it is then in service."""
        worker = self._worker
        try:
            await asyncio.to_thread(worker.snapshots.write, reading.snapshot, reading.table)
            yield reading
        finally:
            worker.snapshots.delete_all_but(worker.studies.snapshots())

    async def _refresh(
        self, held: HeldStudy, old: Approval, waivers: Mapping[str, str]
    ) -> Refreshed:
        # A waiver for one small difference says nothing about the next one.
        standing = {rule: why for rule, why in old.terms.waivers.items() if rule != "difference"}
        terms = replace(old.terms, waivers=standing | dict(waivers))
        reading = await readings.read(self._worker, held, terms)
        is_unchanged = reading.snapshot == old.snapshot
        if is_unchanged and not old.is_purged:
            return Refreshed(outcome="unchanged")
        if is_unchanged:  # these are the very rows for which any waiver of `difference` was given
            terms = replace(terms, waivers=old.terms.waivers | terms.waivers)
        async with (
            self._on_disk(reading),
            self._judged(held, terms, reading, is_refresh=True) as candidate,
        ):
            try:
                candidate.require_passing()
                if "exposure" not in terms.waivers:
                    self._require_no_new_exposure(held, candidate)
            except (DataError, SetupError) as error:
                return Refreshed(outcome="held-back", reason=error.code, problem=str(error))
            if is_unchanged:
                self._undo_purge(held, terms)
                return Refreshed(outcome="unchanged")
            approval = await self._freeze(held, candidate, terms, old.expires)
            now = self._worker.studies.find(held.study.id).approval or old  # it may be renewed
            approval = replace(approval, expires=now.expires)
            self._put_in_service(replace(held, approval=approval), candidate)
            return Refreshed(outcome="refreshed")

    def _undo_purge(self, held: HeldStudy, terms: Terms) -> None:
        """The source has given the same rows again, so the ledger's records of them still hold."""
        now = self._require_undisturbed(held, terms)
        assert now.approval is not None
        approval = replace(now.approval, terms=terms, is_purged=False)
        self._worker.studies.save(replace(now, approval=approval))

    def _require_undisturbed(self, held: HeldStudy, terms: Terms) -> HeldStudy:
        """Raises if a steward has acted since the source was read. Returns the study as it is."""
        now = self._worker.studies.get(held.study.id)
        if now is None or (now.proposed_at, now.decided_at) != (held.proposed_at, held.decided_at):
            raise SetupError("The study's state changed meanwhile.", "Look at it and try again.")
        if terms.source in self._purged_meanwhile:
            raise SetupError(
                f"Snapshots of {terms.source} were purged while it was being read, so the rows "
                "that were read may include a patient who has withdrawn.",
                "Try again.",
            )
        return now

    def _require_no_new_exposure(self, held: HeldStudy, candidate: Candidate) -> None:
        """A schedule cannot accept a warning for the steward."""
        worker, parts = self._worker, list(candidate.parts.values())
        old = worker.studies.find(held.study.id).approval
        assert old is not None

        def warning(amounts: list[tuple[Account, int]], unknowns: int) -> str:
            alone = [(replace(account, elsewhere=0), most) for account, most in amounts]
            return exposure.notice(worker.profile, held, old.terms, alone, unknowns).warning

        accounts = exposure.accounts_to_weigh(worker.profile, held.study, old)
        budgets = [(each, worker.ledger.balance([each.extract]).budget) for each in accounts]
        unknowns = candidates.unknowns_of(held, candidate.reading, parts)
        new = warning([(part.account, part.budget) for part in parts], unknowns)
        if new and not warning(budgets, old.unknowns):
            raise DataError(new, "To accept that, approve the study again.", code="exposure")

    async def _freeze(
        self, held: HeldStudy, candidate: Candidate, terms: Terms, expires: float
    ) -> Approval:
        worker, reading, parts = self._worker, candidate.reading, list(candidate.parts.values())
        sketches = await asyncio.to_thread(
            lambda: [worker.ledger.seal(part.id, part.sketch) for part in parts]
        )
        self._require_undisturbed(held, terms)
        for part, sealed in zip(parts, sketches, strict=True):
            part.enter(worker, terms.source, sealed)
            if len(part.history.released) >= MOST_SNAPSHOTS:  # the steward has waived `difference`
                *older, newest = part.history.released
                in_service = self._runs.extracts_in_service()
                for oldest in [each for each in older if each not in in_service][:1]:
                    worker.ledger.forget_into(oldest, newest)
        worker.releases.add_population(reading.population)
        carried = reading.carried
        return Approval(
            terms=terms,
            expires=expires,
            snapshot=reading.snapshot,
            accounts={name: part.account for name, part in candidate.parts.items()},
            rows=candidate.assessment.facts.rows,
            unknowns=candidates.unknowns_of(held, reading, parts),
            frozen_at=carried.frozen_at if carried else time.time(),
            checked_at=time.time(),
            population=reading.population.id,
            carried_from=(carried.carried_from or carried.snapshot) if carried else "",
        )

    def _put_in_service(self, held: HeldStudy, candidate: Candidate) -> None:
        worker = self._worker
        old, new = worker.studies.find(held.study.id).approval, held.approval
        assert new is not None
        worker.studies.save(held)
        if old:
            worker.pool.retire(old.snapshot)
            if old.snapshot != new.snapshot:
                worker.snapshots.delete(old.snapshot)
        worker.pool.keep(new.snapshot, candidate.process)
        self._runs.forget_unused()

    def _end(self, held: HeldStudy, state: StudyState, by: str, reason: str) -> None:
        # The rows go first: that needs no disk space, and without them nothing can run.
        self._drop_rows(held)
        self._worker.studies.save(held.decided(state, by, reason, None))
        self._worker.notes.forget_own_results(held.study.id)
        self._runs.forget_unused()

    def _drop_rows(self, held: HeldStudy) -> None:
        self._runs.abort(held.study.id)
        if held.approval:
            self._worker.pool.retire(held.approval.snapshot)
            self._worker.snapshots.delete(held.approval.snapshot)


def _check_days(days: float) -> None:
    if not 0 < days <= _LONGEST_DAYS:
        raise SetupError("The expiry is out of range.", f"Give up to {_LONGEST_DAYS} days.")


def _check_plan_terms(held: HeldStudy, terms: Terms) -> None:
    analyses = held.study.analyses
    if not held.study.is_plan and (terms.struck or terms.follow_ups):
        raise SetupError("Only a plan has analyses to strike, or follow-ups.", "Leave that out.")
    if unknown := [name for name in terms.struck if name not in analyses]:
        raise SetupError(
            f"The plan has no analysis {unknown[0]!r}.", f"Its analyses are: {', '.join(analyses)}."
        )
    if analyses and analyses.keys() <= set(terms.struck):
        raise SetupError("Every analysis is struck.", "Keep one, or reject the plan.")


def _require_current(held: HeldStudy) -> None:
    if held.is_outdated:
        raise SetupError("The study's approval is out of date.", ASK_AGAIN, code="upgrade")
