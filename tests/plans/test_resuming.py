"""A plan that is interrupted goes on from where it was."""

import json
import subprocess

import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_protocol.receipts import receipts_for
from support.fitting import patients
from support.plans import analysis, cox, cut, logistic, plan, require_pooled_answers
from support.relay import relayed
from support.sites import BIN, add_frames, approved, command, run, upload

FRAMES = cut(patients(0, 600), 300)
ANALYSES = {
    "first": analysis("count"),
    "second": cox("age"),
    "model": logistic("age + w"),
    "last": analysis("validation", model="model"),
}


@pytest.fixture
def parties(warm_host):
    with consortium(FRAMES, master=Master.create("Study lead")) as started:
        add_frames(started, FRAMES)
        started.confirm_roster()
        yield started


def opened(site, after):
    rows = site.steward.log.rows(after)
    return [json.loads(row.detail)["analyses"] for row in rows if row.action == "open"]


def interrupted(parties, study):
    """A steward suspends it once all but its last analysis are done, and then lets it go on."""
    steward = parties.sites["a"].steward

    def suspend(event):
        if (event.kind, event.analysis) == ("finished", "model"):
            steward.suspend(study.id, "For a moment")

    results = run(parties, study, suspend)
    assert {name: error.code for name, error in results.errors.items()} == {"last": "suspended"}
    steward.resume(study.id)
    return results


def test_a_master_that_is_killed_repeats_nothing_that_had_finished(parties, tmp_path):
    site, file = parties.sites["a"], tmp_path / "plan.toml"
    with relayed(parties, delay=0.005):
        (study := approved(parties, plan(ANALYSES))).save(file)
        with subprocess.Popen([BIN / "sitefit", "run", file], stderr=subprocess.PIPE) as master:
            assert any(line.startswith(b"model: done") for line in master.stderr)
            master.kill()
        before = site.steward.log.head().seq
        done = command("sitefit", "run", file, "--json", "--save", tmp_path / "results.json")
        assert opened(site, before) == [["last"]]
        assert "second: kept from the run that was interrupted" in done.stderr
        results = json.loads(done.stdout)["analyses"]
        assert list(results) == list(ANALYSES) and results.pop("last")["n"] == 600
        require_pooled_answers(results, study, FRAMES)
        saved = (tmp_path / "results.json").read_bytes()
        assert site.steward.verify_audit(receipts_for(site.card, saved)).problems == []
        assert sitefit.Results.load(tmp_path / "results.json")["second"].receipts[0]["seq"] < before

        before = site.steward.log.head().seq
        run(parties, study, only=["first", "second"])
        assert opened(site, before) == [["first", "second"]], "a run that ended leaves nothing"
    assert not list((parties.master.home / "unfinished").iterdir())


def test_results_from_before_a_refresh_are_not_mixed_with_later_ones(parties):
    study, site = approved(parties, plan(ANALYSES)), parties.sites["b"]
    assert interrupted(parties, study)["first"].to_dict()["n"] == 600
    upload(site, patients(7, 400))
    assert site.steward.refresh(study.id).outcome == "refreshed"
    parties.at_each_site(lambda each: each.steward.top_up(study.id, 1000, "New rows"))
    assert [each.to_dict()["n"] for each in run(parties, study).values()] == [700] * 4


def test_a_follow_up_that_is_redefined_is_not_kept_and_a_damaged_record_is_named(parties):
    study = approved(parties, plan({"first": analysis("count")}), follow_ups=True)

    def with_follow_ups(sex):
        longer = sitefit.Study._of(study._spec)
        return longer.add("some", method="count", where=f'sex == "{sex}"').add(
            "more", method="count"
        )

    def stop(event):
        if (event.kind, event.analysis) == ("finished", "some"):
            raise InterruptedError

    for content in ("{", '{"version": 2, "kind": "finished-analysis"}', None):
        with pytest.raises(InterruptedError):
            run(parties, with_follow_ups("F"), stop)
        for record in (parties.master.home / "unfinished").iterdir() if content else ():
            record.write_text(content)
            with pytest.raises(sitefit.SetupError, match=r"an interrupted run.*Delete it"):
                run(parties, with_follow_ups("F"))
            record.unlink()
    men = sum((rows.sex == "M").sum() for rows in FRAMES.values())
    assert run(parties, with_follow_ups("M"), only=["some", "more"])["some"].n == men


def test_a_result_that_cannot_be_kept_stops_the_run_with_that_cause(parties):
    study = approved(parties, plan(ANALYSES))
    (parties.master.home / "unfinished").write_text("a file where the folder belongs")
    with pytest.raises(sitefit.SetupError, match="unfinished"):
        run(parties, study)
