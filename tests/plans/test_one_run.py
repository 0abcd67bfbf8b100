"""A plan's analyses share one run, and get the verdicts and numbers of taking them one by one."""

import json
from collections import Counter
from contextlib import closing, contextmanager

import pytest

import sitefit
from sitefit._lab.in_process import InProcessHost
from sitefit_protocol import limits
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.sealed.messages import Batch, PlanRequest, SealedOpening
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text
from support.fitting import patients
from support.plans import analysis, cox, cut, logistic, members, plan, rules_of, summary
from support.relay import relayed
from support.sites import approved, proposed, run
from support.wire import HandRun, ask

ROWS = patients(0, 600).assign(place=range(600))
ALL_BUT_ONE = "place != 450"
WAIVED = {"difference": "To come first"}
CLASHING = {
    "all": summary("age"),
    "fewer": summary("age", ALL_BUT_ONE),
    # Beside `fewer` it has no new set of rows, so it would pass if that were taken as admitted.
    "twin": logistic("age", ALL_BUT_ONE),
    "score": analysis("propensity", "treated ~ age"),
    "weighted": logistic("treated", propensity="score"),
    "unfounded": analysis("validation", model="twin"),
    "model": logistic("w", "place < 300"),
    # It waits for the fit of `model`, and must still come before `late`.
    "checked": analysis("validation", model="model", where="place < 400"),
    "late": summary("w", "place < 401"),
}


@pytest.fixture
def parties(warm_host):
    with members(cut(ROWS, 200, 200)) as started:
        yield started


def rows_of_runs(site, study):
    return [row for row in site.steward.log.rows() if row.study == study.id and row.run]


def analyses_in_each_round(site, study):
    queries = (json.loads(row.query or "{}") for row in rows_of_runs(site, study))
    return [set(each["analyses"]) for each in queries if "analyses" in each]


def test_the_verdicts_and_numbers_are_those_of_taking_turns(parties):
    study = approved(parties, plan(CLASHING))
    together = run(parties, study)
    refused = ["fewer", "twin", "unfounded", "late"]
    assert rules_of(together) == dict.fromkeys(refused, "difference")
    assert len({row.run for row in rows_of_runs(parties.sites["a"], study)}) == 1

    with members(cut(ROWS, 200, 200)) as others:
        study = approved(others, plan(CLASHING))
        for name in CLASHING:
            alone = run(others, study, only=[name])
            if name in refused:
                assert rules_of(alone) == {name: "difference"}
            else:
                found, expected = (each[name].to_dict() for each in (alone, together))
                assert found | {"study_id": ""} == expected | {"study_id": ""}


def test_a_plan_takes_the_requests_of_its_longest_fit_and_each_result_has_its_own_row(parties):
    analyses = {f"m{n}": logistic(terms) for n, terms in enumerate(["age", "w", "age + sex"])}
    analyses |= {"survival": cox("age + w"), "enrolled": analysis("count")}
    study = approved(parties, plan(analyses))
    results = run(parties, study)
    for site in parties.sites.values():
        rows = rows_of_runs(site, study)
        assert sum(row.requests for row in rows) <= max(e.rounds for e in results.values()) + 13
        assert Counter(row.action for row in rows).keys() == {"open", "round"}
        logged = {json.loads(row.detail)["analysis"]: row for row in rows if not row.requests}
        assert logged.keys() == analyses.keys()
        assert logged["enrolled"].round < logged["survival"].round, "each ends as soon as it can"
        assert json.loads(logged["m1"].detail)["result"]["coef"] == results["m1"].to_dict()["coef"]
        assert site.steward.health().runs == 0


def test_a_large_site_gets_one_analysis_at_a_time(warm_host):
    terms = "age + w + marker + cost + visits + sex + stage"
    analyses = {"a": summary(terms), "b": logistic(terms), "c": cox(terms)}
    with members({"a": patients(0, 25_000)}, {"limits": {"compute_memory_mib": 256}}) as parties:
        study = approved(parties, plan(analyses))
        assert list(run(parties, study)) == list(analyses)
        assert max(map(len, analyses_in_each_round(parties.sites["a"], study))) == 1
        assert len({row.run for row in rows_of_runs(parties.sites["a"], study)}) == 1


