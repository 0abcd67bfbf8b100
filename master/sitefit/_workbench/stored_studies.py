"""The workbench's studies, each in SITEFIT_HOME/studies/KEY: study.toml and record.json.

A study whose report has been reworded also has labels.toml, as `sitefit report --labels` takes it.

Their results are with those of the commands, in `_kept_runs`. Release 9030c99 wrote them to the
study's own folder results/, which is still read.
"""

import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
from msgspec import UNSET
from msgspec.structs import replace

from sitefit import _files, _follow_ups_left
from sitefit._asking_stewards import expiry_warning
from sitefit._documents.rendering import study_text
from sitefit._kept_runs import KeptRun, KeptRuns, read_runs, require_all_read
from sitefit._messages import Conversation
from sitefit._paper import KeptEnding, Paper
from sitefit._result import Result
from sitefit._results import Results, as_stopped
from sitefit._saved import Saved, SavedResults, Stopped
from sitefit._standing import Standing
from sitefit._study import CARDS_MARK, Study
from sitefit._workbench import comments, remedies, rewording, seen
from sitefit._workbench.builder.draft import Codes, definition
from sitefit._workbench.seen import Seen
from sitefit_protocol.encoding import Record, Versioned, decode_text, from_json, to_json
from sitefit_protocol.errors import SitefitError, subjects_of


class Screening(Record, frozen=True, kw_only=True):
    study_id: str
    at: float
    verdicts: dict[str, Stopped | None]


class _Record(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="workbench-study"):
    version: int = 3
    created_at: float
    proposed: tuple[str, ...] = ()  # the id of each revision that a site has received
    checked_id: str = ""  # the revision that `seen` is about
    checked_at: float | None = None
    seen: dict[str, Seen] | None = None  # by site
    # Since version 2:
    made_id: str = ""  # the latest revision that was made here. Any other may be at its sites
    approved_id: str = ""  # the latest that a site was seen to have approved
    screening: Screening | None = None
    codes: Codes = msgspec.field(default_factory=dict)
    # Since version 3. By analysis, the terms that its latest refusal named:
    objected: dict[str, tuple[str, ...]] = msgspec.field(default_factory=dict)
    # By site, when its steward wrote the message that is the last of their exchange, or else 0:
    unanswered: dict[str, float] = msgspec.field(default_factory=dict)
    read: dict[str, float] = msgspec.field(default_factory=dict)  # the same, as it was last shown


@dataclass(frozen=True)
class Verdict:
    """The latest that is known of one analysis: from a run, or else from a screening."""

    stopped: Stopped | None
    result: KeptEnding | None = None  # which a later refusal does not take away


