"""Runs a coroutine to its end from ordinary code, also where a loop is running, as in Jupyter."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

_WAKE_SECONDS = 0.2


def wait_for(work: Coroutine[Any, Any, T]) -> T:
    """Runs `work` in a thread with its own loop, and returns its result. Ctrl-C cancels it."""
    loop = new_loop()
    task = loop.create_task(work)

    def finish() -> T:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.get_loop().run_until_complete(task)

    with ThreadPoolExecutor(1, "sitefit") as thread:
        try:
            return result_of(thread.submit(finish))
        except KeyboardInterrupt:
            with suppress(RuntimeError):  # the loop has just closed
                loop.call_soon_threadsafe(task.cancel)
            raise


def result_of(future: Future[T]) -> T:
    """Returns a future's result. It waits in short spells, so that Ctrl-C works on Windows too."""
    while not future.done():
        wait([future], _WAKE_SECONDS)
    return future.result()


def new_loop() -> asyncio.AbstractEventLoop:
    """Returns an event loop that stays quiet about a connection which its peer has reset."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(_unless_hung_up)
    return loop


def _unless_hung_up(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """On Windows, asyncio prints a traceback on closing a connection that its peer has reset."""
    is_closing = "_call_connection_lost" in context["message"]
    if not (is_closing and isinstance(context.get("exception"), OSError)):
        loop.default_exception_handler(context)
