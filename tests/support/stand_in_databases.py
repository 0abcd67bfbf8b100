"""Stand-ins for Oracle and SQL Server, of which the tests have no server.

SQLAlchemy's real dialect writes each statement, and the driver's `connect` is replaced. The
stand-in refuses some things that the real server is known to refuse, and has SQLite run the rest.
"""

import datetime
import re
import sqlite3
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from sqlalchemy.dialects.mssql.base import MSDialect
from sqlalchemy.dialects.oracle.oracledb import OracleDialect_oracledb
from sqlalchemy.exc import NoSuchTableError


class StandIn:
    """A DBAPI connection. It keeps every statement."""

    autocommit = False

    def __init__(self, path):
        self.sqlite = sqlite3.connect(path)
        self.statements, self.busy = [], None
        self.names, self.types = set(), {}
        for (table,) in self.sqlite.execute("SELECT name FROM sqlite_schema").fetchall():
            self.names.add(self.held(table))
            for _, name, declared, *_ in self.sqlite.execute(f"PRAGMA table_info('{table}')"):
                self.names.add(self.held(name))
                self.types[name.lower()] = declared.lower()

    def connect(self, *arguments, **keywords):
        return self

    def cursor(self):
        return _Cursor(self)

    def rollback(self):
        pass

    close = rollback

    def held(self, name):
        return name

    def primary_key(self, table):
        if table not in self.names:
            raise NoSuchTableError(table)
        rows = self.sqlite.execute(f"PRAGMA table_info('{table}')")
        return [self.held(row[1]) for row in rows if row[5]]

    def refuse_if(self, pattern, statement, message):
        if re.search(pattern, statement, re.IGNORECASE | re.DOTALL):
            self.refuse(message)

    def value(self, name, value):
        declared = self.types.get(name.lower())
        if value is not None and declared == "real":
            return float(np.float32(value))
        if value is not None and declared in ("date", "timestamp"):
            return datetime.datetime.fromisoformat(value)
        return value


class Oracle(StandIn):
    """Names in lower case stand for those made without quotes, which Oracle holds in upper case."""

    dialect, module = OracleDialect_oracledb, "oracledb"
    url = "oracle://reader@127.0.0.1/?service_name=ward"

    def held(self, name):
        return name.upper() if re.fullmatch("[a-z][a-z0-9_]*", name) else name

    def refuse(self, message):
        raise self.driver.DatabaseError(message)

    def translate(self, statement):
        for name in re.findall(r'"([^"]*)"', statement):
            if name not in {*self.names, "MAIN"}:
                self.refuse("ORA-00904: invalid identifier")
        self.refuse_if(r"\) AS source_rows|\b(?:FROM|JOIN) \S+ AS\b", statement, "ORA-00933")
        self.refuse_if(r"\bLIMIT\b|\b(?:true|false)\b|;\s*\)|;\s*\Z", statement, "ORA-00933")
        self.refuse_if(r"\bIN \((?:[^,()]+,){1000}", statement, "ORA-01795")
        statement = statement.replace("SET TRANSACTION READ ONLY", "PRAGMA query_only = ON")
        return re.sub(r"FETCH FIRST (\d+) ROWS ONLY", r"LIMIT \1", statement)

    def describe(self, name):
        kinds = {"real": self.driver.DB_TYPE_BINARY_FLOAT, "date": self.driver.DB_TYPE_DATE}
        return (self.held(name), kinds.get(self.types.get(name.lower())), *[None] * 5)


class SqlServer(StandIn):
    dialect, module, url = MSDialect, "mssql_python", "mssql://reader@127.0.0.1/ward"

    def refuse(self, message):
        raise self.driver.DatabaseError(message, "")

    def translate(self, statement):
        self.refuse_if(r"\(\s*WITH\b", statement, "Incorrect syntax near WITH")
        self.refuse_if(r"\bLIMIT\b|\b(?:true|false)\b|\bsubstr\(", statement, "Incorrect syntax")
        self.refuse_if(r"\(SELECT (?!TOP)[^()]*ORDER BY[^()]*\)", statement, "ORDER BY is invalid")
        self.refuse_if(r"\A(?:[^%]*+%\(){2100}", statement, "Too many parameters")
        if self.busy:
            self.refuse("Connection is busy with results for another command")
        statement = re.sub(r"%\((\w+)\)s", r":\1", statement).replace("%%", "%")
        return re.sub(r"\ASELECT TOP (\d+) (.*)", r"SELECT \2 LIMIT \1", statement, flags=re.DOTALL)

    def describe(self, name):
        precision = {"real": 24, "double precision": 53}.get(self.types.get(name.lower()))
        return (name, float if precision else str, None, precision, precision, 0, True)


class _Cursor:
    description, rowcount = None, -1

    def __init__(self, server):
        self._server, self._cursor = server, server.sqlite.cursor()

    def execute(self, statement, parameters=()):
        server = self._server
        server.statements.append(" ".join(statement.split()))
        try:
            self._cursor.execute(server.translate(statement), parameters)
        except sqlite3.Error as error:
            server.refuse(str(error))
        if self._cursor.description:
            self.description = [server.describe(each[0]) for each in self._cursor.description]
            server.busy = self

    def fetchmany(self, size):
        names = [each[0] for each in self.description]
        return [tuple(map(self._server.value, names, row)) for row in self._cursor.fetchmany(size)]

    def fetchall(self):
        return self.fetchmany(2**31 - 1)

    def fetchone(self):
        return next(iter(self.fetchmany(1)), None)

    def setinputsizes(self, *sizes, **named):
        pass

    def close(self):
        if self._server.busy is self:
            self._server.busy = None


@contextmanager
def stand_in(kind, path):
    """`kind` is Oracle or SqlServer, and `path` an SQLite file. Its schema is called main."""
    server = kind(path)
    __import__(kind.module)
    server.driver = sys.modules[kind.module]

    def initialize(dialect, connection):
        """In place of asking a server, whose versions these are."""
        dialect.default_schema_name, dialect.default_isolation_level = "main", None
        dialect.server_version_info = (19,) if kind is Oracle else (15,)

    def get_pk_constraint(dialect, connection, table, schema=None, **options):
        held = dialect.denormalize_name(table) if kind is Oracle else table
        names = server.primary_key(held)
        return {
            "constrained_columns": [*map(dialect.normalize_name if kind is Oracle else str, names)]
        }

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(server.driver, "connect", server.connect)
        patch.setattr(kind.dialect, "initialize", initialize)
        patch.setattr(kind.dialect, "get_pk_constraint", get_pk_constraint)
        yield server
    server.sqlite.close()
