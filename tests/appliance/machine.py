"""The project's own Vagrantfile, booted under software emulation with no network but loopback."""

import os
import pwd
import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import tomli_w

from appliance import box
from support.needs import ROOT, program
from support.sites import free_port

CACHE = Path("/var/tmp/sitefit-appliance")

# The second card is never online, so waiting for it would take minutes.
_QUICKER = "quiet mitigations=off systemd.mask=systemd-networkd-wait-online.service"

# Vagrant merges the Vagrantfile in its home with the project's. This one says only how to emulate.
_EMULATION = """
Vagrant.configure("2") do |config|
  config.vm.box_check_update = false
  config.vm.boot_timeout = 900
  config.vm.graceful_halt_timeout = 300
  config.ssh.host = "127.0.0.1"
  config.ssh.port = {ssh_port}
  # The provider looks for a card that libvirt knows of. This one leads nowhere.
  config.vm.network "private_network", auto_config: false, mac: "{mac}",
    libvirt__tunnel_type: "server", libvirt__tunnel_ip: "127.0.0.1",
    libvirt__tunnel_port: {tunnel_port}
  config.vm.provider "libvirt" do |machine|
    machine.driver = "qemu"
    machine.uri = machine.system_uri = "qemu:///session"
    machine.qemu_use_session = machine.qemu_use_agent = true
    machine.mgmt_attach = false
    machine.storage_pool_path = "{folder}/pool"
    machine.video_type = "none"
    machine.cpu_mode = "custom"
    machine.cpu_model = "Nehalem"
    machine.kernel = "{box}/vmlinuz"
    machine.initrd = "{box}/initrd.img"
    machine.cmd_line = "root=/dev/vda rw console=ttyS1 {quicker}"
    [
      "-netdev", "user,id=nat,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{ssh_port}-:22",
      "-device", "virtio-net-pci,netdev=nat,mac={mac},addr=0x10",
      "-chardev", "file,id=log,path={folder}/serial.log",
      "-device", "isa-serial,chardev=log,index=1",
    ].each {{ |word| machine.qemuargs value: word }}
  end
end
"""


class Machine:
    def __init__(self, folder, ssh_port):
        self.folder = folder
        self.local = folder / "local"
        self.ssh_port = ssh_port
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
            },
        }

    def use(self, project):
        """Provision from this source tree from now on, with the wheels that it needs."""
        self.as_owner["env"]["VAGRANT_CWD"] = str(project / "vagrant")
        shutil.rmtree(self.local / "wheels", ignore_errors=True)
        wheels = box.wheels(CACHE, project / "vagrant/requirements.txt")
        shutil.copytree(wheels, self.local / "wheels")

    def configure(self, settings):
        (self.folder / "settings.toml").write_text(tomli_w.dumps({"box": "emulated", **settings}))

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
        fixed = ("StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "LogLevel=error")
        settings = [f"-o{each}" for each in (*fixed, "BatchMode=yes", f"Port={self.ssh_port}")]
        return ["ssh", "-F", "/dev/null", "-i", key, *settings, *options, "vagrant@127.0.0.1"]

    def shell(self, script, *, stdin=b"", ok=True):
        """Run as root in the guest. Returns standard output, or standard error if not `ok`."""
        command = [*self.ssh_command(), f"sudo bash -ec {shlex.quote(script)}"]
        done = subprocess.run(command, input=stdin, capture_output=True, timeout=900)
        assert (done.returncode == 0) == ok, (done.stdout + done.stderr).decode()
        return (done.stdout if ok else done.stderr).decode()

    def put(self, path, content):
        self.shell(f"cat > {shlex.quote(path)}", stdin=content)


@contextmanager
def emulated_machine():
    """Ready for `configure` and `vagrant("up")`."""
    program("vagrant", "vagrant")
    program("mmdebstrap", "mmdebstrap")
    image = box.box(CACHE)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sitefit-vm-")))
        machine = Machine(folder, free_port())
        boxes = folder / ".vagrant.d/boxes/emulated/0/libvirt"
        for made in (boxes, folder / "run", folder / "pool"):
            made.mkdir(parents=True)
        for name in ("box.img", "metadata.json"):
            shutil.copy(image / name, boxes)
        machine.use(ROOT)
        places = {"ssh_port": machine.ssh_port, "tunnel_port": free_port(), "folder": folder}
        emulation = _EMULATION.format(box=image, mac=box.MAC, quicker=_QUICKER, **places)
        (folder / ".vagrant.d/Vagrantfile").write_text(emulation)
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
        yield machine
