"""The API's requests and failures, over HTTPS."""

import pandas as pd
import pytest

from sitefit_policies.outbound import Outbound
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Source
from sitefit_sources import limits
from sitefit_sources.reading import inspect_source
from sources.common import factor, read
from support.redcap_server import Project, listed, metadata, redcap_server

FRAME = pd.DataFrame({"dose": [0.1 + 0.2, None, 3.0], "arm": ["b", "a", None], "name": list("xyz")})
DOSES = [0.1 + 0.2, None, 3]


@pytest.fixture
def waits(monkeypatch):
    """Time passes only by sleeping, and at once."""
    slept = []
    monkeypatch.setattr("sitefit_sources.redcap.client.sleep", slept.append)
    monkeypatch.setattr("sitefit_sources.redcap.client.monotonic", lambda: sum(slept))
    return slept


@pytest.fixture
def server(waits):
    with redcap_server(FRAME) as running:
        yield running


def fetch(server, need="dose", *, token="", **settings):
    settings = {"ca_file": server.ca_file} | settings
    source = Source(location=server.url, secret=token or server.token, settings=settings)
    return read(source, need, Outbound(urls=(server.url,)))


def batches(server):
    return [ids for form in server.requests if (ids := listed(form, "records"))]


def test_only_needed_fields_are_fetched_in_batches_by_text_id(server):
    server.project.records[0]["record_id"] = "001017"
    assert fetch(server, factor("arm", "a", "b"), batch=2) == [0, None, 1]
    assert batches(server) == [["001017", "00002"], ["00003"]]
    asked = [listed(form, "fields") for form in server.requests if form["content"] == "record"]
    assert all(asked) and set().union(*asked) == {"record_id", "arm"}


@pytest.mark.parametrize("batch", [1, 2, 100])
def test_an_id_listed_for_each_event_is_fetched_once(server, batch):
    events = ["a_arm_1", "b_arm_1", "c_arm_1"]
    records = [
        {"record_id": record, "redcap_event_name": event, "dose": "1"}
        for event in events
        for record in "12"
    ]
    server.project = Project([metadata("record_id"), metadata("dose")], records, events)
    assert fetch(server, "dose@count", batch=batch) == [3, 3]
    assert [record for ids in batches(server) for record in ids] == ["1", "2"]


def test_only_the_first_batch_has_the_repeat_columns(server):
    rows = [("1", "visit", "2", "6"), ("1", "visit", "10", "7"), ("2", "", "", "8")]
    columns = ("record_id", "redcap_repeat_instrument", "redcap_repeat_instance", "dose")
    server.project.records = [dict(zip(columns, row, strict=True)) for row in rows]
    assert fetch(server, "dose@last", batch=1) == [7, 8]


def test_records_that_vanish_with_status_200_are_an_error(server):
    server.vanishing_records = {"00001", "00002"}
    with pytest.raises(DataError, match='"00001", "00002" but did not return them'):
        fetch(server)


def test_a_short_listing_is_made_up_for_or_refused(server):
    server.listing_gaps = [{"00001"}]
    assert fetch(server) == DOSES
    server.listing_gaps = [set(), {"00001"}]
    with pytest.raises(DataError, match="and then did not"):
        fetch(server)


@pytest.mark.parametrize("column", ["dose", "record_id"])
def test_a_field_that_vanishes_is_an_error(server, column):
    server.withheld_columns = {column}
    with pytest.raises(DataError, match=f'"{column}" is missing.*export rights'):
        fetch(server)


@pytest.mark.parametrize(
    "reply",
    [
        (503, b""),
        (200, b""),
        (200, b'[{"record_id":"00001","do', {"Content-Length": 999}),
        (200, b"The hostname (db) could not be reached"),
    ],
)
def test_passing_faults_are_retried_a_limited_number_of_times(server, waits, reply):
    server.batch_replies = [reply] * 3
    assert fetch(server) == DOSES
    assert [wait for wait in waits if wait] == [1, 2, 4]
    server.batch_replies = [reply] * 5
    with pytest.raises(DataError, match="in 4 tries"):
        fetch(server)
    assert len(server.batch_replies) == 1


@pytest.mark.parametrize(
    ("reply", "error", "words"),
    [
        ((200, b"<html>Sign on</html>"), SetupError, "sign-on page"),
        ((501, b"<hash><error>no</error></hash>"), SetupError, "/api/"),
        ((200, b'{"error":"out of memory"}'), DataError, "out of memory"),
        ((200, b"ERROR: out of memory"), DataError, "out of memory"),
        ((400, b'{"error":"project deleted"}'), DataError, "project deleted"),
        ((200, b"[]"), DataError, "did not return them"),
        ((200, b"[1]"), DataError, "expected form"),
    ],
)
def test_lasting_faults_are_not_retried(server, reply, error, words):
    server.batch_replies = [reply]
    with pytest.raises(error, match=words):
        fetch(server)
    assert len(batches(server)) == 1


def test_an_oversized_reply_is_refused(server, monkeypatch):
    monkeypatch.setattr(limits, "REPLY_BYTES", 100)
    with pytest.raises(DataError, match="larger than the limit"):
        fetch(server)


def test_requests_stay_under_the_rate_limit(server, waits):
    server.project = Project.from_frame(pd.DataFrame({"dose": range(26)}))
    fetch(server, batch=1, requests_per_minute=60)
    assert len(server.requests) == 30
    assert sum(waits) == pytest.approx(30 - 7)  # a second each, after a burst of seven


def test_the_token_is_never_quoted(server):
    with pytest.raises(SetupError, match="refused the token") as refusal:
        fetch(server, token="0F" * 16)
    assert "0F0F" not in str(refusal.value)
    server.replies = [(400, f'{{"error":"bad request token={server.token.lower()}"}}'.encode())]
    with pytest.raises(DataError, match=r"token=\*\*\*"):
        fetch(server)


def test_the_token_follows_no_redirect_and_no_proxy(server, monkeypatch):
    with redcap_server(FRAME) as elsewhere:
        monkeypatch.setenv("https_proxy", elsewhere.url.removesuffix("/api/"))
        monkeypatch.delenv("no_proxy", raising=False)
        assert fetch(server) == DOSES
        server.replies = [(307, b"", {"Location": elsewhere.url})]
        with pytest.raises(SetupError, match="redirect"):
            fetch(server)
        assert elsewhere.requests == []


def test_the_token_goes_only_to_a_trusted_and_listed_server(server):
    with pytest.raises(SetupError, match=r"not trusted.*ca_file"):
        fetch(server, ca_file="")
    source = Source(location=server.url, secret=server.token, settings={"ca_file": server.ca_file})
    with pytest.raises(SetupError, match="allowlist"):
        inspect_source(source, Outbound())
    assert server.requests == []
