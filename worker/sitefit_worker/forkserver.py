"""Starts processes by forking one that has imported everything and holds no secret.

That makes a start take milliseconds, and keeps keys out of the children's memory.
"""

import gc
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NoReturn

from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import SetupError
from sitefit_worker.children import Job

_MESSAGE_BYTES = 8192
_GRACE_SECONDS = 5.0


class ForkServer:
    """Asks the fork server to start and end children. Raises SetupError if that has gone."""

    def __init__(self, control: socket.socket) -> None:
        self.control = control
        self._turn = threading.Lock()

    @classmethod
    def fork(cls, jobs: Mapping[str, Job]) -> "ForkServer":
        """Starts a fork server for these jobs.

        Call it before starting a thread or reading a key.
        """
        ours, theirs = socket.socketpair()
        with theirs:
            _fork(lambda: serve(theirs, jobs), keep=theirs)
        return cls(ours)

    def spawn(self, job: str, argument: str = "") -> tuple[int, socket.socket]:
        """Starts a child that does `job`, and returns its process id and a socket to it."""
        ours, theirs = socket.socketpair()
        with theirs:
            return self._ask(job, argument, [theirs.fileno()]), ours

    def end(self, pid: int, *, gently: bool = False) -> int:
        """End a child, and return its exit status: negative for a signal."""
        return self._ask("terminate" if gently else "kill", str(pid), [])

    def close(self) -> None:
        """End every child, and wait until they are gone."""
        with self.control, suppress(OSError):
            self.control.shutdown(socket.SHUT_WR)
            self.control.recv(1)

    def _ask(self, verb: str, argument: str, descriptors: list[int]) -> int:
        with self._turn, suppress(OSError):
            socket.send_fds(self.control, [pack((verb, argument))], descriptors)
            if answer := self.control.recv(_MESSAGE_BYTES):
                return unpack(answer, int)
        raise SetupError("A site process could not be started.", "Run `sitefit-site doctor`.")


def serve(control: socket.socket, jobs: Mapping[str, Job]) -> int:
    """Runs the fork server itself. When the asker goes away, it ends every child and returns 0."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # so that collections in a child do not copy the pages it shares
    children: set[int] = set()
    try:
        while True:
            message, descriptors, _, _ = socket.recv_fds(control, _MESSAGE_BYTES, 1)
            if not message:
                return 0
            verb, argument = unpack(message, tuple[str, str])
            if verb in jobs:
                answer = _spawn(jobs[verb], descriptors[0], argument)
                children.add(answer)
            elif int(argument) in children:
                children.remove(int(argument))
                answer = _end(int(argument), gently=verb == "terminate")
            else:
                answer = 0
            control.sendall(pack(answer))
    finally:
        for pid in children:
            _end(pid, gently=False)


def silence() -> None:
    """Closes this process's output, since a library's warning could quote a patient's value."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    for standard in range(3):
        os.dup2(nowhere, standard)
    os.close(nowhere)


def _spawn(job: Job, descriptor: int, argument: str) -> int:
    with socket.socket(fileno=descriptor) as channel:
        return _fork(lambda: job(channel, argument), keep=channel)


def _fork(main: Callable[[], int], keep: socket.socket) -> int:
    sys.stdout.flush()
    return os.fork() or _be_child(main, keep.fileno())


def _be_child(main: Callable[[], int], keep: int) -> NoReturn:
    status = 1
    try:
        for descriptor in map(int, os.listdir("/dev/fd")):
            if descriptor > 2 and descriptor != keep:
                with suppress(OSError):
                    os.close(descriptor)
        status = main()
    finally:
        os._exit(status)


def _end(pid: int, *, gently: bool) -> int:
    if gently:
        os.kill(pid, signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_SECONDS
        while time.monotonic() < deadline:
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                return os.waitstatus_to_exitcode(status)
            time.sleep(0.002)
    os.kill(pid, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
