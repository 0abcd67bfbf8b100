"""Fits run while things break. Each kind of fault comes once here, and 1,000 in `make soak`."""

import asyncio
import json
import os
import random
import sqlite3
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from types import SimpleNamespace

import psutil
import pytest

import sitefit
from faults.kinds import Faults, small_disk
from sitefit._blocking import wait_for
from sitefit._lab.hub import running_hub
from sitefit._lab.sites import Consortium, consortium
from sitefit._link import SiteLink
from sitefit._master import Master
from sitefit._plans import fit_plan
from sitefit._run import fit
from sitefit_protocol.encoding import sha256
from sitefit_protocol.facts import LOADS
from sitefit_protocol.receipts import receipts_for
from support import adding_host
from support.plans import analysis, cox, logistic, plan
from support.postgres import postgres
from support.relay import relayed
from support.sites import add_patients, approved, cox_study, custom_host
from support.wire import eventually

TIMEOUT = 4
RULES_SUMS = 2 + 2 * LOADS
KINDS = [name for name in vars(Faults) if not name.startswith("_")]
MAY_FAIL_THE_RUN = {"fill_disk", "skew_clock", "stop_postgresql", "interrupt_master"}
# Each group has new sites, since every plan is judged against all that came before it.
GROUPS, FAULTS = (20, 50) if os.environ.get("SITEFIT_SOAK") else (1, len(KINDS))
WORKS = 4


def a_study(parties, number):
    """By turns each kind of work. There are 13 kinds of fault, so each meets them all."""
    # Each plan has its own terms, or it would be a repeat and skip part of its screening.
    age, title = f"I(age + {number} * 0)", f"Number {number}"
    terms = f"{age} + stage + treated + log(marker)"
    two = {"a": cox(terms), "b": logistic(age)}
    chain = {"a": analysis("propensity", f"treated ~ {age}"), "b": cox("treated", propensity="a")}
    study = [
        cox_study(title, f"Surv(time, status) ~ {terms}"),
        plan(two, title=title),
        plan(two, "site", title=title),
        plan(chain, title=title),
    ][number % WORKS]
    return approved(parties, study, waivers={"allowance": "Many"} if study.analyses else {})


def fitted(world, study, report=lambda event: None, timeout=30):
    """The coefficients of each analysis. It raises the first error."""

    async def work():
        world.faults.running = asyncio.current_task()
        return await (fit_plan if study.analyses else fit)(study, world.master, report, timeout)

    found = wait_for(work())
    return [each.to_dict()["coef"] for each in [found[n] for n in study.analyses] or [found]]


def run_through(fault, world, study, replies, dice):
    """Break things after a random one of a run's replies, for a random time."""
    pause, outage = dice.uniform(0, 0.01), dice.uniform(0.02, 0.4)
    due, troubles, finished = threading.Event(), [], set()
    at = len(world.released) + dice.randrange(1, replies - 2 * len(world.sites))
    world.on_reply = lambda: len(world.released) >= at and due.set()

    def strike():
        try:
            due.wait(60)
            time.sleep(pause)
            with fault:
                time.sleep(outage)
        except BaseException as trouble:
            troubles.append(trouble)

    def report(event):
        if event.kind == "finished" and not event.error:
            finished.add(event.analysis)

    striker = threading.Thread(target=strike)
    striker.start()
    try:
        return fitted(world, study, report, TIMEOUT), finished
    except (sitefit.SitefitError, asyncio.CancelledError) as error:
        return error, finished
    finally:
        due.set()
        striker.join()
        assert not troubles


def charges(world, study):
    """At each site: the study's budget that is spent, and the results that count as released."""
    found = []
    for site in world.sites:
        with closing(sqlite3.connect(site.home.worker / "state.db")) as state:
            (results,) = state.execute("SELECT count(*) FROM releases").fetchone()
        found.append((site.steward.study(study.id).approval.spent, results))
    return found


def require_charged_for_what_left(world, study):
    for site in world.sites:
        left = Counter()
        for row in site.steward.log.tail(400):
            if row.study != study.id or not row.numbers:
                continue
            left[row.run] += 0 if study.analyses else row.numbers
            # A plan's screening is not charged, nor the sums that the rules need.
            for turn in json.loads(row.query).get("analyses", {}).values():
                if turn["step"] == "fit" and turn["numbers"]:
                    left[row.run] += turn["numbers"] - RULES_SUMS * study._spec.is_pooled
        assert site.steward.study(study.id).approval.spent >= max(left.values(), default=0)


def opened_since(site, seq):
    rows = (row for row in site.steward.log.rows(seq) if row.action == "open")
    return {name for row in rows for name in json.loads(row.detail).get("analyses", ())}


