"""A rounded plan's grant of 30 follow-ups, on real sites: counted, shown, used up and renewed."""

import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import sitefit
from console.client import signed_in
from sitefit._blocking import wait_for
from sitefit._cli import app
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit._standing import status
from sitefit_admin.common import acting
from sitefit_protocol.errors import SetupError
from sitefit_runtime.calls import Terms
from support.fitting import patients
from support.hubs import said_by
from support.operating import serving, site_command, stop
from support.plans import analysis, cox, follow_up, plan, summary
from support.sites import add_frames, approved, run, upload

ANALYSES = {"main": cox("treated + age + sex")}
FRAMES = {"north": patients(0, 200), "river": patients(1, 200)}
SPENT = "follow-ups-spent"


@pytest.fixture
def parties(warm_host):
    with consortium(FRAMES, master=Master.create("Study lead")) as started:
        add_frames(started, FRAMES)
        started.confirm_roster()
        yield started


def granted(parties, disclosure="pooled"):
    return approved(parties, plan(ANALYSES, disclosure, version=3), follow_ups=True)


def women(number):
    """Each number spells the filter differently, and so gives another follow-up."""
    return analysis("count", where="sex ==" + " " * number + '"F"')


def left(parties, study):
    return [each.follow_ups_left for each in wait_for(status(study, parties.master))]


def test_thirty_run_and_then_only_repeats_until_every_steward_has_renewed(parties, tmp_path):
    study, (north, river) = granted(parties, "site"), parties.sites.values()
    longer = sitefit.Study._of(study._spec)
    for number in range(29):
        longer.add(f"women_{number}", **women(number))
    results = sitefit.run(longer)
    assert (results.errors, results.follow_ups_left) == ({}, 1)

    with ThreadPoolExecutor(3) as threads:  # they race for the last one
        raced = list(threads.map(lambda n: follow_up(parties, study, women(n)), (30, 31, 32)))
    refused = [each for each in raced if isinstance(each, sitefit.SitefitError)]
    assert len(refused) >= 2 and {each.code for each in refused} == {SPENT}
    assert left(parties, study) == [0, 0]

    for site in (north, river):  # neither a restart nor the same approval again refills it
        stop(site)
        site.start("worker")
        site.start("gateway")
        site.steward.approve(study.id, Terms(source="data", follow_ups=True))
    assert "stewards of north, river to renew" in str(follow_up(parties, study, women(40)))
    assert follow_up(parties, study, women(3)).to_dict() == results["women_3"].to_dict()

    said = site_command(north.home, "study", "renew-follow-ups", study.id, "--reason", "Reviews")
    assert "tells the investigator more about the same patients" in said and "0 of 30 used" in said
    (act,) = north.steward.log.tail(1)
    assert (act.action, act.decision) == ("study.renew-follow-ups", "done")
    assert json.loads(act.detail) == {"used": "30 of 30", "reason": "Reviews"}
    assert "Ask the steward of river to renew" in str(follow_up(parties, study, women(40)))
    assert left(parties, study) == [30, 0] and sitefit.follow_ups_left(study) == 0
    assert [each.steward.study(study.id).refusals for each in (north, river)] == [0, 0]
    study.add("late", **women(40)).save(path := tmp_path / "plan.toml")
    assert "Follow-ups left: 0 of 30. Ask the steward of river" in said_by(app, "status", path)

    river.start("console")
    steward, here = signed_in(river, "steward"), f"/studies/{study.id}"
    page = steward.get(here)
    assert "30 of 30 used None left" in page.text and "aimed at one patient only 12 %" in page.text
    assert steward.post(f"{here}/renew-follow-ups", {}).status == 422, "its warning is not accepted"
    consent = {"exposure": "yes", "exposure_shown": page.value("exposure_shown")}
    assert steward.post(f"{here}/renew-follow-ups", consent).status == 303
    assert "Follow-ups left: 29 of 30." in said_by(app, "run", path, "--only", "late", "--json")
    assert "ran the follow-up late of" in site_command(river.home, "audit", "tail")


@pytest.mark.parametrize("disclosure", ["site", "pooled"])
def test_only_a_newly_released_follow_up_counts_and_it_counts_at_every_site(parties, disclosure):
    study, river = granted(parties, disclosure), parties.sites["river"]
    results = run(parties, study)
    assert (results.errors, results.follow_ups_left) == ({}, None)
    assert follow_up(parties, study, cox("treated", "age >= 110")).code in ("rows", "cell")
    assert left(parties, study) == [30, 30]
    men = cox("treated + age", 'sex == "M"')
    for _ in range(2):
        before = follow_up(parties, study, men).to_dict()["n"]
        assert left(parties, study) == [29, 29]

    for refreshes in (1, 2):  # with no top-up, though each is a new fit at both sites
        more = patients(7, 120)[: 60 * refreshes]
        upload(river, pd.concat([FRAMES["river"], more], ignore_index=True))
        assert river.steward.refresh(study.id).outcome == "refreshed"
        assert left(parties, study) == [30 - refreshes] * 2
        assert follow_up(parties, study, men).to_dict()["n"] > before
    assert left(parties, study) == [27, 27]


def test_a_restore_hands_no_follow_up_back(parties, tmp_path):
    study, north = granted(parties), parties.sites["north"]
    site_command(north.home, "backup", tmp_path / "backup")
    follow_up(parties, study, women(1))
    stop(north)
    said = site_command(north.home, "restore", tmp_path / "backup", "--replace")
    assert "study renew-follow-ups" in said
    with serving(north.home.root, ["worker"]), acting(north.home, "steward") as steward:
        assert steward.resume(study.id).approval.follow_ups_left == 0
        assert steward.renew_follow_ups(study.id).approval.follow_ups_left == 30


def test_only_a_rounded_plan_that_allows_follow_ups_has_a_grant(parties, tmp_path):
    steward = parties.sites["north"].steward
    exact = approved(parties, plan({"a": summary("age")}, title="Every digit"), follow_ups=True)
    closed = approved(parties, plan(ANALYSES, version=3))
    for study, reason in ((exact, "every digit"), (closed, "does not allow follow-ups")):
        assert left(parties, study) == [None, None]
        with pytest.raises(SetupError, match=reason):
            steward.renew_follow_ups(study.id)
    assert (sitefit.follow_ups_left(exact), sitefit.follow_ups_left(closed)) == (None, 0)
    closed.save(path := tmp_path / "plan.toml")
    assert "Follow-ups are not allowed at north, river." in said_by(app, "status", path)


def test_the_warning_of_tampering_counts_a_whole_grant(parties):
    """The plan alone is too small for a warning, and 30 follow-ups of its size are not."""
    steward = parties.sites["north"].steward
    study = approved(parties, plan(ANALYSES, "site", version=3), follow_ups=True)
    assert not steward.assess(study.id, Terms(source="data")).exposure
    approval = steward.study(study.id).approval
    sums = f"up to {approval.budget:,} totals, and about {30 * approval.budget:,} more for 30 extra"
    assert sums in approval.exposure
    for where in ('sex == "F"', 'sex == "M"', "age >= 60", "age < 60"):  # so none is held back
        assert follow_up(parties, study, cox("treated + log(age)", where)).to_dict()["coef"]
    assert steward.study(study.id).approval.exposure == approval.exposure
    assert "do not allow extra analyses" in steward.study(granted(parties).id).approval.exposure
