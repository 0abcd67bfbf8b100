"""Fits run while things break. Each kind of fault comes once here, and 240 come in `make soak`."""

import asyncio
import os
import random
import resource
import signal
import struct
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest

import sitefit
from sitefit._lab.hub import running_hub
from sitefit._lab.sites import Consortium, consortium
from sitefit._link import SiteLink
from sitefit._master import Master
from sitefit_protocol.encoding import sha256
from sitefit_protocol.facts import LOADS
from sitefit_protocol.receipts import receipts_for
from support.plans import cox, plan
from support.postgres import postgres
from support.relay import relayed
from support.sites import add_patients, approved, cox_study, custom_host, run
from support.wire import eventually

TIMEOUT = 4
RULES_SUMS = 2 + 2 * LOADS
TERMS = "age + stage + treated + log(marker)"


class Faults:
    """Each fault is a block: broken inside it, and mended after."""

    def __init__(self, relays, hub, database, skew_file, disk, patch):
        self.relays, self.database, self.skew_file = relays, database, skew_file
        self.hub, self.disk, self.patch = hub, disk, patch

    @contextmanager
    def _killed(self, site, *parts):
        for part in parts:
            site.stop(part, gently=False)
        yield
        for part in parts:
            site.start(part)

    def kill_gateway(self, site, dice):
        return self._killed(site, "gateway")

    def kill_worker(self, site, dice):
        return self._killed(site, "worker")

    def kill_site(self, site, dice):
        return self._killed(site, "worker", "gateway")

    def kill_hub(self, site, dice):
        return self._killed(self.hub, "hub")

    @contextmanager
    def restart_hub(self, site, dice):
        self.hub.stop("hub")
        yield
        self.hub.start("hub")

    @contextmanager
    def kill_compute(self, site, dice):
        for pid in site.steward.health().compute_pids:
            os.kill(pid, signal.SIGKILL)
        yield

    @contextmanager
    def cut_connections(self, site, dice):
        relay = dice.choice(list(self.relays.values()))
        relay.cut()
        yield
        relay.cut()

    @contextmanager
    def stall_connections(self, site, dice):
        dice.choice(list(self.relays.values())).stall()
        yield

    @contextmanager
    def duplicate_requests(self, site, dice):
        once = SiteLink._ask_once

        async def twice(link, *request):
            both = await asyncio.gather(once(link, *request), once(link, *request))
            assert both[0] == both[1]
            return both[1]

        with self.patch.context() as patch:
            patch.setattr(SiteLink, "_ask_once", twice)
            yield

    @contextmanager
    def fill_disk(self, site, dice):
        """A real full disk where one can be mounted. A size limit also fails writes in place."""
        pid = site.pids[dice.choice(["gateway", "worker"])]
        really = dice.random() < 0.5 and self.disk
        if really:
            with suppress(OSError), open(self.disk / "filler", "wb", buffering=0) as filler:
                for _ in range(1024):
                    filler.write(bytes(1 << 20))
        else:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        yield
        if really:
            (self.disk / "filler").unlink()
        else:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

    @contextmanager
    def stop_postgresql(self, site, dice):
        self.database.crash()
        yield
        self.database.start()

    @contextmanager
    def skew_clock(self, site, dice):
        with self.skew_file.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), struct.pack("q", dice.choice([-3600, -20, 20, 600])), 0)
            yield
            os.pwrite(file.fileno(), bytes(8), 0)


KINDS = [name for name in vars(Faults) if not name.startswith("_")]
MAY_FAIL_THE_RUN = {"fill_disk", "skew_clock", "stop_postgresql"}
COUNT = 240 if os.environ.get("SITEFIT_SOAK") else len(KINDS)


@contextmanager
def small_disk(folder):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=96m", "tmpfs", folder]
    is_mounted = os.geteuid() == 0 and subprocess.run(mount, capture_output=True).returncode == 0
    try:
        yield folder if is_mounted else None
    finally:
        if is_mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)


