import pytest

from support.fitting import patients
from support.plans import cut, members


@pytest.fixture
def frames():
    """Site a has one patient, and b two."""
    return cut(patients(0, 600), 1, 2, 300)


@pytest.fixture
def parties(warm_host, frames):
    with members(frames) as started:
        yield started
