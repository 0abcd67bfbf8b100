"""Backups, and what a restored site will and will not do."""

import io
import shlex
import sqlite3
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from admin.backups import sealed, unsealed
from sitefit import SiteRefused
from sitefit_admin.common import acting
from sitefit_console.steward import Steward
from sitefit_console.store import open_accounts
from sitefit_runtime.calls import Terms
from sitefit_runtime.home import SiteHome
from support.operating import PASSPHRASE, serving, site_command, stop
from support.sites import approved, cox_study, proposed, run
from support.wire import HandRun, ask


def test_a_backup_made_under_load_restores_to_the_same_site(parties, site, study, tmp_path):
    expected = run(parties, study).to_dict()
    with (
        closing(sqlite3.connect(site.home.console / "notes.db")) as notes,
        ThreadPoolExecutor() as threads,
    ):
        notes.executescript("PRAGMA journal_mode = WAL; CREATE TABLE note AS SELECT 'kept' AS it")
        is_done = threading.Event()

        def keep_asking():
            while not is_done.wait(0.02):
                assert ask(parties.master, site).code == "ok"

        load = threads.submit(keep_asking)
        try:
            site_command(site.home, "backup", tmp_path / "b")
        finally:
            is_done.set()
        load.result()
    raw = (tmp_path / "b").read_bytes()
    assert (b"signing-key" in unsealed(raw), b"signing-key" in raw) == (True, False)
    assert (tmp_path / "b").stat().st_mode & 0o077 == 0
    stop(site)

    home = SiteHome(tmp_path / "new machine")
    said = site_command(home, "restore", tmp_path / "b")
    with serving(home.root):
        checks = site_command(home, "doctor", ok=None)
        assert "ok       chain" in checks and "ok       permissions" in checks
        (let_back_in,) = [line for line in said.splitlines() if "master add" in line]
        site_command(home, *shlex.split(let_back_in, comments=True)[1:])
        site_command(home, "study", "resume", study.id)
        assert run(parties, study).to_dict() == expected  # what was answered before is free
    with closing(sqlite3.connect(home.console / "notes.db")) as notes:
        assert notes.execute("SELECT it FROM note").fetchall() == [("kept",)]


def test_a_restore_hands_nothing_back(parties, site, study, tmp_path):
    gone = approved(parties, cox_study("Withdrawn later"))
    waiting = proposed(parties, cox_study("Not yet decided"))
    accounts = open_accounts(site.home)
    link = accounts.add(site.steward, "leaver", "steward")
    accounts.redeem(Steward(site.home, site.steward.log, "leaver"), link, PASSPHRASE)
    site_command(site.home, "backup", tmp_path / "b")
    accounts.remove(site.steward, "leaver")
    run(parties, study).save(tmp_path / "result.json")
    site.steward.withdraw(gone.id)
    site.steward.revoke_master("Study lead")
    assert "Add --replace" in site_command(site.home, "restore", tmp_path / "b", ok=False)
    assert "is running" in site_command(site.home, "restore", tmp_path / "b", "--replace", ok=False)
    stop(site)

    said = site_command(site.home, "restore", tmp_path / "b", "--replace")
    assert study.id[:12] in said and gone.id[:12] in said
    assert len(list(site.home.root.glob("replaced/*/worker/signing.key"))) == 1
    with serving(site.home.root), acting(site.home, "steward") as steward:
        acts = [row.action for row in steward.log.tail(6)]
        assert acts == [
            "site.restore",
            *["study.suspend"] * 2,
            "master.revoke",
            *["user.reset"] * 2,
        ]
        assert not accounts.check_password("leaver", PASSPHRASE)
        assert "leaver: http" in said
        assert ask(parties.master, site).code == "unregistered"
        steward.add_master(parties.master.card)
        for each in (study, gone):
            assert "restored from a backup" in steward.study(each.id).reason
            with pytest.raises(SiteRefused) as refusal:
                run(parties, each)
            assert refusal.value.code == "suspended"
        assert "may have been decided since" in steward.study(waiting.id).reason

        steward.approve(study.id, Terms(source="data"))
        assert HandRun(parties, study).finish().objections[0].rule == "budget"
        assert not any(row.numbers for row in steward.log.rows())
        steward.top_up(study.id, 1000, "The master's receipts show one fit")
        assert run(parties, study).rounds > 1

        assert "intact" in site_command(site.home, "audit", "verify")
        old = ("--receipts", tmp_path / "result.json")
        assert "lost when the site was restored" in site_command(
            site.home, "audit", "verify", *old, ok=False
        )


def test_a_backup_that_cannot_be_made_leaves_no_file(site, study, tmp_path):
    target = tmp_path / "backups" / "b"
    target.parent.mkdir()
    assert "too short" in site_command(site.home, "backup", target, stdin="short", ok=False)
    (site.home.gateway / "link").symlink_to(site.home.worker / "signing.key")
    assert "not a plain file" in site_command(site.home, "backup", target, ok=False)
    next((site.home.worker / "snapshots").iterdir()).unlink()
    assert "snapshot is missing" in site_command(site.home, "backup", target, ok=False)
    assert (list(target.parent.iterdir()), list(site.home.root.glob(".*"))) == ([], [])
    assert site.steward.log.tail(1)[0].decision == "failed"


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("../../escaped", tarfile.REGTYPE),
        ("{tmp}/escaped", tarfile.REGTYPE),
        ("worker/link", tarfile.SYMTYPE),
        ("site.toml", tarfile.REGTYPE),
        ("site.toml/inside", tarfile.REGTYPE),
    ],
)
def test_an_odd_entry_is_refused_and_nothing_is_left(tmp_path, name, kind):
    odd = tarfile.TarInfo(name.format(tmp=tmp_path))
    odd.type, odd.linkname = kind, str(tmp_path)
    plain = io.BytesIO()
    with tarfile.open(fileobj=plain, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("site.toml"))
        archive.addfile(odd)
    (tmp_path / "b").write_bytes(sealed(plain.getvalue()))
    assert "odd entry" in site_command(tmp_path / "home", "restore", tmp_path / "b", ok=False)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["b", "home"]
