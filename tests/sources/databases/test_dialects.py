"""The statements for Oracle and SQL Server, on stand-ins, and how each dialect's query is read."""

import pytest

from sitefit_protocol.errors import SetupError
from sitefit_sources.databases.queries import Parts, parts_of
from sources.databases.servers import STAND_INS, Database, Sqlite
from support.stand_in_databases import Oracle, SqlServer, stand_in

SCRIPT = """
CREATE TABLE patients (
    id integer PRIMARY KEY, dose real, exact double precision, "Dose %" integer, "level" integer,
    seen date, gone timestamp);
INSERT INTO patients VALUES
    (2, 1234567.25, 5.699999809265137, 20, 2, '2020-02-28 06:00:00', '2020-03-01 18:00:00'),
    (1, 5.7, 0.1, 10, 1, '2020-02-28', '2020-03-01 18:00:00');
CREATE TABLE "Mixed" ("Id" integer PRIMARY KEY, x integer);
INSERT INTO "Mixed" VALUES (1, 7)
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return Sqlite(tmp_path_factory.mktemp("stand-in") / "ward.db", SCRIPT).path


def check_types(database, settings):
    assert database.read("dose", settings) == [5.7, 1234567.2]
    assert database.read("exact", settings) == [0.1, 5.699999809265137]
    assert database.read("Dose %", settings) == [10, 20]
    assert database.read("level", settings) == [1, 2]


def test_oracle(path):
    database = Database(Oracle.url, "secret", STAND_INS)
    with stand_in(Oracle, path) as server:
        for table, schema in (("patients", ""), ("PATIENTS", "main"), ("Patients", "Main")):
            settings = {"table": table, "schema": schema}
            check_types(database, settings)
            assert database.read("t", settings, days_from="seen", days_to="gone") == [2, 2.5]
        assert database.read("x", {"table": "Mixed"}) == [7]
        assert server.statements[-3:] == [
            "SET TRANSACTION READ ONLY",
            'SELECT * FROM "Mixed" WHERE 0 = 1',
            'SELECT "Mixed"."Id", "Mixed"."X" FROM "Mixed" ORDER BY "Mixed"."Id"',
        ]
        query = "WITH p AS (SELECT * FROM patients) SELECT * FROM p ORDER BY dose"
        check_types(database, {"query": f"{query}; -- all\n/\n", "id": "ID"})
        assert server.statements[-1] == (
            f'SELECT "ID", "LEVEL" FROM ({query}) source_rows ORDER BY "ID", "LEVEL"'
        )
        with pytest.raises(SetupError, match="not in the database"):
            database.read("x", {"table": "absent"})


def test_sql_server(path):
    database = Database(SqlServer.url, "secret", STAND_INS)
    with stand_in(SqlServer, path) as server:
        check_types(database, {"table": "patients", "schema": "main"})
        common = "WITH p AS (SELECT * FROM patients WHERE id % 3 > 0 AND ':a' <> '')"
        query = f"/* IT */ ;{common}\nSELECT * FROM p ORDER BY dose DESC; -- all"
        check_types(database, {"query": query, "id": "id"})
        assert server.statements[-1] == (
            f"{common.replace('%', '%%')} SELECT [id], [level] "
            "FROM (SELECT * FROM p) AS source_rows ORDER BY [id], [level]"
        )
        assert sorted(database.read("dose", {"query": query})) == [5.7, 1234567.2]


def test_sql_servers_query_is_taken_apart():
    for inner in (
        "SELECT TOP (10) x FROM t ORDER BY x",
        "select top 5 percent with ties x from t order by x",
        "SELECT x FROM t ORDER BY x OFFSET 5 ROWS FETCH NEXT 5 ROWS ONLY",
        "SELECT rank() OVER (ORDER BY x) AS [order by], 'ORDER BY;' AS y FROM t WITH (NOLOCK)",
        "SELECT x /* a /* nested */ ORDER BY; */ FROM [t]]; (]",
    ):
        assert parts_of(f"{inner} ; ", "mssql") == Parts(inner)
    for inner in (
        "SELECT x AS offset FROM (SELECT TOP 3 x FROM t ORDER BY x) AS s",
        "SELECT TOP 1 x FROM t UNION ALL SELECT x FROM u",
        "(SELECT x FROM t) EXCEPT (SELECT x FROM u)",
    ):
        assert parts_of(f"{inner} -- why\r\nORDER /**/ BY offset", "mssql") == Parts(inner)
        common = "with a (x) as (select ')'), [b c] AS (SELECT * FROM a)"
        found = parts_of(f"{common} {inner} ORDER BY 1 OPTION (MAXRECURSION 0);", "mssql")
        assert found == Parts(inner, common, "OPTION (MAXRECURSION 0)")
    # Whatever follows the common tables stands in brackets, where only a SELECT is valid.
    assert parts_of("WITH a AS (SELECT 1) DELETE a SELECT 1", "mssql").inner.startswith("DELETE")


def test_each_dialects_quoting_is_known():
    for kind, query in (
        ("postgresql", r"SELECT $a$ ; ) $$ $a$, E'\';', '\', x #> y FROM t"),
        ("mariadb", "SELECT 'it\\'s ; )', `a;b`, 1--1 # it's ;\nFROM t /*! WHERE a */"),
        ("oracle", "SELECT q'[it's ; )]', Q'!;'!', \"a;b\" FROM t"),
        ("sqlite", "SELECT [a;b], ';''' /* /* ; */ FROM t"),
    ):
        assert parts_of(f"{query};\n-- end", kind) == Parts(query)


@pytest.mark.parametrize("kind", ["mssql", "postgresql", "oracle"])
def test_only_one_statement_is_taken(kind):
    for query in ("SELECT 1; SELECT 2", "SELECT 1) a DELETE t SELECT (1", "-- none", "SELECT 1 /*"):
        with pytest.raises(SetupError, match=r"not one SELECT|do not match|never ends"):
            parts_of(query, kind)
