"""Keeps a few lines up to date at the foot of a terminal. Other output scrolls above them."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from sitefit_protocol.encoding import printable

if TYPE_CHECKING:
    from rich.live import Live

_DRAWINGS_PER_SECOND = 5
# A terminal echoes Ctrl-C as ^C after the last line. If that wrapped, a stale line would remain.
_SPARE_COLUMNS = 3

_terminal_in_use = threading.Lock()  # two displays would draw over each other


class LiveDisplay:
    """A display that is being drawn. Get one from `start`."""

    def __init__(self, live: "Live") -> None:
        self._live = live

    @classmethod
    def start(cls, lines: Callable[[int, int], list[str]]) -> "LiveDisplay | None":
        """`lines` is given the width and height that it may use, before each drawing.

        Returns None if standard error cannot move its cursor, or shows another display already.
        """
        # Imported here, so that only a plan in a terminal waits for it to load.
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False)
        if not console.is_interactive or not _terminal_in_use.acquire(blocking=False):
            return None

        def drawing() -> Text:
            width = max(console.width - _SPARE_COLUMNS, 1)
            rows = []
            for line in lines(width, max(console.height - 1, 1)):
                # A letter that the terminal lacks is spelled out first, as that takes more room.
                encoded = printable(line).encode(console.encoding, "backslashreplace")
                rows.append(Text(encoded.decode(console.encoding)))
                rows[-1].truncate(width, overflow="crop")
            return Text("\n").join(rows)

        live = Live(
            console=console,
            get_renderable=drawing,
            refresh_per_second=_DRAWINGS_PER_SECOND,
            transient=True,
            # What a program prints to a file or a pipe must still go there.
            redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
        )
        with suppress(OSError):  # a fit must outlive the terminal that was watching it
            live.start(refresh=True)
            console.show_cursor(True)  # or it would stay hidden if the process were killed
        return cls(live)

    def stop(self) -> None:
        """Erases the display."""
        try:
            with suppress(OSError):
                self._live.stop()
        finally:
            _terminal_in_use.release()
