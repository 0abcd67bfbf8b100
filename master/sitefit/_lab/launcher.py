"""Starts the host of a lab's sites. Labs that overlap in time share one."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from sitefit_network.system import is_unix
from sitefit_worker import sandbox
from sitefit_worker.children import Children
from sitefit_worker.forkserver import ForkServer

NO_SANDBOX = (
    "Here the sites run inside this program, without their sandbox, which needs Linux and seccomp."
)


class AnyHost(Protocol):
    folder: Path

    @property
    def forks(self) -> Children: ...

    def close(self) -> None: ...


class Host:
    """A process from which real, sandboxed sites are forked."""

    def __init__(self, module: str = "sitefit._lab.host") -> None:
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


def can_start_sites() -> bool:
    """If not, a lab's sites are threads of this process."""
    return is_unix() and sandbox.is_available()


def _new_host() -> AnyHost:
    if can_start_sites():
        return Host()
    from sitefit._lab.in_process import InProcessHost

    return InProcessHost()


_turn = threading.Lock()
_users: list[AnyHost] = []


@contextmanager
def shared_host() -> Iterator[AnyHost]:
    with _turn:
        host = _users[0] if _users else _new_host()
        _users.append(host)
    try:
        yield host
    finally:
        with _turn:
            _users.pop()
            if not _users:
                host.close()
