"""How each of a site's processes starts, says that it is ready, and stops."""

import asyncio
import os
import socket
import sys
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import NoReturn

from sitefit_network.serving import stop_signal
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import SetupError, SitefitError, fault_location
from sitefit_runtime.failures import Failure
from sitefit_runtime.home import SiteHome
from sitefit_runtime.logs import start_logging

Service = Callable[[], AbstractAsyncContextManager[object]]

_START_SECONDS = 120


def run_from_command_line(main: Callable[[SiteHome, socket.socket | None], int]) -> NoReturn:
    """Calls a process's `main` with its site's folder, and exits with its status.

    The arguments are HOME [--supervised]. With that flag, standard input is a socket to the process
    that started this one, and `main` gets it as its second argument.
    """
    folder, *flags = sys.argv[1:]
    parent = socket.socket(fileno=os.dup(0)) if "--supervised" in flags else None
    sys.exit(main(SiteHome(Path(folder)), parent))


def run_service(service: Service, parent: socket.socket | None) -> int:
    """Runs `service` until a signal stops it or `parent` closes. Returns the exit status."""
    import uvloop  # which Windows lacks

    start_logging()
    try:
        uvloop.run(_run(service, parent))
    except Exception as error:
        report_failure(error, parent)
        return 1
    return 0


def report_failure(error: Exception, parent: socket.socket | None) -> None:
    """Tells `parent` why this process cannot go on, or prints that if it has no parent.

    An unexpected error is given only by its type and place, since its text could quote a row.
    """
    if not isinstance(error, SitefitError):
        detail = error.strerror if isinstance(error, OSError) else fault_location(error)
        error = SetupError(f"A site process failed: {detail}.", "Run `sitefit-site doctor`.")
    if parent is None:
        print(error, file=sys.stderr)
    else:
        with suppress(OSError):
            parent.sendall(pack(Failure.of(error)))


def wait_until_ready(child: socket.socket, name: str, seconds: float = _START_SECONDS) -> None:
    """Waits until the process behind the socket `child` says that it is serving.

    Raises the error that the process reports, or SetupError if it says nothing within `seconds`.
    """
    child.settimeout(seconds)
    try:
        said = child.recv(65536)
    except OSError:
        said = b""
    if not said:
        raise SetupError(f"The site's {name} did not start.", "Run `sitefit-site doctor`.")
    if said != pack(None):
        raise unpack(said, Failure).error()


async def _run(service: Service, parent: socket.socket | None) -> None:
    loop = asyncio.get_running_loop()
    stop = stop_signal()
    async with service():
        if parent is not None:
            parent.sendall(pack(None))
            loop.add_reader(parent, stop.set)
        await stop.wait()
        if parent is not None:
            loop.remove_reader(parent)
