import pytest

from support.hubs import at_a_hub


@pytest.fixture
def world(warm_host, tmp_path):
    """North and river open no port. The master's folder is SITEFIT_HOME."""
    with at_a_hub(tmp_path / "master-home") as started:
        yield started
