"""The README's commands, as typed."""

import os
import re
import subprocess
import sys

import psutil
import pytest

import sitefit
from sitefit._lab import demo
from sitefit._lab.synthetic import hospitals
from support.needs import ROOT
from support.sites import BIN, command, free_port

README = (ROOT / "README.md").read_text()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", README, re.S).group(1)


def test_the_study_by_hand_gives_the_dry_runs_answer(tmp_path, warm_host, monkeypatch):
    # Other tests and programs may hold the README's ports.
    script = re.sub(
        r"127\.0\.0\.1:844\d",
        lambda _: f"127.0.0.1:{free_port()} --console 127.0.0.1:{free_port()}",
        block("bash"),
    )
    tidy = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", tidy + script],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        timeout=170,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for said in ("the other could tamper", "hazard ratio", "chain is intact", "is withdrawn"):
        assert said in done.stdout
    assert not [p for p in psutil.process_iter(["cmdline"]) if str(tmp_path) in str(p.info)]

    monkeypatch.chdir(tmp_path)
    names = {}
    exec(block("python"), names)
    by_hand = sitefit.Result.load("result.json").to_dict()
    assert by_hand["n"] == len(hospitals()["north"]) + len(hospitals()["river"])
    assert by_hand["coef"] == pytest.approx(names["fit"].to_dict()["coef"], rel=1e-12)


def test_the_demo_tells_the_whole_story_and_tidies_up(tmp_path):
    said = command(
        "sitefit", "demo", cwd=tmp_path, env=os.environ | {"TMPDIR": str(tmp_path)}
    ).stdout
    apart = re.findall(r"^\S+ +-?\d\.\d{1,4} +-?\d\.\d{8} +(\S+)$", said, re.M)
    assert len(apart) == 5 and float(apart[0]) < 0.01 and 0 < max(map(float, apart)) < 0.06
    across_sites, pooled = re.findall(r"^  (?:across sites|pooled rows) +(.*)$", said, re.M)
    assert across_sites == pooled and said.count(pooled) >= 3, "the paper's table has it too"
    assert re.search(r"^hill .* 4 made-up patients", said, re.M)
    assert len(re.findall(r"^Table \d\. ", said, re.M)) == 3 and "‡ Withheld" in said
    assert re.search(r"denied +unknown-master", said)
    assert list(tmp_path.iterdir()) == []


def test_the_demo_fails_if_its_main_estimate_is_not_the_pooled_one():
    model = {"terms": ["treated"], "coef": [-0.4], "se": [0.09]}
    with pytest.raises(sitefit.FitError, match="not the pooled one"):
        demo._compare(model, model | {"coef": [-0.42]})


@pytest.mark.parametrize("module", ["sitefit._cli", "sitefit_admin.cli"])
def test_help_does_not_load_the_numerical_stack(module):
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules))\n"
    script += f"from {module} import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "--help"], capture_output=True, text=True)
    assert "Commands:" in done.stdout
    assert not {"numpy", "scipy", "pandas", "matplotlib", "sqlalchemy"} & set(done.stdout.split())


def test_a_name_beyond_the_terminals_encoding_is_spelt_out():
    narrow = os.environ | {"PYTHONIOENCODING": "ascii"}
    url = f"https://127.0.0.1:{free_port()}"
    said = command("sitefit-site", "init", "--name", "Hôpital", "--url", url, env=narrow).stdout
    assert "H\\xf4pital" in said