def a_study(parties, title, number):
    """By turns a single study and a pooled plan, both sealed. Each kind of fault meets both."""
    if (number + number // len(KINDS)) % 2:
        # Each plan has its own terms, or it would be a repeat and skip part of its screening.
        terms = TERMS.replace("age", f"I(age + {number} * 0)", 1)
        return approved(
            parties, plan({"a": cox(terms)}, title=title), waivers={"allowance": "Many"}
        )
    return approved(parties, cox_study(title, f"Surv(time, status) ~ {TERMS}"))


def fitted(parties, study, *how):
    found = run(parties, study, *how)
    return (found["a"] if study.analyses else found).to_dict()["coef"]


def run_through(fault, parties, study, dice):
    """Break things at a random moment of a run, for a random time."""
    in_round = dice.randrange(15 if study.analyses else 6)
    pause, outage = dice.uniform(0, 0.01), dice.uniform(0.02, 0.4)
    due, troubles = threading.Event(), []

    def strike():
        try:
            due.wait(60)
            time.sleep(pause)
            with fault:
                time.sleep(outage)
        except BaseException as trouble:
            troubles.append(trouble)

    striker = threading.Thread(target=strike)
    striker.start()
    try:
        return fitted(parties, study, lambda event: event.round == in_round and due.set(), TIMEOUT)
    except sitefit.SitefitError as error:
        return error
    finally:
        due.set()
        striker.join()
        assert not troubles


@pytest.fixture
def released(monkeypatch):
    """The hash of every reply that the master was given, by the site's name."""
    seen, read = [], SiteLink._read

    async def recording(link, response):
        body = await read(link, response)
        if response.status == 200:
            seen.append((link.site.name, sha256(body)))
        return body

    monkeypatch.setattr(SiteLink, "_read", recording)
    return seen


@pytest.mark.timeout(120 + 10 * COUNT)
def test_every_run_ends_right_or_with_a_clear_error(tmp_path, monkeypatch, released):
    skew_file = tmp_path / "skew"
    skew_file.write_bytes(bytes(8))
    monkeypatch.setenv("SITEFIT_TEST_SKEW", str(skew_file))
    master = Master.create("Study lead")
    dice, endings = random.Random(2026), Counter()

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
        sites = [*direct.sites.values(), *behind_hub.sites.values()]
        parties, relays = Consortium(master, sites), lab.enter_context(relayed(direct))
        faults = Faults(relays, hub, database, skew_file, disk, monkeypatch)
        add_patients(parties)
        parties.confirm_roster()

        def spent(study):
            return [site.steward.study(study.id).approval.spent for site in sites]

        undisturbed = [a_study(parties, "Undisturbed", number) for number in (0, 1)]
        right = [fitted(parties, study) for study in undisturbed]
        costs = [spent(study) for study in undisturbed]
        processes = set()

        for number in range(COUNT):
            kind = KINDS[number % len(KINDS)]
            study = a_study(parties, f"Fault {number}", number)
            is_plan = bool(study.analyses)
            processes.update(psutil.Process(host._process.pid).children(recursive=True))
            ending = run_through(
                getattr(faults, kind)(dice.choice(sites), dice), parties, study, dice
            )
            if isinstance(ending, sitefit.SitefitError):
                assert kind in MAY_FAIL_THE_RUN, (number, kind, ending)
                assert ending.site and ending.next_step
                endings[kind, ending.code] += 1
                for site, charged in zip(sites, spent(study), strict=True):
                    rows = [row for row in site.steward.log.tail(200) if row.study == study.id]
                    left = {row.round: row.numbers for row in rows if row.numbers}
                    if is_plan:  # its screening is not charged, nor the sums that the rules need
                        fits = {row.round for row in rows if '"fit"' in row.query}
                        left = {n: numbers - RULES_SUMS for n, numbers in left.items() if n in fits}
                    assert charged >= sum(left.values())
                ending = fitted(parties, study)
            else:
                endings[kind, "right"] += 1
            assert ending == right[is_plan], (number, kind)
            assert spent(study) == spent(undisturbed[is_plan]) == costs[is_plan], (number, kind)
            parties.at_each_site(lambda site, study=study: site.steward.withdraw(study.id))

        for site in sites:
            logged = {
                row.reply_hash for row in site.steward.log.rows() if row.decision == "allowed"
            }
            assert {digest for name, digest in released if name == site.name} <= logged
            kept = (master.home / "receipts" / f"{site.card.id}.jsonl").read_bytes()
            assert site.steward.verify_audit(receipts_for(site.card, kept)).problems == []
            assert len(list((site.home.worker / "snapshots").iterdir())) == 2
        assert not list(host.folder.rglob(".draft-*"))
        lab.close()
        assert list((tmp_path / "disk").iterdir()) == []

    eventually(lambda: not any(p.is_running() and p.status() != "zombie" for p in processes))
    print("\n", *(f"{kind}: {code} {n}\n" for (kind, code), n in sorted(endings.items())))