class StoredStudy:
    """One study, as its files stood when this was made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.key = folder.name
        self.study = Study.load(folder / "study.toml")
        self._record = self._read_record()
        self._kept = KeptRuns(folder.parent.parent)

    @property
    def created_at(self) -> float:
        return self._record.created_at

    @property
    def codes(self) -> Codes:
        return self._record.codes

    @property
    def checked_at(self) -> float | None:
        return max(self._asked_at, self._ran_at) or None

    @property
    def revision(self) -> int:
        """Changes made between two proposals count as one."""
        return list(dict.fromkeys([*self._record.proposed, self.study.id])).index(self.study.id) + 1

    @property
    def is_proposed(self) -> bool:
        return self.study.id in self._record.proposed or bool(self._ran_at)

    @property
    def may_be_proposed(self) -> bool:
        """The commands work on its file too, so the workbench is not told of every proposal."""
        is_known = self._record.made_id == self.study.id or bool(self._asked_at)
        return self.is_proposed or (bool(self.study.sites) and not is_known)

    def seen(self, site: str) -> Seen:
        said = (self._record.seen or {}).get(site) if self._asked_at else None
        if self._ran_at > self._asked_at:
            said = _renewed(said, seen.APPROVED)
        if said is None:
            return Seen(state="not checked" if self.may_be_proposed else "not proposed")
        if said.state == "approved" and said.expires and said.expires <= time.time():
            return Seen(state="expired")
        return said

    @property
    def is_approved(self) -> bool:
        return {self.seen(site).state for site in self.study.sites} == {"approved"}

    @property
    def expiry_warning(self) -> str:
        return expiry_warning({site: self.seen(site).expires for site in self.study.sites})

    @property
    def follow_ups_left(self) -> str:
        """In words, as the sites last said it. It is "" if there is nothing to say."""
        said = {site: self.seen(site) for site in self.study.sites}
        if not (_follow_ups_left.may_have_grant(self.study) and self.is_approved):
            return ""
        if any(each.follow_ups_left is UNSET for each in said.values()):  # only a run was seen
            return "Check the sites to see how many follow-ups are left."
        standings = [each.as_standing(site) for site, each in said.items()]
        return _follow_ups_left.in_words(self.study, standings)

    @property
    def overall(self) -> tuple[str, str]:
        if self.is_approved and self.expiry_warning:
            return "approved, expires soon", "warn"
        return seen.overall([*map(self.seen, self.study.sites)], is_revised=self.revision > 1)

    @property
    def to_amend(self) -> str:
        """The revision that a change would take the place of at the sites, if any."""
        usual = self.study.id if self.is_proposed else self.study._spec.amends
        return self._record.approved_id or usual

    def revise(self, study: Study, codes: Codes | None = None) -> None:
        """Comments in its file are kept."""
        path, spec, old = self.folder / "study.toml", study._spec, self.study._spec
        if (definition(spec), spec.follow_ups) != (definition(old), old.follow_ups):
            written = decode_text(_files.read(path)).partition(CARDS_MARK)[0]
            text = comments.carried(written, study_text(spec.replace(master=None, sites=())))
            study._write(path, over=text)
        else:
            study.save(path)
        made_id = self._record.made_id if study.id == self.study.id else study.id
        self._change(made_id=made_id, codes=self.codes if codes is None else codes)

    def revise_sites(self, study: Study) -> None:
        """A plan with other sites amends the approved one, whose mapping each site then keeps."""
        is_amendment = study._spec.is_plan and study.id != self.study.id
        self.revise(study._amending(self.to_amend) if is_amendment else study)

    def remember(self, study_id: str, standings: Sequence[Standing]) -> None:
        has_grant = _follow_ups_left.may_have_grant(self.study)
        said = {e.site: seen.from_standing(e, may_have_grant=has_grant) for e in standings}
        self._note(study_id, said)

    def learn(self, study_id: str, shown: Mapping[str, Seen]) -> None:
        """From a run, which tells a state and perhaps an expiry, but no reason."""
        self._record = record = self._read_record()
        before = (record.seen or {}) if record.checked_id == study_id else {}
        renewed = {site: _renewed(before.get(site), now) for site, now in shown.items()}
        if renewed:
            self._note(study_id, before | renewed)

    def keep(self, result: Result | Results) -> str:
        """Returns its name."""
        if isinstance(result, Results):
            self._note_objections(result.errors)
        return self._kept.keep(result._saved)

    def keep_screening(self, verdicts: Mapping[str, SitefitError | None]) -> None:
        said = {name: as_stopped(error) if error else None for name, error in verdicts.items()}
        self._change(screening=Screening(study_id=self.study.id, at=time.time(), verdicts=said))
        self._note_objections({name: error for name, error in verdicts.items() if error})

    def note_conversations(self, conversations: Sequence[Conversation], *, are_shown: bool) -> None:
        last = {each.site: each.messages[-1] for each in conversations if each.messages}
        times = {site: each.at * (each.sender == "steward") for site, each in last.items()}
        record = self._read_record()
        read = record.read | times if are_shown else record.read
        self._change(unanswered=record.unanswered | times, read=read)

    @property
    def stewards_waiting(self) -> list[str]:
        """The sites whose steward wrote last, and has not been read or has not yet decided."""
        unanswered, read = self._record.unanswered, self._record.read
        return [
            site
            for site in self.study.sites
            if unanswered.get(site)
            and (read.get(site) != unanswered[site] or self.seen(site).state == "pending")
        ]

    @property
    def departed(self) -> list[str]:
        """The sites that were last seen to have left the consortium."""
        return [site for site in self.study.sites if self.seen(site).state == seen.LEFT]

    def has_remedies(self, name: str) -> bool:
        """A site that is down, or that has not approved, calls for no change to the analysis."""
        verdict = self.verdict(name) if name in self.study._spec.analyses else None
        return bool(verdict and verdict.stopped and verdict.stopped.code in remedies.REFUSALS)

    def suspects(self, name: str) -> list[remedies.Suspect]:
        verdict = self.verdict(name)
        if not (verdict and verdict.stopped and verdict.stopped.code in remedies.RULES_ON_TERMS):
            return []
        return remedies.suspects(self.study._spec, name, self._record.objected.get(name, ()))

    def labels_for(self, saved: Saved | SavedResults) -> dict[str, Any]:
        return rewording.labels_for(self.folder, saved.spec)

    def run(self, name: str) -> KeptRun | None:
        paths = (folder / f"{name}.json" for folder in self._folders_of_results)
        return next((KeptRun.read(path) for path in paths if path.is_file()), None)

    @cached_property
    def results(self) -> tuple[list[KeptRun], list[str]]:
        """Of all its revisions, newest first; and what is wrong with each that cannot be read."""
        try:
            return read_runs(self._folders_of_results)
        except SitefitError as error:
            return [], [str(error)]

    @cached_property
    def paper(self) -> Paper:
        versions = self._kept.versions_of(self.study._spec) if self.results[0] else []
        return Paper(self.study._spec, [e for e in self.results[0] if e.saved.study_id in versions])

    def gathered(self, *, latest: bool) -> SavedResults:
        require_all_read(self.results[1])
        return self.paper.gathered(latest=latest)

    def verdict(self, name: str) -> Verdict | None:
        """Of an analysis as the plan now has it. A pass does not hide a result."""
        result, refusal = self.paper.result(name), self.paper.refusal(name)
        screening, last = self._record.screening, refusal or result
        is_screened = (
            screening and screening.study_id == self.study.id and name in screening.verdicts
        )
        if screening and is_screened and (last is None or screening.at > last.at):
            return Verdict(screening.verdicts[name], result)
        if refusal and isinstance(refusal.found, Stopped):
            return Verdict(refusal.found, result)
        return Verdict(None, result) if result else None

    def is_on_earlier_rows(self, result: KeptEnding) -> bool:
        """Whether a later run has shown that a site's snapshot has changed since this result."""
        return result.snapshots.digest not in ("", self.paper.newest_snapshots)

    @property
    def _folders_of_results(self) -> list[Path]:
        ids = [*self._kept.versions_of(self.study._spec), *self._record.proposed]
        return [*self._kept.folders_of(ids), self.folder / "results"]

    @property
    def _own_runs(self) -> list[KeptRun]:
        return [run for run in self.results[0] if run.saved.study_id == self.study.id]

    @property
    def _asked_at(self) -> float:
        return (self._record.checked_at or 0) if self._record.checked_id == self.study.id else 0

    @property
    def _ran_at(self) -> float:
        """A result shows that every site had approved, which a record of version 1 may not say."""
        return max((run.at for run in self._own_runs if run.finished), default=0)

    def _note_objections(self, errors: Mapping[str, SitefitError]) -> None:
        terms = {name: subjects_of(error) for name, error in errors.items()}
        self._change(objected=self._read_record().objected | terms)

    def _note(self, study_id: str, said: dict[str, Seen]) -> None:
        record, states = self._read_record(), {each.state for each in said.values()}
        if states & seen.HELD:
            self._change(proposed=tuple(dict.fromkeys([*record.proposed, study_id])))
        if states & seen.ONCE_APPROVED:
            self._change(approved_id=study_id)
        if study_id == Study.load(self.folder / "study.toml").id:  # it may have changed meanwhile
            self._change(checked_id=study_id, checked_at=time.time(), seen=said)

    def _read_record(self) -> _Record:
        raw = _files.read(self.folder / "record.json")
        return replace(from_json(raw, _Record, "study record", newest=3), version=3)

    def _change(self, **changes: object) -> None:
        self._record = replace(self._read_record(), **changes)
        _files.write(self.folder / "record.json", to_json(self._record))


