"""A patient who withdraws consent leaves every snapshot at once, even if results must then wait."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from console.client import rows_since
from sitefit._blocking import wait_for
from sitefit._lab.sites import consortium
from sitefit._standing import status
from sitefit_admin.common import acting
from sitefit_console.console import Console
from sitefit_protocol.errors import DataError, SetupError, SiteRefused
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Terms
from sitefit_runtime.home import SiteHome
from support.fitting import patients
from support.operating import serving, site_command, stop
from support.plans import cut, members, plan, rules_of, summary
from support.redcap_server import redcap_server
from support.sites import approved, cox_study, proposed, run, upload
from support.wire import HandRun, eventually


@pytest.fixture(scope="module")
def parties(warm_host):
    """One site. Each test has a source of its own, with its own patients."""
    with consortium(["north"]) as started:
        started.sites["north"].start("console")
        yield started


def has_snapshot(site, approval):
    return (site.home.worker / "snapshots" / approval.snapshot).exists()


def outcomes(results):
    return {study: each.outcome for study, each in results.items()}


def test_a_study_that_has_run_loses_its_rows_and_waits_for_a_scheduled_refresh(
    parties, site, head, tmp_path
):
    rows, path = patients(1, 200), tmp_path / "registry.csv"
    rows.to_csv(path, index=False)
    site_command(site.home, "source", "add", "registry", path)
    others = set(site.steward.health().compute_pids)
    study = approved(parties, cox_study("Waits"), "registry")
    run(parties, study)
    old = site.steward.study(study.id).approval
    (compute,) = set(site.steward.health().compute_pids) - others

    rows[1:].to_csv(path, index=False)
    said = site_command(site.home, "source", "refresh", "registry", ok=False)
    assert "stays in service" in said and "source purge registry" in said
    assert has_snapshot(site, old)

    under_way = HandRun(parties, study)
    under_way.step()
    said = site_command(site.home, "source", "purge", "registry")
    assert f"{study.id[:12]}  waiting" in said and "stays in service" not in said
    assert "Do not waive" in said and "may also waive" not in said and "same rows" not in said
    assert not (has_snapshot(site, old) or psutil.pid_exists(compute))
    assert under_way.send(site).code == "suspended"
    assert [row.decision for row in rows_since(site, head, "source.purge")] == ["requested", "done"]
    assert rows_since(site, head, "study.refresh")[-1].reason == "waiting: difference"
    assert "waiting" in site_command(site.home, "study", "list")

    def told():
        with pytest.raises(SiteRefused) as refusal:
            run(parties, study)
        return str(refusal.value), wait_for(status(study, parties.master))

    while_waiting = told()
    site.steward.suspend(study.id, "For another reason")
    assert told() == while_waiting, "the investigator cannot tell a purge from a suspension"
    site.steward.resume(study.id)
    assert told() == while_waiting

    rows[20:].to_csv(path, index=False)
    site.steward.top_up(study.id, 100, "For the next run")
    site_command(site.home, "source", "replace", "registry", "--refresh-hours", "0.0000001")
    Console(site.home, site.steward.log).refresh_due()
    site_command(site.home, "source", "replace", "registry", "--on-demand")
    assert run(parties, study).n == 180


def test_the_console_purges_every_study_of_a_source_and_no_other(parties, site, steward, auditor):
    rows = patients(2, 200)
    upload(site, rows, "both")
    upload(site, patients(3, 200), "other")
    first = approved(parties, cox_study("Has not run"), "both")
    paused = approved(parties, plan({"a": summary("age")}, "site", title="Paused"), "both")
    apart = approved(parties, cox_study("Apart"), "other")
    site.steward.suspend(paused.id)
    old = [site.steward.study(each.id).approval for each in (first, paused, apart)]

    with pytest.raises(SetupError, match="no snapshot of both"):
        site.steward.purge("both", apart.id)
    page = steward.submit("/sources/both/purge", {"study": first.id})
    assert "same rows as before" in page.text and "Paused" not in page.text
    assert all(has_snapshot(site, each) for each in old)

    upload(site, rows[1:], "both")
    steward.submit(f"/studies/{first.id}/refresh")
    assert "/sources/both/purge" in steward.get(f"/studies/{first.id}").html
    # Nothing has left from the old rows, so there is nothing to subtract the new ones from.
    page = steward.submit("/sources/both/purge")
    assert page.text.count("runs on the source's present rows") == 2
    assert [has_snapshot(site, each) for each in old] == [False, False, True]
    assert (run(parties, first).n, site.steward.study(paused.id).state) == (199, "suspended")
    assert "purged snapshots of both" in auditor.get("/log").text


def test_an_amendment_carries_no_purged_snapshot_over(parties, site):
    rows, analyses = patients(4, 200), {"a": summary("age")}
    upload(site, rows, "amended")
    first = approved(parties, plan(analyses, "site", title="First"), "amended")
    run(parties, first)
    second = proposed(parties, plan(analyses, "site", title="Second", amends=first.id))
    upload(site, rows[1:], "amended")
    assert outcomes(site.steward.purge("amended")) == {first.id: "waiting"}
    with pytest.raises(DataError, match="difference"):
        site.steward.approve(second.id, Terms(source="amended"))
    upload(site, rows[20:], "amended")
    assert site.steward.approve(second.id, Terms(source="amended")).approval.rows == 180


def test_a_site_whose_source_cannot_be_read_still_backs_up_restores_and_changes_its_key(
    warm_host, tmp_path
):
    rows, path = patients(5, 200), tmp_path / "registry.csv"
    rows.to_csv(path, index=False)
    with consortium(["north"]) as parties:
        site = parties.sites["north"]
        site_command(site.home, "source", "add", "registry", path)
        study = approved(parties, cox_study(), "registry")
        path.unlink()
        assert outcomes(site.steward.purge("registry")) == {study.id: "waiting"}
        assert not list((site.home.worker / "snapshots").iterdir())
        site_command(site.home, "backup", tmp_path / "backup")
        stop(site)
        site_command(site.home, "rotate-key", "storage")

    home = SiteHome(tmp_path / "restored")
    assert "source purge" in site_command(home, "restore", tmp_path / "backup")
    with serving(home.root, ["worker"]), acting(home, "steward") as steward:
        assert steward.resume(study.id).approval.is_purged
        rows[20:].to_csv(path, index=False)
        assert steward.refresh(study.id).outcome == "refreshed"
        assert not steward.study(study.id).approval.is_purged


def test_a_purge_does_not_wait_for_a_slow_refresh_nor_let_its_rows_in(warm_host):
    with (
        redcap_server(patients(6, 200)) as redcap,
        consortium(["north"], {"outbound": {"urls": [redcap.url]}}) as parties,
        ThreadPoolExecutor() as threads,
    ):
        site, settings = parties.sites["north"], {"ca_file": str(redcap.ca_file)}
        source = Source(location=redcap.url, secret=redcap.token, settings=settings)
        site.steward.add_source("data", source)
        study = approved(parties, cox_study())
        old = site.steward.study(study.id).approval
        del redcap.project.records[:20]

        answer, is_reading, may_go_on = redcap.answer, threading.Event(), threading.Event()
        redcap.answer = lambda *asked: (is_reading.set(), may_go_on.wait(30), answer(*asked))[-1]
        refresh = threads.submit(site.steward.refresh, study.id)
        assert is_reading.wait(30)
        purge = threads.submit(site.steward.purge, "data")
        eventually(lambda: not has_snapshot(site, old))
        may_go_on.set()
        assert "purged while it was being read" in refresh.result().problem
        assert outcomes(purge.result()) == {study.id: "refreshed"}


def test_a_pooled_plan_takes_the_new_rows_and_is_judged_when_it_runs(warm_host):
    frames = cut(patients(7, 400), 200)
    with members(frames) as parties:
        study, site = approved(parties, plan({"a": summary("age")})), parties.sites["b"]
        run(parties, study)
        old = site.steward.study(study.id).approval
        upload(site, frames["b"][1:])
        assert outcomes(site.steward.purge("data")) == {study.id: "refreshed"}
        assert not has_snapshot(site, old)
        parties.at_each_site(lambda each: each.steward.top_up(study.id, 500, "New rows"))
        assert rules_of(run(parties, study)) == {"a": "difference"}
        upload(site, frames["b"][20:])
        site.steward.refresh(study.id)
        assert run(parties, study)["a"].n == 380
