"""One-off work in the worker's folder. The worker's own code does it, as the worker's user."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from sitefit_protocol.encoding import unpack
from sitefit_protocol.errors import ProtocolError, SetupError, SitefitError
from sitefit_runtime.failures import Failure
from sitefit_runtime.home import SiteHome


def run_worker_task(home: SiteHome, task: str, *arguments: str) -> str:
    with worker_task(home, task, *arguments) as output:
        return output.read().decode()


@contextmanager
def worker_task(home: SiteHome, task: str, *arguments: str) -> Iterator[IO[bytes]]:
    """Yields what the task prints. If it fails, its error is raised at the end of the block."""
    command = [sys.executable, "-P", "-m", "sitefit_worker", task, str(home.root), *arguments]
    with (
        tempfile.TemporaryFile() as complaints,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=complaints,
            cwd="/",
            **_as_owner(home),
        ) as process,
    ):
        assert process.stdout is not None
        try:
            yield process.stdout
        except BaseException:
            process.kill()
            raise
        process.stdout.read()
        if process.wait():
            complaints.seek(0)
            raise _error_from(complaints.read())


def _as_owner(home: SiteHome) -> dict[str, Any]:
    if os.geteuid() != 0 or not home.worker.exists() or (owner := home.worker.stat()).st_uid == 0:
        return {}
    return {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": []}


def _error_from(complaint: bytes) -> SitefitError:
    try:
        return unpack(complaint, Failure).error()
    except ProtocolError:
        return SetupError("The worker's part of this ended early.", "Run `sitefit-site doctor`.")
