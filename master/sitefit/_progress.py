"""What a run reports as it goes, and how that is shown to the investigator."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Literal

from sitefit._live_display import LiveDisplay
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SitefitError, SiteRefused
from sitefit_protocol.text import aligned

_QUIET_SECONDS = 10.0  # before the first sign of life. Each further one takes twice as long
_MOST_QUIET_SECONDS = 60.0
_MOST_NAMES_IN_A_LINE = 8  # for each state
_STATE_WIDTH = len("    screening")  # what a row of the display needs beside the name


@dataclass(frozen=True)
class Event:
    """One thing that has happened in a run.

    `answered` or `stopped` comes once for each site in a round; the openings are round 0.

    `read` is what a local site assumed about the investigator's own file, or warns of. `waiting` is
    a sign of life when nothing else has been shown for some time, and comes from another thread.

    In a plan, `state` comes first for every analysis, in the plan's order, with the note "waiting".
    It comes again whenever an analysis turns to "screening" or "fitting". `finished` comes for each
    analysis as it ends. If a site's rows change after that, `outdated` follows, and the analysis
    finishes once more. The analyses share their rounds, whose `round-done` has the note "plan". If
    a rounded plan's run had a follow-up, `follow-ups-left` follows its analyses.

    `expiring` comes after a run, with a warning, if an approval is about to expire at any site.
    """

    kind: Literal[
        "read",
        "answered",
        "stopped",
        "round-done",
        "reopening",
        "state",
        "finished",
        "outdated",
        "waiting",
        "expiring",
        "follow-ups-left",
    ]
    round: int
    site: str = ""
    note: str = ""
    analysis: str = ""  # of a plan
    error: SitefitError | None = None  # why a site stopped, or an analysis has no result
    expires: float | None = None  # with `answered`, when that site's approval does, if it said so


Listener = Callable[[Event], None]


class PlanProgress:
    """Where each analysis of a plan stands, for the terminal, the workbench and R to show."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        # In the plan's order. An analysis that has finished is done, passes, refused or failed.
        self.states = dict.fromkeys(names, "waiting")
        self.notes: dict[str, str] = {}  # how each finished analysis ended, such as its error
        self.rounds = 0  # that the present run has completed

    def follow(self, event: Event) -> None:
        """Updates the states from one event."""
        if event.kind in ("state", "outdated"):
            self.states[event.analysis] = event.note if event.kind == "state" else "waiting"
            self.notes.pop(event.analysis, None)
        elif event.kind == "finished":
            self.states[event.analysis] = _ending(event)
            self.notes[event.analysis] = event.note or _ending(event)
        elif event.kind == "round-done":
            self.rounds = event.round

    def line_for(self, event: Event) -> str:
        """Returns the line to print for an event, or "".

        A plan's rounds get no line, even where an older site makes it run its analyses in turn.
        """
        return "" if self.states and event.kind == "round-done" else line_for(event)

    @property
    def headline(self) -> str:
        """How many analyses have finished, such as "3 of 8 finished"."""
        return f"{len(self.notes)} of {len(self.states)} finished"

    def in_one_line(self, width: int) -> str:
        """Returns a line that names as many unfinished analyses as fit in `width`, and counts the
        rest.
        """
        for most in range(_MOST_NAMES_IN_A_LINE, -1, -1):
            parts = [self.headline + f", round {self.rounds}" * bool(self.rounds)]
            for state in ("fitting", "screening", "waiting"):
                if names := [name for name, each in self.states.items() if each == state]:
                    parts.append(f"{state}: {_some_of(names, most)}")
            line = printable("; ".join(parts))
            if len(line) <= width:
                break
        return line[:width]


def _ending(finished: Event) -> str:
    if finished.error:
        return "refused" if isinstance(finished.error, SiteRefused) else "failed"
    return "done" if finished.note else "passes"  # with no note, it was only screened


def _some_of(names: list[str], most: int) -> str:
    if not most:
        return str(len(names))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def listener(progress: bool | None, *, leaves_endings: bool = True) -> Listener:
    """Returns the function that shows a run's events to the investigator, as `progress` asks.

    None shows progress only where a person is watching: a terminal or a notebook.

    `leaves_endings` says whether a terminal keeps the list of how each analysis ended. A caller
    that prints such a list itself turns that off.
    """
    is_notebook = "ipykernel" in sys.modules
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if progress is None and not (is_notebook or is_terminal):  # as in a scheduled script
        return lambda event: _write(line_for(event) if event.kind == "expiring" else "")
    if progress is not None and not progress:
        return lambda _: None
    return _ShownProgress(is_terminal and not is_notebook, leaves_endings)


