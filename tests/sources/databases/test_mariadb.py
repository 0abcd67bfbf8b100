"""What is MariaDB's own, on a real server."""

import numpy as np
import pytest

from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import ColumnRule
from sitefit_sources.reading import extract
from sources.common import factor, number, plain
from sources.databases.servers import Database
from support.mariadb import certificate_in

SCRIPT = """
CREATE TABLE typed (
    id integer PRIMARY KEY, f float, "f %" float(9, 2), d double, flag bit(1), bits bit(9),
    tiny tinyint(1), money decimal(30, 10), day date, moment datetime(3), arm enum('a', 'b'));
INSERT INTO typed VALUES
    (1, 1234567.25, 5.7, 0.30000000000000004, 1, 300, 1, 1.234, '2020-02-28', '2020-03-01', 'b'),
    (2, 5.7, NULL, 1e-300, 0, 49, 0, 100, '0000-00-00', '2020-03-01 12:00:00', 'a'),
    (3, 16777216, -0.1, NULL, NULL, NULL, 2, NULL, '2020-02-01', '0000-00-00 00:00:00', NULL);
"""
FLOATS = [float(str(np.float32(each))) for each in (1234567.25, 5.7, 16777216)]


@pytest.fixture(scope="module", autouse=True)
def tables(mariadb):
    mariadb.server.execute(f"{SCRIPT} SET GLOBAL sql_select_limit = 2")
    yield
    mariadb.server.execute("SET GLOBAL sql_select_limit = DEFAULT")


@pytest.mark.parametrize(
    "settings",
    [
        {"table": "typed"},
        {"query": "SELECT * FROM typed", "id": "id"},
        {"query": "SELECT * FROM typed # with no id"},
        {"query": "WITH t AS (SELECT DISTINCT * FROM typed) SELECT * FROM t ORDER BY d LIMIT 9;"},
        {"query": "SELECT * FROM typed WHERE id = 1 UNION SELECT * FROM typed WHERE id > 1"},
    ],
)
def test_each_type_is_read_as_what_it_holds(mariadb, settings):
    expected = {
        "id": [1, 2, 3],
        "f": [1234567.2, 5.7, 16777216],
        "f %": [5.7, None, -0.1],
        "d": [0.1 + 0.2, 1e-300, None],
        "flag": [1, 0, None],
        "bits": [300, 49, None],
        "tiny": [1, 0, 2],
        "money": [1.234, 100, None],
        "days": [2, None, None],
        "arm": [1, 0, None],
    }
    needs = [*map(number, list(expected)[:-1]), factor("arm", "a", "b")]
    mapping = {"days": ColumnRule(days_from="day", days_to="moment")}
    found = extract(mariadb.source(**settings), needs, mapping, mariadb.outbound).columns
    order = np.argsort(found["id"])
    assert {name: plain(values[order]) for name, values in found.items()} == expected


def test_a_date_with_only_a_year_is_refused(mariadb):
    query = {"query": "SELECT CAST('2020-00-00' AS date) AS a, day FROM typed"}
    with pytest.raises(DataError, match=r"2020-00-00.* is not a date"):
        mariadb.read("t", query, days_from="a", days_to="day")


def test_it_is_read_only_and_gives_every_row(mariadb):
    mariadb.server.execute("""
        CREATE SEQUENCE counter;
        CREATE TABLE plain (x integer) ENGINE = MyISAM;
        CREATE FUNCTION writes() RETURNS integer BEGIN INSERT INTO plain VALUES (1); RETURN 1; END;
    """)
    for call in ("nextval(counter)", "writes()"):
        with pytest.raises(DataError, match="READ ONLY"):
            mariadb.read("x", {"query": f"SELECT {call} AS x"})
    assert mariadb.server.execute("SELECT count(*) FROM plain") == ((0,),)
    many = {"query": "SELECT seq AS x, 'a' AS y FROM seq_1_to_20000", "id": "x"}
    assert mariadb.read("x", many) == list(range(1, 20001))
    with pytest.raises(DataError, match="is not a number"):  # with most rows still to come
        mariadb.read("y", many)


def test_every_spelling_of_the_url(mariadb):
    for kind in ("mysql", "mysql+pymysql", "mariadb+pymysql"):
        database = mariadb.at(mariadb.url.replace("mariadb", kind))
        assert database.read("f", {"table": "typed", "schema": "ward"}) == FLOATS
    with pytest.raises(SetupError, match="cannot be opened"):
        mariadb.at(f"{mariadb.url}?sslmode=require").read("f", {"table": "typed"})


def test_an_account_that_may_only_read_with_a_password_beyond_ascii(mariadb):
    mariadb.server.execute("GRANT SELECT ON typed TO reader@'127.0.0.1' IDENTIFIED BY 'größe€;'")
    reader = Database(mariadb.url.replace("sitefit@", "reader@"), "größe€;", mariadb.outbound)
    assert reader.read("f", {"table": "typed"}) == FLOATS


def test_the_servers_certificate_is_checked(mariadb, tmp_path):
    def read(options):
        return mariadb.at(f"{mariadb.url}?{options}").read("f", {"table": "typed"})

    own, other = mariadb.server.certificate, certificate_in(tmp_path)
    for more in ("", "&ssl_verify_cert=true&ssl_verify_identity=true", "&ssl_check_hostname=no"):
        assert read(f"ssl_ca={own}{more}") == FLOATS
        with pytest.raises(SetupError, match="CERTIFICATE_VERIFY_FAILED"):
            read(f"ssl_ca={other}{more}")
    with pytest.raises(SetupError, match="CERTIFICATE_VERIFY_FAILED"):
        read("ssl_verify_cert=true")
    assert read("ssl_verify_cert=false") == FLOATS
