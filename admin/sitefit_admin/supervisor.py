"""Runs a site's processes under one user, and starts again any that dies."""

import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

from sitefit_protocol.errors import SitefitError, SiteUnavailable
from sitefit_runtime.calls import CheckHealth
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import wait_until_ready
from sitefit_runtime.worker_link import call_worker

PARTS = {
    "worker": ("sitefit_worker", "serve"),
    "gateway": ("sitefit_gateway",),
    "console": ("sitefit_console",),
}
_STOP_SECONDS = 10
_RESTART_SECONDS = 1.0


class _Child:
    """Its standard input is a socket: it reports there, and stops when that closes."""

    def __init__(self, home: SiteHome, part: str) -> None:
        self.part = part
        self._is_ready = False
        self.link, theirs = socket.socketpair()
        with theirs:
            command = [*_command(home, part), "--supervised"]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)

    def has_reported(self, seconds: float = 0) -> bool:
        return self._is_ready or bool(select.select([self.link], [], [], seconds)[0])

    def wait(self) -> None:
        wait_until_ready(self.link, self.part)
        self._is_ready = True

    def stop(self) -> None:
        if not self.has_reported():  # still starting, so it would not notice
            self._process.kill()
        self.link.close()
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def become(home: SiteHome, part: str) -> NoReturn:
    """Turn into one part, for a service manager that runs each under its own user."""
    os.execv(sys.executable, _command(home, part))  # noqa: S606


def supervise(home: SiteHome, on_ready: Callable[[], None], say: Callable[[str], None]) -> None:
    """Returns on SIGTERM or Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    children: dict[str, _Child] = {}
    try:
        for part in PARTS:
            children[part] = _Child(home, part)
        # The worker last: if the site is already running, the others find out at once.
        for child in sorted(children.values(), key=lambda child: child.part == "worker"):
            child.wait()
        on_ready()
        while True:
            ended, _, _ = select.select([child.link for child in children.values()], [], [])
            for child in [child for child in children.values() if child.link in ended]:
                say(f"The {child.part} stopped. Starting it again.")
                child.stop()
                time.sleep(_RESTART_SECONDS)
                children[child.part] = again = _Child(home, child.part)
                try:
                    again.wait()
                except SitefitError as error:
                    say(str(error))
    except KeyboardInterrupt:
        pass
    finally:
        for child in reversed(children.values()):
            child.stop()


@contextmanager
def worker_running(home: SiteHome) -> Iterator[None]:
    """Let a command work on a stopped site, by running a worker for as long as it takes."""
    with ExitStack() as stack:
        # Under another user, a worker would leave files that the real one cannot open.
        if not _worker_answers(home) and home.worker.stat().st_uid == os.geteuid():
            child = _Child(home, "worker")
            stack.callback(child.stop)
            # `serve` may be starting too. Whichever worker is first will do.
            while not _worker_answers(home):
                if child.has_reported(0.05):
                    child.wait()
                    break
        yield


def _worker_answers(home: SiteHome) -> bool:
    try:
        call_worker(home.admin_socket, CheckHealth(), _STOP_SECONDS)
    except SiteUnavailable:
        return False
    return True


def _command(home: SiteHome, part: str) -> list[str]:
    return [sys.executable, "-P", "-m", *PARTS[part], str(home.root)]
