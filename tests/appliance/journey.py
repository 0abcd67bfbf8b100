"""An appliance's life, from `vagrant up` on. Run it with `make test-appliance`.

The steps share one machine and build on each other. The file's name keeps it out of `make test`.
"""

import json
import re
import ssl
import subprocess
import urllib.request
from types import SimpleNamespace

import pytest

import sitefit
from appliance.box import box_settings
from appliance.hospital_network import BRIDGED, FAR_AWAY, ROUTER, call, hospital_network
from appliance.machine import emulated_machine
from appliance.other_hardware import virtualbox_disk
from appliance.probes import APPLIANCE, STRAY_PORT
from appliance.steps import (
    HOME,
    approve_the_papers_model,
    card_in,
    fit,
    ledger_of,
    verify_with_receipts,
)
from sitefit import SiteRefused
from sitefit._lab.sites import consortium
from support.needs import ROOT, shared
from support.postgres import postgres
from support.sites import free_port, patients

pytestmark = pytest.mark.timeout(5400)

MASTER, ADMIN, STRANGER = "192.0.2.1", "192.0.2.129", "192.0.2.130"
DATA_HOST, OTHER_HOST = "192.0.2.200", "192.0.2.201"
DATABASE = "postgresql://sitefit@127.0.0.1/postgres"
CLOSED = "127.0.0.1:1521"  # in the guest
# Nothing answers there but the firewall's probe, so the provider counts as away.
PROVIDER = {
    "issuer": f"https://127.0.0.1:{STRAY_PORT}",
    "client_id": "sitefit",
    "client_secret_file": "client-secret",
    "roles": {"steward": ["stewards"]},
}
# Notes how the box came, and then leaves the ways in that a public box has, to see them go.
BEFORE_PROVISIONING = """
[ ! -e /root/passwords ] || exit 0
getent shadow root vagrant | cut -d: -f2 > /root/passwords
cat /etc/ssh/ssh_host_*.pub > /root/first-host-keys
printf 'vagrant:vagrant\\nroot:vagrant\\n' | chpasswd
mkdir -p -m 700 /root/.ssh
echo '{key}' | tee -a ~vagrant/.ssh/authorized_keys > /root/.ssh/authorized_keys
"""


@pytest.fixture(scope="module")
def world():
    case, gateway_port = shared("cases/paper-cox"), free_port()
    settings = {
        "name": "north",
        "url": f"https://127.0.0.1:{gateway_port}",
        "gateway_port": gateway_port,
        "console_port": free_port(),
        "master_networks": ["192.0.2.0/25", f"{FAR_AWAY}/32", f"{ROUTER}/32"],
        "admin_networks": ["10.0.2.2/32", f"{ADMIN}/32"],
        "redcap_urls": [f"https://{DATA_HOST}:4443/api/"],
        "data_databases": [f"{DATA_HOST}:5432", CLOSED],
        **box_settings(),
        "bridge": "eth0",
        "address": BRIDGED,
        "router": ROUTER,
        "memory_mib": 3072,
        "cpus": 2,
        "site": {"audit_stream": "journal"},
        "sign_in": {"provider": PROVIDER},
    }
    with emulated_machine() as vm, hospital_network(vm) as hospital:
        key = (ROOT / "vagrant/box/vagrant.pub").read_text().strip()
        (vm.folder / "before-provisioning.sh").write_text(BEFORE_PROVISIONING.format(key=key))
        (vm.local / "client-secret").write_text("a secret for the provider\n")
        vm.configure(settings)
        said = vm.vagrant("up", "--no-destroy-on-error")
        # Only a change of requirements needs them again, and they are slow to copy.
        subprocess.run(["rm", "-r", vm.local / "wheels"], check=True)
        with consortium(["river"]) as parties:
            yield SimpleNamespace(
                vm=vm, settings=settings, said=said, parties=parties, case=case, hospital=hospital
            )


