"""What any released version stored must open in this one."""

import json
import re
import shutil
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

import sitefit
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.sites import Consortium
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit._rosters import find_roster
from sitefit._workbench.stored_drafts import StoredDrafts
from sitefit_admin.common import acting
from sitefit_console.console import Console
from sitefit_console.consortia import Consortia
from sitefit_console.store import open_accounts, open_state
from sitefit_console.watch.flags import Flags
from sitefit_hub.backup import restore
from sitefit_hub.home import HubHome
from sitefit_hub.hub import Hub
from sitefit_network.openid.client import Identity
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.study import Analysis
from sitefit_runtime.calls import CollectActs
from sitefit_runtime.certificates import site_card
from sitefit_runtime.home import SiteHome
from sitefit_runtime.profiles import load_profile
from sitefit_runtime.worker_link import call_worker
from sitefit_web.signed_in.provider_users import ProviderUsers
from sitefit_web.signed_in.second_factors import SecondFactors
from support import workbench
from support.needs import ROOT
from support.operating import serving, site_command
from support.plans import plan, rules_of, summary
from support.sites import approved, free_port
from support.wire import eventually

# An upgrade lowers a budget of format 1 to a sixth of 200 rows of 5 variables.
BUDGETS = {1200: 166}


@pytest.fixture(params=sorted(path.name for path in (ROOT / "tests/fixtures").glob("format-*")))
def stored(request, tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures" / request.param, tmp_path / "stored")


def check_records(home, stored):
    files = ("--archive", stored / "audit.jsonl.gz", "--receipts", stored / "result.json")
    (receipts,) = (stored / "master/receipts").iterdir()
    assert "intact" in site_command(home, "audit", "verify", *files, "--receipts", receipts)
    with acting(home, "steward") as steward:
        (record,) = (each for each in steward.studies() if not each.study.is_plan)
    return record


def moved_to_a_free_port(stored):
    settings, address = stored / "site/site.toml", f"127.0.0.1:{free_port()}"
    settings.write_text(re.sub(r"127\.0\.0\.1:\d+", address, settings.read_text()))
    site_command(home := SiteHome(stored / "site"), "renew-certificate")
    return home, address


def test_a_stored_site_still_serves_its_study(warm_host, stored, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())
    home, address = moved_to_a_free_port(stored)
    card = parse_card((stored / "site-card.json").read_bytes(), SiteCard)
    assert site_card(home) == replace(card, url=f"https://{address}")
    assert open_accounts(home).check_password("steward", expected["passphrase"])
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


def first_and_released(number):
    """The test runs on the folder that first had a format, and on the one that 0.2 then made."""
    return pytest.mark.parametrize("stored", [f"format-{number}", "format-9"], indirect=True)


@first_and_released(4)
def test_what_format_4_added_opens(warm_host, stored, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())["plan"]
    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    assert load_profile("profile.toml", stored).pooled.allowed
    found = sitefit.Results.load(stored / "results.json").to_dict()["analyses"]
    for values in found.values():  # the reasons for missing statistics are added as it is shown
        values.pop("why_missing", None)
    assert {"analyses": found} == expected["results"]
    for name in ("Lab", str(stored / "roster.json")):
        assert find_roster(name).fingerprint == expected["roster"]

    home, _ = moved_to_a_free_port(stored)
    site_command(home, "rotate-key", "storage")
    card = site_card(home)
    study = sitefit.Study.load(stored / "plan.toml")._with_site(Master.load().card, card)
    with serving(home.root), acting(home, "steward") as steward:
        # A repeat is free if it gives the same bytes. A Cox model's last digits vary by processor.
        spent = steward.study(expected["id"]).approval.spent
        results = sitefit.run(study, only=[name for name in study.analyses if name != "model"])
        assert rules_of(results) == {"struck": "struck", "few": "rows"}
        women = expected["results"]["analyses"]["women"]
        assert results["women"].to_dict()["mean"] == pytest.approx(women["mean"], rel=1e-9)
        assert steward.study(study.id).approval.spent == spent
        coef = sitefit.run(study, only=["model"])["model"].to_dict()["coef"]
        assert coef == pytest.approx(expected["results"]["analyses"]["model"]["coef"], rel=1e-9)

        site = SimpleNamespace(name=card.name, card=card, steward=steward)
        parties, highest = Consortium(Master.load(), [site]), patients(200, 0).marker.max()
        near = approved(parties, plan({"near": summary("marker", f"marker < {highest}")}))
        assert rules_of(sitefit.run(near)) == {"near": "difference"}


@first_and_released(5)
def test_what_format_5_added_opens(warm_host, stored, tmp_path, monkeypatch):
    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    results = sitefit.Results.load(stored / "results.json")
    results.report(tmp_path / "report.html", labels=stored / "labels.toml")
    assert "Women" in (page := (tmp_path / "report.html").read_text()) and "‡" in page

    home, _ = moved_to_a_free_port(stored)
    with serving(home.root), acting(home, "steward") as steward:
        site = SimpleNamespace(name=site_card(home).name, card=site_card(home), steward=steward)
        rest = plan({"rest": summary("response", "age < 85", by="sex")})
        rest = approved(Consortium(Master.load(), [site]), rest)
        assert "beside model, table" in str(sitefit.run(rest).errors["rest"])


@first_and_released(6)
def test_what_format_6_added_opens(warm_host, stored, tmp_path):
    expected, name = json.loads((stored / "expected.json").read_text()), "At the hub"
    fingerprint, passphrase = expected["hub"]["roster"], expected["passphrase"]
    assert Hub(HubHome(stored / "hub")).accounts.check_password("coordinator", passphrase)
    restore(tmp_path / "restored", stored / "hub.backup", passphrase, None, "IT")
    for root in (stored / "hub", tmp_path / "restored"):
        found = Hub(HubHome(root)).registry.describe(expected["hub"]["id"])
        assert (found.roster.fingerprint, found.requests) == (fingerprint, 1)
        assert expected["study"][:12] in [each.id for each in found.plans]

    joined = ConsortiumAtHub(Master.load(stored / "master"), name).joined
    assert (joined.roster.fingerprint, len(joined.secrets)) == (fingerprint, 1)
    with serving(stored / "site", ["worker"]), acting(SiteHome(stored / "site"), "IT") as steward:
        membership = Consortia(steward).joined()[name]
        assert (membership.hub, membership.consortium) == (joined.hub, joined.id)
        assert Consortia(steward).report_for(membership).confirmed == joined.roster.id


@first_and_released(7)
def test_what_format_7_added_opens(warm_host, stored, tmp_path):
    expected, home = json.loads((stored / "expected.json").read_text()), SiteHome(stored / "site")
    restore(tmp_path / "hub", stored / "hub.backup", expected["passphrase"], None, "IT")
    vouched_for = Identity("https://login.example.org", "subject-1", "", frozenset())
    for state, codes in (
        (open_state(home), expected["codes"]),
        (Hub(HubHome(stored / "hub")).store, expected["hub"]["codes"]),
        (Hub(HubHome(tmp_path / "hub")).store, expected["hub"]["codes"]),
    ):
        assert SecondFactors(state).spend("second.factor", codes[0])
        assert ProviderUsers(state).find(vouched_for).name == "sso:lead"

    moved_to_a_free_port(stored)  # another test may be listening on the stored one
    site_command(home, "rotate-key", "storage")
    with serving(home.root, ["worker"]), acting(home, "steward") as steward:
        record = steward.study(sitefit.Study.load(stored / "drafted.toml").id)
        assert [each.text for each in record.messages] == ["Which time?", "From surgery."]
        found = steward.survey(record.id, record.draft.terms).variables
    rows = patients(200, 0)
    assert found["status"].counts[1] == rows.status.sum()
    assert found["time"].spread[2] == pytest.approx(rows.time.max() / 365.25)

    with workbench.started(stored / "master") as running:
        home_page = running.get("/")
        assert "Half built" in home_page.text and workbench.TITLE in home_page.text
        for path in set(re.findall(r'href="(/(?:drafts|studies)/[^"]+)"', home_page.body)):
            assert running.get(path).status in (200, 303), path


@first_and_released(8)
def test_what_format_8_added_opens(warm_host, stored, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())["plan"]["results"]["analyses"]
    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    home, _ = moved_to_a_free_port(stored)
    study = sitefit.Study.load(stored / "plan.toml")._with_site(Master.load().card, site_card(home))
    with serving(home.root), acting(home, "steward") as steward:
        before = steward.log.head().seq
        results = sitefit.run(study, only=["all", "women"])
    assert results["all"].to_dict() == expected["all"]
    assert results["all"].receipts[-1]["seq"] < before < results["women"].receipts[0]["seq"]


@pytest.mark.parametrize("stored", ["format-10", "format-12"], indirect=True)
def test_results_with_signed_conclusions_open(warm_host, stored, tmp_path, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())["plan"]["results"]
    assert not load_profile("profile.toml", stored).warnings.require_acceptance
    assert sitefit.Results.load(stored / "results.json").to_dict() == expected

    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    home, _ = moved_to_a_free_port(stored)
    study = sitefit.Study.load(stored / "plan.toml")._with_site(Master.load().card, site_card(home))
    with serving(home.root):
        files = ("--archive", stored / "audit.jsonl.gz", "--receipts", stored / "results.json")
        assert "signed conclusions: 5" in site_command(home, "audit", "verify", *files)
        resumed = sitefit.run(study, only=["all", "women"])
    assert resumed["all"].to_dict() == expected["analyses"]["all"]
    resumed.save(tmp_path / "resumed.json")
    assert json.loads((tmp_path / "resumed.json").read_text())["version"] == 2


@pytest.mark.parametrize("stored", ["format-13"], indirect=True)
def test_a_rounded_plan_opens_and_runs_again(warm_host, stored, tmp_path, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())["rounded"]
    assert load_profile("profile.toml", stored).limits().allows_lighter_rules
    saved = sitefit.Results.load(stored / "rounded-results.json")
    for name, values in expected["results"]["analyses"].items():
        assert saved[name].to_dict().items() >= values.items()
    assert "events_per_step" in saved["curve"].to_dict()
    saved.report(tmp_path / "report.html")
    drafts, _ = StoredDrafts(stored / "master").all()
    assert [each.digits for each in drafts.values()] == ["rounded"]

    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    home, _ = moved_to_a_free_port(stored)
    study = sitefit.Study.load(stored / "rounded.toml")
    study = study._with_site(Master.load().card, site_card(home))
    with serving(home.root), acting(home, "steward") as steward:
        files = (
            "--archive",
            stored / "audit.jsonl.gz",
            "--receipts",
            stored / "rounded-results.json",
        )
        assert "signed conclusions: 3" in site_command(home, "audit", "verify", *files)
        assert steward.study(study.id).study.is_rounded and study.id == expected["id"]
        again = sitefit.run(study)
        assert sitefit.follow_ups_left(study) == 29
    for name, key in (("model", "coef"), ("curve", "curves"), ("table", "groups")):
        assert again[name].to_dict()[key] == saved[name].to_dict()[key]


@pytest.mark.parametrize("stored", ["format-13"], indirect=True)
def test_a_purged_and_an_expired_approval_open(warm_host, stored):
    expected, home = json.loads((stored / "expected.json").read_text()), SiteHome(stored / "site")
    with serving(home.root, ["worker"]), acting(home, "steward") as steward:
        assert steward.study(expected["purged"]).approval.is_purged
        assert steward.study(expected["expired"]).expired_terms.source == "purged"


@pytest.mark.parametrize("stored", ["format-14"], indirect=True)
def test_a_sites_own_benchmark_opens(warm_host, stored):
    expected = json.loads((stored / "expected.json").read_text())["rounded"]
    home, released = SiteHome(stored / "site"), expected["results"]["analyses"]["hospitals"]
    with serving(home.root, ["worker"]), acting(home, "steward") as steward:
        point = steward.own_results(expected["id"])["hospitals"].point
    assert (point.observed, round(point.expected)) == (
        released["n_events"],
        released["expected_events"],
    )


@pytest.mark.parametrize("stored", ["format-13"], indirect=True)
def test_kept_results_open(stored, monkeypatch):
    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    kept = sitefit.Results.kept(sitefit.Study.load(stored / "kept.toml"))
    assert kept.to_dict() == sitefit.Results.load(stored / "kept-results.json").to_dict()
    assert kept["rows"].study_id != kept["model"].study_id and kept["model"].to_dict()["final"]
    assert len(kept["rows"].to_dict()["snapshot_dates"]) == 1


@pytest.mark.parametrize("number", [2, 9, 12])  # with profiles of formats 2, 3 and 4
def test_an_earlier_profile_gets_no_lighter_rules_and_refuses_nothing_new(number):
    profile = load_profile("profile.toml", ROOT / f"tests/fixtures/format-{number}")
    assert profile.version < 5 and not profile.limits().allows_lighter_rules
    for asking in ({}, {"version": 3}, {"version": 3, "digits": "all"}):
        assert profile.rounding.obstacle(plan({"a": summary("age")}, **asking)._spec) == ""


@pytest.mark.parametrize("stored", ["format-13"], indirect=True)
def test_a_catalogue_keeps_its_terms_and_repeats_its_count_for_free(warm_host, stored, monkeypatch):
    expected = json.loads((stored / "expected.json").read_text())["catalogue"]
    monkeypatch.setenv("SITEFIT_HOME", str(stored / "master"))
    home, _ = moved_to_a_free_port(stored)
    study = sitefit.Study.load(stored / "catalogue.toml")
    study = study._with_site(Master.load().card, site_card(home))
    with serving(home.root), acting(home, "steward") as steward:
        used = steward.study(expected["id"]).approval.counts_used  # 0 in any later month
        again = sitefit.count(study, expected["where"])
    assert (again.patients, again.counts_left) == (expected["patients"], 7 - used)
    assert list(again.sites) == list(study.sites)


@pytest.mark.parametrize("stored", ["format-15"], indirect=True)
def test_an_invited_name_and_a_leaving_that_the_hub_missed_are_kept(warm_host, stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    restore(tmp_path / "restored", stored / "hub.backup", expected["passphrase"], None, "IT")
    for root in (stored / "hub", tmp_path / "restored"):
        hub = Hub(HubHome(root))
        (site,) = hub.registry.describe(expected["hub"]["id"]).sites
        assert site.invited_as == "North General" and hub.store.select("SELECT * FROM plan_parties")
    assert ConsortiumAtHub(Master.load(stored / "master"), "At the hub").joined.version == 2
    with serving(stored / "site", ["worker"]), acting(SiteHome(stored / "site"), "IT") as steward:
        assert [each.name for each in Consortia(steward).leaving()] == ["Left"]


def test_a_draft_of_an_earlier_release_stays_of_version_2():
    drafts, _ = StoredDrafts(ROOT / "tests/fixtures/format-9/master").all()
    (draft,) = drafts.values()
    made = replace(draft, analyses={"all": Analysis(method="count")}).spec()
    assert (made.version, draft.digits) == (2, "all")


@pytest.mark.parametrize("stored", ["format-9"], indirect=True)
def test_an_upgrade_raises_one_flag_for_plans_with_every_digit(warm_host, stored):
    home, _ = moved_to_a_free_port(stored)
    flags = Flags(open_state(home))

    def raised():
        return [each for each in flags.open() if each.kind == "every-digit"]

    with serving(home.root, ["worker"]), acting(home, "steward") as steward:
        with serving(home.root, ["console"]):
            eventually(raised)
        (flag,) = raised()
        assert flag.summary.endswith(": “A paper”."), "not the single study, nor any ended plan"
        flags.acknowledge(steward, flag.id, "We accept that")
        Console(home, steward.log).flag_earlier_approvals()  # as the next start does
    assert not raised()


def test_a_restored_site_must_confirm_its_rosters_again(warm_host, tmp_path):
    """One may have been left since the backup."""
    home = SiteHome(tmp_path / "restored")
    site_command(home, "restore", ROOT / "tests/fixtures/format-4/site.backup")
    with serving(home.root, ["worker"]):
        assert "Lab: not confirmed" in site_command(home, "consortium", "list")


def test_a_stored_backup_still_restores(warm_host, stored, tmp_path):
    expected = json.loads((stored / "expected.json").read_text())
    home = SiteHome(tmp_path / "restored")
    site_command(home, "restore", stored / "site.backup", stdin=expected["passphrase"])
    with serving(home.root, ["worker"]):
        record = check_records(home, stored)
    assert (record.id, record.state) == (expected["study"], "suspended")
