"""One request comes in, as a line of JSON on standard input. Rows travel in it, and in no file.

Lines of JSON go out, each with one key: any number of `progress`, `round`, `warning` and `note`,
and then an `answer` or an `error`. An older R package passes over a key that it does not know. The
work stops when standard input closes, as it does if R is killed.
"""

import _thread
import json
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

from sitefit._r.requests import parse_request
from sitefit._r.words import error_view
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.text import failure_text


class _Channel:
    def __init__(self) -> None:
        # On copies, so that no stray print and no child process touches them.
        self._input = os.fdopen(os.dup(0), "rb", closefd=False)
        self._output = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._turn = threading.Lock()

    def receive(self) -> bytes:
        line = self._input.readline()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        threading.Thread(target=self._interrupt_at_end, daemon=True).start()
        return line

    def send(self, kind: str, content: Any) -> None:
        """In ASCII, so that R's locale does not matter."""
        line = json.dumps({kind: content}, allow_nan=False) + "\n"
        with self._turn, suppress(OSError):
            self._output.write(line.encode())
            self._output.flush()

    def _interrupt_at_end(self) -> None:
        with suppress(OSError):
            while os.read(self._input.fileno(), 1024):
                pass
        _thread.interrupt_main()


def answer_one() -> None:
    channel = _Channel()
    try:
        request = parse_request(channel.receive())
        from sitefit._r.answers import Answers

        Answers(channel.send).give(request)
    except Exception as error:
        known = error if isinstance(error, SitefitError) else SitefitError(failure_text(error))
        channel.send("error", error_view(known))
        sys.exit(1)
