"""Checks the whole audit chain now and then, in a process of its own so that pages stay quick.

python -m sitefit_console.watch.chain HOME
"""

import subprocess
import sys
import time
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path

from sitefit_console.steward import Steward
from sitefit_console.store import Store, open_state, read_mark, write_mark
from sitefit_console.watch.flags import Flags, Signal
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.storage.database import Database
from sitefit_protocol.errors import SitefitError
from sitefit_runtime.home import SiteHome

_MARK = "chain"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 300, 6 * 3600
_PAUSE_PER_SECOND_SPENT = 500
_RETRY_SECONDS = 60


@dataclass(frozen=True)
class Check:
    at: float
    seconds: float
    rows: int
    problems: list[str]
    archived: int  # rows in archives, of which only the last hashes were checked

    @property
    def pause(self) -> float:
        """Until the next check. The longer the log, the less often it is read whole."""
        return min(max(_SHORTEST_PAUSE, _PAUSE_PER_SECOND_SPENT * self.seconds), _LONGEST_PAUSE)


class Chain:
    def __init__(self, home: SiteHome, state: Store) -> None:
        self._home = home
        self._state = state
        self._process: subprocess.Popen[bytes] | None = None
        self._next_try = 0.0
        self._is_asked = False

    @property
    def is_checking(self) -> bool:
        return self._is_asked or (self._process is not None and self._process.poll() is None)

    def last(self) -> Check | None:
        found = read_mark(self._state, _MARK, None)
        return Check(**found) if found else None

    def ask(self) -> None:
        self._is_asked = True

    def start_if_due(self) -> None:
        if self._process and self._process.poll() is None:
            return
        last = self.last()
        is_stale = last is None or abs(time.time() - last.at) > last.pause
        if self._is_asked or (is_stale and time.monotonic() >= self._next_try):
            self._next_try = time.monotonic() + _RETRY_SECONDS
            command = [sys.executable, "-P", "-m", __name__, str(self._home.root)]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
            self._is_asked = False

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()


def check(steward: Steward, state: Store) -> None:
    started = time.time()
    try:
        found = steward.verify_audit()
    except SitefitError as error:
        if error.code == "worker-down":  # it holds the anchors; the next try may find it up
            return
        raise
    archived = max((archive.last for archive in found.unread_archives), default=0)
    done = Check(started, time.time() - started, found.rows, found.problems, archived)
    if done.problems:
        Flags(state).record([Signal("chain", "log", " ".join(done.problems[:3]), started)])
    with state.writing() as database:
        write_mark(database, _MARK, asdict(done))


def _main(home: SiteHome) -> None:
    try:
        with closing(Database(home)) as database:
            check(Steward(home, AuditLog(home, database), "sitefit"), open_state(home))
    except SitefitError as error:
        sys.exit(f"The audit chain could not be checked. {error}")


if __name__ == "__main__":
    _main(SiteHome(Path(sys.argv[1])))
