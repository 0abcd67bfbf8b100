"""The process from which a lab's site processes are forked, so that they share one import.

python -m sitefit._lab.host FOLDER, with the control socket as standard input.
"""

import os
import shutil
import socket
import sys
from pathlib import Path

from sitefit_protocol.start_up import lasting_imports

with lasting_imports():
    from sitefit_gateway.proxy import server as gateway
    from sitefit_runtime.home import SiteHome
    from sitefit_runtime.service import run_service
    from sitefit_worker import forkserver
    from sitefit_worker import server as worker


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
        forkserver.serve(
            control, {"worker": _worker, "gateway": _gateway, "console": _console, "hub": _hub}
        )
    finally:
        # Also when the lab's owner was killed and could not tidy up.
        shutil.rmtree(sys.argv[1], ignore_errors=True)
        os._exit(0)


if __name__ == "__main__":
    main()
