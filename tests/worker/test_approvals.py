import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import sitefit
from sitefit._blocking import wait_for
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit._standing import status
from sitefit_protocol.sealed.transcript import conclusion_of
from sitefit_protocol.sources import ColumnRule, Source
from sitefit_runtime.calls import Terms
from sitefit_worker import keys
from sitefit_worker.snapshots import Snapshots
from support.sites import add_frames, add_patients, approved, command, cox_study, proposed, run
from support.wire import HandRun, eventually


def snapshots(site):
    return sorted((site.home.worker / "snapshots").iterdir())


def refusal(parties, study):
    with pytest.raises(sitefit.SiteRefused, match="Site north") as raised:
        run(parties, study)
    return raised.value.code


def test_a_study_runs_only_while_it_is_approved(parties, site):
    assert refusal(parties, parties.bind(cox_study())) == "no-study"
    study = proposed(parties, cox_study())
    assert refusal(parties, study) == "pending"

    site.steward.reject(study.id, "No ethics approval yet")
    parties.propose(study)
    assert refusal(parties, study) == "rejected"
    assert wait_for(status(study, parties.master))[0].reason == "No ethics approval yet"

    site.steward.approve(study.id, Terms(source="data"))
    first = run(parties, study).to_dict()
    site.steward.suspend(study.id)
    assert refusal(parties, study) == "suspended"
    site.steward.resume(study.id)
    assert run(parties, study).to_dict() == first

    site.steward.withdraw(study.id)
    assert refusal(parties, study) == "withdrawn"
    with pytest.raises(sitefit.SetupError, match="withdrawn"):
        site.steward.resume(study.id)

    done = [row.action for row in site.steward.log.rows() if row.decision == "done"]
    acts = ["reject", "approve", "suspend", "resume", "withdraw"]
    assert done == ["site.init", "master.add", "source.add", *(f"study.{act}" for act in acts)]


def test_withdrawing_stops_a_run_midway_and_deletes_the_rows(parties, site):
    study = approved(parties, cox_study())
    (compute,) = site.steward.health().compute_pids
    by_hand = HandRun(parties, study)
    answered = by_hand.latest
    by_hand.step()
    site.steward.withdraw(study.id)
    assert by_hand.send(site).code == "withdrawn"
    assert by_hand.send(site, answered, number=1).code == "withdrawn"
    assert (snapshots(site), psutil.pid_exists(compute)) == ([], False)


def test_an_approval_expires_and_its_snapshot_goes(warm_host):
    with consortium(["north"], {"limits": {"idle_seconds": 0.2}}) as parties:
        add_patients(parties)
        study = approved(parties, cox_study(), days=0.3 / 86_400)
        eventually(lambda: not snapshots(parties.sites["north"]))
        assert refusal(parties, study) == "expired"
        rows = parties.sites["north"].steward.log.rows()
        expiries = [(row.actor, row.study) for row in rows if row.action == "study.expire"]
        assert expiries == [("sitefit", study.id)]


def test_idle_compute_processes_and_abandoned_runs_go(warm_host):
    with consortium(["north"], {"limits": {"idle_seconds": 0.5}}) as parties:
        add_patients(parties)
        study = approved(parties, cox_study())
        HandRun(parties, study)
        steward = parties.sites["north"].steward
        eventually(lambda: (steward.health().runs, steward.health().compute_pids) == (0, ()))
        assert run(parties, study).to_dict()["n"] == 200


def test_the_snapshot_holds_the_needed_columns_only_and_is_frozen(parties, site):
    study = approved(parties, cox_study())
    before = run(parties, study).to_dict()
    (path,) = snapshots(site)
    table = Snapshots(path.parent, keys.vault(site.home)).read(path.name)
    assert sorted(table.columns) == ["age", "status", "time", "treated"]

    add_frames(parties, {"north": patients(300, 9)})
    site.stop("worker", gently=False)
    site.start("worker")
    assert run(parties, study).to_dict() == before


def test_a_tampered_snapshot_gives_no_number(parties, site):
    study = approved(parties, cox_study())
    site.stop("worker")
    (path,) = snapshots(site)
    content = bytearray(path.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)
    site.start("worker")
    with pytest.raises(sitefit.SiteUnavailable, match="doctor"):
        run(parties, study)


def test_concurrent_runs_of_one_study_share_no_state(parties, site):
    study = approved(parties, cox_study())
    alone = run(parties, study).to_dict()
    ahead, behind = HandRun(parties, study), HandRun(parties, study)
    ahead.step()
    while not (first := conclusion_of(ahead.step())):
        behind.step()
    assert first.outcome.values["coef"] == behind.finish().outcome.values["coef"] == alone["coef"]


