"""Starts and stops the console, and its chores."""

import logging
import socket
import sys
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from aiohttp import web

from sitefit_console import address
from sitefit_console.application import application
from sitefit_console.console import Console
from sitefit_console.watch import stream
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.storage.database import Database
from sitefit_network.access import host_and_port
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_runtime.home import SiteHome
from sitefit_runtime.service import run_service

_FOLLOW_SECONDS = 1.0
_REFRESH_SECONDS = 60.0
_HUB_SECONDS = 2.0
_DRAIN_SECONDS = 2.0
_SWITCH_SECONDS = 0.0005

_log = logging.getLogger("sitefit.console")


def main(home: SiteHome, parent: socket.socket | None) -> int:
    # SQLite lets go of the interpreter at each row, and must get it back from a chore quickly.
    sys.setswitchinterval(_SWITCH_SECONDS)
    return run_service(partial(serving, home), parent)


@asynccontextmanager
async def serving(home: SiteHome) -> AsyncIterator[None]:
    settings = home.settings
    async with AsyncExitStack() as stack:
        database = Database(home)
        stack.callback(database.close)
        console = Console(home, AuditLog(home, database))
        console.sessions.end_vouched_for()
        runner = web.AppRunner(
            application(console), access_log=None, shutdown_timeout=_DRAIN_SECONDS
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        context = address.tls_context(home) if address.needs_tls(settings) else None
        try:
            await web.TCPSite(runner, *host_and_port(settings.console), ssl_context=context).start()
        except OSError as error:
            raise SetupError(
                f"The console cannot listen on {settings.console}: {error.strerror}.",
                "Stop whatever is using it, or change `console` in site.toml.",
            ) from None

        stop = threading.Event()
        stack.callback(console.chain.stop)
        stack.callback(stop.set)
        _repeat(console.follower.step, _FOLLOW_SECONDS, stop)
        _repeat(console.chain.start_if_due, _FOLLOW_SECONDS, stop)
        _repeat(console.refresh_due, _REFRESH_SECONDS, stop)
        _repeat(console.flag_earlier_approvals, _REFRESH_SECONDS, stop)
        _repeat(console.flag_expiring_approvals, _REFRESH_SECONDS, stop)
        if settings.hubs:
            _repeat(console.hubs.refresh_if_due, _HUB_SECONDS, stop)
        if kind := settings.audit_stream:
            send = partial(
                stream.send_new_rows, console.log, console.state, kind, stream.SOCKETS[kind]
            )
            _repeat(send, _FOLLOW_SECONDS, stop)
        yield


def _repeat(chore: Callable[[], bool | None], seconds: float, stop: threading.Event) -> None:
    """Run a chore after each pause, or at once if it returns that it has more to do.

    It has a thread of its own, which an hour-long refresh can hold without delaying a stop.
    """

    def loop() -> None:
        pause, was_failing = _FOLLOW_SECONDS, False
        while not stop.wait(pause):
            try:
                pause, was_failing = 0 if chore() else seconds, False
            except Exception as error:
                if not was_failing:
                    code = error.code if isinstance(error, SitefitError) else "fault"
                    _log.exception("A chore failed and will be tried again (%s)", code)
                pause, was_failing = seconds, True

    threading.Thread(target=loop, daemon=True).start()
