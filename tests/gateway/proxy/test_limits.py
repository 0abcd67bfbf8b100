from contextlib import ExitStack, closing

import psutil
import pytest

from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_protocol.encoding import sha256
from sitefit_protocol.messages import RECEIPT_HEADER
from sitefit_protocol.receipts import open_receipt
from support.sites import approved, cox_study
from support.wire import ask, connect, eventually, last_row, send, tls_socket, token_for

PROPOSE = "/v1/studies/" + "a" * 64


def raw_exchange(site, request):
    with tls_socket(site) as connection:
        connection.sendall(request)
        return connection.recv(4096)


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\x00\x01 nonsense\r\n\r\n",
        b"GET /v1/hello HTTP/1.1\r\nHost: x\r\nNo colon\r\n\r\n",
        b"GET /" + b"a" * 10_000 + b" HTTP/1.1\r\n\r\n",
        b"GET /v1/hello HTTP/1.1\r\nHost: x\r\n" + b"X: y\r\n" * 100 + b"\r\n",
        b"PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
    ],
    ids=range(5),
)
def test_what_is_not_http_gets_its_row_before_its_refusal(site, request_bytes):
    before = last_row(site).seq
    assert b" 400 " in raw_exchange(site, request_bytes)
    assert (last_row(site).seq, last_row(site).reason) == (before + 1, "malformed")


def test_odd_bytes_in_a_path_stay_text_in_the_log(site):
    raw_exchange(site, "GET /é\u202e".encode() + b"\xff HTTP/1.1\r\nHost: x\r\n\r\n")
    assert last_row(site).decision == "denied"
    assert last_row(site).detail.isprintable()
    assert not site.steward.verify_audit().problems


def test_an_oversized_body_is_refused_before_it_is_sent(master, site):
    head = f"PUT {PROPOSE} HTTP/1.1\r\nHost: x\r\nContent-Length: {10**12}\r\n\r\n"
    assert b" 413 " in raw_exchange(site, head.encode())
    assert last_row(site).reason == "too-large"


def test_a_chunked_body_is_cut_off_at_the_limit(master, site):
    gateway = psutil.Process(site.pids["gateway"])
    before = gateway.memory_info().rss
    token = token_for(master, site, "PUT", PROPOSE)
    assert send(site, "PUT", PROPOSE, iter([bytes(1 << 20)] * 60), token).code == "too-large"
    assert gateway.memory_info().rss - before < 30 << 20


def test_a_deeply_nested_body_is_refused(parties, master, site):
    nested = b"\x82\xa7version\x01\xa5study\x81\xa1a" + b"\x91" * 400_000 + b"\x00"
    study = approved(parties, cox_study())
    run = f"/v1/studies/{study.id}/runs/{'b' * 32}"
    sealed = run.replace("/v1", "/v1/sealed")
    for path in (PROPOSE, f"{run}/rounds/1", sealed, f"{sealed}/rounds/1"):
        response = ask(master, site, "PUT", path, nested)
        assert (response.code, last_row(site).reply_hash) == ("malformed", sha256(response.body))


def test_one_master_cannot_fill_the_gateways_memory_with_bodies(parties, master, site):
    path = f"/v1/studies/{approved(parties, cox_study()).id}/runs/{'b' * 32}/rounds/1"

    def begin_large_body():
        connection = tls_socket(site)
        token = token_for(master, site, "PUT", path)
        head = f"PUT {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n"
        connection.sendall(f"{head}Content-Length: {100 << 20}\r\n\r\n".encode())
        return connection

    with begin_large_body(), begin_large_body():
        eventually(lambda: last_row(site).reason == "rate")
        assert ask(master, site).code == "ok"
    eventually(lambda: last_row(site).reason == "body-cut-short")


def test_slow_senders_are_cut_off_and_audited(warm_host):
    with consortium(["a"], {"limits": {"header_seconds": 1.0, "body_seconds": 0.3}}) as parties:
        site = parties.sites["a"]
        token = token_for(parties.master, site, "PUT", PROPOSE)
        head = f"PUT {PROPOSE} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n"
        assert b" 408 " in raw_exchange(site, f"{head}Content-Length: 9\r\n\r\n1".encode())

        # The clock also runs for the second request on a connection.
        with closing(connect(site)) as connection:
            assert ask(parties.master, site, over=connection).code == "ok"
            connection.sock.sendall(b"GET /v1/hello HTTP/1.1\r\nHo")
            eventually(lambda: last_row(site).reason == "too-slow")


