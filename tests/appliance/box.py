"""Builds what the emulated machine cannot download: boxes, wheels, and sitefit's releases.

Each is built once, and kept for later runs. Two processes may ask for the same one at once.
"""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from support.needs import ROOT

CACHE = Path("/var/tmp/sitefit-appliance")


def box_settings(provider="libvirt", project=ROOT):
    """The settings that `project`'s own command printed for this provider's box."""
    command = project / "vagrant/build-box"
    parts = [command, project / "vagrant/packages.sh", *sorted(project.glob("vagrant/box/**/*"))]

    def build(folder):
        (folder / "printed").write_bytes(subprocess.check_output([command, "--output", folder]))

    recipe = "".join(part.read_text() for part in parts if part.is_file())
    printed = (_built_once("box", recipe, build) / "printed").read_text()
    return tomllib.loads(re.search(rf"# For {provider}\b.*\n.*\n.*", printed)[0])


def wheels(requirements, python):
    """A folder with the wheels that these pins name, for this version of Python."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"REQUIREMENTS": str(requirements), "PATH": path}

    def build(folder):
        subprocess.run([ROOT / "vagrant/fetch-wheels", folder, python], env=environment, check=True)

    return _built_once(f"wheels-{python}", requirements.read_text(), build)


def source_of(commit):
    """A folder with the project as it was at that commit."""

    def build(folder):
        source = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "--extract", "--directory", folder], input=source, check=True)

    return _built_once("source", commit, build)


def signed_release():
    """The last commit as `make release` packs it, unpacked, and the file that names its signer."""

    def build(folder):
        key = folder / "key"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        (folder / "signers").write_text(f"sitefit {(folder / 'key.pub').read_text()}")
        said = subprocess.check_output(["make", "-C", ROOT, "release", f"KEY={key}"], text=True)
        packed = ROOT / re.search(r"Wrote (\S+)", said)[1]
        subprocess.run(["tar", "--extract", "--file", packed, "--directory", folder], check=True)

    tree = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD^{tree}"], text=True)
    folder = _built_once("release", tree, build)
    (unpacked,) = folder.glob("sitefit-*")
    return unpacked, folder / "signers"


def _built_once(name, recipe, build):
    folder = CACHE / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    CACHE.mkdir(exist_ok=True)
    with open(f"{folder}.state", "a+") as state:
        fcntl.flock(state, fcntl.LOCK_EX)
        state.seek(0)
        if state.read() != "built":
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            build(folder)
            state.write("built")
    return folder
