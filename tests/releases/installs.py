"""A release and this checkout, each as an installation with masters and sites of its own."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import tomli_w

from support.needs import ROOT, lacking
from support.sites import free_port

RELEASES = os.environ.get("RELEASES", "637d0ab").split()
DRIVER = Path(__file__).with_name("driver.py")


class Install:
    def __init__(self, folder):
        self.bin = folder

    @classmethod
    def current(cls):
        return cls(Path(sys.executable).parent)

    @classmethod
    def of(cls, release):
        if not (ROOT / f".venv-release-{release}/.done").exists():
            lacking(f"needs the release {release}, which `make test-releases` installs")
        return cls(ROOT / f".venv-release-{release}/bin")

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


class Site:
    """Its `install` may be changed while it is stopped, which is an upgrade."""

    def __init__(self, install, folder, name, master_home, rows):
        self.install, self.home, self.card = install, folder / "site", folder / "card.json"
        folder.mkdir()
        rows.to_csv(folder / "rows.csv", index=False)
        *_, card = self.do(
            ["init", "--name", name, "--url", f"https://127.0.0.1:{free_port()}"],
            ["master", "add", master_home / "master-card.json"],
            ["source", "add", "registry", folder / "rows.csv"],
            ["card"],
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

    @contextmanager
    def serving(self):
        command = [self.install.bin / "sitefit-site", "--home", self.home, "serve"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert "is serving" in process.stderr.readline()
                yield self
            finally:
                process.terminate()
                process.communicate(timeout=60)


def proposing(path, definition, sites):
    """The steps that write a study and propose it. The last one's output names its id."""
    path.write_text(tomli_w.dumps({"title": path.stem} | definition))
    return [
        ["sitefit", "add-site", path, *(site.card for site in sites)],
        ["sitefit", "propose", path],
    ]


def id_in(end):
    return end["out"].split()[1]
