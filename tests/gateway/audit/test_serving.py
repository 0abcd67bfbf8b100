"""The audit log of a site that is answering a master."""

import gzip
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
import tomli_w

from sitefit_gateway.audit.archives import read_rows_from
from sitefit_gateway.storage.schema import chain_head
from sitefit_runtime.home import SiteHome
from support.operating import serving, site_command, sql
from support.sites import approved, cox_study, free_port, run
from support.wire import HandRun, ask, eventually, send, token_for


def saved_result(parties, study, path):
    result = run(parties, study)
    result.save(path)
    return result


def wind_back(site, head):
    """Put an earlier head back, as anyone who kept a copy of it could."""
    sql(site.steward.log.database, f"DELETE FROM audit WHERE seq > {head.seq}")
    with site.steward.log.database.writing() as connection:
        connection.execute(chain_head.update(), head._asdict())


def test_receipts_and_anchors_expose_a_log_that_was_wound_back(parties, tmp_path):
    site, saved = parties.sites["north"], tmp_path / "result.json"
    study = approved(parties, cox_study())
    before = site.steward.log.head()
    receipts = saved_result(parties, study, saved).receipts
    said = site_command(site.home, "audit", "verify", "--receipts", saved)
    assert f"Receipts matched: {len(receipts)}." in said

    site.stop("gateway", gently=False)  # before it has left an anchor
    wind_back(site, before)
    assert "intact" in site_command(site.home, "audit", "verify")
    said = site_command(site.home, "audit", "verify", "--receipts", saved, ok=False)
    lost = f"Rows {before.seq + 1} to {receipts[-1]['seq']} were removed from the end"
    assert said == f"{lost}, says a master's receipt.\n"

    site.start("gateway")
    ask(parties.master, site)
    site.stop("gateway")
    wind_back(site, before)
    assert "says the worker's anchor" in site_command(site.home, "audit", "verify", ok=False)


def test_nothing_is_released_while_the_log_cannot_be_written(parties):
    site = parties.sites["north"]
    study = approved(parties, cox_study())
    hand = HandRun(parties, study)
    sql(site.steward.log.database, "ALTER TABLE audit RENAME TO elsewhere")
    refused = hand.send(site)
    assert (refused.code, len(refused.body) < 50) == ("audit-down", True)
    assert "audit database failed" in site_command(
        site.home, "study", "top-up", study.id, "5", "--reason", "more", ok=False
    )

    sql(site.steward.log.database, "ALTER TABLE elsewhere RENAME TO audit")
    assert hand.send(site).code == "ok"
    assert site.steward.log.tail(1)[0].numbers > 0
    assert site.steward.verify_audit().problems == []


def test_an_act_done_while_the_log_is_down_gets_its_row_later(parties):
    site = parties.sites["north"]
    study, log = approved(parties, cox_study()), site.steward.log
    sql(log.database, "ALTER TABLE audit RENAME TO elsewhere")
    said = site_command(site.home, "study", "withdraw", study.id, "--reason", "Urgent", ok=False)
    assert "will be recorded" in said
    site.stop("worker", gently=False)
    site.start("worker")
    sql(log.database, "ALTER TABLE elsewhere RENAME TO audit")

    (row,) = eventually(lambda: [row for row in log.tail(5) if row.action == "study.withdraw"])
    assert (row.study, row.decision, row.actor[:6]) == (study.id, "done", "shell:")
    assert "Urgent" in row.detail and "Happened at" in row.detail
    site.stop("gateway")
    site.start("gateway")
    assert ask(parties.master, site, path=f"/v1/studies/{study.id}").code == "ok"
    assert [row.action for row in log.rows()].count("study.withdraw") == 1


def test_archiving_keeps_the_chain_whole(parties, tmp_path):
    site, saved = parties.sites["north"], tmp_path / "result.json"
    home, log = site.home, site.steward.log
    first, second = tmp_path / "first.jsonl.gz", tmp_path / "second.jsonl.gz"
    study = approved(parties, cox_study())
    saved_result(parties, study, saved)
    assert "No row is older" in site_command(home, "audit", "archive", first)

    rows = list(log.rows())
    site_command(home, "audit", "archive", first, "--keep-days", 0)
    assert list(read_rows_from(first)) == rows
    assert [row.action for row in log.rows()] == ["audit.archive"] * 2
    assert "already exists" in site_command(home, "audit", "archive", first, ok=False)
    run(parties, study)
    site_command(home, "audit", "archive", second, "--keep-days", 0)

    verify = (home, "audit", "verify")
    assert f"Rows 1 to {len(rows)} were not read" in site_command(*verify)
    assert "not checked" in site_command(*verify, "--receipts", saved, ok=False)
    both = ("--archive", second, "--archive", first)
    assert "not read" not in site_command(*verify, *both, "--receipts", saved)

    lines = gzip.decompress(first.read_bytes()).splitlines(keepends=True)
    lines[3] = lines[3].replace(b'"numbers":0', b'"numbers":1')
    first.write_bytes(gzip.compress(b"".join(lines[:5] + lines[6:-1])))
    assert site_command(*verify, *both, ok=False).splitlines() == [
        "In first.jsonl.gz: Row 3 was edited or moved.",
        "In first.jsonl.gz: Row 5 was removed.",
        f"In first.jsonl.gz: Row {len(rows)} was removed from the end, says the list of archives.",
    ]
    second.write_bytes(second.read_bytes()[:-9])
    assert "is damaged" in site_command(*verify, "--archive", second, ok=False)

    # A gateway can sign rows, but cannot pass those that it dropped off as archived.
    dropped = log.head().seq
    site.steward.note("audit.archive", file="made-up.jsonl.gz", first=dropped - 1, last=dropped)
    sql(log.database, f"DELETE FROM audit WHERE seq <= {dropped}")
    assert site_command(*verify, ok=False) == f"Rows {dropped - 1} to {dropped} were removed.\n"
    cover = tmp_path / "cover.jsonl.gz"
    said = site_command(home, "audit", "archive", cover, "--keep-days", 0, ok=False)
    assert ("nothing is archived" in said, cover.exists()) == (True, False)


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_two_gateways_keep_one_chain_and_one_list_of_spent_tokens(parties, database_url, tmp_path):
    first = parties.sites["north"]
    for name in ("gateway", "audit", "run", "tls.crt", "public-keys.json"):
        (tmp_path / name).symlink_to(first.home.root / name)
    settings = tomllib.loads(first.home.settings_file.read_text())
    settings["listen"] = f"127.0.0.1:{free_port()}"
    (tmp_path / "site.toml").write_text(tomli_w.dumps(settings))
    second = SimpleNamespace(home=SiteHome(tmp_path), card=first.card)

    with serving(tmp_path, ["gateway"]), ThreadPoolExecutor(4) as threads:
        for one, other in ((first, second), (second, first)):
            token = token_for(parties.master, first)
            assert (send(one, token=token).code, send(other, token=token).code) == ("ok", "token")
        for _ in range(10):
            at_once = partial(send, token=token_for(parties.master, first))
            codes = [answer.code for answer in threads.map(at_once, [first, second] * 2)]
            assert sorted(codes) == ["ok", "token", "token", "token"]
        hand = HandRun(parties, approved(parties, cox_study()))
        assert hand.send(second).code == "ok"

    replays = [row for row in first.steward.log.rows() if row.reason == "token-replayed"]
    assert (len(replays), first.steward.verify_audit().problems) == (32, [])