def test_idle_strangers_cannot_crowd_a_master_out(warm_host):
    with consortium(["a"], {"limits": {"connections": 10}}) as parties, ExitStack() as stack:
        site = parties.sites["a"]
        kept = stack.enter_context(closing(connect(site)))
        assert ask(parties.master, site, over=kept).code == "ok"
        for _ in range(40):
            stack.enter_context(tls_socket(site)).sendall(b"GET /")
        assert ask(parties.master, site, over=kept).code == "ok"
        assert ask(parties.master, site).code == "ok"
        assert len(psutil.Process(site.pids["gateway"]).net_connections("tcp")) <= 12


@pytest.mark.parametrize("revoked", ["before", "after", "never"])
def test_no_other_master_can_crowd_a_master_out(warm_host, revoked):
    with consortium(["a"], {"limits": {"connections": 10}}) as parties, ExitStack() as stack:
        site, rival = parties.sites["a"], Master.temporary("Rival")
        site.steward.add_master(rival.card)
        if revoked == "before":
            site.steward.revoke_master("Rival")
        for _ in range(10):
            ask(rival, site, over=stack.enter_context(closing(connect(site))))
        if revoked == "after":
            site.steward.revoke_master("Rival")
        ours = [stack.enter_context(closing(connect(site))) for _ in range(3)]
        assert [ask(parties.master, site, over=each).code for each in ours] == ["ok"] * 3


def test_copied_requests_do_not_spend_a_masters_rate(warm_host):
    with consortium(["a"], {"limits": {"requests_per_second": 1}}) as parties:
        site, master = parties.sites["a"], parties.master
        site.steward.add_master(master.card, ["127.0.0.1/32"])
        token = token_for(master, site)
        assert send(site, token=token).code == "ok"
        with closing(connect(site)) as near, closing(connect(site, "127.0.0.9")) as far:
            assert {send(site, token=token, over=near).code for _ in range(20)} == {"token"}
            assert {ask(master, site, over=far).code for _ in range(20)} == {"address"}
        assert [ask(master, site).code for _ in range(4)] == ["ok"] * 4


def test_a_masters_replies_in_a_flood_have_receipts_that_the_log_bears_out(warm_host):
    with consortium(["a"], {"limits": {"requests_per_second": 1}}) as parties:
        site = parties.sites["a"]
        with closing(connect(site)) as connection:
            replies = [ask(parties.master, site, over=connection) for _ in range(800)]
        receipts = [open_receipt(each.headers[RECEIPT_HEADER], site.card) for each in replies]
        assert [each.reply_hash for each in receipts] == [sha256(each.body) for each in replies]
        site.stop("gateway")
        assert site.steward.verify_audit(receipts).problems == []
        rows = [row for row in site.steward.log.rows() if row.actor == parties.master.card.id]
        assert (sum(row.requests for row in rows), len(rows) < 600) == (800, True)


def test_a_master_is_held_to_its_rate(warm_host):
    with consortium(["a"], {"limits": {"requests_per_second": 1}}) as parties:
        site = parties.sites["a"]
        codes = [ask(parties.master, site).code for _ in range(30)]
        assert codes[:5] == ["ok"] * 5
        assert "rate" in codes
        assert sum(row.reason == "rate" for row in site.steward.log.rows()) == codes.count("rate")


def test_a_flood_is_counted_in_few_rows_and_starves_no_master(warm_host):
    with consortium(["a"]) as parties:
        site = parties.sites["a"]
        with closing(connect(site)) as connection:
            codes = [send(site, over=connection).code for _ in range(2000)]
        assert (codes[0], set(codes[600:]) - {"unregistered"}) == ("unregistered", {"rate"})
        assert ask(parties.master, site).code == "ok"
        site.stop("gateway")
        denials = [row for row in site.steward.log.rows() if row.decision == "denied"]
        assert sum(row.requests for row in denials) == 2000
        assert len(denials) < 600
