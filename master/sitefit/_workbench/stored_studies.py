"""The workbench's studies, each in SITEFIT_HOME/studies/KEY: study.toml, record.json, results/."""

import secrets
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from sitefit import _files
from sitefit._result import Result
from sitefit._standing import Standing
from sitefit._study import Study
from sitefit_protocol.encoding import Record, Versioned, from_json, to_json
from sitefit_protocol.errors import SitefitError, StudyError
from sitefit_protocol.study import parse_study

_FAULTS = {
    "unreachable": "no route",
    "certificate": "wrong certificate",
    "unregistered": "master not registered",
    "clock": "wrong clock",
}
_TONES = {"approved": "ok", "pending": "warn", "not proposed": "", "not checked": ""}


class Seen(Record, frozen=True, kw_only=True):
    """What a site said when it was last asked."""

    state: str
    note: str = ""
    expires: float | None = None

    @property
    def tone(self) -> str:
        return _TONES.get(self.state, "bad")


class _Record(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="workbench-study"):
    created_at: float
    proposed: tuple[str, ...] = ()  # the id of each revision that a site has received
    checked_id: str = ""  # the revision that `seen` is about
    checked_at: float | None = None
    seen: dict[str, Seen] | None = None  # by site


class StoredStudy:
    """One study, as its files stood when this was made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.key = folder.name
        self.study = _single(Study.load(folder / "study.toml"))
        self._record = from_json(_files.read(folder / "record.json"), _Record, "study record")

    @property
    def created_at(self) -> float:
        return self._record.created_at

    @property
    def checked_at(self) -> float | None:
        return self._record.checked_at if self._record.checked_id == self.study.id else None

    @property
    def revision(self) -> int:
        """Changes made between two proposals count as one."""
        return list(dict.fromkeys([*self._record.proposed, self.study.id])).index(self.study.id) + 1

    @property
    def is_proposed(self) -> bool:
        return self.study.id in self._record.proposed

    def seen(self, site: str) -> Seen:
        seen = (self._record.seen or {}).get(site) if self.checked_at else None
        if seen is None:
            return Seen(state="not checked" if self.is_proposed else "not proposed")
        if seen.state == "approved" and seen.expires and seen.expires <= time.time():
            return Seen(state="expired")
        return seen

    @property
    def is_approved(self) -> bool:
        return {self.seen(site).state for site in self.study.sites} == {"approved"}

    @property
    def overall(self) -> tuple[str, str]:
        """The state over all sites, and its tone."""
        seen = [self.seen(site) for site in self.study.sites]
        states = Counter(each.state for each in seen)
        if not seen:
            return "no sites yet", ""
        if self.is_approved:
            return "approved", "ok"
        if bad := [each.state for each in seen if each.tone == "bad"]:
            return f"{bad[0]} at {states[bad[0]]} of {len(seen)}", "bad"
        if not self.is_proposed:
            return ("revised: propose again", "warn") if self.revision > 1 else ("not proposed", "")
        return f"{states['approved']} of {len(seen)} approved", "warn"

    def revise(self, study: Study) -> None:
        study.save(self.folder / "study.toml")

    def remember(self, study_id: str, standings: Sequence[Standing]) -> None:
        proposed = self._record.proposed
        if any(not each.error and each.state != "not proposed" for each in standings):
            proposed = tuple(dict.fromkeys([*proposed, study_id]))
        self._record = replace(
            self._record,
            proposed=proposed,
            checked_id=study_id,
            checked_at=time.time(),
            seen={each.site: _seen(each) for each in standings},
        )
        _files.write(self.folder / "record.json", to_json(self._record))

    def keep(self, result: Result) -> None:
        _files.make_folder(self.folder / "results")
        result.save(self.result_path(result._saved.run))

    def result_path(self, run: str) -> Path:
        return self.folder / "results" / f"{run}.json"

    def results(self) -> tuple[list[Result], list[str]]:
        """Newest first; and what is wrong with each that cannot be read."""
        found, problems = [], []
        for path in self.folder.glob("results/*.json"):
            try:
                found.append(Result.load(path))
            except SitefitError as error:
                problems.append(f"{path}: {error}")
        return sorted(found, key=lambda result: -result._saved.finished_at), problems


class StoredStudies:
    def __init__(self, home: Path) -> None:
        self.folder = home / "studies"

    def add(self, study_file: bytes) -> StoredStudy:
        """The file is checked, and then kept as it is, comments and all."""
        _single(Study._of(parse_study(study_file)))
        folder = self.folder / secrets.token_hex(6)
        _files.make_folder(folder)
        _files.write(folder / "study.toml", study_file)
        _files.write(folder / "record.json", to_json(_Record(created_at=time.time())))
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


def _single(study: Study) -> Study:
    if study.analyses:
        raise StudyError(
            "This is a plan, and the workbench takes only single studies.",
            "Use the `sitefit` commands or the library for it.",
        )
    return study


def _seen(standing: Standing) -> Seen:
    state = _FAULTS.get(standing.error.code, "error") if standing.error else standing.state
    note = "It answers, and knows you." if state == "not proposed" else standing.note
    return Seen(state=state, note=note, expires=standing.expires)
