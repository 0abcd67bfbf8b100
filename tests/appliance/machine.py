"""The project's own Vagrantfile, booted under software emulation with no network but loopback."""

import base64
import os
import pwd
import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import tomli_w

from appliance import box
from support.needs import ROOT, program
from support.sites import free_port

_EMULATION = Path(__file__).with_name("emulation.rb")

running = []  # for the hook that keeps their logs when a test fails


def ssh_command(key, port, *options):
    fixed = ("StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "LogLevel=error")
    settings = [f"-o{each}" for each in (*fixed, "BatchMode=yes", f"Port={port}")]
    return ["ssh", "-F", "/dev/null", "-i", key, *settings, *options, "vagrant@127.0.0.1"]


class Machine:
    def __init__(self, folder):
        self.folder = folder
        self.local = folder / "local"
        self.ssh_port = free_port()
        self.cable_ports = (free_port(), free_port())  # the bridge's two ends: QEMU's, and ours
        # libvirt's session mode is for ordinary users.
        owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
        identity = {"user": owner.pw_uid, "group": owner.pw_gid, "extra_groups": []}
        self.owner = owner.pw_uid
        self.as_owner = (identity if os.geteuid() == 0 else {}) | {
            "cwd": folder,
            "stdin": subprocess.DEVNULL,
            "env": {
                "PATH": "/usr/sbin:/usr/bin",
                "LANG": "C.UTF-8",
                "HOME": str(folder),
                "XDG_RUNTIME_DIR": str(folder / "run"),
                "XDG_CONFIG_HOME": str(folder),  # or a socket's path gets too long
                "VAGRANT_DOTFILE_PATH": str(folder / "state"),
                "VAGRANT_DEFAULT_PROVIDER": "libvirt",
                "VAGRANT_CHECKPOINT_DISABLE": "1",
                "SITEFIT_SETTINGS": str(folder / "settings.toml"),
                "VAGRANT_SERVER_URL": f"http://127.0.0.1:{free_port()}",  # no catalogue is there
                "EMULATION_PORTS": " ".join(
                    map(str, (self.ssh_port, free_port(), *self.cable_ports))
                ),
            },
        }

    def use(self, project, python="3.13"):
        """Provision from this source tree from now on, with the wheels that it needs."""
        self.as_owner["env"]["VAGRANT_CWD"] = str(project / "vagrant")
        shutil.rmtree(self.local / "wheels", ignore_errors=True)
        if not (project / "wheels").exists():  # a release brings its own
            wheels = box.wheels(project / "vagrant/requirements.txt", python)
            shutil.copytree(wheels, self.local / "wheels")

    def configure(self, settings):
        (self.folder / "settings.toml").write_text(tomli_w.dumps(settings))

    def vagrant(self, *arguments, ok=True):
        started = time.monotonic()
        log = self.folder / "vagrant.log"
        with log.open("w") as output:
            command = ["vagrant", "--no-color", "--no-tty", *map(str, arguments)]
            done = subprocess.run(
                command, stdout=output, stderr=output, timeout=3600, **self.as_owner
            )
        print(f"vagrant {arguments[0]}: {time.monotonic() - started:.0f} s")
        assert ok is None or (done.returncode == 0) == ok, log.read_text()
        return log.read_text()

    def ssh_command(self, *options):
        key = self.folder / "state/machines/default/libvirt/private_key"
        return ssh_command(key, self.ssh_port, *options)

    def shell(self, script, *, stdin=b"", ok=True):
        """Run as root in the guest. Returns standard output, or standard error if not `ok`."""
        command = [*self.ssh_command(), f"sudo bash -ec {shlex.quote(script)}"]
        done = subprocess.run(command, input=stdin, capture_output=True, timeout=900)
        assert (done.returncode == 0) == ok, (done.stdout + done.stderr).decode()
        return (done.stdout if ok else done.stderr).decode()

    def put(self, path, content):
        self.shell(f"cat > {shlex.quote(path)}", stdin=content)

    def get(self, path):
        return base64.b64decode(self.shell(f"base64 {shlex.quote(path)}"))

    def keep_logs(self):
        """Copy the guest's journal, its console and Vagrant's last words to a folder that stays."""
        kept = Path(tempfile.mkdtemp(dir=box.CACHE, prefix="failure-"))
        for log in self.folder.glob("*.log"):
            shutil.copy(log, kept)
        read = "sudo journalctl --no-pager --merge --output short-precise"
        with (kept / "journal.log").open("w") as file, suppress(subprocess.TimeoutExpired):
            command = [*self.ssh_command(), read]
            subprocess.run(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, timeout=300)
        return kept


@contextmanager
def emulated_machine():
    """Ready for `configure` and `vagrant("up")`."""
    program("vagrant", "vagrant")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sitefit-vm-")))
        machine = Machine(folder)
        for name in (".vagrant.d", "run", "pool"):
            (folder / name).mkdir()
        shutil.copy(_EMULATION, folder / ".vagrant.d/Vagrantfile")
        machine.use(ROOT)
        for path in (folder, *folder.rglob("*")):
            shutil.chown(path, machine.owner)

        log = stack.enter_context((folder / "libvirt.log").open("w"))
        for name, socket in (("virtlogd", "virtlogd-sock"), ("libvirtd", "libvirt-sock")):
            command = [program(name, "libvirt-daemon")]
            daemon = subprocess.Popen(command, stdout=log, stderr=log, **machine.as_owner)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
            while not (folder / "run/libvirt" / socket).exists():
                assert daemon.poll() is None, (folder / "libvirt.log").read_text()
                time.sleep(0.1)
        stack.callback(machine.vagrant, "destroy", "--force", ok=None)
        try:
            running.append(machine)
            yield machine
        except BaseException:
            print(f"The machine's logs are in {machine.keep_logs()}")
            raise
        finally:
            running.remove(machine)
