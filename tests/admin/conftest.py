import pytest

from support.postgres import postgres
from support.sites import approved, cox_study


@pytest.fixture(scope="package")
def server():
    with postgres() as started:
        yield started


@pytest.fixture
def study(parties):
    return approved(parties, cox_study())
