"""What every long-running server does: listen, repeat its chores, and stop when told to."""

import asyncio
import logging
import signal
import ssl
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from sitefit_network.access import host_and_port
from sitefit_protocol.errors import SetupError

_SHUTDOWN_SECONDS = 2.0

_log = logging.getLogger("sitefit")


async def listen(
    server: Callable[[], asyncio.BaseProtocol],
    address: str,
    tls: ssl.SSLContext | None,
    handshake_seconds: float,
    called: str,
    setting: str,
) -> asyncio.Server:
    try:
        return await asyncio.get_running_loop().create_server(
            server,
            *host_and_port(address),
            ssl=tls,
            ssl_handshake_timeout=handshake_seconds if tls else None,
            ssl_shutdown_timeout=_SHUTDOWN_SECONDS if tls else None,
            backlog=1024,
            reuse_address=sys.platform != "win32",  # where it would let two servers share a port
        )
    except OSError as error:
        raise SetupError(
            f"The {called} cannot listen on {address}: {error.strerror}.",
            f"Stop whatever is using it, or change {setting}.",
        ) from None


def stop_signal() -> asyncio.Event:
    """Set by SIGTERM or Ctrl-C."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@asynccontextmanager
async def every(seconds: float, chore: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Repeat a chore in the background. One failure does not end it."""

    async def repeat() -> None:
        while True:
            await asyncio.sleep(seconds)
            try:
                await chore()
            except Exception:
                _log.exception("A periodic chore failed")

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()
