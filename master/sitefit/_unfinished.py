"""The finished analyses of a plan whose run was interrupted. The next run takes them up."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from sitefit import _files
from sitefit._master import Master
from sitefit._saved import Finished
from sitefit._study import Study
from sitefit_protocol.encoding import Record, Versioned, canonical, from_json, sha256, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.receipts import KeptReceipt


class Kept(Record, frozen=True, kw_only=True):
    finished: Finished
    receipts: list[KeptReceipt]
    snapshots: str  # as the sites concluded
    definition: str  # a hash, since a follow-up's is not in the plan's id


class _File(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="unfinished-run"):
    analyses: dict[str, Kept]


class Unfinished:
    """A dry run's master has no folder, and keeps nothing."""

    def __init__(self, plan: Study, master: Master) -> None:
        self._plan = plan
        self._path = master.home and master.home / "unfinished" / f"{plan.id}.json"
        self._kept: dict[str, Kept] = {}
        if self._path and self._path.exists():
            try:
                self._kept = from_json(_files.read(self._path), _File, "record").analyses
            except SetupError as error:
                raise SetupError(
                    f"{self._path} holds an interrupted run, and cannot be used. {error.cause}",
                    "Delete it. Its analyses then run again, which costs no budget.",
                ) from None

    def among(self, names: Sequence[str]) -> dict[str, Kept]:
        found = {name: self._kept[name] for name in names if name in self._kept}
        return {name: each for name, each in found.items() if each.definition == self._hash(name)}

    def keep(self, name: str, finished: Finished, receipts: list[KeptReceipt], state: str) -> None:
        self._kept[name] = Kept(
            finished=finished, receipts=receipts, snapshots=state, definition=self._hash(name)
        )
        self._write()

    def forget(self, names: Collection[str]) -> None:
        self._kept = {name: each for name, each in self._kept.items() if name not in names}
        self._write()

    def _hash(self, name: str) -> str:
        follow_up = self._plan._spec.to_dict().get("follow_ups", {}).get(name)
        return sha256(canonical([follow_up, self._plan._methods[name].revision]))

    def _write(self) -> None:
        if self._path and self._kept:
            _files.make_folder(self._path.parent)
            _files.write(self._path, to_json(_File(analyses=self._kept)), mode=0o600)
        elif self._path:
            with suppress(FileNotFoundError):
                self._path.unlink()