class StoredStudies:
    def __init__(self, home: Path) -> None:
        self.folder = home / "studies"

    def add(
        self, study_file: bytes, key: str = "", *, is_new: bool = False, codes: Codes | None = None
    ) -> StoredStudy:
        """The file is checked, and then kept as it is, comments and all."""
        study = Study._parse(study_file)
        folder = self.folder / (key or new_key())
        record = _Record(created_at=time.time(), made_id=study.id * is_new, codes=codes or {})
        _files.make_folder(folder)
        _files.write(folder / "study.toml", study_file)
        _files.write(folder / "record.json", to_json(record))
        return StoredStudy(folder)

    def find(self, key: str) -> StoredStudy | None:
        folder = self.folder / key
        return StoredStudy(folder) if (folder / "record.json").is_file() else None

    def all(self) -> tuple[list[StoredStudy], list[str]]:
        """Newest first; and what is wrong with each that cannot be read."""
        found, problems = [], []
        for record in self.folder.glob("*/record.json"):
            try:
                found.append(StoredStudy(record.parent))
            except SitefitError as error:
                problems.append(f"{record.parent}: {error}")
        return sorted(found, key=lambda stored: -stored.created_at), problems


def new_key() -> str:
    return secrets.token_hex(6)


def _renewed(before: Seen | None, now: Seen) -> Seen:
    """What was known stays, with its expiry or reason, unless the site has shown otherwise."""
    if before is None or before.state != now.state:
        return now
    if now.expires:  # a run says nothing of follow-ups
        return replace(now, follow_ups_left=before.follow_ups_left)
    return now if before.expires and before.expires <= time.time() else before
