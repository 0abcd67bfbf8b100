"""Ten times the rows at one site, and ten times the sites."""

import statistics
import threading
from contextlib import contextmanager, suppress
from unittest.mock import patch

import psutil
import pyarrow as pa
import pyarrow.parquet
from measure import (
    COX,
    ROWS,
    TERMS,
    Figure,
    at_most,
    cohort,
    names,
    peak_bytes,
    require_same,
    seconds,
    timed,
)

import sitefit
from sitefit._lab.sites import consortium
from sitefit._link import SiteLink
from sitefit_protocol.limits import MIB
from sitefit_protocol.sources import Source
from sitefit_runtime.settings import Limits
from support.plans import analysis, cox, members, plan, table
from support.sites import approved, run

REPEATS = 3
SITE_ROWS = 500
LARGE_PLAN = {
    "table": table(" + ".join(names(9)[1:]), by="x1 > 0"),
    "cox": cox(TERMS),
    "logistic": analysis("glm", f"y ~ {TERMS}", family="binomial"),
}


def figures(folder):
    yield from _rows(folder)
    yield from _pooled_plan(folder, 10 * ROWS)
    yield from _sites()


def _rows(folder):
    found = {}
    for rows in (ROWS, 10 * ROWS):
        frame = cohort(rows, 20).drop(columns="y")
        pyarrow.parquet.write_table(pa.Table.from_pandas(frame), file := folder / "rows.parquet")
        size = frame.size * 8
        del frame
        tries = range(REPEATS if rows == ROWS else 1)
        found[rows] = statistics.median(_one_site(file)[0] for _ in tries)
    peak = _one_site(file, is_watched=True)[1]
    file.unlink()
    small, large = found.values()
    work = "10,000,000 rows at one site, from Parquet to the fit"
    yield at_most(work, seconds(large), f"1,000,000 rows {seconds(small)}", large / small, 12)
    ours, data = f"{peak / 1e9:.2f} GB", f"its numbers {size / 1e9:.2f} GB"
    yield at_most("the same: peak memory of all the worker's processes", ours, data, peak / size, 2)


def _one_site(file, *, is_watched=False):
    """Watching the memory takes time, so it has a run of its own."""
    with consortium(["only"]) as parties:
        (site,) = parties.sites.values()
        with _resident_bytes(site, is_watched=is_watched) as sizes, timed() as whole:
            site.steward.add_source("data", Source(location=str(file)))
            run(parties, approved(parties, COX), timeout=300)
    return whole.seconds, max(sizes)


def _pooled_plan(folder, rows):
    """One large site and two small ones, all with the default limits."""
    frame = cohort(rows + 2 * SITE_ROWS, 20)
    small = frame[rows:]
    parts = {"large": frame[:rows], "small1": small[::2], "small2": small[1::2]}
    files = {name: folder / f"{name}.parquet" for name in parts}
    for name, file in files.items():
        pyarrow.parquet.write_table(pa.Table.from_pandas(parts[name], preserve_index=False), file)
    mean = frame.x2.mean()
    del frame, small, parts
    with consortium(files) as parties:
        parties.confirm_roster()
        with timed() as whole:
            for name, site in parties.sites.items():
                site.steward.add_source("data", Source(location=str(files[name])))
            found = run(parties, approved(parties, plan(LARGE_PLAN, variables={})), timeout=600)
        sites = parties.sites["large"], parties.sites["small1"]
        peak, idle = (peak_bytes(*each.steward.health().compute_pids) for each in sites)
        peak -= idle
    for file in files.values():
        file.unlink()
    if found.errors:
        raise SystemExit(f"The plan did not finish: {dict(found.errors)}")
    overall = found["table"].to_dict()["groups"][0]
    require_same(overall["variables"]["x2"]["mean"], mean, 1e-12, "the pooled mean")
    work = f"A pooled plan of a table and two models of 20 terms, {rows:,} rows at one site"
    yield Figure(work, seconds(whole.seconds), "", "", "within the default memory", True)
    cap = Limits().compute_memory_mib * MIB
    ours, limit = f"{peak / 1e9:.2f} GB", f"the default limit {cap / 1e9:.2f} GB"
    yield Figure(
        "the same: its compute process's peak above a small site's",
        ours,
        limit,
        f"{peak / cap:.2f}×",
    )


@contextmanager
def _resident_bytes(site, *, is_watched):
    """Of all the worker's processes together, sampled while the block lasts."""
    sizes, is_over, worker = [0], threading.Event(), psutil.Process(site.pids["worker"])

    def watch():
        while is_watched and not is_over.wait(0.01):
            with suppress(psutil.NoSuchProcess):
                every = (worker, *worker.children(recursive=True))
                sizes.append(sum(each.memory_info().rss for each in every))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield sizes
    finally:
        is_over.set()
        watcher.join()


@contextmanager
def _counting_bytes():
    sizes, ask, read = [], SiteLink._ask_once, SiteLink._read

    async def asking(link, action, method, path, body, *more):
        sizes.append(len(body))
        return await ask(link, action, method, path, body, *more)

    async def reading(link, response):
        sizes.append(len(reply := await read(link, response)))
        return reply

    with patch.multiple(SiteLink, _ask_once=asking, _read=reading):
        yield sizes


def _sites():
    few, half, many = map(_small_sites, (10, 50, 100))
    for kind, work in enumerate(("a Cox study", "a pooled plan of that model")):
        for at, what in enumerate((f"100 small sites: a run of {work}", "the same, with approval")):
            small, large = few[kind][at], many[kind][at]
            yield at_most(what, seconds(large), f"10 sites {seconds(small)}", large / small, 12)
        ten, fifty, hundred = (each[kind][2] / 1e6 for each in (few, half, many))
        ours, work = f"{hundred:.1f} MB", "the master's bytes in that run"
        yield at_most(work, ours, f"10 sites {ten:.1f} MB", hundred / ten, 10)
        yield Figure("the same", ours, f"50 sites {fifty:.1f} MB", f"{hundred / fifty:.1f}×")


def _small_sites(count):
    """For a study and a plan: a run's seconds, those from the proposal on, and a run's bytes."""
    rows, found = cohort(count * SITE_ROWS, 20), ([], [])
    with members({f"site{n:03}": rows[n::count] for n in range(count)}) as parties:
        for number in range(REPEATS if count != 50 else 1):
            # Other terms each time, or the plan would be a repeat.
            terms = TERMS.replace("x1 ", f"I(x1 + {number} * 0) ")
            single = sitefit.Study(title=f"Cox {number}", method="cox", formula=COX.formula)
            fits = []
            for study, tries in zip(
                (single, plan({"a": cox(terms)}, variables={})), found, strict=True
            ):
                with timed() as whole:
                    study = approved(parties, study)
                    with _counting_bytes() as sizes, timed() as running:
                        fit = run(parties, study, timeout=300)
                fits.append((fit["a"] if study.analyses else fit).to_dict()["coef"])
                tries.append((running.seconds, whole.seconds, sum(sizes)))
            require_same(*fits, 1e-12, "the single study")
    return [[*map(statistics.median, zip(*tries, strict=True))] for tries in found]
