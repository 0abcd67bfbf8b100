import pytest

from sitefit._lab.sites import consortium
from support.sites import add_patients


@pytest.fixture(scope="module")
def parties(warm_host):
    with consortium(["north"]) as started:
        add_patients(started)
        yield started


@pytest.fixture
def master(parties):
    return parties.master
