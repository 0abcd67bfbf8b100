"""Studies on real local sites. Ask for the `warm_host` fixture to make them quick to start."""

import atexit
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import pytest

from sitefit import Study
from sitefit._blocking import wait_for
from sitefit._lab.dry_run import as_source
from sitefit._lab.launcher import Host
from sitefit._lab.synthetic import patients
from sitefit._plans import fit_plan
from sitefit._run import fit
from sitefit_protocol.encoding import pack
from sitefit_protocol.messages import Proposal
from sitefit_runtime.calls import Terms
from support.needs import ROOT
from support.wire import ask

BIN = Path(sys.executable).parent
LEVELS = {"sex": {"levels": ["F", "M"]}, "stage": {"levels": ["I", "II", "III"]}}


def cox_study(title="A study", formula="Surv(time, status) ~ age + treated", **more):
    """Runs on `patients`."""
    variables = {name: each for name, each in LEVELS.items() if name in formula}
    return Study(title=title, method="cox", formula=formula, **{"variables": variables} | more)


def add_patients(parties, rows=200, source="data"):
    """Give each site its own made-up rows, and return them by site."""
    frames = {name: patients(rows, seed) for seed, name in enumerate(parties.sites)}
    add_frames(parties, frames, source)
    return frames


def add_frames(parties, frames, source="data"):
    for name, frame in frames.items():
        parties.sites[name].steward.add_source(source, as_source(name, frame, {}), replace=True)


def upload(site, frame, source="data", **settings):
    site.steward.add_source(source, as_source(site.name, frame, settings), replace=True)


def proposed(parties, study, *, sealed=True):
    """Unless `sealed`, by the route that a master of version 0.1 takes."""
    study = parties.bind(study)
    if sealed:
        parties.propose(study)
        return study
    body = pack(Proposal(study=study._spec.to_dict()))
    for site in parties.sites.values():
        assert ask(parties.master, site, "PUT", f"/v1/studies/{study.id}", body).code == "ok"
    return study


def approved(parties, study, source="data", *, sealed=True, **terms):
    study = proposed(parties, study, sealed=sealed)
    parties.at_each_site(lambda site: site.steward.approve(study.id, Terms(source=source, **terms)))
    return study


def run(parties, study, report=lambda event: None, timeout=30, only=None, final=False):
    if study.analyses:
        return wait_for(fit_plan(study, parties.master, report, timeout, only, final=final))
    return wait_for(fit(study, parties.master, report, timeout))


def command(program, *arguments, ok=True, **options):
    """Run `sitefit` or `sitefit-site` for real."""
    done = subprocess.run(
        [BIN / program, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=150,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert (done.returncode == 0) == ok, done.stdout + done.stderr
    return done


def free_port():
    """One that stays free until it is used.

    It lies below the range from which the kernel hands ports out, and its claim keeps other test
    processes off it. The port 1000 above, a site's default for its console, is free too.
    """
    for port in range(20_000, 21_000):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0sitefit-test-port-{port}")
            for each in (port, port + 1000):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", each))
        except OSError:
            claim.close()
        else:
            atexit.register(claim.close)
            return port
    raise RuntimeError("No port is free.")


@contextmanager
def custom_host(module, log=None):
    """A lab host from a module under tests/, for sites whose code a test has changed.

    What its sites write to standard error goes to the open file `log`.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT / "tests"))
        patch.setattr(subprocess, "Popen", partial(subprocess.Popen, stderr=log))
        host = Host(module)
    with closing(host):
        yield host