def test_no_machine_is_made_without_a_box_that_matches_its_checksum():
    box, least = box_settings(), {"console_port": free_port(), "memory_mib": 1024, "cpus": 1}
    with emulated_machine() as vm:
        catalogue = {"name": f"sitefit-{box['box_sha256']}", "versions": []}
        (vm.folder / "catalogue.box").write_text(json.dumps(catalogue))
        for settings, words in (
            ({}, "sudo ./build-box"),
            (
                {"box": "debian/bookworm64"},
                "no box called debian/bookworm64.\nRun `sudo ./build-box`",
            ),
            ({"box_url": box["box_url"]}, "needs box_sha256"),
            (box | {"box_url": "http://127.0.0.1/a.box"}, "a file's path or an https:// URL"),
            (box | {"box_url": "debian/bookworm64"}, "box_url that is no file"),
            (box | {"box_url": "catalogue.box"}, "Multiple URLs for a box can't be specified"),
            (box | {"box_sha256": "0" * 64}, "checksum of the downloaded box did not match"),
        ):
            vm.configure(least | settings)
            assert words in vm.vagrant("up", ok=False)
        assert "no installed boxes" in vm.vagrant("box", "list")
        assert "not created" in vm.vagrant("status")


def test_it_ends_with_a_health_check_the_card_and_a_link_that_works(world):
    assert re.search(r"ok +sandbox", world.said) and "FAILED" not in world.said
    assert re.search(r"warning +provider", world.said)
    assert card_in(world.said).url == world.settings["url"]
    link = re.search(rf"https://127.0.0.1:{world.settings['console_port']}/\S+", world.said)[0]
    trust = ssl.create_default_context(cadata=world.vm.shell(f"cat {HOME}/console/tls.crt"))
    with urllib.request.urlopen(link, context=trust, timeout=120) as page:
        assert b'type="password"' in page.read()


def test_the_box_has_no_password_and_takes_debians_updates(world):
    vm = world.vm
    assert vm.shell("cat /root/passwords").split() == ["*", "!"]
    assert "BOOT_IMAGE=/vmlinuz root=LABEL=sitefit" in vm.shell("cat /proc/cmdline")
    vm.shell('test "$(readlink -f /vmlinuz)" = "/boot/vmlinuz-$(uname -r)"')
    listed = vm.shell("apt-get indextargets --no-release-info --format '$(RELEASE)'")
    assert set(listed.split()) == {"trixie", "trixie-updates", "trixie-security"}
    assert 'Unattended-Upgrade "1"' in vm.shell("apt-config dump APT::Periodic")
    assert "Installing lib" not in world.said


def test_the_disk_for_virtualbox_boots_too_and_the_two_share_no_identity(world, tmp_path):
    with virtualbox_disk(tmp_path) as run:
        assert run("findmnt --noheadings --output SOURCE /") == "/dev/sda1\n"
        (machine_id,) = run("cat /etc/machine-id").split()
        assert machine_id != world.vm.shell("cat /etc/machine-id").strip()
        (host_key,) = run("cat /etc/ssh/ssh_host_*.pub").splitlines()
        assert host_key.split()[1] not in world.vm.shell("cat /root/first-host-keys")


def test_it_fits_the_papers_model_with_a_local_site(world):
    approve_the_papers_model(world)
    world.result = fit(world)
    print("paper-cox:", {name: world.result.to_dict()[name] for name in ("n", "loglik", "rounds")})


def test_the_audit_rows_reach_the_journal(world):
    last = max(each["seq"] for each in world.result.receipts if each["site"] == "north")
    read = "journalctl --identifier sitefit-audit --output cat"
    wait = f"for _ in $(seq 60); do {read} | grep -q '\"seq\": {last},' && break; sleep 1; done"
    lines = world.vm.shell(f"{wait}; {read}")
    assert [json.loads(line)["seq"] for line in lines.splitlines()][:last] == [*range(1, last + 1)]


def test_the_confined_worker_reads_parquet_with_its_native_library(world):
    world.vm.put("/srv/sitefit-data/rows.parquet", patients(50, 0).to_parquet())
    said = world.vm.shell(
        "sitefit-site source add rows /srv/sitefit-data/rows.parquet; sitefit-site source test rows"
    )
    assert "50 rows" in said


@pytest.mark.parametrize("scheme", ["postgresql", "mariadb", "oracle", "mssql"])
def test_the_confined_worker_loads_each_databases_driver(world, scheme):
    add = f"sitefit-site source add {scheme} {scheme}://reader@{CLOSED}/warehouse --set table=rows"
    said = world.vm.shell(
        f"echo a-password | {add} --secret; sitefit-site source test {scheme}", ok=False
    )
    assert re.search("cannot be opened: .*(Connection refused|TCP Provider)", said), said


