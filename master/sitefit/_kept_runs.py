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
    """The results of one run, as they lie in the master's folder."""

    name: str  # of its file, and in the workbench's addresses
    at: float
    saved: Saved | SavedResults

    @classmethod
    def read(cls, path: Path) -> "KeptRun":
        """Returns the run in this file.

        Raises SetupError if it is damaged, or holds several runs.
        """
        saved = parse_saved(_files.read(path), path)
        if saved.version >= GATHERED_VERSION:
            raise SetupError("It holds results that were gathered from several runs.")
        times = [each.finished_at for each in finished_in(saved).values()]
        return cls(path.stem, max(times, default=path.stat().st_mtime), saved)

    @property
    def finished(self) -> list[Saved | Finished]:
        """The analyses of the run that have a result."""
        return list(finished_in(self.saved).values())

    @cached_property
    def snapshots(self) -> Snapshots:
        """The snapshots that its results rest on. The run is interim if any of its results is."""
        interim_first = sorted(self.finished, key=lambda e: "interim" not in e.outcome.values)
        return Snapshots.of(self.saved.spec, interim_first[0]) if interim_first else Snapshots()


class KeptRuns:
    """The folder with the results of a master's runs."""

    def __init__(self, home: Path) -> None:
        self.folder = home / "results"

    def keep(self, saved: Saved | SavedResults) -> str:
        """Stores a run's results, and returns the run's name. Keeping the same run again changes
        nothing.
        """
        content = to_json(saved)
        path = self.folder / saved.study_id / f"{sha256(content)[:32]}.json"
        self.note_amendment(saved.spec)
        if not path.exists():
            _files.make_folder(path.parent)
            _files.write(path, content, mode=0o600)
        return path.stem

    def note_amendment(self, study: StudySpec) -> None:
        """Records which plan this one amends.

        Earlier results can then be found even by way of a version that never ran.
        """
        path = self.folder / study.id / _AMENDMENT_FILE
        if study.amends and not path.exists():
            _files.make_folder(path.parent)
            _files.write(path, to_json(_Amendment(amends=study.amends)))

    def versions_of(self, study: StudySpec) -> list[str]:
        """Returns the plan's id, and then the ids of the plans that it descends from by
        amendments.
        """
        ids, earlier = [study.id], study.amends
        while earlier and earlier not in ids:
            ids.append(earlier)
            earlier = self._amended_by(earlier)
        return ids

    def folders_of(self, ids: Iterable[str]) -> list[Path]:
        """Returns the folder of each of these studies, whether or not it exists."""
        return [self.folder / each for each in dict.fromkeys(ids)]

    def of(self, study: StudySpec) -> list[KeptRun]:
        """Returns the runs of all the plan's versions, newest first.

        Raises SetupError if one cannot be read, since an older result would then pass for the
        newest.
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
    """Returns the runs in these folders, newest first, and the fault of each that is unreadable."""
    found, problems = [], []
    for path in (each for folder in folders for each in folder.glob("*.json")):
        try:
            if path.name != _AMENDMENT_FILE:
                found.append(KeptRun.read(path))
        except SitefitError as error:
            problems.append(f"{path}: {error.cause}")
    return sorted(found, key=lambda run: -run.at), problems


def require_all_read(problems: list[str]) -> None:
    """Raises SetupError if `read_runs` found any problem."""
    if problems:
        raise SetupError(
            f"A kept run cannot be read. {problems[0]}",
            "Restore that file from a backup. Or move it away, to do without that run's results.",
            code="damaged-result",
        )
