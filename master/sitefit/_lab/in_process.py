"""A lab host for where no site's process can start: Windows, macOS, or Linux without seccomp.

It runs a real site's own gateway and worker, so every rule and method is the same. But they are
threads of this process, with no sandbox and no cap on memory.
"""

import asyncio
import logging
import shutil
import socket
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing
from functools import partial
from pathlib import Path

from sitefit._lab import ports
from sitefit._lab.threads import Threads, is_told_to_end
from sitefit_gateway.proxy import server as gateway
from sitefit_network.system import allow_many_connections
from sitefit_protocol.encoding import pack
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import report_failure
from sitefit_runtime.worker_sockets import listen_in_this_process
from sitefit_worker import keys, serving, unconfined

Service = Callable[[Path], AbstractAsyncContextManager[object]]

_SITES_LOGGERS = ("sitefit", "sitefit.gateway", "sitefit.worker", "asyncio", "aiohttp.server")


class InProcessHost:
    def __init__(self) -> None:
        allow_many_connections()
        for name in _SITES_LOGGERS:
            logging.getLogger(name).addFilter(_is_worth_logging)
        self.folder = Path(tempfile.mkdtemp(prefix="sitefit-"))
        parts = {"worker": _worker, "gateway": _gateway, "console": _console, "hub": _hub}
        self.forks = _Servers({name: partial(_serve, part) for name, part in parts.items()})

    def close(self) -> None:
        self.forks.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def _is_worth_logging(_: logging.LogRecord) -> bool:
    """A slow site can outlast its lab's folder. What then fails in it concerns nobody."""
    return not is_told_to_end()


class _Servers(Threads):
    def spawn(self, job: str, argument: str = "") -> tuple[int, socket.socket]:
        """One starts at a time, so that none takes the port that was let go for another."""
        number, link = super().spawn(job, argument)
        link.recv(1, socket.MSG_PEEK)
        return number, link

    def end(self, pid: int, *, gently: bool = False) -> int:
        """Always gently, as Windows deletes no file that is still open."""
        return super().end(pid, gently=True)


def _serve(service: Service, parent: socket.socket, folder: str) -> int:
    async def run() -> None:
        async with service(Path(folder)):
            parent.sendall(pack(None))
            parent.setblocking(False)
            await asyncio.get_running_loop().sock_recv(parent, 1)

    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(run())
    except Exception as error:
        report_failure(error, parent)
        return 1
    return 0


@asynccontextmanager
async def _worker(folder: Path) -> AsyncIterator[None]:
    home = SiteHome(folder)
    with closing(Threads(unconfined.JOBS)) as children:
        async with serving.serving(home, children, listen_in_this_process, sandboxed=False):
            # Nobody tidies up if this process is killed. What it leaves then cannot be read.
            (home.worker / keys.STORAGE_KEY).unlink()
            yield


def _gateway(folder: Path) -> AbstractAsyncContextManager[object]:
    home = SiteHome(folder)
    ports.release(home.settings.listen)
    return gateway.serving(home)


def _console(folder: Path) -> AbstractAsyncContextManager[object]:
    from sitefit_console import server as console  # a dry run has no use for it

    home = SiteHome(folder)
    ports.release(home.settings.console)
    return console.serving(home)


def _hub(folder: Path) -> AbstractAsyncContextManager[object]:
    from sitefit_hub import server as hub
    from sitefit_hub.home import HubHome

    home = HubHome(folder)
    ports.release(home.settings.listen, home.settings.listen_plain)
    return hub.serving(home)
