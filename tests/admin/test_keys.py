"""Each renewal and rotation has the effect on studies that the manual states."""

import sqlite3
from contextlib import closing

import pytest

from sitefit import SiteUnavailable
from sitefit._master import Master
from sitefit_admin.common import acting
from sitefit_gateway.audit.log import CHECKPOINT_ROWS, KEY_FILE, AuditLog
from sitefit_gateway.audit.rows import Entry
from sitefit_protocol.errors import DataError, SetupError
from sitefit_runtime import certificates
from sitefit_runtime.calls import Terms
from sitefit_runtime.certificates import site_card
from sitefit_runtime.files import write_file
from sitefit_runtime.home import SiteHome
from sitefit_worker import keys, rotation
from sitefit_worker.snapshots import Snapshots
from sitefit_worker.vault import Vault
from support.operating import serving, site_command, stop
from support.sites import add_frames, approved, cox_study, patients, proposed, run
from support.wire import ask


def test_renewing_keeps_the_card_and_a_new_tls_key_keeps_the_approval(parties, site, study):
    expected, old = run(parties, study).to_dict(), certificates.certificate(site.home)
    site_command(site.home, "renew-certificate")
    assert certificates.certificate(site.home) != old
    assert site_card(site.home) == site.card
    assert "serves another certificate" in site_command(site.home, "doctor", ok=False)
    site.stop("gateway")
    site.start("gateway")
    assert run(parties, study).to_dict() == expected

    assert "is running" in site_command(site.home, "rotate-key", "tls", ok=False)
    stop(site)
    site_command(site.home, "rotate-key", "tls")
    with serving(site.home.root):
        with pytest.raises(SiteUnavailable, match="not the one that its card names"):
            run(parties, study)
        updated = study._with_site(parties.master.card, site_card(site.home))
        assert run(parties, updated).to_dict() == expected


def test_a_new_identity_ends_studies_and_keeps_old_evidence(parties, site, study, tmp_path):
    parties.master = Master(parties.master.key, parties.master.card, tmp_path)
    expected = run(parties, study).to_dict()["coef"]
    site.steward.log.append([Entry()] * CHECKPOINT_ROWS)
    old_log, old_card = site.steward.log, site.card
    stop(site)
    old_key = (site.home.audit / KEY_FILE).read_bytes()
    assert "Studies suspended: 1." in site_command(site.home, "rotate-key", "identity")
    with pytest.raises(SetupError, match="tampered"):
        old_log.append([Entry()])

    home = SiteHome(site.home.root)
    with serving(home.root), acting(home, "steward") as site.steward:
        assert ask(parties.master, site).code == "token"
        assert site.steward.study(study.id).state == "suspended"
        site.card = site_card(home)
        assert site.card.signing_key != old_card.signing_key
        assert site.card.audit_key != old_card.audit_key
        assert run(parties, approved(parties, cox_study())).to_dict()["coef"] == expected
        files = list((tmp_path / "receipts").iterdir())
        receipts = sum(len(file.read_text().splitlines()) for file in files)
        said = site_command(home, "audit", "verify", *(f"--receipts={file}" for file in files))
        assert (len(files), f"Receipts matched: {receipts}." in said) == (2, True)

        # Whoever took the old key cannot vouch for a later row with it.
        forger = AuditLog(home, site.steward.log.database)
        forger.key = type(forger.key).from_bytes(old_key)
        forger._written = forger.head()
        forger.append([Entry()])
        assert "is not signed by the site" in site_command(home, "audit", "verify", ok=False)


def test_a_change_of_identity_that_was_cut_short_can_be_run_again(site, monkeypatch):
    stop(site)

    def all_but_the_audit_key(path, *more):
        if path.name == KEY_FILE:
            raise SetupError("The disk is full.")
        write_file(path, *more)

    with monkeypatch.context() as patched:
        patched.setattr("sitefit_admin.keys.write_file", all_but_the_audit_key)
        site_command(site.home, "rotate-key", "identity", ok=False)
    with serving(site.home.root):
        assert "audit key is not the one" in site_command(site.home, "doctor", ok=False)
    site_command(site.home, "rotate-key", "identity")
    with serving(site.home.root):
        assert "intact" in site_command(site.home, "audit", "verify")


def test_a_new_storage_key_keeps_budgets_and_the_difference_rule(parties, site, study, monkeypatch):
    expected = run(parties, study).to_dict()
    approval = site.steward.study(study.id).approval
    old = Vault((site.home.worker / keys.STORAGE_KEY).read_bytes())
    stop(site)
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(Snapshots, "write", lambda *_: 1 / 0)
        rotation.rotate_storage_key(site.home)
    with serving(site.home.root):
        assert run(parties, study).to_dict() == expected

    site_command(site.home, "rotate-key", "storage")
    assert not (site.home.worker / keys.OUTGOING_STORAGE_KEY).exists()
    with pytest.raises(SetupError, match="not theirs"):
        Snapshots(site.home.worker / "snapshots", old).read(approval.snapshot)
    with serving(site.home.root):
        assert run(parties, study).to_dict() == expected
        again = site.steward.approve(study.id, Terms(source="data")).approval
        assert again.spent == approval.spent > 0
        add_frames(parties, {"north": patients(200, 0)[:-1]})
        with pytest.raises(DataError, match="difference"):
            site.steward.approve(proposed(parties, cox_study("One fewer")).id, Terms(source="data"))

    with closing(sqlite3.connect(site.home.worker / "state.db")) as state:
        blobs = state.execute(
            "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c"
            " WHERE c.type = 'BLOB'"
        )
        assert set(blobs) == {(table, column) for table, _, column, _ in rotation.SEALED_COLUMNS}
