"""Threads in place of a site's child processes. They confine nothing, so only a lab has them."""

import itertools
import socket
import threading
from collections.abc import Mapping
from contextlib import suppress
from weakref import WeakSet

from sitefit_network.system import socket_pair
from sitefit_worker.children import Job

_GRACE_SECONDS = 10.0

_told_to_end: WeakSet[threading.Thread] = WeakSet()


def is_told_to_end() -> bool:
    """Whether this thread runs a job that a process would have been killed in by now."""
    return threading.current_thread() in _told_to_end


class Threads:
    """A thread cannot be killed. Each job returns once it finds that its socket has closed."""

    def __init__(self, jobs: Mapping[str, Job]) -> None:
        self._jobs = jobs
        self._numbers = itertools.count(1)
        self._running: dict[int, tuple[threading.Thread, socket.socket]] = {}

    def spawn(self, job: str, argument: str = "") -> tuple[int, socket.socket]:
        ours, theirs = socket_pair()

        def work() -> None:
            with theirs, suppress(EOFError, OSError):
                self._jobs[job](theirs, argument)

        thread = threading.Thread(target=work, name=f"sitefit-{job}", daemon=True)
        thread.start()
        number = next(self._numbers)
        self._running[number] = thread, ours
        return number, ours

    def end(self, pid: int, *, gently: bool = False) -> int:
        """Waits for the thread only if `gently`."""
        if running := self._running.pop(pid, None):
            thread, ours = running
            _told_to_end.add(thread)
            with suppress(OSError):  # its owner has closed it, which does as well
                ours.shutdown(socket.SHUT_RDWR)
            if gently:
                thread.join(_GRACE_SECONDS)
        return 0

    def close(self) -> None:
        for number in list(self._running):
            self.end(number)
