"""The finished analyses of a plan whose run was interrupted. The next run takes them up."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from sitefit import _files
from sitefit._master import Master
from sitefit._saved import Finished
from sitefit._study import Study
from sitefit_protocol.encoding import Versioned, canonical, from_json, sha256, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.saved_results import SIGNED_VERSION, require_as_signed


class FinishedAnalysis(
    Versioned, frozen=True, kw_only=True, tag_field="kind", tag="finished-analysis"
):
    """One analysis's result, with its receipts, as it is kept until its plan has run whole."""

    version: int = SIGNED_VERSION  # in version 1, `finished` has no signed conclusion
    finished: Finished
    receipts: list[KeptReceipt]
    snapshots: str  # as the sites concluded


class InterruptedRun:
    """One plan's analyses that an earlier run finished. A master with no folder keeps none."""

    def __init__(self, plan: Study, master: Master, *, is_final: bool = False) -> None:
        self._plan, self._is_final = plan, is_final
        self._folder = master.home and master.home / "unfinished"

    def among(self, names: Iterable[str]) -> dict[str, FinishedAnalysis]:
        """Returns those of the named analyses that are kept.

        Raises SetupError if one is damaged.
        """
        paths = {name: self._path(name) for name in names}
        return {
            name: self._read(name, path) for name, path in paths.items() if path and path.exists()
        }

    def keep(self, name: str, kept: FinishedAnalysis) -> None:
        """Stores a finished analysis, in case the run is interrupted."""
        if path := self._path(name):
            _files.make_folder(path.parent)
            _files.write(path, to_json(kept), mode=0o600)

    def forget(self, names: Iterable[str]) -> None:
        """Deletes what is kept of these analyses."""
        for path in filter(None, map(self._path, names)):
            with suppress(FileNotFoundError):
                path.unlink()

    def _path(self, name: str) -> Path | None:
        """By the definition too, since a follow-up's is not in the plan's id.

        A final run has files of its own, so it never takes up an interim result, nor the reverse.
        """
        if self._folder is None:
            return None
        follow_up = msgspec.to_builtins(self._plan._spec.follow_ups.get(name))
        key = sha256(canonical([name, follow_up, self._plan._methods[name].revision]))
        return self._folder / f"{self._plan.id}-{key[:16]}{'-final' * self._is_final}.json"

    def _read(self, name: str, path: Path) -> FinishedAnalysis:
        try:
            kept = from_json(_files.read(path), FinishedAnalysis, "record", newest=SIGNED_VERSION)
            if kept.version == SIGNED_VERSION:
                require_as_signed(self._plan._spec, name, kept.finished, f"the analysis {name}")
        except SetupError as error:
            raise SetupError(
                f"{path} holds part of an interrupted run, and cannot be used. {error.cause}",
                "Delete it. That analysis then runs again, which costs no budget.",
            ) from None
        return kept