def test_turns_that_do_not_fit_in_a_round_wait_for_the_next(parties, monkeypatch):
    analyses = {"a": logistic("age + w + stage"), "b": cox("age + w + stage"), "c": summary("age")}
    expected = run(parties, approved(parties, plan(analyses))).to_dict()["analyses"]

    # The sites are threads of this process, so that they see the lower limit.
    monkeypatch.setattr(limits, "ROUND_BYTES", 12_000)
    with closing(InProcessHost()) as host, members(cut(ROWS, 200, 200), host=host) as tight:
        study = approved(tight, plan(analyses))
        found = run(tight, study).to_dict()["analyses"]
        rounds = analyses_in_each_round(tight.sites["a"], study)
    for name in analyses:
        assert found[name] | {"study_id": ""} == expected[name] | {"study_id": ""}
    assert rounds[0] == analyses.keys() and {"b"} in rounds


def test_a_struck_analysis_stops_only_itself_and_those_that_need_it(parties):
    names = ("all", "score", "weighted")
    study = proposed(parties, plan({name: CLASHING[name] for name in names}))
    for name, site in parties.sites.items():
        site.steward.approve(study.id, Terms(source="data", struck=("score",) * (name == "b")))
    results = run(parties, study)
    assert list(results) == ["all"]
    assert {(e.code, e.site) for e in results.errors.values()} == {("struck", "b")}
    opening = rows_of_runs(parties.sites["b"], study)[0]
    assert json.loads(opening.detail)["declined"] == {"score": "struck", "weighted": "struck"}

    # A master that goes on with that run all the same gets nothing from any site.
    by_hand = HandRun(parties, study, "all", "score", checks_openings=False)
    assert {by_hand.send(site).code for site in by_hand.sites} == {"bad-transcript"}


def up_to_its_verdict(by_hand):
    """Every site has sent its verdict, and none has heard the others' yet."""
    while by_hand.step() and by_hand.latest_steps() != {"verdict"}:
        pass
    return by_hand


def test_two_runs_cannot_be_judged_in_ignorance_of_each_other(parties):
    study = approved(parties, plan({name: CLASHING[name] for name in ("all", "fewer")}))
    first, second = (up_to_its_verdict(HandRun(parties, study, name)) for name in ("all", "fewer"))
    assert first.finish().outcome
    assert {second.send(site).code for site in second.sites} == {"busy"}
    assert rules_of(run(parties, study, only=["fewer"])) == {"fewer": "difference"}


def test_nor_by_letting_each_site_record_another_of_them(parties):
    """Each run has a twin, whose half-recorded sets must not pass for ones that were judged."""
    names = {"all": summary("age"), "all_twin": logistic("age")}
    names |= {name: CLASHING[name] for name in ("fewer", "twin")}
    study, (a, b, c) = approved(parties, plan(names)), parties.sites.values()
    whole = up_to_its_verdict(HandRun(parties, study, "all", "all_twin"))
    fewer = up_to_its_verdict(HandRun(parties, study, "fewer", "twin"))
    assert [whole.send(a).code, fewer.send(b).code, whole.send(c).code] == ["ok"] * 3
    whole.close()
    fewer.close()
    # The first may itself be refused, beside what one site holds of the other.
    released = [*run(parties, study, only=["all", "all_twin"])]
    assert not (released and [*run(parties, study, only=["fewer", "twin"])])


def test_nor_by_checking_twins_before_another_plan_releases_a_result(parties):
    study = approved(parties, plan({name: CLASHING[name] for name in ("fewer", "twin")}))
    assert not HandRun(parties, study, "fewer", "twin", screen_only=True).finish().objections
    assert "all" in run(parties, approved(parties, plan({"all": CLASHING["all"]}, title="Other")))
    assert rules_of(run(parties, study)) == {"fewer": "difference", "twin": "difference"}


def test_a_result_that_leaves_meanwhile_is_not_recorded_over(parties):
    study = approved(parties, plan({"all": CLASHING["all"]}))
    slow = up_to_its_verdict(HandRun(parties, study, "all"))
    assert "all" in run(parties, study)
    assert {slow.send(site).code for site in slow.sites} == {"busy"}


