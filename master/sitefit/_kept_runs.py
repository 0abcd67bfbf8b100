"""The results of every run at real sites, in SITEFIT_HOME/results/STUDY-ID/.

Each run is one file, just as `--save` writes it, so a site's auditor can check it. No file is ever
changed. `_paper` chooses among them. A dry run's master has no folder, or a temporary one of its
own, so its results never get here.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated

import msgspec

from sitefit import _files
from sitefit._saved import Finished, Saved, SavedResults
from sitefit._shown.snapshots import Snapshots
from sitefit_protocol.encoding import Versioned, from_json, sha256, to_json
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.saved_results import GATHERED_VERSION, finished_in, parse_saved
from sitefit_protocol.study import StudySpec

_AMENDMENT_FILE = "amends.json"


class _Amendment(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="amendment"):
    amends: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")]


@dataclass(frozen=True)
class KeptRun:
    name: str  # of its file, and in the workbench's addresses
    at: float
    saved: Saved | SavedResults

    @classmethod
    def read(cls, path: Path) -> "KeptRun":
        saved = parse_saved(_files.read(path), path)
        if saved.version >= GATHERED_VERSION:
            raise SetupError("It holds results that were gathered from several runs.")
        times = [each.finished_at for each in finished_in(saved).values()]
        return cls(path.stem, max(times, default=path.stat().st_mtime), saved)

    @property
    def finished(self) -> list[Saved | Finished]:
        return list(finished_in(self.saved).values())

    @cached_property
    def snapshots(self) -> Snapshots:
        """Its results share them. The run counts as interim if any of its results is."""
        interim_first = sorted(self.finished, key=lambda e: "interim" not in e.outcome.values)
        return Snapshots.of(self.saved.spec, interim_first[0]) if interim_first else Snapshots()


class KeptRuns:
    def __init__(self, home: Path) -> None:
        self.folder = home / "results"

    def keep(self, saved: Saved | SavedResults) -> str:
        """Returns the run's name. Keeping the same run again changes nothing."""
        content = to_json(saved)
        path = self.folder / saved.study_id / f"{sha256(content)[:32]}.json"
        self.note_amendment(saved.spec)
        if not path.exists():
            _files.make_folder(path.parent)
            _files.write(path, content, mode=0o600)
        return path.stem

    def note_amendment(self, study: StudySpec) -> None:
        """So that earlier results are found even by way of a version that never ran."""
        path = self.folder / study.id / _AMENDMENT_FILE
        if study.amends and not path.exists():
            _files.make_folder(path.parent)
            _files.write(path, to_json(_Amendment(amends=study.amends)))

    def versions_of(self, study: StudySpec) -> list[str]:
        """Its id, and then those of the plans that it descends from by amendments."""
        ids, earlier = [study.id], study.amends
        while earlier and earlier not in ids:
            ids.append(earlier)
            earlier = self._amended_by(earlier)
        return ids

    def folders_of(self, ids: Iterable[str]) -> list[Path]:
        return [self.folder / each for each in dict.fromkeys(ids)]

    def of(self, study: StudySpec) -> list[KeptRun]:
        """Of all its versions, newest first.

        A file that cannot be read is an error, since an older result would pass for the newest.
        """
        runs, problems = read_runs(self.folders_of(self.versions_of(study)))
        require_all_read(problems)
        return runs

    def _amended_by(self, plan_id: str) -> str:
        path = self.folder / plan_id / _AMENDMENT_FILE
        if not path.exists():
            return ""
        try:
            return from_json(_files.read(path), _Amendment, "record").amends
        except SetupError as error:
            raise SetupError(
                f"{path} says which plan an amendment revises, and cannot be used. {error.cause}",
                "Restore it from a backup. Or delete it, and do without the earlier results.",
            ) from None


def read_runs(folders: Iterable[Path]) -> tuple[list[KeptRun], list[str]]:
    """Newest first; and what is wrong with each that cannot be read."""
    found, problems = [], []
    for path in (each for folder in folders for each in folder.glob("*.json")):
        try:
            if path.name != _AMENDMENT_FILE:
                found.append(KeptRun.read(path))
        except SitefitError as error:
            problems.append(f"{path}: {error.cause}")
    return sorted(found, key=lambda run: -run.at), problems


def require_all_read(problems: list[str]) -> None:
    if problems:
        raise SetupError(
            f"A kept run cannot be read. {problems[0]}",
            "Restore that file from a backup. Or move it away, to do without that run's results.",
            code="damaged-result",
        )