def test_twenty_runs_queue_within_the_sites_memory(warm_host):
    # Room for two studies at each site, and four studies.
    with consortium(["north", "river"], {"limits": {"site_memory_mib": 40}}) as parties:
        add_patients(parties)
        studies = [approved(parties, cox_study(f"Study {number}")) for number in range(4)]
        most = []

        def watch(event):
            most.append(len(parties.sites["north"].steward.health().compute_pids))

        with ThreadPoolExecutor(20) as threads:
            fits = list(threads.map(lambda s: run(parties, s, watch, timeout=120), studies * 5))
        assert len({tuple(fit.to_dict()["coef"]) for fit in fits}) == 1
        assert max(most) == 2


@pytest.mark.parametrize("victim", ["worker", "gateway", "compute"])
def test_a_run_survives_a_kill_and_pays_once(parties, site, victim):
    study, twin = approved(parties, cox_study()), approved(parties, cox_study("Twin"))
    undisturbed = run(parties, twin).to_dict()["coef"]
    killed = []

    def kill_once(event):
        if (event.kind, event.round) == ("round-done", 2) and not killed:
            killed.append(victim)
            if victim == "compute":
                os.kill(site.steward.health().compute_pids[0], signal.SIGKILL)
            else:
                site.stop(victim, gently=False)
                site.start(victim)

    assert run(parties, study, kill_once).to_dict()["coef"] == undisturbed
    assert killed
    spent = [site.steward.study(each.id).approval.spent for each in (study, twin)]
    assert spent[0] == spent[1]


def test_a_mapping_is_remembered_for_the_next_study(parties, site):
    frame = patients(200, 0)
    expected = run(parties, approved(parties, cox_study())).to_dict()["coef"]
    add_frames(parties, {"north": frame.assign(months=frame.pop("age") * 12)}, "local")
    study = proposed(parties, cox_study("Mapped"))
    with pytest.raises(sitefit.DataError, match="age"):
        site.steward.approve(study.id, Terms(source="local"))

    mapping = {"age": ColumnRule(column="months", multiply=1 / 12)}
    site.steward.approve(study.id, Terms(source="local", mapping=mapping))
    later = approved(parties, cox_study("Later"), "local")
    assert run(parties, later).to_dict()["coef"] == pytest.approx(expected, rel=1e-9)


def test_a_refresh_spares_runs_under_way_and_a_failed_one_keeps_the_old(parties, site, tmp_path):
    path = tmp_path / "registry.csv"
    patients(200, 0).to_csv(path, index=False)
    site.steward.add_source("file", Source(location=str(path)), refresh_hours=1e-9)
    study = approved(parties, cox_study(), "file")
    old = run(parties, study).to_dict()
    assert site.steward.due_refreshes() == [study.id]
    assert site.steward.refresh(study.id).outcome == "unchanged"

    under_way = HandRun(parties, study)
    under_way.step()
    patients(260, 5).to_csv(path, index=False)
    assert site.steward.refresh(study.id).outcome == "refreshed"
    assert under_way.finish().outcome.values["coef"] == old["coef"]
    assert len(snapshots(site)) == 1

    path.unlink()
    assert site.steward.refresh(study.id).outcome == "failed"
    assert "registry.csv" in site.steward.study(study.id).approval.refresh_problem
    assert run(parties, study).to_dict()["n"] == 260


def test_an_unused_source_can_be_removed_and_its_releases_still_count(parties, site):
    def remove(**expected):
        return command(
            "sitefit-site", "--home", site.home.root, "source", "remove", "data", **expected
        )

    study = approved(parties, cox_study())
    run(parties, study)
    released = site.steward.sources()[0].released
    assert "Withdraw it first" in remove(ok=False).stderr
    site.steward.withdraw(study.id)
    remove()
    assert site.steward.sources() == []
    add_patients(parties)
    assert site.steward.sources()[0].released == released > 0


def test_reading_a_source_is_capped(warm_host, tmp_path):
    large = tmp_path / "large.csv"
    large.write_text("time,status,age,treated\n" + "5,1,60,0\n" * 1_000_000)
    with consortium(["north"], {"limits": {"extract_memory_mib": 20}}) as parties:
        add_frames(parties, {"north": large})
        with pytest.raises(sitefit.SitefitError, match="memory"):
            approved(parties, cox_study())
        add_patients(parties, rows=100)
        assert run(parties, approved(parties, cox_study())).to_dict()["n"] == 100


def test_the_sites_own_files_are_no_source(site, tmp_path):
    (tmp_path / "link.csv").symlink_to(site.home.worker / "signing.key")
    for source in (
        Source(location=str(tmp_path / "link.csv")),
        Source(location=str(tmp_path)),
        Source(location=f"sqlite:///{site.home.worker}/state.db", settings={"table": "sources"}),
    ):
        with pytest.raises(sitefit.SetupError, match="own files"):
            site.steward.add_source("keys", source, replace=True)
            site.steward.test_source("keys")