def test_the_users_are_separated(world):
    snapshot = world.vm.shell(f"ls {HOME}/worker/snapshots").strip()
    allowed = {
        "worker/signing.key": ["worker"],
        "worker/storage.key": ["worker"],
        "worker/state.db": ["worker"],
        f"worker/snapshots/{snapshot}": ["worker"],
        "/srv/sitefit-data/uis.csv": ["worker"],
        "gateway/tls.key": ["gateway"],
        "console/console.db": ["console"],
        "console/provider-secret": ["console"],
        "audit/audit.db": ["gateway", "console"],
        "run/worker.sock": ["gateway", "worker"],
        "admin/worker.sock": ["console", "worker"],
        "+site.toml": [],
        "+public-keys.json": [],
        "+audit-archives.json": [],
    }
    attempt = """
import socket, sys
for name in sys.argv[1:]:
    try:
        if name.endswith(".sock"):
            socket.socket(socket.AF_UNIX).connect(name)
        else:
            open(name.lstrip("+"), "a" if name.startswith("+") else "r")
        print(name)
    except PermissionError:
        pass
"""
    for part in ("gateway", "console", "worker"):
        user = f"sitefit-{part}"
        process = f"$(systemctl show --value --property MainPID {user})"
        assert world.vm.shell(f"ps -o user:30= -p {process}").strip() == user
        as_user = f"cd {HOME}; setpriv --reuid {user} --regid {user} --init-groups python3 -I -"
        reached = world.vm.shell(f"{as_user} {' '.join(allowed)}", stdin=attempt.encode())
        assert reached.split() == [name for name, parts in allowed.items() if part in parts]
        print(
            world.vm.shell(f"systemd-analyze security --threshold=20 {user} > s; tail -n1 s"),
            end="",
        )


def test_no_well_known_way_in_and_no_shared_folder_is_left(world):
    vm = world.vm
    assert "insecure" not in vm.shell(
        "cat /root/.ssh/authorized_keys ~vagrant/.ssh/authorized_keys"
    )
    assert vm.shell("getent shadow root vagrant | cut -d: -f2").split() == ["!", "!"]
    assert "passwordauthentication no" in vm.shell("sshd -T")
    assert "sshd-" not in vm.shell("systemctl list-sockets --no-pager")
    assert not {"vboxsf", "9p", "virtiofs", "nfs", "nfs4", "cifs"} & set(
        vm.shell("findmnt --noheadings --list --output FSTYPE").split()
    )
    vm.shell("test ! -e /vagrant; test ! -e sitefit-upload")


def test_the_firewall_drops_what_it_should_after_a_reboot(world):
    world.ledger = ledger_of(world.vm)
    world.vm.vagrant("reload")
    world.vm.shell("systemctl is-system-running --wait || true")
    for unit in ("nftables", "sitefit-gateway", "sitefit-console", "sitefit-worker"):
        world.vm.shell(f"systemctl is-active {unit}")

    gateway, console = world.settings["gateway_port"], world.settings["console_port"]
    worker = "sitefit-worker"
    passing = [
        (MASTER, APPLIANCE, gateway),
        (ADMIN, APPLIANCE, console),
        (ADMIN, APPLIANCE, 22),
        (worker, DATA_HOST, 5432),
        (worker, DATA_HOST, 4443),
        ("_apt", OTHER_HOST, 80),
        ("sitefit-console", "127.0.0.1", STRAY_PORT),
    ]
    dropped = [
        *((MASTER, APPLIANCE, port) for port in (console, 22, STRAY_PORT)),
        *((STRANGER, APPLIANCE, port) for port in (gateway, console, 22)),
        (ADMIN, APPLIANCE, gateway),
        (worker, DATA_HOST, 7777),
        (worker, OTHER_HOST, 5432),
        (worker, OTHER_HOST, 80),
        ("sitefit-gateway", DATA_HOST, 5432),
        ("sitefit-gateway", OTHER_HOST, 80),
        ("sitefit-gateway", "127.0.0.1", console),
        ("sitefit-gateway", "127.0.0.1", STRAY_PORT),
        (worker, "127.0.0.1", STRAY_PORT),
        ("sitefit-console", DATA_HOST, 4443),
        ("root", OTHER_HOST, 80),
        ("_apt", DATA_HOST, 5432),
    ]
    attempts = passing + dropped
    probes = (ROOT / "tests/appliance/probes.py").read_bytes()
    seen = json.loads(world.vm.shell(f"python3 - '{json.dumps(attempts)}'", stdin=probes))
    assert seen["control"] == ["open"] * len(attempts)
    expected = dict.fromkeys(passing, "open") | dict.fromkeys(dropped, "dropped")
    assert dict(zip(attempts, seen["guarded"], strict=True)) == expected
    print(f"firewall: {len(passing)} connections passed and {len(dropped)} were dropped")