class _ShownProgress:
    """Prints plain lines. In a terminal, a plan has one display that is updated in place."""

    def __init__(self, is_terminal: bool, leaves_endings: bool) -> None:
        self._is_terminal, self._leaves_endings = is_terminal, leaves_endings
        self._plan = PlanProgress()
        self._display: LiveDisplay | None = None
        self._may_draw = False
        self._sign_of_life = ""
        self._started = time.monotonic()

    def __call__(self, event: Event) -> None:
        self._plan.follow(event)
        if self._may_draw and self._plan.states:
            self._may_draw = False  # if the terminal cannot show a display, do not ask again
            self._display = LiveDisplay.start(self._lines)
        if not self._display or event.kind in ("read", "reopening", "outdated"):
            if self._leaves_endings or event.kind != "finished":
                _write(self._plan.line_for(event))
        elif event.kind in ("waiting", "round-done"):
            self._sign_of_life = event.note if event.kind == "waiting" else ""

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """The display is up only in this block, so it goes however the run ends."""
        self._may_draw = self._is_terminal
        try:
            yield
        finally:
            self._may_draw, display, self._display = False, self._display, None
            if display:
                display.stop()
                if self._leaves_endings and self._plan.notes:
                    endings = dict.fromkeys(self._plan.states, "not finished") | self._plan.notes
                    _write(aligned(endings.items()))

    def _lines(self, width: int, height: int) -> list[str]:
        """At most `height` lines. The display calls this from its own thread."""
        plan, seconds = self._plan, time.monotonic() - self._started
        states, notes = dict(plan.states), dict(plan.notes)
        head = [f"{plan.headline}, {f'round {plan.rounds}, ' * bool(plan.rounds)}{seconds:,.0f} s"]
        head += filter(None, [self._sign_of_life])
        room, shown, foot = height - len(head), list(states), []
        if len(states) > room:
            if room < 2:
                return head[:height]
            # Those at work come first, then those that wait, and the finished ones last.
            ranked = sorted(states, key=lambda name: (name in notes, states[name] == "waiting"))
            shown = [name for name in states if name in ranked[: room - 1]]
            rest = Counter(states[name] for name in ranked[room - 1 :])
            foot = ["  and " + ", ".join(f"{count} {state}" for state, count in rest.items())]
        longest = min(max(len(printable(name)) for name in states), max(width - _STATE_WIDTH, 4))
        rows = [
            f"  {_shortened(printable(name), longest):<{longest}}  {states[name]}" for name in shown
        ]
        return [*head, *rows, *foot]


def _shortened(name: str, width: int) -> str:
    """Keeps both ends, since the names of a plan's analyses often differ only at the end."""
    if len(name) <= width:
        return name
    end = (width - 2) // 2
    return f"{name[: width - 2 - end]}..{name[-end:]}"


@contextmanager
def with_signs_of_life(report: Listener, activity: Callable[[], str]) -> Iterator[Listener]:
    """Yields a listener that passes events on. In a long silence, `activity` is reported.

    In a terminal, a plan's display is drawn for as long as this block lasts.
    """
    started, is_over, has_spoken = time.monotonic(), threading.Event(), threading.Event()

    plan = PlanProgress()

    def pass_on(event: Event) -> None:
        plan.follow(event)
        if plan.line_for(event):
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
    with report.drawing() if isinstance(report, _ShownProgress) else nullcontext():
        watcher.start()
        try:
            yield pass_on
        finally:
            is_over.set()
            watcher.join()


def line_for(event: Event) -> str:
    """Returns the line to print for an event, or "" if it is not worth one."""
    is_round_of_a_plan = event.kind == "round-done" and event.note == "plan"
    if event.kind in ("answered", "stopped", "state") or is_round_of_a_plan:
        return ""
    if event.kind in ("waiting", "follow-ups-left"):
        return printable(event.note)
    if event.kind == "expiring":
        return printable(f"Warning: {event.note}")
    if event.kind in ("finished", "outdated"):
        label = event.analysis
    elif event.kind == "round-done":
        label = f"Round {event.round}" if event.round else "Opened"
    else:
        label = f"Site {event.site}"
    again = " Starting again." if event.kind == "reopening" else ""
    return printable(f"{label}: {event.note}{again}")


def _write(text: str) -> None:
    with suppress(OSError):  # a fit must outlive the terminal or pipe that was watching it
        if text:
            print(text, file=sys.stderr, flush=True)
