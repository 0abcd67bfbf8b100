"""What each kind of source keeps when it is replaced."""

import tomllib

import pytest

from sitefit_console.source_words import setting_lines
from sitefit_policies.outbound import Outbound
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source, SourceChange
from sitefit_protocol.text import settings_from
from sitefit_sources.reading import check_source
from sitefit_sources.replacing import replacement

# Nothing here connects to these addresses.
REDCAP, DATABASE = "https://127.0.0.1:1/api/", "postgresql://reader@127.0.0.1/ward"
OUTBOUND = Outbound(urls=(REDCAP,), databases=("127.0.0.1:5432", "127.0.0.2:5432"))
PAIN = {"domain": "measurement", "concepts": [1], "rule": "max", "anchor": "birth_date"}
PAIN |= {"days": [float("-inf"), 30], "units": {"mg/dL": 0.5}}

CSV = Source(location="a.csv", content=b"a", settings={"missing": 999, "delimiter": "\t"})
SQL = Source(location=DATABASE, secret="hunter2", settings={"table": "t", "missing": 999})
API = Source(location=REDCAP, secret="A" * 32, settings={"pick": {"a": "first", "b": "last"}})
OMOP = Source(
    kind="omop",
    location=DATABASE,
    settings={"variables": {"pain": PAIN}, "observed_until": "2022-01-01"},
)


def replaced(old, credentials="ask-if-moved", unset=(), **given):
    change = SourceChange(given=Source(**given), credentials=credentials, dropped_settings=unset)
    return replacement(check_source(old, OUTBOUND), change, OUTBOUND)


@pytest.mark.parametrize("old", [CSV, SQL, API, OMOP], ids=["csv", "sql", "redcap", "omop"])
def test_nothing_is_lost_by_a_change_of_nothing_or_by_resending_the_shown_settings(old):
    stored = check_source(old, OUTBOUND)
    assert replaced(old) == stored
    lines = setting_lines(stored.settings)
    for settings in (tomllib.loads("\n".join(lines)), settings_from(lines)):
        change = SourceChange(given=Source(settings=settings), keeps_settings=False)
        assert replacement(stored, change, OUTBOUND) == stored


def test_only_settings_that_the_new_source_cannot_take_are_dropped():
    missing = {"missing": ["999"]}
    assert replaced(CSV, location="b.xlsx", content=b"b").settings == missing
    assert replaced(SQL, settings={"query": "SELECT 1"}).settings == missing | {"query": "SELECT 1"}
    as_file = replaced(SQL, location="b.csv", content=b"b")
    assert (as_file.kind, as_file.settings, as_file.secret) == ("file", missing, "")
    as_table = replaced(CSV, location=DATABASE, settings={"table": "t"})
    assert (as_table.settings, as_table.content) == (missing | {"table": "t"}, None)


def test_a_table_of_settings_is_changed_whole_or_by_entry():
    def pick(old=API, **change):
        return replaced(old, **change).settings["pick"]

    assert pick(settings={"pick.a": "last"}) == {"a": "last", "b": "last"}
    assert pick(settings={"pick": {"c": "last"}}) == {"c": "last"}
    assert pick(unset=("pick.a",)) == {"b": "last"}
    one_rule = replaced(API, settings={"pick": "first"})
    assert pick(one_rule, settings={"pick.a": "last"}) == {"a": "last"}


def test_a_warehouse_stays_one_at_a_new_url():
    assert replaced(OMOP, location=f"{DATABASE}2").kind == "omop"
    assert replaced(OMOP, location=DATABASE, settings={"table": "t"}).kind == "sql"


@pytest.mark.parametrize(
    "moved",
    [DATABASE.replace(".1/", ".2/"), f"{DATABASE}?sslmode=disable", f"{DATABASE}2"],
    ids=["host", "option", "database"],
)
def test_a_password_follows_a_changed_url_only_when_asked_to(moved):
    assert replaced(SQL, location=DATABASE.replace(".1/", ".1:5432/")).secret == "hunter2"
    with pytest.raises(SetupError, match="not sent there unasked"):
        replaced(SQL, location=moved)
    assert replaced(SQL, "drop-if-moved", location=moved).secret == ""
    assert replaced(SQL, "drop", location=moved).secret == ""
    assert replaced(SQL, "keep", location=moved).secret == "hunter2"
    assert replaced(SQL, location=moved.replace("reader@", "reader:new@")).secret == "new"
    with pytest.raises(SetupError, match="only one of the two"):
        replaced(SQL, "keep", location=moved, secret="new")
