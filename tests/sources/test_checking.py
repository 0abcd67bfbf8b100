"""Kinds, settings and the outbound allowlist. Nothing here opens a connection."""

import os

import pytest
from msgspec.structs import replace

from sitefit_policies.outbound import Outbound
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source
from sitefit_sources.reading import check_source
from sources.common import ANYWHERE, read, upload
from support import proxies

TOKEN = "AB" * 16
URL = "https://127.0.0.1:1/api/"
LISTED = Outbound(urls=(URL, "http://127.0.0.1:1/api/"), databases=("127.0.0.1:5432",))
TABLE = {"table": "patients"}


def test_the_kind_follows_from_the_location(tmp_path, monkeypatch):
    (tmp_path / "a.csv").touch()
    monkeypatch.chdir(tmp_path)
    sources = {
        "file": Source(location="a.csv"),
        "redcap-export": Source(location="."),
        "redcap": Source(location=URL, secret=f" {TOKEN}\n"),
        "sql": Source(location="sqlite:///a.csv", settings=TABLE),
    }
    checked = {kind: check_source(source, LISTED) for kind, source in sources.items()}
    monkeypatch.chdir("/")
    for kind, source in checked.items():
        assert source.kind == kind
        assert check_source(source, LISTED) == source


def test_a_password_moves_out_of_the_url():
    source = Source(location="postgres://ann:s%40cret@127.0.0.1/db?sslmode=require", settings=TABLE)
    checked = check_source(source, LISTED)
    assert checked.location == "postgresql://ann@127.0.0.1:5432/db?sslmode=require"
    assert checked.secret == "s@cret"


@pytest.mark.parametrize(
    "location",
    [
        "postgresql://ann:hunter2@127.0.0.1:5433/db",
        "postgresql://ann:hunter2@localhost/db",
        "postgresql://ann:hunter2@/db",
        "postgresql://ann:hunter2@127.0.0.1/db?host=localhost",
        "postgresql://ann:hunter2@127.0.0.1/db?hostaddr=127.0.0.2",
        "postgresql://ann:hunter2@127.0.0.1/db?port=5433",
        "postgresql://ann:hunter2@127.0.0.1/db?service=other",
        "postgresql://ann:hunter2@127.0.0.1/host=localhost",
        "postgresql://ann@127.0.0.1/db?password=hunter2",
        "postgresql://ann:x@hunter2@127.0.0.1/db",
        "postgresql://ann:hunter2/db",
        "mssql+pyodbc://127.0.0.1:5432/db?odbc_connect=hunter2",
        "other://ann:hunter2@127.0.0.1:5432/db",
        "sqlite://",
        "http://127.0.0.1:1/api/",
        "https://127.0.0.1:1/api",
        "https://127.0.0.1:1/api/more/",
        "https://127.0.0.1:1/api/?token=hunter2",
        "https://ann:hunter2@127.0.0.1:1/api/",
    ],
)
def test_other_addresses_are_refused_without_quoting_a_secret(location):
    redcap = location.startswith("http")
    source = Source(location=location, settings={} if redcap else TABLE, secret=TOKEN * redcap)
    with pytest.raises(SetupError) as refusal:
        check_source(source, LISTED)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (upload("x", decimals=","), "no setting `decimals`.*decimal, delimiter"),
        (upload("x", header_row="first"), "header_row"),
        (upload("x", encoding="rot13"), "no encoding"),
        (upload("x", "a.parquet", footer_rows=1), "`footer_rows` means nothing"),
        (Source(kind="ftp", location="x"), "redcap-export"),
        (Source(), "no location"),
        (Source(location="absent\0.csv"), "cannot be reached"),
        (Source(location="absent.csv"), "no file"),
        (Source(location=URL, secret="short"), "API token"),
        (Source(location=URL, secret=TOKEN, settings={"ca_file": "absent.pem"}), "ca_file"),
        (Source(location="postgresql://127.0.0.1/db"), "either `table` or `query`"),
    ],
)
def test_bad_setups_name_their_cause(source, words):
    with pytest.raises(SetupError, match=words):
        check_source(source, LISTED)


def test_an_authority_that_the_confined_reader_could_not_open_is_refused_at_once(tmp_path):
    authority, *_ = proxies.issued(tmp_path, "127.0.0.1")
    source = Source(location=URL, secret=TOKEN, settings={"ca_file": str(authority)})
    check_source(source, LISTED)
    with pytest.raises(SetupError, match="among the site's own files"):
        check_source(source, replace(LISTED, excluded_folders=(str(tmp_path),)))


def test_files_must_lie_in_a_listed_folder_after_links(tmp_path):
    inside, outside = tmp_path / "data", tmp_path / "data-other"
    for folder in (inside, outside):
        folder.mkdir()
        (folder / "a.csv").write_text("x\n1\n")
    (inside / "link.csv").symlink_to(outside / "a.csv")
    outbound = Outbound(folders=(str(inside),))
    assert read(Source(location=f"{inside}/a.csv"), "x", outbound) == [1]
    for source in (
        Source(location=f"{outside}/a.csv"),
        Source(location=f"{inside}/../data-other/a.csv"),
        Source(location=f"{inside}/link.csv"),
        Source(location=str(inside)),
        Source(location=f"sqlite:///{inside}/link.csv", settings=TABLE),
    ):
        with pytest.raises(SetupError, match="outside the folders"):
            read(source, "x", outbound)


def test_only_regular_files_are_read(tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with pytest.raises(SetupError, match="not a regular file"):
        read(Source(location=f"{tmp_path}/pipe.csv"), "x", ANYWHERE)
