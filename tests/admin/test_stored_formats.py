"""What any released version stored must open in this one."""

import json
import re
import shutil

import pytest
from msgspec.structs import replace

import sitefit
from sitefit._master import Master
from sitefit_admin.common import acting
from sitefit_console.accounts import Accounts
from sitefit_console.store import open_state
from sitefit_policies.profile import load_profile
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_runtime.calls import CollectActs
from sitefit_runtime.card import site_card
from sitefit_runtime.home import SiteHome
from sitefit_runtime.worker_link import call_worker
from support.needs import ROOT
from support.operating import serving, site_command
from support.sites import free_port
from support.wire import eventually

# An upgrade lowers a budget of format 1 to a sixth of 200 rows of 5 variables.
BUDGETS = {1200: 166}


@pytest.fixture(params=["format-1", "format-2", "format-3"])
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
        assert record.approval.spent == expected["spent"]
        budget = BUDGETS.get(expected["budget"], expected["budget"])
        with acting(home, "steward") as steward:
            eventually(lambda: steward.study(study.id).approval.budget == budget)
        assert sitefit.run(study).to_dict()["coef"] == pytest.approx(expected["coef"], rel=1e-9)


def test_what_format_2_added_opens(warm_host, tmp_path, monkeypatch):
    stored = shutil.copytree(ROOT / "tests/fixtures/format-2", tmp_path / "stored")
    assert load_profile("profile.toml", stored).exposure.per_number_held == 0.33
    with serving(stored / "site", ["worker"]):
        waiting = call_worker(SiteHome(stored / "site").run_socket, CollectActs(), 20)
    assert [act.action for act in waiting.values()] == ["study.lapse"]

    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    spec = sitefit.Study.load(stored / "study.toml")._spec
    turned = sitefit.Study._of(spec.replace(variables=dict(reversed(spec.variables.items()))))
    with pytest.raises(sitefit.StudyError, match="in the order treated, age, stage"):
        sitefit.run(turned)


def test_a_stored_backup_still_restores(warm_host, stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    home = SiteHome(tmp_path / "restored")
    site_command(home, "restore", stored / "site.backup", stdin=expected["passphrase"])
    with serving(home.root, ["worker"]):
        record = check_records(home, stored)
    assert (record.id, record.state) == (expected["study"], "suspended")
