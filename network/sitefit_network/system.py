"""What differs between operating systems, for whatever serves or connects."""

import os
import socket
from contextlib import suppress
from importlib import import_module

from sitefit_protocol.errors import SetupError

_UNIX_MODULES = ("fcntl", "pwd", "resource", "uvloop")
_OPEN_FILES = (65_536, 10_240)  # macOS may refuse the first, whatever its hard limit says


def is_unix() -> bool:
    """Whether all that a site's or a hub's own processes use is here, the sandbox aside."""
    try:
        for name in _UNIX_MODULES:
            import_module(name)
    except ImportError:
        return False
    return hasattr(os, "fork") and hasattr(socket, "AF_UNIX")


def require_unix(what: str) -> None:
    if not is_unix():
        raise SetupError(
            f"{what} needs Linux, with all of sitefit's dependencies installed.",
            "Run it on a Linux machine or virtual machine. The `sitefit` command works here.",
        )


def allow_many_connections() -> None:
    try:
        import resource
    except ImportError:  # Windows has no such limit
        return
    now, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _OPEN_FILES:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(now, min(most, wanted)), most))
            return


def socket_pair() -> tuple[socket.socket, socket.socket]:
    """On Windows a pair is a TCP connection, which by default holds small writes back."""
    pair = socket.socketpair()
    for end in pair:
        if end.family in (socket.AF_INET, socket.AF_INET6):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return pair