def test_replies_to_another_subnet_leave_by_the_bridge_after_that_reboot(world):
    vm, port = world.vm, world.settings["gateway_port"]
    vm.shell("ip route replace default via 10.0.2.2")  # which a NAT that leads somewhere hands out
    assert call(world.hospital, FAR_AWAY, port) == "answered"
    vm.shell("systemctl stop route-for-sitefit")
    assert call(world.hospital, FAR_AWAY, port) == "no reply"
    assert call(world.hospital, ROUTER, port) == "answered"
    vm.shell("systemctl start route-for-sitefit; ifdown eth1; ifup eth1")  # as for VirtualBox
    assert call(world.hospital, FAR_AWAY, port) == "answered"


@pytest.fixture(scope="module")
def server(world):
    """A PostgreSQL on the host, which the guest reaches through SSH."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with postgres() as started:
        forward = world.vm.ssh_command("-R", f"127.0.0.1:5432:{started.address}")
        with subprocess.Popen([*forward, "echo; cat"], **pipes) as tunnel:
            assert tunnel.stdout.readline()
            yield started
            tunnel.terminate()


def test_provisioning_again_upgrades_moves_to_postgresql_and_loses_nothing(world, server):
    vm = world.vm
    (vm.local / "pgpass").write_text(f"127.0.0.1:5432:*:sitefit:{server.password}\n")
    vm.configure(world.settings | {"database": DATABASE})
    vm.shell("echo an older one > /opt/sitefit/release")
    said = vm.vagrant("provision")
    assert "Backing up to /var/backups/sitefit/before-upgrade-" in said
    assert (card_in(said), ledger_of(vm)) == (card_in(world.said), world.ledger)
    verify_with_receipts(world, world.result)
    last = fit(world).receipts
    assert server.execute("SELECT max(seq) FROM audit")[0][0] in [each["seq"] for each in last]


@pytest.mark.parametrize("database", [DATABASE, "sqlite"], ids=["postgresql", "sqlite"])
def test_after_a_restore_and_a_rotation_by_root_the_services_still_work(world, database):
    vm, passphrase = world.vm, "/etc/sitefit/upgrade-passphrase"
    backup = "/var/backups/sitefit/*.backup"  # from before the move to PostgreSQL
    if database == DATABASE:
        backup = "now.backup"
        vm.shell(f"sitefit-site backup {backup} < {passphrase}")
    said = vm.shell(f"sitefit-site restore --replace --database {database} {backup} < {passphrase}")
    assert ("postgresql:" in vm.shell(f"cat {HOME}/site.toml")) == (database == DATABASE)
    with pytest.raises(SiteRefused):
        fit(world)
    vm.shell(re.search(r"sitefit-site master add .*", said)[0])
    vm.shell(f"sitefit-site study resume {world.study.id}; sitefit-site rotate-key storage")
    fit(world)


def test_the_command_prints_help_for_anyone_and_keeps_to_the_sites_folder(world):
    vm = world.vm
    assert vm.shell("sitefit-site --version") == f"sitefit-site {sitefit.__version__}\n"
    assert "--replace" in vm.shell("runuser -u vagrant -- sitefit-site restore -h")
    for words in ("doctor --home /tmp", "backup b --home=/tmp", "--home /tmp card"):
        assert "folder is fixed" in vm.shell(f"sitefit-site {words}", ok=False)
    vm.shell(f"sitefit-site study suspend {world.study.id} --reason -h", ok=False)
    assert "approved" in vm.shell("sitefit-site study list")
