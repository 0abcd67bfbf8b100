"""The investigator's side, in processes that lack what Windows and macOS lack."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest

import sitefit
from sitefit import _files
from sitefit._lab.hub import running_hub
from sitefit._lab.synthetic import patients
from sitefit._master import Master
from sitefit_runtime.calls import Terms
from support import dry_runs
from support.hubs import NAME, sites_at
from support.needs import ROOT
from support.sites import BIN, add_patients, command
from support.workbench import started

# Many commands in one process, to save their start-up. Each line in is a command's arguments.
COMMANDS = """
import json, sys
from sitefit._cli import main

for line in sys.stdin:
    sys.argv = ["sitefit", *json.loads(line)]
    try:
        main()
    except SystemExit as ended:
        print(f"\\nended {ended.code or 0}", flush=True)
"""


@pytest.fixture(params=["windows", "macos"])
def system(request, warm_host, monkeypatch):
    """For each process that the test starts. The real sites' host is up already."""
    monkeypatch.setenv("TEST_SYSTEM", request.param)
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests/support/other_system"))
    return request.param


@pytest.fixture(scope="module")
def on_real_sites(warm_host, tmp_path_factory):
    return dry_runs.outcomes(tmp_path_factory.mktemp("dry-runs"))


@contextmanager
def commands(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        [sys.executable, "-c", COMMANDS], cwd=folder, encoding="utf-8", **pipes
    ) as process:

        def run(*arguments):
            print(json.dumps(arguments), file=process.stdin, flush=True)
            said = ""
            while (line := process.stdout.readline()) and not line.startswith("ended "):
                said += line
            assert line == "ended 0\n" and "Traceback" not in said, said + line
            return said

        yield run


def test_dry_runs_end_as_on_real_sites(on_real_sites, system, tmp_path):
    (tmp_path / "temp").mkdir()
    done = subprocess.run(
        [sys.executable, "-P", dry_runs.__file__, tmp_path],
        env=os.environ | {"TMPDIR": str(tmp_path / "temp")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == on_real_sites
    assert not list((tmp_path / "temp").iterdir())


def test_those_dry_runs_hold_results_and_each_kind_of_refusal(on_real_sites):
    found = on_real_sites
    first, follow_ups = (each["analyses"] for each in found["pooled"])
    assert first["adjusted"]["n"] == 1004 and "refused" in first["few"]
    assert "coef" in follow_ups["men"] and "refused" in follow_ups["oldest"]
    assert "refused" in found["struck"]["analyses"]["few"]
    assert found["too few rows"][0] == found["strict"][0] == "DataError"
    assert 'Site c:d/Łódź: The DataFrame, index 0, column "age": "żółw"' in found["bad value"][2]
    assert found["no events"][0] == "FitError"


def test_the_commands_take_a_plan_to_real_sites_direct_and_behind_a_hub(system, tmp_path):
    home = tmp_path / "master-home"
    with (
        running_hub() as hub,
        sites_at(hub, home, ["north", "river"], ["valley"]) as parties,
        commands(tmp_path) as run,
    ):
        add_patients(parties)
        hub.gather(parties, NAME)
        assert "cox" in run("methods") and Master.load().card.signing_key in run("card")
        run("demo", "--files", "démo")
        run("new", "plan.toml")
        tried = run("dry-run", "plan.toml", "démo/north.csv", "--only", "unadjusted")
        assert "hazard ratio" in tried
        assert "Łódź: sitefit://" in run("consortium", "invite", NAME, "Łódź")
        assert "valley" in run("consortium", "show", NAME)
        run("invite", "plan.toml")
        run("add-site", "plan.toml", "--consortium", NAME)
        assert run("propose", "plan.toml").count("pending") == 3
        assert "Dose ≥ 5?" in run("message", "plan.toml", "Dose ≥ 5?")

        study = sitefit.Study.load(tmp_path / "plan.toml")
        parties.at_each_site(lambda site: site.steward.approve(study.id, Terms(source="data")))
        assert run("status", "plan.toml").count("approved") == 3
        assert "passes" in run("check", "plan.toml", "--only", "unadjusted")
        run("run", "plan.toml", "--only", "unadjusted", "--save", "results.json")
        assert "report.docx" in run("report", "results.json")
        here = sitefit.run(study, only=["unadjusted"]).to_dict()
        assert sitefit.Results.load(tmp_path / "results.json").to_dict() == here
        run("amend", "plan.toml")
        run("remove-site", "plan.toml", "valley")


def test_the_workbench_reads_a_file_and_tries_a_study(system, tmp_path):
    patients(120, 0).to_csv(tmp_path / "Łódź.csv", index=False)
    form = {"title": "Dose ≥ 5", "method": "cox", "formula": "Surv(time, status) ~ age"}
    with started() as workbench:
        assert workbench.post("/master", {"name": "Study lead"}).status == 303
        assert workbench.get("/static/build.js").headers["Content-Type"].startswith("text/javas")
        loaded = workbench.post("/define/data?" + urlencode({"path": f'"{tmp_path / "Łódź.csv"}"'}))
        form["data"] = re.search(r'name="data" value="(\w+)"', loaded.body)[1]
        assert "Waive rows" in workbench.post("/define/trial", form | {"where": "age > 80"}).text
        assert "hazard ratio" in workbench.post("/define/trial", form).text
        at = workbench.post("/define/save", form).headers["Location"]
        assert "Dose ≥ 5" in workbench.get(at).text


def test_the_demo_says_that_it_has_no_sandbox(system):
    said = command("sitefit", "demo", encoding="utf-8").stdout
    assert "without their sandbox" in said and "sandboxed" not in said
    assert "Age ≥ 90" in said and "rows verifies" in said


@pytest.mark.parametrize("system", ["windows"], indirect=True)
def test_the_served_demo_shows_its_pages_and_leaves_no_key_to_its_rows(system, tmp_path):
    with subprocess.Popen(
        [BIN / "sitefit", "demo", "--serve"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        try:
            said = ""
            while "Ctrl-C" not in said:
                said += (line := demo.stdout.readline())
                assert line, said
            links = re.findall(r"http://127\S+", said)
            assert [urlopen(link).status for link in links] == [200, 200]
            assert list(tmp_path.rglob("snapshots/*")) and not list(tmp_path.rglob("storage.key"))
        finally:
            demo.terminate()
        assert "files deleted" in demo.stdout.read()
    assert not list(tmp_path.iterdir())


def test_a_file_that_windows_holds_open_is_waited_for_and_then_named(tmp_path, monkeypatch):
    refusals, replace = [2], Path.replace

    def held(draft, target):
        if refusals[0]:
            refusals[0] -= 1
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(_files, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(_files, "_PAUSES", (0, 0, 0))
    _files.write(tmp_path / "report.docx", b"first")
    refusals[0] = 100
    with pytest.raises(sitefit.SetupError, match="Close it in any program"):
        _files.write(tmp_path / "report.docx", b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_no_real_site_starts(system, site):
    site.stop("worker")
    site.stop("gateway")
    for part in ([], ["--only", "worker"]):
        done = command("sitefit-site", "--home", site.home.root, "serve", *part, ok=False)
        assert "needs Linux" in done.stderr
    if system == "windows":
        assert "A hub needs Linux" in command("sitefit-hub", "serve", ok=False).stderr
