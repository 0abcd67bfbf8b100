"""Starts the lab's host process. Labs that overlap in time share one."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sitefit_protocol.errors import SetupError
from sitefit_worker.forkserver import ForkServer


class Host:
    def __init__(self, module: str = "sitefit._lab.host") -> None:
        if not hasattr(os, "fork"):
            raise SetupError("Local sites need Linux or macOS.", "On Windows, use WSL.")
        if sys.platform != "linux":
            print("Not on Linux: these trial sites run without their sandbox.", file=sys.stderr)
        self.folder = Path(tempfile.mkdtemp(prefix="sitefit-"))
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(self.folder)],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                # Sites that share a machine get one BLAS thread each.
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self.forks = ForkServer(ours)

    def close(self) -> None:
        self.forks.close()
        self._process.wait()


_turn = threading.Lock()
_users: list[Host] = []


@contextmanager
def shared_host() -> Iterator[Host]:
    with _turn:
        host = _users[0] if _users else Host()
        _users.append(host)
    try:
        yield host
    finally:
        with _turn:
            _users.pop()
            if not _users:
                host.close()
