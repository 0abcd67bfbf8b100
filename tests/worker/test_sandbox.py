import errno
import subprocess
import sys
from pathlib import Path

import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit_methods import registry
from support.probe_host import Probe
from support.sites import add_patients, approved, cox_study, custom_host, run
from support.wire import HandRun, last_row

LIMITS = {"compute_memory_mib": 100, "compute_seconds": 3, "compute_threads": 2}


@pytest.fixture(scope="module")
def site_log(tmp_path_factory):
    return tmp_path_factory.mktemp("log") / "stderr"


@pytest.fixture(scope="module")
def parties(site_log):
    with (
        pytest.MonkeyPatch.context() as patch,
        site_log.open("w") as log,
        custom_host("support.probe_host", log) as host,
        consortium(["north"], {"limits": LIMITS}, host=host) as started,
    ):
        patch.setitem(registry.methods(), "probe", Probe)
        add_patients(started)
        yield started


def probing(parties, attempt, **options):
    study = sitefit.Study(title="Probe", method="probe", options={"attempt": attempt, **options})
    return approved(parties, study)


def test_blas_runs_inside(parties):
    assert run(parties, probing(parties, "blas")).to_dict()["errno"] == 0


@pytest.mark.parametrize(
    "attempt",
    [
        "read a file",
        "make a file",
        "list a folder",
        "write to the log",
        "send a signal",
        "make code",
        "share memory",
        "fork",
    ],
)
def test_from_inside_it_is_not_permitted_to(parties, attempt):
    assert run(parties, probing(parties, attempt)).to_dict()["errno"] == errno.EPERM


@pytest.mark.parametrize("attempt", ["socket", "exec"])
def test_from_inside_it_is_fatal_to_call(parties, site, attempt):
    before = site.steward.health().kills.get("forbidden-call", 0)
    assert HandRun(parties, probing(parties, attempt)).send(site).code == "run-lost"
    assert site.steward.health().kills["forbidden-call"] == before + 1


def test_every_thread_is_confined(parties, site):
    approved(parties, cox_study())
    threads = list(Path(f"/proc/{site.steward.health().compute_pids[-1]}/task").iterdir())
    assert len(threads) > 1
    for thread in threads:
        status = (thread / "status").read_text()
        assert "Seccomp:\t2" in status
        assert "NoNewPrivs:\t1" in status


def test_passing_the_memory_cap_fails_that_run_alone(parties, site):
    study = probing(parties, "hog memory", on_call=2)
    bystander = HandRun(parties, study)
    bystander.step()
    with pytest.raises(sitefit.SiteUnavailable, match=r"north.*memory cap"):
        run(parties, study)
    assert bystander.send(site).code == "ok"


def test_passing_the_time_cap_fails_that_run_alone(parties, site):
    study = probing(parties, "spin", on_call=3)
    other_study = HandRun(parties, approved(parties, cox_study()))
    other_study.step()

    def overrun_midway(event):
        if (event.kind, event.round) == ("round-done", 1) and not overruns:
            culprit = HandRun(parties, study)
            culprit.step()
            overruns.append(culprit.send(site).code)
            assert (last_row(site).decision, last_row(site).reason) == ("failed", "time-cap")

    overruns = []
    assert run(parties, study, overrun_midway).to_dict()["errno"] == 0
    assert overruns == ["time-cap"]
    assert other_study.send(site).code == "ok"


def test_a_bug_that_quotes_a_row_reaches_nobody(parties, site, site_log):
    with pytest.raises(sitefit.SiteUnavailable) as raised:
        run(parties, probing(parties, "quote a row"))
    assert raised.value.code == "site-fault"
    assert "ValueError at probe_host.py" in site_log.read_text(), "the worker's log is read"
    assert "float64" not in f"{raised.value}{site.steward.log.tail(5)}{site_log.read_text()}"


def test_a_site_will_not_start_where_the_sandbox_does_not_hold(site):
    script = (
        "import sys, pathlib\n"
        "from sitefit_runtime.home import SiteHome\n"
        "from sitefit_worker import sandbox, server\n"
        "sandbox.lock = lambda channel: None\n"
        "sys.exit(server.main(SiteHome(pathlib.Path(sys.argv[1])), None))"
    )
    site.stop("worker")
    done = subprocess.run(
        [sys.executable, "-c", script, site.home.root], capture_output=True, text=True, timeout=60
    )
    site.start("worker")
    assert done.returncode == 1
    assert "sandbox does not hold" in done.stderr
