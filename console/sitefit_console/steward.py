"""All that a steward can do, for the command line and the console alike. Every act is audited."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from msgspec.structs import replace

from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.audit.verify import Verification, verify
from sitefit_gateway.storage.access import Access, RegisteredMaster
from sitefit_gateway.storage.memberships import Memberships
from sitefit_network.access import network
from sitefit_protocol.cards import MasterCard
from sitefit_protocol.conversations import checked_text
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.limits import FOLLOW_UPS_IN_A_GRANT
from sitefit_protocol.messages import Receipt, StudyState
from sitefit_protocol.own_results import OwnResult
from sitefit_protocol.rosters import Roster, id_in
from sitefit_protocol.sources import Catalogue, Source, SourceChange, Survey
from sitefit_runtime import calls
from sitefit_runtime.certificates import site_card
from sitefit_runtime.home import SiteHome
from sitefit_runtime.worker_link import call_worker

R = TypeVar("R")

_HEALTH_SECONDS = 3.0
# The audit log's reason for an act that carried a warning about exposure, by `Consent.how`.
_CONSENT_REASONS = {
    "asked": "exposure-accepted",
    "in-advance": "exposure-accepted-in-advance",
    "not-asked": "exposure-not-asked",
}


class Steward:
    """Acts in the name of `actor`. Its methods block, and may be called from any thread."""

    def __init__(self, home: SiteHome, log: AuditLog, actor: str, address: str = "local") -> None:
        self.home = home
        self.log = log
        self.actor = printable(actor)
        self._address = address
        self._access = Access(log.database)

    def masters(self) -> list[RegisteredMaster]:
        return self._access.masters()

    def add_master(self, card: MasterCard, networks: Sequence[str] = ()) -> None:
        """Adding a master again replaces its networks and lifts a revocation."""
        allowed = [str(network(each)) for each in networks]
        for other in self.masters():
            if other.name.casefold() == card.name.casefold() and other.id != card.id:
                if other.revoked:
                    continue
                raise SetupError(
                    f"An investigator with another key is already called {card.name}.",
                    "Confirm the new fingerprint with its owner, then revoke the old one.",
                )
        with self.act("master.add", master=card.id, name=card.name, networks=allowed):
            self._call(calls.AddMaster(card=card))
            self._access.register(card, allowed)
            Memberships(self.log.database).forget_shutting_out(card.id)

    def revoke_master(self, name_or_id: str) -> RegisteredMaster:
        digits = name_or_id.replace(" ", "")
        found = [
            master
            for master in self.masters()
            if not master.revoked
            and (master.name == name_or_id or (len(digits) >= 8 and master.id.startswith(digits)))
        ]
        if len(found) != 1:
            raise SetupError(
                f"{name_or_id!r} does not name one active master.",
                "Give a name or fingerprint from `sitefit-site master list`.",
            )
        with self.act("master.revoke", narrows=True, master=found[0].id, name=found[0].name):
            try:
                self._access.revoke(found[0].id)
            finally:  # either one is enough to shut the master out
                self._call(calls.RevokeMaster(master=found[0].id))
        return found[0]

    def sources(self) -> list[calls.SourceRecord]:
        return self._call(calls.ListSources())

    def source(self, name: str) -> calls.SourceRecord:
        for each in self.sources():
            if each.name == name:
                return each
        raise SetupError(
            f"There is no source {name!r}.", "See `sitefit-site source list`.", code="not-found"
        )

    def add_source(
        self, name: str, source: Source, refresh_hours: float | None = None, replace: bool = False
    ) -> calls.SourceRecord:
        """With `replace`, a source that has this name already is replaced."""
        if replace and (replaced := self.replace_if_present(name, source, refresh_hours)):
            return replaced.source
        # The location as typed may hold a password, so only the checked one is recorded.
        with self.act("source.add", source=name) as done:
            added = self._call(
                calls.AddSource(name=name, source=source, refresh_hours=refresh_hours)
            )
            done.detail = _detail(source=name, kind=added.kind, location=added.location)
        return added

    def replace_if_present(
        self, name: str, source: Source, refresh_hours: float | None
    ) -> calls.ReplacedSource | None:
        """For `source add --replace`. A script may move a database to where it needs no password,
        so a changed address deletes the stored one, and is not refused."""
        if not any(each.name == name for each in self.sources()):
            return None
        change = SourceChange(
            given=source, refresh_hours=refresh_hours, credentials="drop-if-moved"
        )
        return self.replace_source(name, change)

    def replace_source(self, name: str, change: SourceChange) -> calls.ReplacedSource:
        with self.act("source.replace", source=name) as done:
            replaced = self._call(calls.ReplaceSource(name=name, change=change))
            new, earlier = replaced.source, replaced.earlier
            # Auditors read the log, and a setting such as a query may quote values. So it has
            # only the settings' names.
            done.detail = _detail(
                source=name,
                kind=new.kind,
                location=new.location,
                earlier_location=earlier.location if earlier.location != new.location else "",
                new_upload=change.given.content is not None,
                settings_kept=replaced.kept_settings,
                settings_changed=replaced.changed_settings,
                settings_dropped=replaced.dropped_settings,
                secret=replaced.credentials if replaced.credentials != "none" else "",
                refresh_hours=new.refresh_hours,
                schedule_ended=bool(earlier.refresh_hours and not new.refresh_hours),
            )
        return replaced

    def remove_source(self, name: str) -> None:
        with self.act("source.remove", source=name):
            self._call(calls.RemoveSource(name=name))

    def test_source(self, name: str) -> Catalogue:
        with self.act("source.test", source=name):
            return self._call(calls.InspectSource(name=name))

    def rosters(self) -> list[calls.RosterRecord]:
        return self._call(calls.ListRosters())

    def add_roster(self, roster: Roster) -> calls.RosterRecord:
        """Nothing is trusted until its fingerprint is confirmed."""
        members = [member.name for member in roster.cards]
        with self.act("consortium.add", name=roster.name, roster=roster.id, members=members):
            if roster.version > 1 and site_card(self.home) not in roster.members:
                raise SetupError(
                    f"The roster of {roster.name} does not have this site's card as it is.",
                    "The hub may be passing another key off as yours. Tell the other members, "
                    "and confirm nothing.",
                    code="swapped-card",
                )
            return self._call(calls.AddRoster(roster=roster))

    def confirm_roster(self, fingerprint: str) -> calls.RosterRecord:
        key = id_in(fingerprint)
        with self.act("consortium.confirm", roster=key[:64]) as done:
            record = self._call(calls.ConfirmRoster(roster=key, by=self.actor))
            done.detail = _detail(name=record.roster.name, roster=key)
        return record

    def leave_roster(self, name_or_fingerprint: str) -> Roster:
        key = id_in(name_or_fingerprint)
        every = [each.roster for each in self.rosters()]
        found = [each for each in every if key == each.id or name_or_fingerprint == each.name]
        if not found:
            raise SetupError(
                f"{name_or_fingerprint!r} names no consortium here.",
                "Give a name or fingerprint from `sitefit-site consortium list`.",
            )
        for roster in found:
            with self.act("consortium.leave", narrows=True, name=roster.name, roster=roster.id):
                self._call(calls.LeaveRoster(roster=roster.id))
        return found[0]

    def studies(self) -> list[calls.StudyRecord]:
        return self._call(calls.ListStudies())

    def study(self, id_or_prefix: str) -> calls.StudyRecord:
        return self._call(calls.FindStudy(prefix=id_or_prefix))

    def own_results(self, study: str) -> dict[str, OwnResult]:
        return self._call(calls.ListOwnResults(study=study))

    def survey(self, study: str, terms: calls.Terms) -> Survey:
        """What a mapping makes of each variable. The answer quotes the source's values."""
        with self.act("source.values", study, source=terms.source):
            return self._call(calls.SurveySource(study=study, terms=terms))

    def keep_draft(
        self, study: str, terms: calls.Terms | None, unconfirmed: Sequence[str] = ()
    ) -> None:
        """A draft allows nothing, so it gets no audit row. Without terms, it is thrown away."""
        draft = None
        if terms:
            names = tuple(unconfirmed)
            draft = calls.Draft(terms=terms, unconfirmed=names, by=self.actor, at=time.time())
        self._call(calls.KeepDraft(study=study, draft=draft))

    def send_message(self, study: str, text: str) -> None:
        """The investigator can read it."""
        study, text = self.study(study).id, checked_text(text)
        with self.act("study.message", study, text=text):
            self._call(calls.SendMessage(study=study, text=text))

    def assess(
        self, study: str, terms: calls.Terms, *, with_trials: bool = True
    ) -> calls.Assessment:
        """Try a study on a source. The answer holds counts, and is for the steward alone."""
        study = self.study(study).id
        with self.act("study.trial", study, source=terms.source):
            return self._call(calls.Assess(study=study, terms=terms, with_trials=with_trials))

    def approve(
        self, study: str, terms: calls.Terms, consent: calls.Consent = calls.NOT_ASKED
    ) -> calls.StudyRecord:
        """`consent` answers the `exposure` of an assessment on the same terms."""
        study = self.study(study).id
        with self.act(
            "study.approve",
            study,
            source=terms.source,
            days=terms.days,
            budget=terms.budget,
            waivers=terms.waivers,
            struck=list(terms.struck),
            follow_ups=terms.follow_ups,
            counts_per_month=terms.counts_per_month,
            shows_own_count=terms.shows_own_count,
            mapped=sorted(terms.mapping),  # a recode may quote the source's values
        ) as done:
            record = self._call(
                calls.Approve(study=study, terms=terms, by=self.actor, consent=consent)
            )
            done.reason = _consent_reason(record, consent)
        return record

    def renew(self, study: str, days: float | None = None) -> calls.StudyRecord:
        """Only the expiry moves: to `days` from now, or by default as many as were approved."""
        record = self.study(study)
        if days is None:
            days = (record.approval.terms if record.approval else calls.Terms(source="")).days
        with self.act("study.renew", record.id, days=days):
            return self._call(calls.Renew(study=record.id, days=days))

    def reject(self, study: str, reason: str) -> calls.StudyRecord:
        """The master is shown this reason."""
        return self._set_state("study.reject", study, "rejected", reason)

    def withdraw(self, study: str, reason: str = "") -> calls.StudyRecord:
        return self._set_state("study.withdraw", study, "withdrawn", reason)

    def suspend(self, study: str, reason: str = "") -> calls.StudyRecord:
        return self._set_state("study.suspend", study, "suspended", reason)

    def resume(self, study: str, reason: str = "") -> calls.StudyRecord:
        return self._set_state("study.resume", study, "approved", reason)

    def assess_top_up(self, study: str, numbers: int | None) -> str:
        """The warning about exposure that the study would have afterwards, or ""."""
        return self._call(calls.AssessTopUp(study=study, numbers=numbers))

    def top_up(
        self, study: str, numbers: int | None, reason: str, consent: calls.Consent = calls.NOT_ASKED
    ) -> calls.StudyRecord:
        """With no `numbers`, each analysis gets just what it lacks for one more run.

        That amount follows from this site's rows, so the audit log, which auditors read, omits it.
        """
        if not reason.strip():
            raise SetupError("A top-up needs a reason.", "It goes in the audit log.")
        study = self.study(study).id
        with self.act(
            "study.top-up", study, numbers=numbers, one_more_run=numbers is None, reason=reason
        ) as done:
            record = self._call(calls.TopUp(study=study, numbers=numbers, consent=consent))
            done.reason = _consent_reason(record, consent)
        return record

    def renew_follow_ups(
        self, study: str, reason: str = "", consent: calls.Consent = calls.NOT_ASKED
    ) -> calls.StudyRecord:
        """Makes a rounded plan's grant whole again. `consent` answers its approval's `exposure`."""
        before = self.study(study)
        left = before.approval.follow_ups_left if before.approval else None
        used = (
            None if left is None else f"{FOLLOW_UPS_IN_A_GRANT - left} of {FOLLOW_UPS_IN_A_GRANT}"
        )
        with self.act("study.renew-follow-ups", before.id, used=used, reason=reason) as done:
            record = self._call(calls.RenewFollowUps(study=before.id, consent=consent))
            done.reason = _consent_reason(record, consent)
        return record

    def refresh(self, study: str, waivers: Mapping[str, str] | None = None) -> calls.Refreshed:
        study = self.study(study).id
        with self.act("study.refresh", study, waivers=dict(waivers or {})) as done:
            result = self._call(calls.Refresh(study=study, waivers=dict(waivers or {})))
            done.reason = result.outcome
            if result.problem:
                done.decision, done.reason = "failed", f"{result.outcome}: {result.reason}"
        return result

    def purge(self, source: str, study: str = "") -> dict[str, calls.Refreshed]:
        """For a patient who has withdrawn, and has been taken out of the source.

        The snapshots of the source, or one study's, are deleted first, whatever happens next. Each
        study is then refreshed. Returns how that went, by the study's id.
        """
        study = study and self.study(study).id
        with self.act("source.purge", study, narrows=True, source=source) as done:
            purged = self._call(calls.Purge(source=source, study=study))
            done.detail = _detail(source=source, purged=[each[:12] for each in purged])
        results = {}
        for each in purged:
            try:
                results[each] = self.refresh(each)
            except SitefitError as error:  # the other studies must still get their refresh
                results[each] = calls.Refreshed(outcome="failed", problem=str(error))
        return results

    def due_refreshes(self) -> list[str]:
        return self._call(calls.ListDueRefreshes())

    def health(self) -> calls.Health:
        return call_worker(self.home.admin_socket, calls.CheckHealth(), _HEALTH_SECONDS)

    def verify_audit(self, receipts: Iterable[Receipt] = ()) -> Verification:
        anchors = self._call(calls.ListAnchors())
        return verify(self.log.database, self.home.public_keys.audit_key, anchors, receipts)

    def note(self, action: str, study: str = "", **detail: Any) -> None:
        """Audit an act that changes nothing, such as an export."""
        self.log.append([self._entry(action, study, detail)])

    def note_done(self, action: str, **detail: Any) -> None:
        """Audit an act that has happened already."""
        self._record_outcome(self._entry(action, "", detail))

    @contextmanager
    def act(
        self, action: str, study: str = "", *, narrows: bool = False, **detail: Any
    ) -> Iterator[Entry]:
        """One row before the act, so that none goes unrecorded, and one for how it ended.

        An act that only narrows access goes ahead even when the log cannot be written. How an
        act ended then waits at the worker, and gets its row once the log is back.
        """
        done = self._entry(action, study, detail)
        try:
            self.log.append([replace(done, decision="requested")])
        except SitefitError:
            if not narrows:
                raise
        try:
            yield done
        except SitefitError as error:
            # The error's text may quote a row.
            failed = replace(done, decision="failed", reason=error.code or type(error).__name__)
            with suppress(SitefitError):
                self._record_outcome(failed)
            raise
        self._record_outcome(done)

    def _record_outcome(self, entry: Entry) -> None:
        try:
            self.log.append([entry])
        except SitefitError as error:
            fields = ("action", "actor", "address", "study", "decision", "reason", "detail")
            act = calls.Act(**{name: getattr(entry, name) for name in fields}, at=time.time())
            cause = "It was done, and will be recorded once the audit log is back."
            try:
                call_worker(self.home.admin_socket, calls.KeepAct(act=act), _HEALTH_SECONDS)
            except SitefitError:
                cause = "It was done, but could not be recorded. Tell your auditor."
            raise SetupError(f"{cause} {error.cause}", error.next_step, code=error.code) from None

    def _set_state(
        self, action: str, study: str, state: StudyState, reason: str
    ) -> calls.StudyRecord:
        study = self.study(study).id
        with self.act(action, study, narrows=state != "approved", reason=reason):
            return self._call(
                calls.SetState(study=study, state=state, by=self.actor, reason=reason)
            )

    def _entry(self, action: str, study: str, detail: Mapping[str, Any]) -> Entry:
        return Entry(
            action=action,
            actor=self.actor,
            actor_name=self.actor,
            address=self._address,
            study=study,
            decision="done",
            detail=_detail(**detail),
        )

    def _call(self, call: calls.Call[R]) -> R:
        limits = self.home.settings.limits
        seconds = 2 * (limits.extract_seconds + limits.compute_seconds) + 60
        return call_worker(self.home.admin_socket, call, seconds)


def _consent_reason(record: calls.StudyRecord, consent: calls.Consent) -> str:
    return _CONSENT_REASONS[consent.how] if record.approval and record.approval.exposure else ""


def _detail(**detail: Any) -> str:
    given = {key: value for key, value in detail.items() if value not in (None, "", [], {}, False)}
    return printable(json.dumps(given, ensure_ascii=False))[:20_000] if given else ""
