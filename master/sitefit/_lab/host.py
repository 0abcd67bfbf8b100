"""The process from which a lab's site processes are forked, so that they share one import.

python -m sitefit._lab.host FOLDER, with the control socket as standard input.
"""

import importlib
import os
import shutil
import socket
import sys
from contextlib import suppress
from pathlib import Path

import msgspec

from sitefit_protocol.encoding import Record
from sitefit_protocol.start_up import lasting_imports

with lasting_imports():
    from sitefit_gateway.proxy import server as gateway
    from sitefit_runtime.home import SiteHome
    from sitefit_runtime.profiles import load_profile
    from sitefit_runtime.service import run_service
    from sitefit_worker import forkserver, sandbox
    from sitefit_worker import server as worker


def _do_once_for_all_sites() -> None:
    """What each of a site's eight processes would otherwise do for itself after the fork."""
    for module in ("uvloop", "resource", "encodings.idna", "encodings.utf_8_sig"):
        importlib.import_module(module)
    sandbox.is_available()  # which finds and loads libseccomp
    load_profile("standard", Path())
    # msgspec works out how to decode a class when it first meets it, and keeps that in the class.
    records = Record.__subclasses__()
    for record in records:
        records += record.__subclasses__()
        with suppress(TypeError, NameError):  # a record that is never decoded need not allow it
            msgspec.msgpack.Decoder(record)


def _worker(parent: socket.socket, folder: str) -> int:
    return worker.main(SiteHome(Path(folder)), parent)


def _gateway(parent: socket.socket, folder: str) -> int:
    return gateway.main(SiteHome(Path(folder)), parent)


def _console(parent: socket.socket, folder: str) -> int:
    from sitefit_console import server as console  # a dry run has no use for it

    return console.main(SiteHome(Path(folder)), parent)


def _hub(parent: socket.socket, folder: str) -> int:
    from sitefit_hub.home import HubHome
    from sitefit_hub.server import serving

    return run_service(lambda: serving(HubHome(Path(folder))), parent)


def main() -> None:
    control = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    try:
        with lasting_imports():
            _do_once_for_all_sites()
        forkserver.serve(
            control, {"worker": _worker, "gateway": _gateway, "console": _console, "hub": _hub}
        )
    finally:
        # Also when the lab's owner was killed and could not tidy up.
        shutil.rmtree(sys.argv[1], ignore_errors=True)
        os._exit(0)


if __name__ == "__main__":
    main()
