"""Every kind of database behind one face."""

import sqlite3
from contextlib import closing, contextmanager

import sqlalchemy as sa

from sitefit_policies.outbound import Outbound
from sitefit_protocol.sources import Source
from sources.common import ANYWHERE, read
from support.stand_in_databases import Oracle, SqlServer, stand_in

STAND_INS = Outbound(databases=("127.0.0.1:1521", "127.0.0.1:1433"))
EVERY_KIND = ("postgresql", "mariadb", "sqlite", Oracle, SqlServer)


class Database:
    def __init__(self, url, secret="", outbound=ANYWHERE, server=None):
        self.url, self.secret, self.outbound, self.server = url, secret, outbound, server

    @classmethod
    def on(cls, server):
        return cls(server.url, server.password, Outbound(databases=(server.address,)), server)

    def at(self, url):
        return Database(url, self.secret, self.outbound, self.server)

    def source(self, kind="sql", **settings):
        return Source(kind=kind, location=self.url, secret=self.secret, settings=settings)

    def read(self, need, settings, **rule):
        return read(self.source(**settings), need, self.outbound, **rule)


class Sqlite:
    """With what the tests ask of a server."""

    def __init__(self, path, script=""):
        self.path, self.url = path, f"sqlite:///{path}"
        self.execute(script)

    def execute(self, script):
        with closing(sqlite3.connect(self.path)) as connection:
            connection.executescript(f"PRAGMA synchronous = OFF; BEGIN; {script}; COMMIT;")

    def engine(self):
        return sa.create_engine(
            sa.URL.create("sqlite", database=str(self.path)), poolclass=sa.NullPool
        )

    @property
    def database(self):
        return Database(self.url, server=self)


@contextmanager
def opened(request):
    """One of EVERY_KIND. The stand-ins serve what the fixture `sqlite` holds."""
    kind = request.param
    if isinstance(kind, str):
        yield request.getfixturevalue(kind)
    else:
        with stand_in(kind, request.getfixturevalue("sqlite").server.path) as server:
            yield Database(kind.url, "secret", STAND_INS, server)
