"""The log's pages, exports, metrics and health, on a running site."""

import csv
import html
import io
import json
import re
import subprocess

import pytest

from console.client import Client, metric, rows_since, signed_in
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_console.steward import Steward
from sitefit_gateway.audit.rows import Entry, Row
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source
from support.needs import ROOT, program
from support.operating import site_command, sql
from support.sites import add_patients, approved, cox_study, proposed, run
from support.wire import eventually, send


def link(page, relation):
    found = re.search(rf'rel="{relation}" href="([^"]*)"', page.html)
    return found and html.unescape(found[1])


def test_paging_and_export_give_each_match_once(site, auditor):
    entries = [
        Entry(address="192.0.2.77", decision="denied" if n % 3 else "failed", detail="=1+1")
        for n in range(180)
    ]
    wanted = [row.seq for row in site.steward.log.append(entries) if row.decision == "denied"]
    query = "address=192.0.2.77&decision=denied&action=requests&actor=-&from=2020-01-01"
    pages = [auditor.get(f"/log?{query}")]
    while older := link(pages[-1], "next"):
        pages.append(auditor.get(older))
    assert [seq for page in pages for seq in page.rows()] == wanted[::-1]
    assert auditor.get(link(pages[2], "prev")).rows() == pages[1].rows()
    assert not link(auditor.get(link(pages[1], "prev")), "prev")
    assert auditor.get(f"/log?{query}&to=2020-12-31").rows() == []

    sheet = auditor.post(f"/log/export?{query}", {"format": "csv"}).html
    lines = list(csv.DictReader(io.StringIO(sheet.removeprefix("\ufeff"))))
    assert [(int(line["seq"]), line["detail"]) for line in lines] == [(n, "'=1+1") for n in wanted]
    assert rows_since(site, wanted[-1], "audit.export")[-1].actor == auditor.name


def test_an_act_is_one_line_in_words_and_two_rows_for_an_auditor(parties, site, auditor):
    study = proposed(parties, cox_study("Told once"))
    by, head = Steward(site.home, site.steward.log, "teller"), site.steward.log.head().seq
    by.reject(study.id, "Too narrow")
    with pytest.raises(SetupError):
        by.remove_source("absent")
    begun = {"actor": "teller", "actor_name": "teller", "decision": "requested"}
    by.log.append([Entry(action="site.backup", **begun)])
    by.note("shelf.dust-off", study.id, feather_count=3, corners={"left": [True]}, odd="\x7f")
    rows = [row for row in by.log.rows(head) if row.actor == "teller"]
    asked, rejected, _, failed, unfinished, unknown = (row.seq for row in rows)

    page = auditor.get("/log", actor="teller")
    assert page.rows() == [unknown, unfinished, failed, rejected]
    listing = site_command(site.home, "audit", "tail", "-n", "4")
    assert len(listing.splitlines()) == 5
    for text in (page.text.partition("What happened")[2], listing):  # the filters list all titles
        for said in (
            "teller rejected “Told once”",
            "Reason: Too narrow",
            "teller tried to remove the source absent.",
            "teller began to make a backup.",
            "teller carried out “Shelf dust off”.",
            "Feather count: 3",
            "Corners: left: (yes)",
        ):
            assert said in text
        assert "{" not in text and study.id[:12] not in text
    assert site_command(site.home, "audit", "tail", "--raw").count("study.reject") >= 2
    assert auditor.get("/log", actor="teller", decision="requested").rows() == [unfinished]
    assert {rejected, unfinished} == {asked, rejected, unfinished} & {
        *auditor.get("/report").rows()
    }

    for seq in (asked, rejected):
        text = auditor.get(f"/log/{seq}").text
        assert rows[0].row_hash in text and rows[1].row_hash in text and "Unfinished" not in text
    assert "No row says how this ended" in auditor.get(f"/log/{unfinished}").text
    exported = auditor.post("/log/export?actor=teller", {"format": "jsonl"}).html.splitlines()
    assert [json.loads(line)["seq"] for line in exported] == [row.seq for row in rows]


def test_pages_hold_fifty_acts_and_split_none(site, auditor):
    act = {"action": "source.test", "actor": "pager", "actor_name": "pager"}
    rows = site.steward.log.append([Entry(decision=d, **act) for d in ["requested", "done"] * 51])
    first = auditor.get("/log", actor="pager")
    assert first.rows() == [row.seq for row in rows[:2:-2]]
    assert auditor.get(link(first, "next")).rows() == [rows[1].seq]


def test_the_chain_can_be_checked_from_an_export(site, auditor):
    lines = auditor.post("/log/export", {"format": "jsonl"}).html.splitlines()
    previous = ""
    for fields in map(json.loads, lines):
        del fields["time"]
        row = Row(**fields)
        assert (row.previous_hash, row.row_hash) == (previous, row.computed_hash())
        previous = row.row_hash
    assert previous == site.steward.log.head().row_hash


