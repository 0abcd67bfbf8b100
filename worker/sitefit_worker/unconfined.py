"""The worker's jobs as threads, for a dry run on the caller's own rows. No real site uses these.

They cannot change the whole process as a child does, since it is the caller's.
"""

import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from threadpoolctl import ThreadpoolController

from sitefit_worker import extraction
from sitefit_worker.children import Job
from sitefit_worker.compute import inside


class _OneBlasThread:
    """A real site's sums are made by one thread, and their last digits depend on that.

    The limit is the whole process's, so it holds only while some site is computing.
    """

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._users = 0
        self._limit = ExitStack()
        self._libraries: ThreadpoolController | None = None
        with suppress(OSError, AttributeError):  # the system cannot list what is loaded
            self._libraries = ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._turn:
            if self._libraries is not None and not self._users:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._turn:
                self._users -= 1
                if not self._users:
                    self._limit.close()


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_this_thread, "is_silenced", False)


class _InAJob(Warning, metaclass=_ByThread):
    """As a filter's category, it matches any warning in a job, and none of the caller's own."""


_this_thread = threading.local()
_one_blas_thread = _OneBlasThread()
_one_reader = threading.Lock()  # some readers change the process's warning filters meanwhile


def _silence_warnings() -> None:
    """As at a real site. Otherwise a caller who makes warnings errors would change a fit."""
    _this_thread.is_silenced = True
    warnings.simplefilter("ignore", _InAJob)


def _compute(channel: socket.socket, _: str) -> int:
    _silence_warnings()
    return inside.unconfined(channel, _one_blas_thread)


def _extract(channel: socket.socket, task: str) -> int:
    with _one_reader:
        _silence_warnings()
        return extraction.unconfined(channel, task)


JOBS: dict[str, Job] = {"compute": _compute, "extract": _extract}
