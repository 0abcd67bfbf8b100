"""Catalogues on real sites: what is answered, charged and audited, and what a plan inherits."""

import json
import secrets
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import sitefit
from sitefit import DataError, SetupError, SiteRefused, Study, StudyError
from sitefit._blocking import wait_for
from sitefit._cli import app
from sitefit._counts import checked_request, count_at_sites
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit._standing import status
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.encoding import pack
from sitefit_protocol.sealed.messages import PlanRequest, RunRequest
from sitefit_protocol.sources import ColumnRule
from sitefit_protocol.study import Analysis
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text
from sitefit_worker import keys
from sitefit_worker.backup import distrust_restored_state
from sitefit_worker.state.database import open_database
from sitefit_worker.state.notes import CountsAnswered, Notes
from support.hubs import said_by
from support.operating import site_command
from support.plans import plan, summary
from support.sites import LEVELS, add_frames, add_patients, approved, proposed, run, upload
from support.wire import ask

FRAMES = {name: patients(400, seed) for seed, name in enumerate("abc")}
for _rows in FRAMES.values():
    _rows.loc[::3, "marker"] = np.nan
POOLED = pd.concat(FRAMES.values())


@pytest.fixture(scope="module")
def parties(warm_host, tmp_path_factory):
    master = Master.create("Study lead", tmp_path_factory.mktemp("lead") / "home")
    with consortium(FRAMES, master=master) as started:
        add_frames(started, FRAMES)
        yield started


def catalogue(**more):
    variables = {"age": {}, "marker": {}, **LEVELS}
    return Study(title=f"Registry {secrets.token_hex(4)}", version=3, variables=variables, **more)


def count(parties, study, where="", missing=False):
    request = checked_request(study, where, missing)
    return wait_for(count_at_sites(study, parties.master, request))


def used(parties, study):
    return [site.steward.study(study.id).approval.counts_used for site in parties.sites.values()]


def test_a_count_is_rough_repeatable_and_audited_and_hides_each_site(parties):
    study = approved(parties, catalogue(where="age >= 50"))
    found = count(parties, study, 'age < 70 & sex == "F"', ["marker", "age"])
    rows = POOLED.query('50 <= age < 70 and sex == "F"')
    assert (found.margin, found.sites, found.counts_left) == (28, {}, 97)
    assert found.patients % 10 == 0 and abs(found.patients - len(rows)) < 3 * found.margin
    assert abs((found.missing["marker"] or 0) - rows.marker.isna().sum()) < 3 * found.margin

    again = count(parties, study, 'sex != "M" & !(age >= 70)')
    lacking = count(parties, study, 'is.na(marker) & sex == "F" & age < 70')
    assert (again.patients, lacking.patients) == (found.patients, found.missing["marker"])
    assert used(parties, study) == [3, 3, 3]
    for site in parties.sites.values():
        details = [json.loads(row.detail) for row in site.steward.log.tail(30) if row.detail]
        asked = [each["count"]["where"] for each in details if "count" in each]
        released = [each["result"] for each in details if "result" in each]
        total = {"patients": found.patients, "missing": found.missing}
        assert found.where in asked and total in [each["total"] for each in released]
    assert "counted patients in" in site_command(site.home, "audit", "tail")


def test_filters_that_pick_the_same_patients_do_not_show_it_and_none_is_refused(parties):
    study = approved(parties, catalogue())
    everyone = {count(parties, study, f"age > {age}").patients for age in range(-12, 0)}
    assert len(everyone) > 1
    for where in (f"age == {POOLED.age.min()}", "age > 200"):
        assert (count(parties, study, where).patients or 0) < 100
    assert [site.steward.study(study.id).refusals for site in parties.sites.values()] == [0] * 3


@pytest.mark.parametrize(("allowing", "shown"), [("a", "a"), ("ab", ""), ("abc", "abc")])
def test_a_sites_own_count_is_shown_only_if_that_gives_no_other_away(parties, allowing, shown):
    study = proposed(parties, catalogue())
    for name, site in parties.sites.items():
        site.steward.approve(study.id, Terms(source="data", shows_own_count=name in allowing))
    found = count(parties, study)
    assert list(found.sites) == list(shown)
    assert all(abs(own["patients"] - 400) <= 50 for own in found.sites.values())