@contextmanager
def suspending_after(refusals, folder):
    text = built_in_text("standard")
    limit = next(line for line in text.splitlines() if line.startswith("after_refusals"))
    (folder / "own.toml").write_text(text.replace(limit, f"after_refusals = {refusals}"))
    with members(cut(ROWS, 200, 200), {"policy": str(folder / "own.toml")}) as parties:
        yield parties


def test_a_refusal_is_counted_even_if_the_master_never_asks_for_the_conclusion(warm_host, tmp_path):
    """From the analyses that get a second pass, the master could tell which one was refused."""
    with suspending_after(1, tmp_path) as parties:
        names = ("all", "fewer", "twin")
        study = approved(parties, plan({name: CLASHING[name] for name in names}))
        by_hand = up_to_its_verdict(HandRun(parties, study, *names))
        by_hand.step()
        by_hand.close()
        with pytest.raises(sitefit.SiteRefused, match="suspended"):
            run(parties, study, only=["all"])


def test_refusals_that_a_second_pass_lifts_do_not_suspend_the_study(warm_host, tmp_path):
    analyses = {"all": summary("age"), "fewer": summary("age + w", ALL_BUT_ONE)}
    analyses |= {
        "mean": summary("w"),
        "spread": summary("w + cost"),
    }  # which clash only with `fewer`
    with suspending_after(2, tmp_path) as parties:
        results = run(parties, approved(parties, plan(analyses)))
    assert rules_of(results) == {"fewer": "difference"}


def test_the_last_reply_can_be_had_again_although_the_run_has_closed_itself(parties):
    study = approved(parties, plan({"a": analysis("count")}))
    by_hand, site = HandRun(parties, study, "a"), parties.sites["a"]
    while True:
        reply, asked = by_hand.send(site), (by_hand.latest, by_hand.number)
        if by_hand.step()[0].release:
            break
    assert by_hand.send(site, *asked).body == reply.body
    assert by_hand.send(site).code == "run-lost"
    site.steward.suspend(study.id, "For a moment")
    site.steward.resume(study.id)
    assert by_hand.send(site, *asked).code == "run-lost"


def test_a_request_must_name_each_of_its_analyses_once(parties):
    study = approved(parties, plan({"a": analysis("count")}))
    path = f"/v1/plans/studies/{study.id}/runs/{'0' * 32}"
    whole = unpack(pack(PlanRequest(analyses=("a",))), dict)
    for names in ([], ["a", "a"], ["a", "unknown"]):
        body = pack(whole | {"analyses": names})
        assert ask(parties.master, parties.sites["a"], "PUT", path, body).code == "malformed"


def test_an_older_masters_batch_is_served_in_turn(parties):
    study = approved(parties, plan({name: CLASHING[name] for name in ("score", "weighted")}))
    by_hand = HandRun(parties, study, "weighted", as_older_master=True, batch=Batch("b", 1))
    assert all(unpack(each.body, SealedOpening).is_large for each in by_hand.latest)
    coefficients = by_hand.finish().outcome.values["coef"]
    assert coefficients == run(parties, study)["weighted"].to_dict()["coef"]


def test_sites_that_judge_alone_also_keep_the_order(parties):
    analyses = {"a": summary("age", "age > 60"), "b": summary("w"), "c": cox("age + w")}
    study = proposed(parties, plan(analyses, "site"))
    parties.at_each_site(lambda site: site.steward.approve(study.id, Terms(source="data")))
    other = approved(parties, plan({"a": summary("w", ALL_BUT_ONE)}, "site"), waivers=WAIVED)
    assert "a" in run(parties, other)
    results = run(parties, study)
    assert analyses_in_each_round(parties.sites["a"], study)[0] == analyses.keys()
    assert list(results) == ["a"]
    assert {(e.code, e.site) for e in results.errors.values()} == {("difference", "c")}


def test_a_stall_of_all_its_connections_costs_one_timeout(warm_host):
    analyses = {"a": analysis("count"), "b": summary("age"), "c": summary("w")}
    analyses["last"] = analysis("validation", "response ~ I(age / 100)")
    with members(cut(ROWS, 300)) as parties, relayed(parties) as relays:

        def stall(event):
            if (event.kind, event.analysis) == ("finished", "a"):
                relays["a"].stall()

        assert list(run(parties, approved(parties, plan(analyses)), stall, 2)) == list(analyses)
