"""What the worker needs of whatever starts its compute and extract jobs."""

import socket
from collections.abc import Callable
from typing import Protocol

# Gets a socket to whoever asked for it, and one argument. Returns its exit status.
Job = Callable[[socket.socket, str], int]


class Children(Protocol):
    """Starts and ends jobs: as processes at a real site, and as threads in some dry runs."""

    def spawn(self, job: str, argument: str = "") -> tuple[int, socket.socket]:
        """Starts `job`, and returns the child's number and a socket to it."""

    def end(self, pid: int, *, gently: bool = False) -> int:
        """End a child, and return its exit status: negative for a signal."""
