"""What the benchmarks share: timing, made-up data, peers in R, and the table."""

import json
import os
import platform
import re
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import sitefit


class Figure(NamedTuple):
    work: str
    ours: str
    peer: str
    ratio: str
    target: str = ""
    met: bool | None = None


class Stopwatch:
    seconds = 0.0


@contextmanager
def timed():
    watch, started = Stopwatch(), time.perf_counter()
    yield watch
    watch.seconds = time.perf_counter() - started


def peak_bytes(pid):
    """The most memory that a process has had resident."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status).group(1)) * 1024


def seconds(value):
    return f"{value:.3g} s"


def faster(work, ours, peer_name, peer, times=None):
    target = "" if times is None else "faster" if times == 1 else f"{times}× faster"
    met = None if times is None else peer / ours >= times
    return Figure(
        work,
        seconds(ours),
        f"{peer_name} {seconds(peer)}",
        f"{peer / ours:.1f}× faster",
        target,
        met,
    )


def at_most(work, ours, peer, ratio, most):
    return Figure(work, ours, peer, f"{ratio:.1f}×", f"at most {most:g}×", ratio <= most)


def cohort(rows, columns):
    """Covariates to four decimals, survival in whole days (so heavily tied), and a yes/no."""
    random = np.random.default_rng(rows + columns)
    x = random.normal(size=(rows, columns)).round(4)
    risk = x @ np.linspace(-0.2, 0.2, columns)
    death, end = random.exponential(1000 * np.exp(-risk)), random.uniform(100, 3000, rows)
    frame = pd.DataFrame(x, columns=names(columns))
    return frame.assign(
        time=np.ceil(np.minimum(death, end)).astype(int),
        status=(death <= end).astype(int),
        y=(random.random(rows) < 1 / (1 + np.exp(0.5 - risk))).astype(int),
    )


def names(columns):
    return [f"x{number}" for number in range(1, columns + 1)]


ROWS = 1_000_000
TERMS = " + ".join(names(20))
COX = sitefit.Study(title="Cox", method="cox", formula=f"Surv(time, status) ~ {TERMS}")


def site_files(frame, folder, sites=4):
    folder.mkdir()
    paths = {f"site{number}": folder / f"site{number}.csv" for number in range(sites)}
    for number, path in enumerate(paths.values()):
        part = pa.Table.from_pandas(frame[number::sites], preserve_index=False)
        pyarrow.csv.write_csv(part, path)
    return paths


def in_r(script, *arguments):
    done = subprocess.run(
        ["Rscript", Path(__file__).with_name(script), *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    return json.loads(done.stdout)


def require_same(ours, theirs, tolerance, what):
    gap = np.max(np.abs(np.asarray(ours) - np.asarray(theirs)))
    if not gap <= tolerance:
        raise SystemExit(f"The answers differ from {what} by {gap:g}.")


def print_table(figures):
    print("| Work | sitefit | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|", flush=True)
    for figure in figures:
        met = {None: "", True: "yes", False: "**no**"}[figure.met]
        print(f"| {' | '.join(figure[:5])} | {met} |", flush=True)
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(
        f"\n{os.cpu_count()} cores of {model.group(1) if model else platform.machine()}; "
        f"Python {platform.python_version()}, NumPy {np.__version__}."
    )
