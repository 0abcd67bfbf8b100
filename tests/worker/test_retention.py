"""What a site keeps does not grow with the months that it serves."""

import sqlite3
import time
from contextlib import closing

import msgspec
import pytest

import sitefit
from sitefit._blocking import wait_for
from sitefit._lab.sites import Consortium, consortium
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit._standing import status
from sitefit_policies.rules.difference import MOST_SNAPSHOTS
from sitefit_runtime.calls import Terms
from sitefit_worker import keys, rotation
from sitefit_worker.state.database import open_database
from sitefit_worker.state.ledger import KEPT_ANSWERS, Ledger
from sitefit_worker.state.trust import Anchors
from sitefit_worker.vault import Vault, new_key_file
from support.clocks import movable_clocks
from support.sites import add_patients, approved, command, cox_study, proposed, run, upload
from support.wire import eventually

DAY = 86_400
COUNT = sitefit.Study(title="Count", method="count")


def select(site, query):
    with closing(sqlite3.connect(site.home.worker / "state.db")) as state:
        return state.execute(query).fetchall()


def kept(site, table):
    return select(site, f"SELECT count(*) FROM {table}")[0][0]


def test_only_snapshots_that_released_anything_keep_their_sketch(parties, site):
    rows = patients(230, 0)
    upload(site, rows[:200])
    study = approved(parties, cox_study())
    run(parties, study)
    for size in range(205, 231, 5):
        upload(site, rows[:size])
        assert site.steward.refresh(study.id).outcome == "refreshed"
    assert (kept(site, "sketches"), kept(site, "accounts")) == (2, 1)
    site.steward.withdraw(study.id)
    assert kept(site, "sketches") == 1


def test_a_study_releases_from_a_bounded_number_of_snapshots(parties, site):
    def refresh(number, **waivers):
        upload(site, rows[: 200 + 3 * number])
        return site.steward.refresh(study.id, waivers)

    rows = patients(600, 0)
    study = approved(parties, COUNT)
    site.steward.top_up(study.id, 1000, "A count every day")
    for number in range(1, MOST_SNAPSHOTS):
        run(parties, study)
        assert refresh(number).outcome == "refreshed"
    run(parties, study)
    assert "the most that are kept" in refresh(MOST_SNAPSHOTS).problem
    assert refresh(MOST_SNAPSHOTS, difference="t").outcome == "refreshed"
    assert kept(site, "sketches") == MOST_SNAPSHOTS
    assert site.steward.sources()[0].released == 3 * MOST_SNAPSHOTS


def test_proposals_lapse_and_ended_studies_are_forgotten_but_not_what_they_released(tmp_path):
    limits = {"limits": {"idle_seconds": 0.2}}
    with (
        movable_clocks(tmp_path) as (host, let_pass),
        consortium(["a"], limits, host=host) as parties,
    ):
        site = parties.sites["a"]
        add_patients(parties)
        ended, waiting = approved(parties, cox_study()), proposed(parties, cox_study("Waiting"))
        lasting = approved(parties, cox_study("Lasting"), days=1000)
        run(parties, ended)
        site.steward.withdraw(ended.id)

        def held():
            return {record.id for record in site.steward.studies()}

        let_pass(91 * DAY)
        eventually(lambda: held() == {ended.id, lasting.id})
        let_pass(275 * DAY)
        eventually(lambda: held() == {lasting.id})
        assert kept(site, "answers") == 0
        acts = {("study.lapse", waiting.id), ("study.forget", ended.id)}
        eventually(lambda: acts <= {(row.action, row.study) for row in site.steward.log.rows()})

        site.steward.withdraw(lasting.id)
        upload(site, patients(200, 0)[1:], "later")
        with pytest.raises(sitefit.DataError, match=f"`difference`.*{ended.id[:12]}"):
            approved(parties, cox_study("Later"), "later")


def test_a_master_can_take_back_a_proposal_until_it_is_decided(parties, site, tmp_path):
    own = Consortium(Master.create("With a home"), [site])
    site.steward.add_master(own.master.card)
    study, path = proposed(own, cox_study()), tmp_path / "study.toml"
    study.save(path)
    for _ in range(2):
        assert "not proposed" in command("sitefit", "retract", path).stdout
    assert site.steward.studies() == []
    assert wait_for(status(study, own.master))[0].state == "not proposed"

    own.propose(study)
    site.steward.approve(study.id, Terms(source="data"))
    assert "already decided" in command("sitefit", "retract", path, ok=False).stdout
    assert run(own, study).n == 200


@pytest.fixture
def database(tmp_path):
    with closing(open_database(tmp_path / "state.db")) as opened:
        opened.execute("PRAGMA synchronous = OFF")
        yield opened


def test_an_account_keeps_its_latest_answers(database):
    ledger = Ledger(database, Vault(new_key_file()))
    ledger.enter("extract", "study", "source", b"", (), budget=10**6)
    for number in [*range(KEPT_ANSWERS + 50), KEPT_ANSWERS, 50]:
        assert ledger.charge("extract", str(number), 1)
    assert ledger.balance(["extract"]).spent == KEPT_ANSWERS + 50
    assert database.execute("SELECT count(*) FROM answers").fetchone() == (KEPT_ANSWERS,)


def test_anchors_are_thinned_by_age_and_a_flood_removes_no_earlier_one(database, monkeypatch):
    anchors, start = Anchors(database), time.time()
    for step in range(365 * 48):
        monkeypatch.setattr(time, "time", lambda step=step: start + 1800 * step)
        anchors.add(step, "true")
    anchors.thin()
    true = anchors.all()
    assert len(true) < 2 * (335 + 30 * 24 + 3) and {0, 365 * 48 - 1} <= true.keys()

    monkeypatch.setattr(time, "time", lambda: start + 1800 * (365 * 48 - 1) + 60)
    for seq in range(10**6, 10**6 + 5000):
        anchors.add(seq, "false")
    anchors.thin()
    assert anchors.all().items() >= true.items()
    assert len(anchors.all()) <= len(true) + 2


def test_every_sealed_record_has_a_version_and_a_newer_one_is_refused(parties, site):
    parties.confirm_roster()
    count = {"all": {"method": "count"}}
    study = approved(parties, sitefit.Study(title="A plan", analyses=count, disclosure="pooled"))
    run(parties, study)
    vault = keys.vault(site.home)
    for table, key, column, place in rotation.SEALED_COLUMNS:
        ((name, sealed),) = select(site, f"SELECT {key}, {column} FROM {table}")
        record = msgspec.msgpack.decode(vault.unseal(f"{place}/{name}", sealed))
        assert record["version"] >= 1
        newer = vault.seal(f"{place}/{name}", msgspec.msgpack.encode(record | {"version": 99}))
        if place in ("sketch", "connection"):
            with closing(
                sqlite3.connect(site.home.worker / "state.db", isolation_level=None)
            ) as db:
                db.execute(f"UPDATE {table} SET {column} = ?", (newer,))
                with pytest.raises(sitefit.SetupError, match="format version 99"):
                    site.steward.assess(study.id, Terms(source="data"))
                db.execute(f"UPDATE {table} SET {column} = ?", (sealed,))
