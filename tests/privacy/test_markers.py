"""Marked values are planted in a site's data, and every error path is driven over them."""

import os
import signal
import struct
import urllib.request

import numpy as np
import pytest

import sitefit
from sitefit._lab.launcher import Host
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit._link import SiteLink
from sitefit_methods import registry
from sitefit_protocol.sources import ColumnRule, Source
from sitefit_protocol.study import parse_study
from sitefit_runtime.calls import Terms
from support.postgres import postgres
from support.redcap_server import redcap_server
from support.sites import add_frames, approved, cox_study, proposed, run
from support.wire import HandRun, eventually

TEXT, NUMBER = "Zq7marker", 61.736291048
NEEDLES = [
    TEXT.encode(),
    TEXT.lower().encode(),
    TEXT.encode("utf-16-le"),
    b"7362910",
    struct.pack("<d", NUMBER),
    struct.pack(">d", NUMBER),
]
FORMULA = "Surv(time, status) ~ age + stage + log(marker) + strata(ward)"


def marked(**cells):
    frame = patients(200, 0).astype(object).assign(ward=[TEXT, "other"] * 100, name=TEXT)
    for column, value in ({"age": NUMBER} | cells).items():
        frame.loc[7, column] = value
    return frame


BROKEN = [
    marked(age=TEXT),
    marked(stage=TEXT),
    marked(status=NUMBER),
    marked(marker=-NUMBER),
    marked(age=100 + NUMBER),
    marked(age=np.inf),
    marked(marker=NUMBER * 1e250),
    marked().rename(columns={"age": TEXT}),
    marked()[:9],
    marked().assign(marker=[NUMBER] + [1] * 199),
]


@pytest.fixture
def replies(monkeypatch):
    """Every header and body that reaches the master."""
    seen, read = [], SiteLink._read

    async def recording(self, response):
        seen.append(str(response.raw_headers).encode() + (body := await read(self, response)))
        return body

    monkeypatch.setattr(SiteLink, "_read", recording)
    return seen


def drive_a_studys_life(parties, told_master, told_steward):
    site = parties.sites["north"]
    steward, terms = site.steward, Terms(source="data")
    variables = {"stage": {"levels": ["I", "II", "III"]}, "age": {"range": [0, 120]}}

    def refused(study):
        with pytest.raises(sitefit.SitefitError) as raised:
            run(parties, study)
        told_master.append(str(raised.value))

    study = proposed(parties, cox_study(formula=FORMULA, variables=variables))
    for frame in BROKEN:
        add_frames(parties, {"north": frame})
        with pytest.raises(sitefit.DataError) as raised:
            steward.approve(study.id, terms)
        told_steward.append(str(raised.value))
        refused(study)

    add_frames(parties, {"north": marked(stage=TEXT)})
    steward.test_source("data")
    mapping = {"stage": ColumnRule(recode={TEXT: "I"})}
    steward.assess(study.id, Terms(source="data", mapping=mapping))
    steward.approve(study.id, Terms(source="data", mapping=mapping, budget=30))
    refused(study)
    steward.top_up(study.id, 1000, "More rounds")
    told_master.append(str(run(parties, study).to_dict()))

    for frame in (BROKEN[0], marked().drop(index=3)):
        add_frames(parties, {"north": frame})
        told_steward.append(steward.refresh(study.id).problem)
    told_master.append(str(HandRun(parties, study).send(site, [])))
    by_hand = HandRun(parties, study)
    os.kill(steward.health().compute_pids[0], signal.SIGKILL)
    told_master.append(str(by_hand.send(site)))

    add_frames(parties, {"north": marked()})
    runaway = approved(parties, cox_study(formula="Surv(time, status) ~ age + log(time)"))
    try:
        told_master.append(str(run(parties, runaway).to_dict()))
    except sitefit.SitefitError as error:
        told_master.append(str(error))
    steward.withdraw(runaway.id)
    refused(runaway)


def drive_every_method(parties, told_master, told_steward):
    steward = parties.sites["north"].steward
    terms = Terms(source="data", waivers={"difference": "Each is the same made-up rows"})
    parties.confirm_roster()
    for method in registry.methods().values():
        study = proposed(parties, sitefit.Study._of(parse_study(method.example.encode())))
        add_frames(parties, {"north": marked()})
        steward.approve(study.id, terms)
        told_master.append(str(run(parties, study).to_dict()))
        for value in (TEXT, -NUMBER * 1e250):
            add_frames(parties, {"north": marked(**dict.fromkeys(("age", "time"), value))})
            told_steward.append(steward.refresh(study.id).problem)
        assert TEXT in told_steward[-2], method.name
        steward.withdraw(study.id)


def drive_redcap_and_sql(parties, redcap, database, told_steward):
    """Their own errors quote values and record ids."""
    steward = parties.sites["north"].steward
    api = {"ca_file": redcap.ca_file, "retries": 0}
    steward.add_source("redcap", Source(location=redcap.url, secret=redcap.token, settings=api))
    study = proposed(parties, cox_study("From systems"))

    def fails(source):
        with pytest.raises(sitefit.SitefitError, match=TEXT) as raised:
            steward.approve(study.id, Terms(source=source))
        told_steward.append(str(raised.value))

    for status in (200, 400, 403, 500):
        redcap.batch_replies.append((status, f'{{"error": "Bad value {TEXT}"}}'.encode()))
        fails("redcap")
    redcap.project.records[7]["record_id"] = TEXT
    redcap.vanishing_records = {TEXT}
    fails("redcap")

    database.load("patients", marked().infer_objects())
    for columns in ("name::integer AS age", "name AS age"):
        query = {"query": f"SELECT time, status, treated, {columns} FROM patients"}
        source = Source(location=database.url_with_password, settings=query)
        steward.add_source("sql", source, replace=True)
        fails("sql")


@pytest.fixture
def systems():
    with redcap_server(marked().infer_objects()) as redcap, postgres() as database:
        yield redcap, database


def test_no_marker_reaches_a_reply_the_audit_log_a_metric_a_log_or_the_disk(
    replies, capfd, systems
):
    told_master, told_steward = [], []
    outbound = {"urls": [systems[0].url], "databases": [systems[1].address]}
    host = Host()  # its own, so that the sites' logs are this test's standard error
    try:
        with consortium(["north"], {"outbound": outbound}, host=host) as parties:
            site = parties.sites["north"]
            site.start("console")
            drive_a_studys_life(parties, told_master, told_steward)
            drive_every_method(parties, told_master, told_steward)
            drive_redcap_and_sql(parties, *systems, told_steward)

            def metrics():
                direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                with direct.open(f"http://{site.home.settings.console}/metrics") as response:
                    text = response.read()
                return b"withdrawn" in text and text

            places = {
                "metrics": eventually(metrics),
                "replies": b"".join(replies),
                "the master's errors and results": str(told_master).encode(),
                "audit rows": str(list(site.steward.log.rows())).encode(),
                **{str(p): p.read_bytes() for p in host.folder.rglob("*") if p.is_file()},
            }
    finally:
        host.close()
    places["logs"] = str(capfd.readouterr()).encode()

    assert TEXT in str(told_steward), "the markers must really be in the errors' way"
    assert b"compute process was lost" in places["logs"]
    assert any("snapshots" in place for place in places)
    assert [(place, n) for place, content in places.items() for n in NEEDLES if n in content] == []
