"""An appliance of each earlier release, put to use, upgraded, and then moved to Debian 13.

Those releases ran on Debian 12, so each starts on the box that release 9030c99 builds. This version
arrives as hospitals get it, in a signed release. `make test-appliance` runs this file.
"""

import re
import shutil
from types import SimpleNamespace

import pytest

import sitefit
from appliance import box
from appliance.machine import emulated_machine
from appliance.steps import approve_the_papers_model, card_in, fit, verify_with_receipts
from releases.installs import FIRST_RELEASE, LATER_RELEASES
from sitefit._lab.sites import consortium
from sitefit._rounds import open as open_rounds
from sitefit._rounds import sealed
from support.needs import shared
from support.sites import free_port

pytestmark = pytest.mark.timeout(5400)

PASSPHRASE = "/etc/sitefit/upgrade-passphrase"
SECOND_RELEASE = LATER_RELEASES[0]


@pytest.fixture(scope="class")
def world(request):
    port, commit = free_port(), request.cls.commit
    settings = {
        "name": "north",
        "url": f"https://127.0.0.1:{port}",
        "gateway_port": port,
        "console_port": free_port(),
        "master_networks": ["192.0.2.0/25"],
        "admin_networks": ["10.0.2.2/32"],
        "memory_mib": 3072,
        "cpus": 2,
    }
    debian_12 = box.box_settings(project=box.source_of(SECOND_RELEASE))
    release, signers = box.signed_release()
    with emulated_machine() as vm, consortium(["river"]) as parties:
        vm.use(box.source_of(commit), python="3.11")
        if commit == FIRST_RELEASE:  # which named a public box, and had no box_url
            vm.configure(settings | {"box": "debian/bookworm64"})
            vm.vagrant("box", "add", "--name", "debian/bookworm64", debian_12["box_url"])
        else:
            vm.configure(settings | debian_12)
        said = vm.vagrant("up", "--no-destroy-on-error")
        made = SimpleNamespace(
            vm=vm, settings=settings, said=said, parties=parties, case=shared("cases/paper-cox")
        )
        approve_the_papers_model(made)
        made.result, made.spent = fit(made), spent(made)
        made.version = vm.shell("sitefit-site --version || true")
        vm.shell("dpkg --purge libltdl7")  # which version 0.1 did not ask for

        vm.use(release)
        shutil.copy(signers, vm.local / "release-signers")
        vm.vagrant("up")  # the earlier release's settings must still be taken
        made.upgrade = vm.vagrant("provision")
        made.backup_path = re.search(r"Backing up to (\S+),", made.upgrade)[1]
        made.backup, made.passphrase = vm.get(made.backup_path), vm.get(PASSPHRASE)
        yield made


def spent(world):
    shown = world.vm.shell(f"sitefit-site study show {world.study.id}")
    return int(re.search(r"Budget: ([\d,]+) of", shown)[1].replace(",", ""))


def restore(world, file):
    said = world.vm.shell(f"sitefit-site restore --replace {file}", stdin=world.passphrase)
    with pytest.raises(sitefit.SiteRefused):
        fit(world)
    world.vm.shell(re.search(r"sitefit-site master add .*", said)[0])
    world.vm.shell(f"sitefit-site study resume {world.study.id}")


def move_to_debian_13(world):
    """Makes a new machine, and restores the backup that the earlier release wrote."""
    vm = world.vm
    vm.vagrant("destroy", "--force")
    vm.use(box.signed_release()[0])
    vm.configure(world.settings | box.box_settings())
    said = vm.vagrant("up", "--no-destroy-on-error")
    assert 'Good "sitefit-release" signature' in said and "FAILED" not in said
    assert vm.shell("cat /etc/debian_version").startswith("13.")
    vm.put("old.backup", world.backup)
    restore(world, "old.backup")
    assert card_in(vm.shell("sitefit-site card")) == card_in(world.said)
    verify_with_receipts(world, world.result)
    fit(world)


class Upgrade:
    """What must hold after an upgrade from any release."""

    def test_the_upgraded_site_is_healthy_and_keeps_its_card(self, world):
        assert world.vm.shell("cat /etc/debian_version").startswith("12.")
        assert 'Good "sitefit-release" signature' in world.upgrade
        assert sitefit.__version__ not in world.version
        assert sitefit.__version__ in world.vm.shell("sitefit-site --version")
        assert re.search(r"ok +sandbox", world.upgrade) and "FAILED" not in world.upgrade
        assert "Warning: SQL Server cannot be read" in world.upgrade  # as no mirror is in reach
        assert card_in(world.upgrade) == card_in(world.said)

    def test_the_approval_the_ledger_and_the_log_carry_over(self, world):
        verify_with_receipts(world, world.result)
        before = world.result.to_dict()["coef"]
        # A sealed result is worked out on the emulated processor, which rounds in its own way.
        assert fit(world).to_dict()["coef"] == pytest.approx(before, rel=1e-13, abs=0)
        assert spent(world) == world.spent > 0


class TestFromTheFirstRelease(Upgrade):
    commit = FIRST_RELEASE

    def test_its_approval_still_serves_open_rounds(self, world, monkeypatch):
        monkeypatch.setattr(sealed, "solve", lambda study, name, run: open_rounds.solve(study, run))
        assert fit(world).to_dict()["coef"] == world.result.to_dict()["coef"]
        assert spent(world) == world.spent

    def test_its_backup_moves_the_site_to_debian_13(self, world):
        move_to_debian_13(world)

    def test_provisioning_mends_a_machine_whose_python_has_changed(self, world):
        """An upgrade of Debian in place leaves the packages in the earlier Python's folder."""
        world.vm.shell("cd /opt/sitefit/venv/lib; mv python3.13 python3.11")
        assert "No module named" in world.vm.shell("sitefit-site doctor", ok=False)
        assert "Python is now 3.13" in world.vm.vagrant("provision")
        fit(world)


class TestFromTheSecondRelease(Upgrade):
    commit = SECOND_RELEASE

    def test_it_can_go_back_as_the_manual_says(self, world):
        vm = world.vm
        vm.use(box.source_of(self.commit), python="3.11")
        assert "The site is not healthy" in vm.vagrant("provision", ok=False)
        restore(world, world.backup_path)
        assert vm.shell("sitefit-site --version") == world.version
        verify_with_receipts(world, world.result)
        fit(world)

    def test_its_backup_moves_the_site_to_debian_13(self, world):
        move_to_debian_13(world)
