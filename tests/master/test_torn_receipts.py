"""A full disk or a crash must not cost the master's other receipts."""

import resource
import signal
from contextlib import contextmanager

import pytest

import sitefit
from sitefit._blocking import wait_for
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit._standing import check_sites
from sitefit_protocol.receipts import KeptReceipt, receipts_for
from support.operating import site_command


@pytest.fixture(scope="module")
def site(warm_host):
    with consortium(["Łódź"]) as parties:
        yield parties.sites["Łódź"]


def call(site, master):
    """Adds one receipt to the master's file, and returns that file."""
    assert wait_for(check_sites((site.card,), master))[0].state == "reachable"
    return master.home / "receipts" / f"{site.card.id}.jsonl"


@pytest.fixture
def master(site, tmp_path):
    site.steward.add_master((made := Master.create(tmp_path.name)).card)
    return made


@contextmanager
def disk_full_at(size):
    """The system then takes only the part of a write that fits, as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_is_an_error_and_leaves_no_torn_line(site, master):
    whole = (path := call(site, master)).read_bytes()
    receipt = KeptReceipt(
        site="a", site_id=site.card.id, action="hello", seq=1, row_hash="", signed="x" * 200
    )
    with pytest.raises(sitefit.SetupError, match="Free some space"), disk_full_at(len(whole) + 50):
        master.keep([receipt])
    assert path.read_bytes() == whole


def test_a_receipt_after_a_torn_line_starts_a_new_one(site, master):
    whole = (path := call(site, master)).read_bytes()
    path.write_bytes(whole[:50])
    assert call(site, master).read_bytes().startswith(whole[:50] + b'\n{"version"')


def test_wherever_a_line_is_torn_the_whole_receipts_are_read(site, master):
    line = call(site, master).read_bytes()
    for length in range(1, len(line) - 1):
        assert len(receipts_for(site.card, line + line[:length])) == 1
        assert len(receipts_for(site.card, line + line[:length] + line)) == 2
    assert len(receipts_for(site.card, line[:-1] + line + bytes(99))) == 2


def test_audit_verify_names_a_torn_line_and_checks_the_rest(site, master):
    line = (path := call(site, master)).read_bytes()
    path.write_bytes(line + line[:90] + line + line + line[:20])
    said = site_command(site.home, "audit", "verify", "--receipts", path)
    assert "Receipts matched: 3." in said and said.count("is torn") == 2
    assert "line 2 is torn" in said and "line 4 is torn" in said


def test_a_saved_result_that_is_cut_short_does_not_pass_for_receipts(site, master):
    line = (path := call(site, master)).read_bytes()
    path.write_bytes(b'{"kind":"result","version":1,"study_id":"0","receipts":[' + line)
    said = site_command(site.home, "audit", "verify", "--receipts", path, ok=False)
    assert "not a valid file of results" in said
