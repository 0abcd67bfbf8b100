"""The worker's side of a backup, and of a restore."""

import tarfile
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace

from sitefit_policies.rules.budget import NO_LIMIT
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import copy_database, open_plain
from sitefit_runtime.home import SiteHome
from sitefit_worker import keys
from sitefit_worker.state.database import open_database
from sitefit_worker.state.follow_up_grants import FollowUpGrants
from sitefit_worker.state.notes import Notes
from sitefit_worker.state.rosters import Rosters
from sitefit_worker.state.studies import Studies

STATE_FILE = "state.db"
SNAPSHOTS = "snapshots"

_TRIES = 5


def write_archive(home: SiteHome, output: BinaryIO) -> None:
    """Writes a tar stream of the keys, the state at one moment, and that state's snapshots.

    The worker may be serving meanwhile. Raises SetupError if a snapshot is missing.
    """
    for _ in range(_TRIES):
        with ExitStack() as stack:
            try:
                files = _open_all(home, stack)
            except FileNotFoundError:
                continue  # a study was withdrawn or refreshed just now
            with tarfile.open(fileobj=output, mode="w|") as archive:
                for name, file in files.items():
                    archive.addfile(archive.gettarinfo(arcname=name, fileobj=file), file)
            return
    raise SetupError(
        "An approved study's snapshot is missing.", "Approve that study again, or withdraw it."
    )


def distrust_restored_state(home: SiteHome, reason: str) -> list[str]:
    """Assume the worst of the time since the backup. Returns the studies that are now suspended.

    Any study may have been withdrawn, master revoked, or consortium left. Any budget, quota or
    grant may have been spent.
    """
    from sitefit_worker.state.ledger import Ledger  # needs NumPy, which a backup does not

    with closing(open_database(home.worker / STATE_FILE)) as database:
        vault = keys.vault(home)
        studies, ledger = Studies(database, vault), Ledger(database, vault)
        with database:
            database.execute("UPDATE masters SET revoked = 1")
        Rosters(database, vault).unconfirm_all()
        for extract in (each for approval in studies.approvals() for each in approval.extracts):
            has_limit = ledger.balance([extract]).budget < NO_LIMIT
            ledger.assume_released(extract, whole_budget=has_limit)
        notes = Notes(database, vault)
        for held in studies.all():
            if held.study.is_catalogue and held.approval:
                counts = notes.get(held.study.id).counts
                used_up = counts.used_up(held.approval.terms.quota, time.time())
                notes.change(held.study.id, counts=used_up)
            if held.study.is_rounded and held.approval:
                FollowUpGrants(database).assume_spent(held.study.id)
            if held.state == "pending":
                studies.save(replace(held, reason=f"{reason} It may have been decided since."))
        return suspend_all(studies, reason)


def suspend_all(studies: Studies, reason: str) -> list[str]:
    """Suspends every approved study with `reason`, and returns the ids of all that are
    suspended.
    """
    in_service = [held for held in studies.all() if held.state in ("approved", "suspended")]
    for held in in_service:
        before = f" It was already suspended. {held.reason}" * (held.state == "suspended")
        studies.save(held.decided("suspended", "sitefit", (reason + before).strip(), held.approval))
    return [held.study.id for held in in_service]


def _open_all(home: SiteHome, stack: ExitStack) -> dict[str, BinaryIO]:
    """An open file stays readable even if the worker deletes it meanwhile."""
    paths = {path.name: path for path in home.worker.glob("*.key")}
    if (home.worker / STATE_FILE).exists():
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=home.worker, prefix="."))
        paths[STATE_FILE] = copy = Path(scratch, STATE_FILE)
        copy_database(home.worker / STATE_FILE, copy)
        with closing(open_database(copy)) as database:
            for name in sorted(Studies(database, keys.vault(home)).snapshots()):
                paths[f"{SNAPSHOTS}/{name}"] = home.worker / SNAPSHOTS / name
    return {name: stack.enter_context(open_plain(path)) for name, path in paths.items()}
