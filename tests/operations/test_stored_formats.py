"""What any released version stored must open in this one."""

import json
import re
import shutil

import pytest
from msgspec.structs import replace

import sitefit
from operations.helpers import serving, site_command
from sitefit._master import Master
from sitefit_gateway.console.accounts import Accounts
from sitefit_gateway.console.store import open_state
from sitefit_gateway.operations.common import acting
from sitefit_gateway.setup import site_card
from sitefit_policies.home import SiteHome
from sitefit_protocol.cards import SiteCard, parse_card
from support.needs import ROOT
from support.sites import free_port


@pytest.fixture(params=["format-1"])
def stored(request, tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures" / request.param, tmp_path / "stored")


def check_records(home, stored):
    files = ("--archive", stored / "audit.jsonl.gz", "--receipts", stored / "result.json")
    (receipts,) = (stored / "master/receipts").iterdir()
    assert "intact" in site_command(home, "audit", "verify", *files, "--receipts", receipts)
    with acting(home, "steward") as steward:
        (record,) = steward.studies()
    return record


def test_a_stored_site_still_serves_its_study(warm_host, stored, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())
    settings = stored / "site/site.toml"
    address = f"127.0.0.1:{free_port()}"
    settings.write_text(re.sub(r"127\.0\.0\.1:\d+", address, settings.read_text()))
    home = SiteHome(stored / "site")
    site_command(home, "renew-certificate")
    card = parse_card((stored / "site-card.json").read_bytes(), SiteCard)
    assert site_card(home) == replace(card, url=f"https://{address}")
    assert Accounts(open_state(home)).check_password("steward", expected["passphrase"])
    assert sitefit.Result.load(stored / "result.json").to_dict()["coef"] == expected["coef"]

    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    study = sitefit.Study.load(stored / "study.toml")._with_site(
        Master.load().card, site_card(home)
    )
    with serving(home.root):
        record = check_records(home, stored)
        assert (record.id, study.id, record.state) == (expected["study"],) * 2 + ("approved",)
        approval = record.approval
        assert (approval.budget, approval.spent) == (expected["budget"], expected["spent"])
        assert sitefit.run(study).to_dict()["coef"] == pytest.approx(expected["coef"], rel=1e-9)


def test_a_stored_backup_still_restores(warm_host, stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    home = SiteHome(tmp_path / "restored")
    site_command(home, "restore", stored / "site.backup", stdin=expected["passphrase"])
    with serving(home.root, ["worker"]):
        record = check_records(home, stored)
    assert (record.id, record.state) == (expected["study"], "suspended")
