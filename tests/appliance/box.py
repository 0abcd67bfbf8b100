"""Builds what the emulated machine cannot download: a Debian box and a folder of wheels.

The box has the well-known password and SSH key of a public one, so that the test can see them go.
"""

import hashlib
import json
import shutil
import subprocess
import sys

MAC = "52:54:00:51:f1:70"

_DISK_GIB = 8
_PACKAGES = (
    "linux-image-cloud-amd64,systemd,systemd-sysv,udev,dbus,openssh-server,sudo,qemu-guest-agent,"
    "python3,python3-venv,nftables,iproute2,libseccomp2,ca-certificates,openssl,procps,"
    "systemd-timesyncd,unattended-upgrades"
)
_CUSTOMISE = f"""
set -e
cd "$1"
chroot . useradd --create-home --shell /bin/bash vagrant
printf 'vagrant:vagrant\\nroot:vagrant\\n' | chroot . chpasswd
echo 'vagrant ALL=(ALL) NOPASSWD: ALL' > etc/sudoers.d/vagrant
mkdir -m 700 home/vagrant/.ssh root/.ssh -p
cat /usr/share/rubygems-integration/all/gems/vagrant-[0-9]*/keys/vagrant.pub |
    tee home/vagrant/.ssh/authorized_keys > root/.ssh/authorized_keys
chroot . chown -R vagrant: /home/vagrant
printf '[Match]\\nMACAddress={MAC}\\n[Network]\\nDHCP=ipv4\\n' > etc/systemd/network/nat.network
chroot . systemctl enable systemd-networkd
echo '/dev/vda / ext4 defaults 0 1' > etc/fstab
echo sitefit > etc/hostname
printf '127.0.0.1 localhost sitefit\\n' > etc/hosts
"""


def box(cache):
    """The folder with box.img, metadata.json, vmlinuz and initrd.img."""

    def build(folder):
        tree = folder / "tree"
        options = ["--variant=apt", f"--include={_PACKAGES}", f"--customize-hook={_CUSTOMISE}"]
        subprocess.run(["mmdebstrap", *options, "bookworm", tree], check=True)
        # The guest is to look for nothing: no mirror, and no name server.
        for name in ("etc/apt/sources.list", "etc/resolv.conf"):
            (tree / name).write_text("")
        for name in ("vmlinuz", "initrd.img"):
            shutil.copyfile(next((tree / "boot").glob(f"{name}-*")), folder / name)
        raw = folder / "raw"
        subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", tree, raw, f"{_DISK_GIB}G"], check=True)
        subprocess.run(["qemu-img", "convert", "-O", "qcow2", raw, folder / "box.img"], check=True)
        about = {"provider": "libvirt", "format": "qcow2", "virtual_size": _DISK_GIB}
        (folder / "metadata.json").write_text(json.dumps(about))
        raw.unlink()
        shutil.rmtree(tree)

    return _cached(cache, "box", _PACKAGES + _CUSTOMISE, build)


def wheels(cache, requirements):
    def build(folder):
        options = ["--quiet", "--require-hashes", "--only-binary=:all:", "--dest", folder]
        pip = [sys.executable, "-m", "pip", "download", *options, "-r", requirements]
        subprocess.run(pip, check=True)

    return _cached(cache, "wheels", requirements.read_text(), build)


def _cached(cache, name, recipe, build):
    folder = cache / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if not folder.exists():
        draft = folder.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        build(draft)
        draft.rename(folder)
    return folder
