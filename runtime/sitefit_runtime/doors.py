"""The ways in to a worker. Each is known by the path of its Unix socket.

A dry run's worker may be a thread of its caller's process. Nothing then lies at that path.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from sitefit_network.system import socket_pair
from sitefit_runtime.files import socket_address

Converse = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Coroutine[None, None, None]]
Door = Callable[[Path, Converse], AbstractAsyncContextManager[None]]

_BUFFER_BYTES = 1 << 22
_in_this_process: dict[Path, Callable[[], socket.socket]] = {}


@asynccontextmanager
async def unix_door(path: Path, converse: Converse) -> AsyncIterator[None]:
    # The socket's folder decides who can reach it.
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    with socket_address(path) as address:
        listener.bind(address)
    path.chmod(0o660)
    server = await asyncio.start_unix_server(
        converse, sock=listener, limit=_BUFFER_BYTES, backlog=1024
    )
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


@asynccontextmanager
async def in_process_door(path: Path, converse: Converse) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()
    visits: set[asyncio.Task[None]] = set()

    async def visit(end: socket.socket) -> None:
        await converse(*await streams_over(end))

    def admit(end: socket.socket) -> None:
        visits.add(task := loop.create_task(visit(end)))
        task.add_done_callback(visits.discard)

    def knock() -> socket.socket:
        outer, inner = socket_pair()
        try:
            loop.call_soon_threadsafe(admit, inner)
        except RuntimeError:  # the worker has just stopped
            inner.close()
        return outer

    _in_this_process[path] = knock
    try:
        yield
    finally:
        del _in_this_process[path]


def connect(path: Path, seconds: float) -> socket.socket:
    if link := _knock(path):
        link.settimeout(seconds)
        return link
    link = socket.socket(socket.AF_UNIX)
    try:
        link.settimeout(seconds)
        with socket_address(path) as address:
            link.connect(address)
    except BaseException:
        link.close()
        raise
    return link


async def open_streams(path: Path) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    if link := _knock(path):
        return await streams_over(link)
    with socket_address(path) as address:
        return await asyncio.open_unix_connection(address, limit=_BUFFER_BYTES)


async def streams_over(end: socket.socket) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    return await asyncio.open_connection(sock=end, limit=_BUFFER_BYTES)


def _knock(path: Path) -> socket.socket | None:
    if knock := _in_this_process.get(path):
        return knock()
    if not hasattr(socket, "AF_UNIX"):
        raise ConnectionRefusedError
    return None
