"""An appliance of version 0.1, put to use and then upgraded. `make test-appliance` runs it."""

import re
import subprocess
from types import SimpleNamespace

import pytest

import sitefit
from appliance.box import box_settings
from appliance.machine import emulated_machine
from appliance.steps import approve_the_papers_model, card_in, fit, verify_with_receipts
from releases.installs import FIRST_RELEASE
from sitefit._lab.sites import consortium
from sitefit._rounds import open as open_rounds
from sitefit._rounds import sealed
from support.needs import ROOT, shared
from support.sites import free_port

pytestmark = pytest.mark.timeout(5400)

PASSPHRASE = "/etc/sitefit/upgrade-passphrase"


@pytest.fixture(scope="module")
def world():
    port = free_port()
    settings = {
        "name": "north",
        "url": f"https://127.0.0.1:{port}",
        "gateway_port": port,
        "console_port": free_port(),
        "master_networks": ["192.0.2.0/25"],
        "admin_networks": ["10.0.2.2/32"],
        "box": "debian/bookworm64",
        "memory_mib": 3072,
        "cpus": 2,
    }
    with emulated_machine() as vm:
        release = vm.folder / "release"
        release.mkdir()
        source = subprocess.check_output(["git", "-C", ROOT, "archive", FIRST_RELEASE])
        subprocess.run(["tar", "--extract", "--directory", release], input=source, check=True)
        vm.use(release)
        vm.configure(settings)
        vm.vagrant("box", "add", "--name", settings["box"], box_settings()["box_url"])
        said = vm.vagrant("up", "--no-destroy-on-error")
        with consortium(["river"]) as parties:
            made = SimpleNamespace(
                vm=vm, said=said, parties=parties, case=shared("cases/paper-cox")
            )
            approve_the_papers_model(made)
            made.result, made.spent = fit(made), spent(made)
            made.release = vm.shell("cat /opt/sitefit/release")
            vm.shell("dpkg --purge libltdl7")  # which no release asked for
            vm.use(ROOT)
            vm.vagrant("up")  # the release's settings, which have no box_url
            made.upgrade = vm.vagrant("provision")
            yield made


def spent(world):
    shown = world.vm.shell(f"sitefit-site study show {world.study.id}")
    return int(re.search(r"Budget: ([\d,]+) of", shown)[1].replace(",", ""))


def restore(world, file):
    said = world.vm.shell(f"sitefit-site restore --replace {file} < {PASSPHRASE}")
    with pytest.raises(sitefit.SiteRefused):
        fit(world)
    world.vm.shell(re.search(r"sitefit-site master add .*", said)[0])
    world.vm.shell(f"sitefit-site study resume {world.study.id}")


def test_the_upgraded_site_is_healthy_and_keeps_its_card(world):
    assert world.vm.shell("cat /opt/sitefit/release") != world.release
    assert sitefit.__version__ in world.vm.shell("sitefit-site --version")
    assert re.search(r"ok +sandbox", world.upgrade) and "FAILED" not in world.upgrade
    assert "Warning: SQL Server cannot be read" in world.upgrade  # as no mirror is in reach
    assert card_in(world.upgrade) == card_in(world.said)


def test_the_approval_the_ledger_and_the_log_carry_over(world, monkeypatch):
    verify_with_receipts(world, world.result)
    before = world.result.to_dict()["coef"]
    # A sealed result is worked out on the emulated processor, which rounds in its own way.
    assert fit(world).to_dict()["coef"] == pytest.approx(before, rel=1e-13, abs=0)
    monkeypatch.setattr(sealed, "solve", lambda study, name, run: open_rounds.solve(study, run))
    assert fit(world).to_dict()["coef"] == before
    assert spent(world) == world.spent > 0


def test_the_backup_that_the_release_made_before_the_upgrade_restores(world):
    restore(world, re.search(r"Backing up to (\S+),", world.upgrade)[1])
    verify_with_receipts(world, world.result)
    fit(world)


def test_so_does_one_that_is_made_now(world):
    world.vm.shell(f"sitefit-site backup now.backup < {PASSPHRASE}")
    assert "site.tar.age" in world.vm.shell("tar -tf now.backup")
    restore(world, "now.backup")
    fit(world)
