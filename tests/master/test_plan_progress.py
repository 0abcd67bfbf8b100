"""What an investigator sees of a running plan, in a terminal, in a pipe and in R."""

import io
import re
import sys
from contextlib import contextmanager

import pytest

from sitefit._progress import Event, PlanProgress, listener, with_signs_of_life
from sitefit._r.answers import Answers
from sitefit_protocol.errors import FitError, SiteRefused
from support.wire import eventually

REFUSAL = SiteRefused("Rule `rows`: too few rows.", "Widen `where`.", code="rows")


class Terminal(io.StringIO):
    """Keeps what is written to it, and works out what a window of its size would then show."""

    def __init__(self, width, height):
        super().__init__()
        self.width, self.height = width, height

    def isatty(self):
        return True

    @property
    def lines(self):
        """With those that have scrolled out of the window, where the cursor cannot reach them."""
        lines, row = [""], 0
        for piece in re.findall(r"(?s)\x1b\[[?\d]*[A-Za-z]|.", self.getvalue()):
            if piece == "\x1b[1A":
                row = max(row - 1, len(lines) - self.height, 0)
            elif piece == "\x1b[2K":
                lines[row] = ""
            elif piece not in ("\r", "\x1b[?25l", "\x1b[?25h"):
                assert piece == "\n" or piece.isprintable()
                if piece == "\n" or len(lines[row]) == self.width:
                    row += 1
                    lines += [""] * (row == len(lines))
                lines[row] += piece.strip("\n")
        return [line.rstrip() for line in lines if line]

    def shows(self, *patterns):
        """Waits until it shows one line for each pattern, and nothing else."""
        eventually(lambda: re.fullmatch("\n".join(patterns), "\n".join(self.lines)))


@pytest.fixture
def window(monkeypatch):
    def opened(width=80, height=24, kind="xterm"):
        for name, value in {"COLUMNS": width, "LINES": height, "TERM": kind}.items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setattr(sys, "stderr", Terminal(width, height))
        return sys.stderr

    return opened


@contextmanager
def running(names, report=None):
    with with_signs_of_life(report or listener(True), lambda: "") as report:
        for name in names:
            report(state(name, "waiting"))
        yield report


def state(name, note):
    return Event("state", 1, analysis=name, note=note)


def finished(name, error=None):
    return Event("finished", 0, analysis=name, note=str(error or "done, on 9 rows"), error=error)


def test_a_terminal_has_one_display_and_is_left_with_each_ending_in_the_plans_order(window):
    terminal = window()
    with running(["table", "cox", "narrow"]) as report:
        report(state("cox", "fitting"))
        report(finished("narrow", REFUSAL))
        report(Event("round-done", 7, note="plan"))
        head = r"1 of 3 finished, round 7, \d+ s"
        terminal.shows(head, "  table   waiting", "  cox     fitting", "  narrow  refused")
        report(finished("cox"))
        report(finished("table"))
    assert terminal.lines == [
        "table   done, on 9 rows",
        "cox     done, on 9 rows",
        f"narrow  {REFUSAL}",
    ]


def test_two_hundred_analyses_fit_a_small_window_with_those_at_work_in_sight(window):
    terminal = window(36, 6)
    names = [f"a_very_long_name_for_an_analysis_number_{number}" for number in range(200)]
    with running(names) as report:
        report(finished(names[0]))
        report(state(names[150], "fitting"))
        report(state(names[199], "screening"))
        terminal.shows(
            r"1 of 200 finished, \d+ s",
            r"  a_very_lo\.\._number_1  waiting",
            r"  a_very_lo\.\.umber_150  fitting",
            r"  a_very_lo\.\.umber_199  screening",
            "  and 196 waiting, 1 done",
        )


@pytest.mark.parametrize("size", [(80, 24), (5, 2), (12, 3)])
def test_ctrl_c_leaves_nothing_of_the_display_and_no_name_steers_the_terminal(window, size):
    terminal = window(*size)
    with pytest.raises(KeyboardInterrupt), running(["\x1b[2J\n[red]:cat:", "b"]) as report:
        report(finished("b"))
        eventually(lambda: terminal.lines[0].startswith("1"))
        raise KeyboardInterrupt
    assert sys.stderr is terminal
    left = "".join(terminal.lines).replace(" ", "")
    assert left == r"\x1b[2J\n[red]:cat:notfinishedbdone,on9rows"


def test_other_lines_stay_above_the_display_and_piped_output_stays_in_its_pipe(window, monkeypatch):
    terminal = window()
    monkeypatch.setattr(sys, "stdout", pipe := io.StringIO())
    with running(["cox"]) as report:
        print("A warning [x]", file=sys.stderr)
        print("A result")
        report(Event("reopening", 3, "north", "It restarted."))
        with running(["other"]) as of_a_second_plan:
            of_a_second_plan(finished("other"))
        terminal.shows(
            r"A warning \[x\]",
            r"Site north: It restarted\. Starting again\.",
            "other: done, on 9 rows",
            "0 of 1 finished.*",
            "  cox  waiting",
        )
    assert pipe.getvalue() == "A result\n"


@pytest.mark.parametrize("place", ["pipe", "notebook", "dumb terminal"])
def test_elsewhere_each_ending_is_a_plain_line(window, monkeypatch, place):
    stream = window(kind="dumb" if place == "dumb terminal" else "xterm")
    if place == "pipe":
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    elif place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", object())
    with running(["table", "cox"]) as report:
        report(state("cox", "fitting"))
        report(Event("round-done", 1, note="plan"))
        report(Event("round-done", 1, note="sealed"))  # as beside a site of an earlier release
        report(finished("cox"))
        report(finished("table"))
    assert stream.getvalue() == "cox: done, on 9 rows\ntable: done, on 9 rows\n"


def test_an_outdated_analysis_is_no_longer_finished():
    plan = PlanProgress(["a", "b", "c"])
    for event in (finished("a"), finished("b", FitError("No answer.")), finished("c", REFUSAL)):
        plan.follow(event)
    plan.follow(Event("outdated", 0, analysis="a"))
    assert plan.states == {"a": "waiting", "b": "failed", "c": "refused"}
    assert plan.headline == "2 of 3 finished"


def test_r_gets_the_states_in_one_line_that_does_not_wrap():
    sent = []
    report = Answers(lambda *line: sent.append(line))._report
    with running([f"model_{number}" for number in range(200)], report):
        report(state("model_7", "fitting"))
        report(Event("round-done", 4, note="plan"))
        report(finished("model_0"))
    assert sent[-2:] == [
        ("progress", "model_0: done, on 9 rows"),
        ("round", "1 of 200 finished, round 4; fitting: model_7; waiting: model_1 and 197 more"),
    ]
    assert max(len(text) for _, text in sent) < 80
