"""Listens on a worker's two sockets, and connects to them. Each is known by its path.

At a real site they are Unix sockets. A dry run's worker may instead be a thread of its caller's
process. Nothing then lies at that path, and each connection is a pair of sockets.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from sitefit_network.system import socket_pair
from sitefit_runtime.files import socket_address

ConnectionHandler = Callable[
    [asyncio.StreamReader, asyncio.StreamWriter], Coroutine[None, None, None]
]
Listen = Callable[[Path, ConnectionHandler], AbstractAsyncContextManager[None]]

_BUFFER_BYTES = 1 << 22
_in_this_process: dict[Path, Callable[[], socket.socket]] = {}


@asynccontextmanager
async def listen_on_unix_socket(
    path: Path, handle_connection: ConnectionHandler
) -> AsyncIterator[None]:
    """Listens at `path` during the block, and hands each connection to the handler."""
    # The socket's folder decides who can reach it.
    path.parent.mkdir(mode=0o700, exist_ok=True)
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    with socket_address(path) as address:
        listener.bind(address)
    path.chmod(0o660)
    server = await asyncio.start_unix_server(
        handle_connection, sock=listener, limit=_BUFFER_BYTES, backlog=1024
    )
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)


@asynccontextmanager
async def listen_in_this_process(
    path: Path, handle_connection: ConnectionHandler
) -> AsyncIterator[None]:
    """Like `listen_on_unix_socket`, but only this process's threads can connect."""
    loop = asyncio.get_running_loop()
    conversations: set[asyncio.Task[None]] = set()

    async def converse(end: socket.socket) -> None:
        await handle_connection(*await streams_over(end))

    def admit(end: socket.socket) -> None:
        conversations.add(task := loop.create_task(converse(end)))
        task.add_done_callback(conversations.discard)

    def connect_to_it() -> socket.socket:
        outer, inner = socket_pair()
        try:
            loop.call_soon_threadsafe(admit, inner)
        except RuntimeError:  # the worker has just stopped
            inner.close()
        return outer

    _in_this_process[path] = connect_to_it
    try:
        yield
    finally:
        del _in_this_process[path]


def connect(path: Path, seconds: float) -> socket.socket:
    """Returns a blocking socket to the worker at `path`, which times out after `seconds`.

    Raises OSError if no worker listens there.
    """
    if link := _connect_in_this_process(path):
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
    """Returns asyncio streams to the worker at `path`. Raises OSError if none listens there."""
    if link := _connect_in_this_process(path):
        return await streams_over(link)
    with socket_address(path) as address:
        return await asyncio.open_unix_connection(address, limit=_BUFFER_BYTES)


async def streams_over(end: socket.socket) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """Returns asyncio streams for a socket that is connected already."""
    return await asyncio.open_connection(sock=end, limit=_BUFFER_BYTES)


def _connect_in_this_process(path: Path) -> socket.socket | None:
    if connect_to_it := _in_this_process.get(path):
        return connect_to_it()
    if not hasattr(socket, "AF_UNIX"):
        raise ConnectionRefusedError
    return None
