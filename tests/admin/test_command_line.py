"""What every command of `sitefit-site` takes alike."""

import subprocess
from importlib.metadata import version

import pytest
import typer
from typer.testing import CliRunner

import sitefit
from sitefit._cli import app as master_app
from sitefit_admin.cli import app
from support.sites import BIN


def every_command(command, words=()):
    yield words
    for name, each in getattr(command, "commands", {}).items():
        yield from every_command(each, (*words, name))


@pytest.mark.parametrize("program", ["sitefit", "sitefit-site"])
def test_both_commands_give_the_installed_version(program):
    said = subprocess.run([BIN / program, "--version"], capture_output=True, text=True, check=True)
    assert said.stdout == f"{program} {version('sitefit')}\n"
    assert sitefit.__version__ == version("sitefit")


@pytest.mark.parametrize("program", [app, master_app], ids=["sitefit-site", "sitefit"])
def test_every_command_has_short_help_and_every_site_command_takes_home(program):
    commands = list(every_command(typer.main.get_command(program)))
    assert len(commands) > 10
    for words in commands:
        result = CliRunner().invoke(program, [*words, "-h"])
        assert (result.exit_code, result.output[:6]) == (0, "Usage:"), words
        assert ("--home DIR" in result.output) == (program is app), words


@pytest.mark.parametrize(
    "line",
    [
        "--home HOME master list",
        "master --home HOME list",
        "master list --home HOME",
        "--home elsewhere master list --home HOME",
    ],
)
def test_home_may_stand_anywhere_and_the_last_one_wins(site, line):
    words = [str(site.home.root) if word == "HOME" else word for word in line.split()]
    assert "Study lead" in CliRunner().invoke(app, words).output


def test_without_home_the_environment_names_the_folder(site, monkeypatch):
    assert "There is no site" in str(CliRunner().invoke(app, ["master", "list"]).exception)
    monkeypatch.setenv("SITEFIT_SITE_HOME", str(site.home.root))
    assert "Study lead" in CliRunner().invoke(app, ["master", "list"]).output
