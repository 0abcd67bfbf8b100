import pytest

from console.client import signed_in
from sitefit._lab.sites import consortium
from support.sites import add_patients


@pytest.fixture(scope="package")
def parties(warm_host):
    """Two sites, of which north has a console. Tests share them, so each makes its own studies."""
    with consortium(["north", "river"]) as started:
        add_patients(started, rows=237)
        started.sites["north"].start("console")
        yield started


@pytest.fixture
def steward(site):
    return signed_in(site, "steward")


@pytest.fixture
def auditor(site):
    return signed_in(site, "auditor")


@pytest.fixture
def head(site):
    """The last audit row before the test."""
    return site.steward.log.head().seq