@pytest.fixture(params=range(GROUPS))
def world(request, tmp_path, monkeypatch):
    """Sites with SQLite, with PostgreSQL, and behind a hub. Every other group has an adder."""
    if request.param % 2:
        adding_host.among_few(monkeypatch)
    skew_file = tmp_path / "skew"
    skew_file.write_bytes(bytes(8))
    monkeypatch.setenv("SITEFIT_TEST_SKEW", str(skew_file))
    master, read = Master.create("Study lead"), SiteLink._read
    world = SimpleNamespace(master=master, group=request.param, released=[], on_reply=lambda: None)

    async def recording(link, response):
        body = await read(link, response)
        if response.status == 200:
            world.released.append((link.site.name, sha256(body)))
            world.on_reply()
        return body

    monkeypatch.setattr(SiteLink, "_read", recording)
    with ExitStack() as stack:
        database = stack.enter_context(postgres())
        disk = stack.enter_context(small_disk(tmp_path / "disk"))
        with monkeypatch.context() as patch:
            patch.setattr("tempfile.tempdir", str(tmp_path / "disk"))
            host = (lab := stack.enter_context(ExitStack())).enter_context(
                custom_host("support.skewed_host")
            )
        on_sqlite = lab.enter_context(consortium(["north"], {}, master, host))
        choices = {"database": database.url_with_password}
        on_postgres = lab.enter_context(consortium(["river"], choices, master, host))
        direct = Consortium(master, [*on_sqlite.sites.values(), *on_postgres.sites.values()])
        hub = stack.enter_context(running_hub())
        behind_hub = lab.enter_context(consortium(["south"], hub.relayed_site, master, host))
        hub.gather(behind_hub, "At the hub")
        world.sites = [*direct.sites.values(), *behind_hub.sites.values()]
        world.parties, relays = Consortium(master, world.sites), lab.enter_context(relayed(direct))
        world.faults = Faults(relays, hub, database, skew_file, disk, monkeypatch)
        world.host, world.processes = host, set()
        add_patients(world.parties)
        world.parties.confirm_roster()
        yield world
        assert not list(host.folder.rglob(".draft-*"))
        lab.close()
        assert list((tmp_path / "disk").iterdir()) == []
    eventually(lambda: not any(p.is_running() and p.status() != "zombie" for p in world.processes))


@pytest.mark.timeout(120 + 10 * FAULTS)
def test_every_run_ends_right_or_with_a_clear_error(world, record_property):
    dice, endings, parties = random.Random(2026 + world.group), Counter(), world.parties
    undisturbed, results = [], 0
    for number in range(WORKS):
        study, before = a_study(parties, number), len(world.released)
        right = fitted(world, study)
        spent = [each for each, _ in charges(world, study)]
        undisturbed.append((right, spent, len(world.released) - before))
        results += len(study._spec.analyses)

    first = WORKS + world.group * FAULTS
    for number in range(first, first + FAULTS):
        kind, study = KINDS[number % len(KINDS)], a_study(parties, number)
        right, spent, replies = undisturbed[number % WORKS]
        world.processes.update(psutil.Process(world.host._process.pid).children(recursive=True))
        fault = getattr(world.faults, kind)(dice.choice(world.sites), dice)
        ending, finished = run_through(fault, world, study, replies, dice)
        if isinstance(ending, BaseException):
            assert kind in MAY_FAIL_THE_RUN, (number, kind, ending)
            assert kind == "interrupt_master" or (ending.site and ending.next_step)
            endings[f"{kind}, {getattr(ending, 'code', 'stopped')}"] += 1
            require_charged_for_what_left(world, study)
            before = world.sites[0].steward.log.head().seq
            ending = fitted(world, study)
            assert not (finished - {"b"}) & opened_since(world.sites[0], before), (number, kind)
            endings["(taken up with an analysis finished)"] += bool(finished)
        else:
            endings[f"{kind}, right"] += 1
        assert ending == right, (number, kind)
        results += len(study._spec.analyses)
        assert charges(world, study) == [(each, results) for each in spent], (number, kind)
        parties.at_each_site(lambda site, study=study: site.steward.withdraw(study.id))

    for site in world.sites:
        logged = {row.reply_hash for row in site.steward.log.rows() if row.decision == "allowed"}
        assert {digest for name, digest in world.released if name == site.name} <= logged
        kept = (world.master.home / "receipts" / f"{site.card.id}.jsonl").read_bytes()
        assert site.steward.verify_audit(receipts_for(site.card, kept)).problems == []
        assert len(list((site.home.worker / "snapshots").iterdir())) == WORKS
    record_property("endings", dict(endings))
