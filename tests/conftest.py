import os

# Two test processes and their sites share the machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No test reaches a public server, and every process would spend time loading the authorities.
os.environ["SSL_CERT_FILE"] = os.devnull

import pytest

from sitefit._lab.launcher import shared_host
from sitefit._lab.sites import consortium
from sitefit_protocol.start_up import collect_seldom
from support.shortcut import send_rounds_to_the_workers
from support.sites import add_patients

collect_seldom()


@pytest.fixture(scope="session")
def warm_host():
    """Keeps one lab host alive, so that starting a real site takes a fork and not an import."""
    with shared_host() as host:
        yield host


@pytest.fixture
def parties(warm_host):
    """One new site, north, with made-up patients. Some folders define their own."""
    with consortium(["north"]) as started:
        add_patients(started)
        yield started


@pytest.fixture
def site(parties):
    return parties.sites["north"]


@pytest.fixture
def quick_rounds(request, monkeypatch):
    """For a test of a rule. An attack that a defence must stop still goes through whole sites."""
    if not ("is_defended" in request.fixturenames and request.getfixturevalue("is_defended")):
        send_rounds_to_the_workers(monkeypatch)


@pytest.fixture(autouse=True)
def private_homes(tmp_path, monkeypatch):
    monkeypatch.setenv("SITEFIT_HOME", str(tmp_path / "master-home"))
    monkeypatch.setenv("SITEFIT_SITE_HOME", str(tmp_path / "site-home"))
