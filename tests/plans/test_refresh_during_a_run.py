"""A plan's results rest on one snapshot at each site, whenever a steward refreshes."""

import pytest

from sitefit import _plan_runner
from sitefit._master import Master
from sitefit._workbench.stored_studies import StoredStudies
from support import workbench
from support.fitting import patients
from support.plans import analysis, cut, logistic, members, plan, rules_of
from support.sites import approved, run, upload

FRAMES = cut(patients(0, 600), 300)
ANALYSES = {
    "first": analysis("count"),
    "model": logistic("age"),
    "uses_model": analysis("validation", model="model"),
}


@pytest.fixture
def parties(warm_host):
    with members(FRAMES) as started:
        yield started


def refresh(parties, study, size):
    site = parties.sites["b"]
    upload(site, patients(size, size))
    assert site.steward.refresh(study.id).outcome == "refreshed"
    parties.at_each_site(lambda each: each.steward.top_up(study.id, 1000, "New rows"))


def refreshing_after_the_model(parties, study):
    """A listener that refreshes once, and the events that it has heard."""
    events, sizes = [], [400]

    def listen(event):
        events.append(event)
        if (event.kind, event.analysis) == ("finished", "model") and sizes:
            refresh(parties, study, sizes.pop())

    return listen, events


def rows_of(results):
    return {name: each.n for name, each in results.items()}


def test_a_refresh_does_not_reach_a_run_that_has_opened(parties):
    study = approved(parties, plan(ANALYSES))
    listen, events = refreshing_after_the_model(parties, study)
    assert rows_of(run(parties, study, listen)) == dict.fromkeys(ANALYSES, 600)
    assert not any(each.kind == "outdated" for each in events)


def test_analyses_that_finished_before_a_refresh_run_again(parties):
    """A follow-up has a run of its own, which opens after the refresh."""
    study = approved(parties, plan(ANALYSES), follow_ups=True)
    study.add("further", **logistic("age + sex"))
    listen, events = refreshing_after_the_model(parties, study)
    assert rows_of(run(parties, study, listen)) == dict.fromkeys([*ANALYSES, "further"], 700)
    assert [each.analysis for each in events if each.kind == "outdated"] == list(ANALYSES)


def test_an_earlier_result_is_not_kept_where_it_cannot_run_again(parties):
    study = approved(parties, plan({"model": logistic("age")}), follow_ups=True)
    study.add("last", method="count")
    listen, _ = refreshing_after_the_model(parties, study)

    def and_then_suspend(event):
        listen(event)
        if (event.kind, event.analysis) == ("finished", "last"):
            parties.sites["a"].steward.suspend(study.id, "For a moment")

    results = run(parties, study, and_then_suspend)
    assert (rows_of(results), rules_of(results)) == ({"last": 700}, {"model": "suspended"})


def test_a_site_that_keeps_refreshing_gets_an_error_and_no_mixed_result(parties, monkeypatch):
    monkeypatch.setattr(_plan_runner, "_MOST_PASSES", 2)
    study = approved(parties, plan({"first": logistic("age + sex")}), follow_ups=True)
    study.add("second", **logistic("age")).add("last", method="count")
    # One refresh comes before `last`. Another comes while the first two are running again.
    sizes = iter([None, 400, None, 500])

    def listen(event):
        if event.kind == "finished" and (size := next(sizes, None)):
            refresh(parties, study, size)

    results = run(parties, study, listen)
    assert rows_of(results) == {"second": 800}
    assert rules_of(results) == {"first": "rows-changed", "last": "rows-changed"}


def test_the_workbench_marks_a_result_from_before_a_refresh(parties, tmp_path):
    study = approved(parties, plan({"early": analysis("count"), "late": logistic("age")}))
    study.save(tmp_path / "plan.toml")
    home = Master.create("Study lead").home
    stored = StoredStudies(home).add((tmp_path / "plan.toml").read_bytes())
    stored.keep(run(parties, study, only=["early"]))
    with workbench.started(home) as pages:
        assert "rows changed" not in pages.get(f"/studies/{stored.key}").text
        refresh(parties, study, 400)
        stored.keep(run(parties, study, only=["late"]))
        assert pages.get(f"/studies/{stored.key}").text.count("rows changed") == 1
