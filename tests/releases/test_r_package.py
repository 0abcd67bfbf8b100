"""The R package and the command are installed apart, so either may be of an earlier release."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from releases.installs import LATER_RELEASES, Install
from releases.studies import is_same
from support.needs import program

PAPER = Path(__file__).with_name("paper.R")


def run_r(name, *arguments, **variables):
    command = [program(name, "r-base-core"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_a_paper_comes_out_the_same_with_either_one_upgraded(release, tmp_path):
    installs = {"old": Install.of(release), "new": Install.current()}
    for age, install in installs.items():
        (tmp_path / age).mkdir()
        quickly = ("--no-docs", "--no-byte-compile", "--no-test-load")
        run_r("R", "CMD", "INSTALL", *quickly, f"--library={tmp_path / age}", install.source / "r")

    def paper(package, command):
        seen = tmp_path / f"{package}-{command}.json"
        chosen = {
            "R_LIBS": tmp_path / package,
            "SITEFIT_COMMAND": installs[command].bin / "sitefit",
        }
        run_r("Rscript", PAPER, seen, **chosen)
        return json.loads(seen.read_text())

    expected = paper(package="old", command="old")
    assert expected["errors"] == [0] and len(expected["estimates"]) == 4
    assert is_same(paper(package="old", command="new"), expected)
    assert is_same(paper(package="new", command="old"), expected)