def test_the_quota_stops_new_counts_and_outlasts_a_restart_and_a_new_approval(parties):
    study, b = proposed(parties, catalogue()), parties.sites["b"]
    for name, site in parties.sites.items():
        site_command(
            site.home, "study", "approve", study.id, "--counts-per-month", 9 - 7 * (name == "b")
        )
    first = count(parties, study, "age > 60")
    with pytest.raises(SiteRefused) as refused:
        count(parties, study, "age > 61", ["marker"])
    assert (refused.value.code, refused.value.site, used(parties, study)) == ("quota", "b", [1] * 3)
    assert count(parties, study, "age > 61").counts_left == 0

    b.stop("worker")
    b.start("worker")
    assert "Counts this month: 2 of 2" in site_command(b.home, "study", "approve", study.id)
    assert count(parties, study, "60 < age").patients == first.patients
    with pytest.raises(SiteRefused, match="too few of this month's counts"):
        count(parties, study, "age > 62")
    site_command(b.home, "study", "approve", study.id, "--counts-per-month", 5)
    assert count(parties, study, "age > 62").counts_left == 2
    notes = [each.note for each in wait_for(status(study, parties.master))]
    assert [note.rpartition(", ")[2] for note in notes] == [
        f"{left} counts left this month" for left in (6, 2, 6)
    ]


def test_a_new_month_has_a_new_quota_and_an_earlier_one_does_not():
    january, february = 1_800_000_000, 1_802_000_000
    record = CountsAnswered().with_answers(["x", "y", "x"], january)
    assert (record.used_in_month_of(january), record.used_in_month_of(february)) == (2, 0)
    record = record.with_answers(["x", "z"], february)
    assert (record.used_in_month_of(february), record.used_in_month_of(january)) == (1, 1)


def test_a_catalogue_gives_nothing_exact_and_a_plan_gives_no_counts(parties):
    study, site = approved(parties, catalogue()), parties.sites["a"]
    other = approved(parties, plan({"count": summary("age")}, "site", version=3))
    exact, everyone = Analysis(method="count"), CountRequest(where="", missing=())
    too_fine = CountRequest(where="age > 61.5", missing=())
    for target, routes, request in [
        (study, "plans", PlanRequest(analyses=("count",))),
        (study, "plans", PlanRequest(analyses=("n",), follow_up=exact)),
        (study, "plans", PlanRequest(analyses=("count",), follow_up=exact, count=everyone)),
        (study, "plans", PlanRequest(analyses=("count",), count=too_fine)),
        (study, "sealed", RunRequest(analysis="n", follow_up=exact)),
        (other, "plans", PlanRequest(analyses=("count",), count=everyone)),
    ]:
        path = f"/v1/{routes}/studies/{target.id}/runs/{secrets.token_hex(16)}"
        assert ask(parties.master, site, "PUT", path, pack(request)).code == "bad-count", request
    with pytest.raises(SetupError, match="no follow-ups"):
        site.steward.approve(study.id, Terms(source="data", follow_ups=True))
    with pytest.raises(SetupError, match="Only a catalogue"):
        site.steward.approve(other.id, Terms(source="data", counts_per_month=5))
    with pytest.raises(StudyError, match="only rough counts"):
        study.add("n", method="count")
    with pytest.raises(StudyError, match="sitefit count"):
        sitefit.run(study)