def test_dashboard_report_and_metrics_agree_with_the_log(parties, site, auditor):
    add_patients(parties, rows=800, source="counted")  # of no other study, so with no warning
    study = approved(parties, cox_study("Counted"), "counted")
    run(parties, study)
    site.steward.log.append([Entry(action="flood", decision="denied", reason="rate", requests=999)])
    rows = [row for row in site.steward.log.rows() if "." not in row.action]
    requests, numbers = sum(row.requests for row in rows), sum(row.numbers for row in rows)
    own = [row for row in rows if row.study == study.id]
    periods = [f"/?period={period}" for period in ("hour", "day", "week", "month", "year")]
    for path in (*periods, "/report"):
        text = auditor.get(path).text
        assert f"Requests {requests:,} " in text and f"Numbers sent {numbers:,} " in text
    assert f"Counted {len(own)} 0 {sum(row.numbers for row in own)} " in text
    assert text.count("approved “Counted” . Source: counted") == 1
    assert "Requests 0 " in auditor.get("/report?from=2020-01-01&to=2020-01-31").text

    # Other tests share this log. A plan's conclusion has a row, but is no request of its own.
    allowed = [row for row in rows if (row.action, row.decision) == ("round", "allowed")]
    rounds = sum(row.requests for row in allowed)
    assert metric(auditor, 'sitefit_requests_total{action="round",decision="allowed"}') == rounds
    assert metric(auditor, 'sitefit_request_seconds_count{action="round"}') == rounds
    assert metric(auditor, "sitefit_released_numbers_total") == numbers
    assert metric(auditor, "sitefit_audit_rows_total") == site.steward.log.head().seq
    assert 0 < metric(auditor, f'sitefit_snapshot_age_seconds{{study="{study.id[:12]}"}}') < 120


def test_outsiders_cannot_add_a_series(site, auditor):
    def series():
        lines = auditor.get("/metrics").html.splitlines()
        return {line.rpartition(" ")[0] for line in lines if "{" in line}

    before, unlisted = series(), metric(auditor, 'sitefit_denials_total{reason="no-route"}')
    send(site, "PATCH", "/made-up")
    send(site, "PUT", f"/v1/studies/{'a' * 64}/runs/{'b' * 32}", token="made.up.token")
    site.steward.log.append([Entry(action="new", decision="new", reason="new")])
    assert series() == before
    assert metric(auditor, 'sitefit_denials_total{reason="no-route"}') == unlisted + 1
    assert "aaaaaaaaaaaa" not in auditor.get("/").text


def test_promtool_accepts_the_metrics_and_the_alerts(parties, auditor):
    promtool = program("promtool", "prometheus")
    approved(parties, cox_study("Has a snapshot"))
    eventually(lambda: metric(auditor, "sitefit_audit_chain_intact"))
    served = auditor.get("/metrics").html
    subprocess.run([promtool, "check", "metrics"], input=served, text=True, check=True)
    subprocess.run([promtool, "test", "rules", ROOT / "monitoring/alerts_test.yml"], check=True)

    alerts = (ROOT / "monitoring/alerts.yml").read_text()
    tested = (ROOT / "monitoring/alerts_test.yml").read_text()
    assert all(f"alertname: {name}\n" in tested for name in re.findall(r"alert: (\w+)", alerts))
    for name in re.findall(r"sitefit_\w+", alerts):
        assert re.search(rf"^{name}[ {{]", served, re.MULTILINE), name


def test_schedule_outages_and_tampering(warm_host, tmp_path):
    with consortium(["north"]) as parties:
        site, file = parties.sites["north"], tmp_path / "rows.csv"
        patients(100, 0).to_csv(file, index=False)
        site.steward.add_source("data", Source(location=str(file)), refresh_hours=1e-6)
        study = approved(parties, cox_study())
        patients(150, 0).to_csv(file, index=False)
        site.start("console")
        steward, machine = signed_in(site, "steward"), Client(site.home)
        eventually(lambda: len(rows_since(site, 0, "study.refresh")) == 2)
        done = rows_since(site, 0, "study.refresh")[-1]
        assert (done.actor, done.reason) == ("schedule", "refreshed")
        assert site.steward.study(study.id).approval.rows == 150
        eventually(lambda: "The chain is intact" in steward.get("/").text)
        assert machine.get("/healthz").status == 200 and not machine.cookies

        site.stop("worker")
        assert json.loads(machine.get("/healthz").html) == {
            "ok": False,
            "worker": False,
            "audit": True,
        }
        assert metric(machine, "sitefit_worker_up") == 0
        assert "worker is not answering" in steward.get("/").text and steward.get("/log").rows()
        assert steward.get(f"/studies/{study.id}").status == 503
        site.start("worker")

        database = site.steward.log.database
        sql(database, "UPDATE audit SET actor_name = 'someone else' WHERE seq = 3")
        assert "does not match its hash" in steward.get("/log/3").text
        steward.post("/verify")
        eventually(lambda: "Row 3 was edited" in steward.get("/").text)
        assert metric(machine, 'sitefit_open_flags{kind="chain",urgent="true"}') == 1

        sql(database, "UPDATE chain_head SET row_hash = 'forged'")
        assert machine.get("/healthz").status == 503
        assert steward.post("/log/export", {"format": "csv"}).status == 503
        withdrawn = steward.post(f"/studies/{study.id}/withdraw")
        assert "It was done, and will be recorded once the audit log is back" in withdrawn.text
        assert site.steward.study(study.id).state == "withdrawn"
