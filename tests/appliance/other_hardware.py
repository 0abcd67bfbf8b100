"""Boots the VirtualBox box's disk in QEMU, on the kinds of hardware that its box.ovf names."""

import os
import subprocess
import tarfile
import time
from contextlib import contextmanager
from glob import glob
from pathlib import Path
from xml.etree import ElementTree

from appliance.box import box_settings
from appliance.machine import ssh_command
from support.sites import free_port

_OVF = "{http://schemas.dmtf.org/ovf/envelope/1}"


@contextmanager
def virtualbox_disk(folder):
    """Yields a function that runs a command there, signed in with Vagrant's well-known key."""
    with tarfile.open(box_settings("virtualbox")["box_url"], "r|gz") as box:
        for member in box:
            (folder / Path(member.name).name).write_bytes(box.extractfile(member).read())
    ovf = ElementTree.parse(folder / "box.ovf")
    disk = folder / ovf.find(f".//{_OVF}File").get(f"{_OVF}href")
    size = ovf.find(f".//{_OVF}Disk").get(f"{_OVF}capacity")
    assert f"({size} bytes)" in subprocess.check_output(["qemu-img", "info", disk], text=True)
    assert [each.text for each in ovf.iterfind(".//{*}ResourceSubType")] == ["AHCI", "E1000"]

    (well_known,) = glob("/usr/share/rubygems-integration/all/gems/vagrant-[0-9]*/keys/vagrant")
    key, port = folder / "key", free_port()
    key.write_bytes(Path(well_known).read_bytes())
    key.chmod(0o600)
    command = [
        "qemu-system-x86_64",
        "-m",
        "1024",
        "-cpu",
        "Nehalem,model=54",
        "-snapshot",
        "-nodefaults",
    ]
    command += ["-display", "none", "-vga", "std"]  # and, as in VirtualBox, no serial port
    command += ["-drive", f"id=disk,if=none,format=vmdk,file={disk}", "-device", "ahci,id=sata"]
    command += ["-device", "ide-hd,drive=disk,bus=sata.0", "-device", "e1000,netdev=nat,romfile="]
    command += ["-netdev", f"user,id=nat,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:{port}-:22"]

    def run(script):
        words = [*ssh_command(key, port, "-oConnectTimeout=60"), script]
        return subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)

    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(folder)}) as qemu:
        try:
            deadline = time.monotonic() + 900
            while (tried := run("true")).returncode:
                assert qemu.poll() is None and time.monotonic() < deadline, tried.stderr
                time.sleep(2)
            yield lambda script: run(script).stdout
        finally:
            qemu.kill()
