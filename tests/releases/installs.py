"""A release and this checkout, each as an installation with masters and sites of its own."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import tomli_w

from support.needs import ROOT, lacking
from support.sites import free_port

# The Makefile lists the releases by their commits, oldest first, since it installs them.
RELEASES = re.search(r"^RELEASES := (.*)", (ROOT / "Makefile").read_text(), re.M)[1].split()
# The first release, version 0.1, has no plans, no sealed rounds, no hub and no R package.
FIRST_RELEASE, *LATER_RELEASES = RELEASES
DRIVER = Path(__file__).with_name("driver.py")


class Install:
    def __init__(self, folder, source):
        self.bin, self.source = folder, source

    @classmethod
    def current(cls):
        return cls(Path(sys.executable).parent, ROOT)

    @classmethod
    def of(cls, release):
        folder = ROOT / f".venv-release-{release}"
        if not (folder / ".done").exists():
            lacking(f"needs the release {release}, which `make test-releases` installs")
        return cls(folder / "bin", folder / "source")

    def do(self, master_home, *steps, ok=True, before="pass"):
        """Each step is a command's words, or "fit" and a study file. `before` is Python."""
        script = f"{before}; import runpy; runpy.run_path({str(DRIVER)!r}, run_name='__main__')"
        done = subprocess.run(
            [self.bin / "python", "-I", "-c", script],
            input=json.dumps([[*map(str, step)] for step in steps]),
            capture_output=True,
            text=True,
            env=os.environ | {"SITEFIT_HOME": str(master_home)},
            timeout=600,
        )
        assert done.returncode == 0, done.stderr
        ends = json.loads(done.stdout)
        failed = [
            (step, end["error"]) for step, end in zip(steps, ends, strict=True) if end["error"]
        ]
        assert not (ok and failed), failed
        return ends

    @contextmanager
    def serving(self, program, home):
        command = [self.bin / program, "--home", home, "serve"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert any("is serving" in line for line in process.stderr)
                yield
            finally:
                process.terminate()
                process.communicate(timeout=60)


class Site:
    """Its `install` may be changed while it is stopped, which is an upgrade."""

    def __init__(self, install, folder, name, master_home, rows, hub=None):
        """With the URL of a `hub`, it opens no port, and the hub's roster brings its master."""
        self.install, self.home, self.card = install, folder / "site", folder / "card.json"
        folder.mkdir()
        rows.to_csv(folder / "rows.csv", index=False)
        place = f"127.0.0.1:{free_port()}"
        if hub:
            setting_up = [["init", "--name", name, "--hub", hub, "--console", place]]
        else:
            setting_up = [
                ["init", "--name", name, "--url", f"https://{place}"],
                ["master", "add", master_home / "master-card.json"],
            ]
        *_, card = self.do(
            *setting_up, ["source", "add", "registry", folder / "rows.csv"], ["card"]
        )
        self.card.write_text(card["out"])

    def do(self, *commands, ok=True):
        steps = (["sitefit-site", "--home", self.home, *words] for words in commands)
        return self.install.do(self.home, *steps, ok=ok)

    def run(self, *words, stdin=""):
        command = [self.install.bin / "sitefit-site", "--home", self.home, *words]
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def serving(self):
        return self.install.serving("sitefit-site", self.home)


def proposing(path, definition, sites):
    """The steps that write a study and propose it. The last one's output names its id."""
    path.write_text(tomli_w.dumps({"title": path.stem} | definition))
    return [
        ["sitefit", "add-site", path, *(site.card for site in sites)],
        ["sitefit", "propose", path],
    ]


def id_in(end):
    return end["out"].split()[1]
