"""A year of hourly refreshes at one real site, with its clock put forward: what it keeps, and how
quick it stays.

The registry holds the latest 2,000 patients in 20 columns, and 3 come and go each hour. Every 30
days the study is topped up and run, a proposal is left unanswered, and another study is run and
withdrawn.
"""

import sqlite3
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import sitefit
from sitefit._lab.sites import consortium
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Anchor
from sitefit_runtime.worker_link import call_worker
from support.clocks import movable_clocks
from support.sites import approved, proposed, run

HOUR, MONTH = 3600, 30 * 24
ROWS, NEW_ROWS = 2000, 3
NAMES = [f"x{number}" for number in range(1, 20)]
TABLES = ("sketches", "answers", "anchors", "studies")


def registry(rows):
    random = np.random.default_rng(1)
    frame = pd.DataFrame(random.normal(50, 10, (rows, len(NAMES))).round(2), columns=NAMES)
    frame["y"] = (frame.x1 / 10 + random.normal(0, 1, rows)).round(2)
    return frame.to_csv(index=False).splitlines(keepends=True)


def linear(title, names):
    return sitefit.Study(title=title, method="glm", formula=f"y ~ {' + '.join(names)}")


def timed_refresh(site, study):
    """Its seconds, and the longest that the worker kept another caller waiting meanwhile."""
    waits, done = [0.0], threading.Event()

    def keep_asking():
        while not done.wait(0.01):
            asked = time.perf_counter()
            site.steward.health()
            waits.append(time.perf_counter() - asked)

    asking = threading.Thread(target=keep_asking)
    started = time.perf_counter()
    asking.start()
    outcome = site.steward.refresh(study.id).outcome
    done.set()
    asking.join()
    return outcome, time.perf_counter() - started, max(waits)


def report(site, hour, refreshes):
    with closing(sqlite3.connect(site.home.worker / "state.db")) as state:
        counts = [state.execute(f"SELECT count(*) FROM {t}").fetchone()[0] for t in TABLES]
        pages, size = (state.execute(f"PRAGMA page_{n}").fetchone()[0] for n in ("count", "size"))
    _, seconds, waits = zip(*refreshes[-MONTH:], strict=True)
    taken = sum(outcome == "refreshed" for outcome, *_ in refreshes)
    cells = [f"{each:,}" for each in (hour // 24, taken, *counts)]
    cells += [f"{pages * size / 1e6:.1f} MB", f"{median(seconds):.2f} s", f"{max(waits):.2f} s"]
    print(f"| {' | '.join(cells)} |", flush=True)


def main(hours):
    header, *lines = registry(ROWS + NEW_ROWS * hours)
    print("| Day | Refreshes | Sketches | Answers | Anchors | Studies | State | A refresh | Wait |")
    print("|---|---|---|---|---|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as scratch,
        movable_clocks(Path(scratch)) as (host, let_pass),
        consortium(["north"], {"limits": {"idle_seconds": 1}}, host=host) as parties,
    ):
        site, path = parties.sites["north"], Path(scratch, "registry.csv")
        path.write_text("".join([header, *lines[:ROWS]]))
        site.steward.add_source("data", Source(location=str(path)), refresh_hours=1)
        study, refreshes = approved(parties, linear("The registry", NAMES), days=400), []
        for hour in range(1, hours + 1):
            let_pass(HOUR)
            path.write_text("".join([header, *lines[NEW_ROWS * hour :][:ROWS]]))
            refreshes.append(timed_refresh(site, study))
            head = site.steward.log.head()  # as the gateway would, by a clock that is not moved
            call_worker(site.home.run_socket, Anchor(seq=head.seq, row_hash=head.row_hash), 10)
            if hour % MONTH == 0:
                site.steward.top_up(study.id, 600, "This month's report")
                run(parties, study)
                proposed(parties, linear(f"Unanswered {hour}", NAMES[:2]))
                brief = approved(parties, linear(f"Brief {hour}", NAMES[:3]))
                run(parties, brief)
                site.steward.withdraw(brief.id)
            if hour in (MONTH, 3 * MONTH, 6 * MONTH, hours):
                report(site, hour, refreshes)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 365 * 24)