def test_the_commands_count_and_start_a_plan_that_inherits_the_mapping(
    parties, tmp_path, monkeypatch
):
    """The source has meanwhile remembered another mapping, and the counts block nothing."""
    monkeypatch.setenv("SITEFIT_HOME", str(parties.master.home))
    for name, site in parties.sites.items():
        upload(site, FRAMES[name].assign(years=FRAMES[name].age, age=1), "renamed")
    study = approved(parties, catalogue(), "renamed", mapping={"age": ColumnRule(column="years")})
    wrong = {"age": ColumnRule(column="time"), "marker": ColumnRule(column="time")}
    approved(parties, catalogue(), "renamed", mapping=wrong)
    study.save(path := tmp_path / "catalogue.toml")
    assert "missing marker" in said_by(app, "count", path, "age >= 40", "--missing", "marker")
    said = json.loads(said_by(app, "count", path, "age > 40", "--all-missing", "--json"))
    assert list(said["missing"]) == ["age", "marker", "sex", "stage"]
    assert "rough counts of patients" in site_command(site.home, "study", "show", study.id)

    said_by(app, "new", tmp_path / "plan.toml", "--from", path)
    assert Study.load(tmp_path / "plan.toml")._spec.catalogue == study.id
    paper = study.start_plan(title="A paper", where="age >= 40", analyses={"m": summary("marker")})
    parties.propose(paper)
    for site in parties.sites.values():
        assert "no mapping to do" in site_command(site.home, "study", "approve", paper.id)
        terms = site.steward.study(paper.id).approval.terms
        assert (terms.source, terms.mapping) == ("renamed", {"age": ColumnRule(column="years")})
    assert run(parties, paper)["m"].to_dict()["n"] == POOLED.query("age >= 40").marker.count()

    changed = paper._spec.to_dict()["variables"] | {"age": {"meaning": "At diagnosis"}}
    parties.propose(other := Study._of(paper._spec.replace(variables=changed)))
    assert site.steward.study(other.id).inherited.variables == ("marker", "sex", "stage")


def test_a_profile_of_an_earlier_format_needs_its_stewards_acceptance(warm_host, tmp_path):
    """Its one site is also refreshed, and then treated as after a restore."""
    head, *sections = built_in_text("standard").replace("version = 5", "version = 3").split("\n[")
    kept = [each for each in sections if not each.startswith(("rounding]", "warnings]"))]
    (tmp_path / "old.toml").write_text("\n[".join([head, *kept]))
    with consortium(["north"], {"policy": str(tmp_path / "old.toml")}) as parties:
        add_patients(parties)
        study, site = proposed(parties, catalogue()), parties.sites["north"]
        with pytest.raises(SetupError, match="its total is this site's own count"):
            site.steward.approve(study.id, Terms(source="data"))
        with pytest.raises(DataError, match="accepts the warning"):
            site.steward.approve(study.id, Terms(source="data", shows_own_count=True))
        said = site_command(
            site.home, "study", "approve", study.id, "--own-count", "--accept-exposure"
        )
        assert "not held to those rules" in said and "74 times in 100" in said
        assert site.steward.log.tail(1)[0].reason == "exposure-accepted-in-advance"

        assert count(parties, study).counts_left == 99
        upload(site, patients(201, 0))
        assert site.steward.refresh(study.id).outcome == "refreshed"
        assert count(parties, study).counts_left == 98

        site.stop("worker")
        distrust_restored_state(site.home, "Restored.")
        with closing(open_database(site.home.worker / "state.db")) as database:
            assert Notes(database, keys.vault(site.home)).get(study.id).counts.used == 100


def test_a_catalogue_can_be_tried_on_ones_own_rows(warm_host):
    with sitefit.local_sites(catalogue(), {"north": FRAMES["a"]}) as lab:
        found = lab.count("age > 60", missing=["marker"])
    assert found.sites == {"north": {"patients": found.patients, "missing": found.missing}}
    assert abs(found.patients - (FRAMES["a"].age > 60).sum()) < 3 * found.margin


def test_a_purge_stops_a_catalogues_counts_until_it_has_rows_again(parties):
    add_frames(parties, FRAMES, "purged")
    study, site = approved(parties, catalogue(), "purged"), parties.sites["a"]
    upload(site, FRAMES["a"].drop(columns="age"), "purged")
    assert site.steward.purge("purged")[study.id].outcome == "waiting"
    with pytest.raises(SiteRefused, match="suspended"):
        count(parties, study)
    upload(site, FRAMES["a"][1:], "purged")
    assert site.steward.refresh(study.id).outcome == "refreshed"
    assert count(parties, study).patients > 1000
