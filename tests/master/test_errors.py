"""Each failure is a typed error that names the site, the cause and the next step."""

import asyncio
import os
import signal

import msgspec
import psutil
import pytest

import sitefit
from sitefit._blocking import wait_for
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import hospitals
from sitefit._master import Master
from sitefit._standing import check_sites
from sitefit_protocol import tokens
from sitefit_protocol.receipts import receipts_for
from sitefit_runtime.profiles import built_in_text
from support.sites import add_patients, approved, cox_study, free_port, run
from support.wire import last_row


@pytest.fixture(scope="module")
def parties(warm_host, tmp_path_factory):
    master = Master.create("Study lead", tmp_path_factory.mktemp("master"))
    with consortium(["north", "river"], master=master) as started:
        add_patients(started)
        yield started


@pytest.fixture(scope="module")
def study(parties):
    return approved(parties, cox_study())


def problem(parties, master=None, **changes):
    card = msgspec.structs.replace(parties.sites["north"].card, **changes)
    error = wait_for(check_sites((card,), master or parties.master))[0].error
    assert (error.site, bool(error.next_step)) == ("north", True)
    return type(error), error.code


def test_a_dataframes_undeclared_level_is_a_short_error_about_no_file(warm_host):
    rows = hospitals()["north"].rename(index=lambda at: at + 1000)
    rows.loc[1001], rows.loc[1005, "stage"] = None, "IV"
    with pytest.raises(sitefit.DataError) as raised:
        sitefit.dry_run(cox_study(formula="Surv(time, status) ~ stage"), {"north": rows})
    (shown,) = raised.value._render_traceback_()  # which IPython calls
    assert shown.startswith(
        'DataError: Site north: The DataFrame, index 1005, column "stage": "IV"'
    )
    assert "Declare it" in shown and ".csv" not in shown and "--set" not in shown


def test_no_route(parties):
    closed = f"https://127.0.0.1:{free_port()}"
    assert problem(parties, url=closed) == (sitefit.SiteUnavailable, "unreachable")


def test_a_wrong_certificate_is_sent_nothing(parties):
    river = parties.sites["river"]
    before = last_row(river).seq
    assert problem(parties, url=river.card.url) == (sitefit.SiteUnavailable, "certificate")
    assert last_row(river).seq == before


def test_a_card_with_no_pin_does_not_turn_verification_off(parties):
    assert problem(parties, tls_pin="") == (sitefit.SiteUnavailable, "certificate")


def test_an_unregistered_master(parties):
    assert problem(parties, Master.temporary("Stranger")) == (sitefit.SiteRefused, "unregistered")


def test_a_wrong_clock(parties, monkeypatch):
    issue = tokens.issue
    monkeypatch.setattr(tokens, "issue", lambda *request: issue(*request[:-1], request[-1] + 300))
    assert problem(parties) == (sitefit.SiteRefused, "clock")


def test_a_reply_without_the_sites_receipt_is_not_used(parties):
    other_key = parties.sites["river"].card.audit_key
    assert problem(parties, audit_key=other_key) == (sitefit.ProtocolError, "bad-receipt")


def test_a_site_that_hangs_fails_the_run_by_name(parties, study):
    os.kill(parties.sites["river"].pids["worker"], signal.SIGSTOP)
    try:
        with pytest.raises(sitefit.SiteUnavailable, match="Site river: It did not answer within"):
            run(parties, study, timeout=1)
    finally:
        os.kill(parties.sites["river"].pids["worker"], signal.SIGCONT)


def test_a_site_that_goes_away_is_never_dropped_silently(parties, study, monkeypatch):
    monkeypatch.setattr("sitefit._rounds.attempt._RESTART_SECONDS", 0.3)
    river = parties.sites["river"]

    def stop_midway(event):
        if (event.kind, event.round) == ("round-done", 1):
            river.stop("gateway", gently=False)

    with pytest.raises(sitefit.SiteUnavailable, match="Site river: There is no route"):
        run(parties, study, stop_midway)
    river.start("gateway")


def test_run_works_inside_an_event_loop_and_keeps_its_receipts(parties, study, monkeypatch, capsys):
    monkeypatch.setenv("SITEFIT_HOME", str(parties.master.home))

    async def notebook():
        return sitefit.run(study, progress=True), await sitefit.run_async(study)

    blocking, awaited = asyncio.run(notebook())
    assert blocking.to_dict() == awaited.to_dict()
    assert capsys.readouterr().err.count("Round") == blocking.rounds

    site = parties.sites["north"]
    kept = (parties.master.home / "receipts" / f"{site.card.id}.jsonl").read_bytes()
    receipts = receipts_for(site.card, kept)
    assert receipts[-1].seq == last_row(site).seq
    assert not site.steward.verify_audit(receipts).problems


def test_running_needs_a_master_and_its_own_study(study):
    with pytest.raises(sitefit.SetupError, match="sitefit init"):
        sitefit.run(study)
    Master.create("Someone else")
    with pytest.raises(sitefit.SetupError, match="not yours"):
        sitefit.run(study)
    with pytest.raises(sitefit.StudyError, match="add-site"):
        sitefit.run(cox_study())


def test_a_dry_run_leaves_nothing_behind_even_when_it_fails(warm_host):
    def present():
        return set(psutil.Process().children(recursive=True)), set(warm_host.folder.iterdir())

    before, data = present(), hospitals()
    assert sitefit.dry_run(cox_study(), data).to_dict()["n"] == 1000
    with pytest.raises(sitefit.DataError, match=r"Site river.*treated"):
        sitefit.dry_run(cox_study(), data | {"river": data["river"].drop(columns="treated")})
    after = present()
    assert after[0] <= before[0]
    assert after[1] == before[1]


@pytest.mark.parametrize("unit", [1e9, 1e-9])
def test_units_do_not_change_the_answer(warm_host, unit):
    data = hospitals()
    plain = sitefit.dry_run(cox_study(), data).to_dict()
    scaled = {name: frame.assign(age=frame.age * unit) for name, frame in data.items()}
    fit = sitefit.dry_run(cox_study(), scaled).to_dict()
    assert abs(fit["coef"][0] * unit - plain["coef"][0]) < 1e-7 * plain["se"][0]
    assert fit["se"][0] * unit == pytest.approx(plain["se"][0], rel=1e-6)
    assert fit["loglik"] == pytest.approx(plain["loglik"], rel=1e-9)


def test_a_dry_run_shows_the_numbers_behind_too_small_a_budget(warm_host, tmp_path):
    tight = built_in_text("standard").replace("per_number_held = 1.0", "per_number_held = 0.01")
    (tmp_path / "tight.toml").write_text(tight)
    data = {"north": hospitals()["north"]}
    with pytest.raises(sitefit.DataError, match="needs about 29 numbers, and 420 rows allow 16"):
        sitefit.dry_run(cox_study(), data, policy=tmp_path / "tight.toml")
    assert (
        sitefit.dry_run(cox_study(), data, policy=tmp_path / "tight.toml", waive=["budget"]).n
        == 420
    )
