"""Every test that takes `database_url`, `log` or `parties` runs on SQLite and on PostgreSQL."""

from contextlib import closing

import pytest

from sitefit._lab.sites import consortium
from sitefit_admin.setup import create_site
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.storage.database import Database
from sitefit_worker.keys import create_keys
from support.operating import new_database
from support.postgres import postgres
from support.sites import add_patients


@pytest.fixture(scope="package")
def server():
    with postgres() as started:
        yield started


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    return new_database(request.getfixturevalue("server")) if request.param != "sqlite" else ""


@pytest.fixture
def log(database_url, tmp_path):
    """Of a site that is not running. It has one row."""
    choices = {"name": "north", "url": "https://127.0.0.1:8443", "database": database_url}
    home = create_site(tmp_path / "north", choices, "IT", create_keys)
    with closing(Database(home)) as database:
        yield AuditLog(home, database)


@pytest.fixture
def parties(warm_host, database_url):
    with consortium(["north"], {"database": database_url}) as started:
        add_patients(started)
        yield started
