import pytest

from sitefit._lab.sites import consortium
from support.postgres import postgres
from support.sites import add_patients, approved, cox_study


@pytest.fixture(scope="package")
def server():
    with postgres() as started:
        yield started


@pytest.fixture
def parties(warm_host):
    with consortium(["north"]) as started:
        add_patients(started)
        yield started


@pytest.fixture
def site(parties):
    return parties.sites["north"]


@pytest.fixture
def study(parties):
    return approved(parties, cox_study())
