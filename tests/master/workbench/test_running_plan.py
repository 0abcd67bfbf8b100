"""The workbench's page of a running plan shows where each analysis stands."""

import asyncio
import re
from types import SimpleNamespace

from sitefit._progress import Event
from sitefit._workbench import running
from sitefit._workbench.web_io import page
from sitefit_protocol.errors import SiteRefused
from support.plans import cox, plan


def test_each_analysis_has_its_state_and_a_stopped_run_says_which_were_cut_short(monkeypatch):
    study = plan(dict.fromkeys(["a", "b", "c", "d", "e"], cox("age")), disclosure="site")
    events = [
        Event("round-done", 0, note="plan"),
        Event("answered", 2, "north"),  # round 1 drew an adder, and has no `round-done`
        Event("state", 2, analysis="a", note="fitting"),
        Event("state", 2, analysis="b", note="screening"),
        Event("finished", 0, analysis="e", note="done, on 9 rows"),
        Event("finished", 0, analysis="d", note="No.", error=SiteRefused("No.")),
    ]

    async def never_ending_fit(study, master, report, only, final):
        for event in events:
            report(event)
        await asyncio.Event().wait()

    def states(run):
        html = page("progress.html", running=run).text
        assert "2 of 5 finished" in html and "Round 2" in html
        return re.findall(r'class="badge[^"]*">([^<]*)', html)

    async def watch():
        stored = SimpleNamespace(study=study, keep=None, learn=lambda *_: None)
        run = running.Running(stored, None)
        await asyncio.sleep(0)
        assert states(run) == ["fitting", "screening", "waiting", "refused", "done"]
        await run.stop()
        assert states(run) == ["cut short", "cut short", "not begun", "refused", "done"]

    monkeypatch.setattr(running, "fit_plan", never_ending_fit)
    asyncio.run(watch())
