"""A plan's analyses share their rounds, and are judged as if they had come one by one."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from sitefit_protocol.sealed.messages import Batch
from sitefit_protocol.sealed.transcript import conclusion_of
from sitefit_runtime.calls import Terms
from support.fitting import patients
from support.plans import analysis, cox, cut, logistic, members, plan, rules_of, summary
from support.relay import relayed
from support.sites import approved, proposed, run
from support.wire import HandRun

ROWS = patients(0, 600).assign(place=range(600))
ALL_BUT_ONE = "place != 450"
WAIVED = {"difference": "To come first"}
CLASHING = {
    "all": summary("age"),
    "fewer": summary("age", ALL_BUT_ONE),
    # Beside `fewer` it has no new set of rows, so it would pass if that were taken as admitted.
    "twin": logistic("age", ALL_BUT_ONE),
    "other": summary("w", "place < 300"),
    "score": analysis("propensity", "treated ~ age"),
    "weighted": logistic("treated", propensity="score"),
    "late": summary("w", "place < 301"),
    "unfounded": analysis("validation", model="twin"),
}


def most_runs_at_once(site, study):
    now = most = 0
    for row in site.steward.log.rows():
        now += (row.study == study.id) * {"open": 1, "close": -1}.get(row.action, 0)
        most = max(most, now)
    return most


def test_the_verdicts_and_numbers_are_those_of_taking_turns(warm_host):
    found, widths = [], []
    analyses = CLASHING
    for is_in_turn in (False, True):
        with members(cut(ROWS, 200, 200)) as parties:
            study = approved(parties, plan(analyses))
            if is_in_turn:
                results = {name: run(parties, study, only=[name]) for name in analyses}
            else:
                results = dict.fromkeys(analyses, run(parties, study))
                refused = ["fewer", "twin", "late", "unfounded"]
                assert rules_of(results["all"]) == dict.fromkeys(refused, "difference")
            widths.append(most_runs_at_once(parties.sites["a"], study))
        found.append({name: results[name].to_dict()["analyses"][name] for name in analyses})
        for each in found[-1].values():
            each.pop("study_id", None)
    assert found[0] == found[1]
    assert widths == [len(analyses), 1]


def test_a_large_site_gets_one_analysis_at_a_time(warm_host):
    terms = "age + w + marker + cost + visits + sex + stage"
    analyses = {"a": summary(terms), "b": logistic(terms), "c": cox(terms)}
    with members({"a": patients(0, 25_000)}, {"limits": {"compute_memory_mib": 256}}) as parties:
        study = approved(parties, plan(analyses))
        assert list(run(parties, study)) == list(analyses)
        assert most_runs_at_once(parties.sites["a"], study) == 1


def waiting(parties, study, name, place, **asked):
    by_hand = HandRun(parties, study, name, batch=Batch("b", place), **asked)
    while not by_hand.step()[0].waits:
        pass
    return by_hand


def ending(by_hand):
    """The conclusion, or the code with which the first site stops."""
    while (code := by_hand.send(by_hand.sites[0]).code) == "ok":
        if conclusion := conclusion_of(by_hand.step()):
            return conclusion
    return code


@pytest.fixture
def clash(warm_host):
    with members(cut(ROWS, 200, 200)) as parties:
        names = ("all", "fewer", "twin")
        yield parties, approved(parties, plan({name: CLASHING[name] for name in names}))


def test_a_master_gains_nothing_by_dropping_one_that_was_taken_as_admitted(clash):
    parties, study = clash
    assert "all" in run(parties, study, only=["all"])
    fewer, twin = waiting(parties, study, "fewer", 0), waiting(parties, study, "twin", 1)
    twin.step()
    with ThreadPoolExecutor() as threads:
        ended = threads.submit(ending, twin)
        fewer.close()
        assert ended.result() == "run-lost"
    assert rules_of(run(parties, study, only=["twin"])) == {"twin": "difference"}


@pytest.mark.parametrize("places", [(0, 0), (1, 0)])
def test_nor_by_having_two_judged_in_ignorance_of_each_other(clash, places):
    parties, study = clash
    first = waiting(parties, study, "all", places[0])
    first.step()  # it has listed the earlier results
    second = waiting(parties, study, "fewer", places[1])
    second.step()
    assert ending(first).outcome
    assert ending(second) == "busy"


def test_nor_by_repeating_one_that_is_only_screened(clash):
    parties, study = clash
    check, fit = (
        waiting(parties, study, "all", 0, screen_only=True),
        waiting(parties, study, "all", 1),
    )
    fit.step()
    assert not ending(check).objections
    assert ending(fit) == "run-lost"


def test_sites_that_judge_alone_also_keep_the_order(warm_host):
    analyses = {"a": summary("age", "age > 60"), "b": summary("w"), "c": cox("age + w")}
    with members(cut(ROWS, 200, 200)) as parties:
        study = proposed(parties, plan(analyses, "site"))
        parties.at_each_site(lambda site: site.steward.approve(study.id, Terms(source="data")))
        other = approved(parties, plan({"a": summary("w", ALL_BUT_ONE)}, "site"), waivers=WAIVED)
        assert "a" in run(parties, other)
        results = run(parties, study)
        assert most_runs_at_once(parties.sites["a"], study) == 3
    assert list(results) == ["a"]
    assert {(e.code, e.site) for e in results.errors.values()} == {("difference", "c")}


def test_a_stall_of_all_its_connections_costs_one_timeout(warm_host):
    analyses = {"a": analysis("count"), "b": summary("age"), "c": summary("w")}
    analyses["last"] = analysis("validation", "response ~ I(age / 100)")
    with members(cut(ROWS, 300)) as parties, relayed(parties) as relays:

        def stall(event):
            if (event.kind, event.analysis) == ("finished", "c"):
                relays["a"].stall()

        assert list(run(parties, approved(parties, plan(analyses)), stall, 2)) == list(analyses)
