"""Builds what the emulated machine cannot download: the boxes, and a folder of wheels."""

import hashlib
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from support.needs import ROOT

CACHE = Path("/var/tmp/sitefit-appliance")


def box_settings(provider="libvirt"):
    """The settings that the shipped command printed for this provider's box."""
    command = ROOT / "vagrant/build-box"
    parts = [command, ROOT / "vagrant/packages.sh", *sorted((ROOT / "vagrant/box").rglob("*"))]
    recipe = "".join(part.read_text() for part in parts if part.is_file())
    printed = _folder_for("box", recipe) / "printed"
    if not printed.exists():
        printed.write_bytes(subprocess.check_output([command, "--output", printed.parent]))
    return tomllib.loads(re.search(rf"# For {provider}\b.*\n.*\n.*", printed.read_text())[0])


def wheels(requirements):
    folder = _folder_for("wheels", requirements.read_text())
    if not folder.exists():
        draft = folder.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        options = ["--quiet", "--require-hashes", "--only-binary=:all:", "--dest", draft]
        pip = [sys.executable, "-m", "pip", "download", *options, "-r", requirements]
        subprocess.run(pip, check=True)
        draft.rename(folder)
    return folder


def _folder_for(name, recipe):
    return CACHE / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
