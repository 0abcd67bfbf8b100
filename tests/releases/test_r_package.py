"""The R package and the command are installed apart, so either may be of an earlier release."""

import os
import subprocess
from pathlib import Path

import pytest

from releases.installs import LATER_RELEASES, Install
from support.needs import program

PAPER = Path(__file__).with_name("paper.R")


def run_r(name, *arguments, **variables):
    command = [program(name, "r-base-core"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_a_paper_gives_rs_own_answers_with_either_one_upgraded(release, tmp_path):
    installs = {"old": Install.of(release), "new": Install.current()}
    for age, install in installs.items():
        (tmp_path / age).mkdir()
        quickly = ("--no-docs", "--no-byte-compile", "--no-test-load")
        run_r("R", "CMD", "INSTALL", *quickly, f"--library={tmp_path / age}", install.source / "r")

    for package, command in (("old", "new"), ("new", "old")):
        its_command = installs[command].bin / "sitefit"
        run_r("Rscript", PAPER, R_LIBS=tmp_path / package, SITEFIT_COMMAND=its_command)
