"""What a run reports as it goes."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Literal

from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SitefitError

_QUIET_SECONDS = 10.0  # before the first sign of life. Each further one takes twice as long
_MOST_QUIET_SECONDS = 60.0


@dataclass(frozen=True)
class Event:
    """`answered` or `stopped` comes once for each site in a round; the openings are round 0.

    `read` is what a local site assumed about the investigator's own file, or warns of. `finished`
    comes for each analysis of a plan. If a site's rows change after that, `outdated` follows, and
    the analysis finishes once more. `waiting` is a sign of life when nothing else has been shown
    for some time, and comes from another thread.
    """

    kind: Literal[
        "state",
        "read",
        "answered",
        "stopped",
        "round-done",
        "reopening",
        "finished",
        "outdated",
        "waiting",
    ]
    round: int
    site: str = ""
    note: str = ""
    analysis: str = ""  # of a plan
    error: SitefitError | None = None  # why a site stopped, or an analysis has no result


Listener = Callable[[Event], None]


def listener(progress: bool | None) -> Listener:
    """None shows progress only where a person is watching: a terminal or a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _print if progress else lambda _: None


@contextmanager
def with_signs_of_life(report: Listener, activity: Callable[[], str]) -> Iterator[Listener]:
    """Yields a listener that passes events on. In a long silence, `activity` is reported."""
    started, is_over, has_spoken = time.monotonic(), threading.Event(), threading.Event()

    def pass_on(event: Event) -> None:
        if line_for(event):
            has_spoken.set()
        report(event)

    def watch() -> None:
        pause = _QUIET_SECONDS
        while not is_over.wait(pause):
            if not has_spoken.is_set():
                note = f"Still working after {time.monotonic() - started:,.0f} s. {activity()}"
                report(Event("waiting", 0, note=note))
                pause = min(2 * pause, _MOST_QUIET_SECONDS)
            has_spoken.clear()

    watcher = threading.Thread(target=watch, name="sitefit-progress", daemon=True)
    watcher.start()
    try:
        yield pass_on
    finally:
        is_over.set()
        watcher.join()


def line_for(event: Event) -> str:
    """Empty if it is not worth a line."""
    if event.kind in ("answered", "stopped", "state") or event.note == "plan":
        return ""
    if event.kind == "waiting":
        return printable(event.note)
    if event.kind in ("finished", "outdated"):
        label = event.analysis
    elif event.kind == "round-done":
        label = f"Round {event.round}" if event.round else "Opened"
    else:
        label = f"Site {event.site}"
    again = " Starting again." if event.kind == "reopening" else ""
    return printable(f"{label}: {event.note}{again}")


def _print(event: Event) -> None:
    if line := line_for(event):
        with suppress(OSError):  # a fit must outlive the terminal or pipe that was watching it
            print(line, file=sys.stderr, flush=True)
