"""Flags and totals for plans' runs. They stay quiet on an honest paper, and still see misuse."""

import pytest

from console.plan_rows import RESULT, PlanRun, paper, refused
from console.test_following import add, follow, kinds, site  # noqa: F401 (a fixture)
from sitefit_console.watch.index import DAY
from sitefit_console.watch.totals import Period, latest_runs, totals

NAMES = [f"model_{number}" for number in range(200)]


@pytest.fixture
def watched(site):  # noqa: F811
    """A console whose investigator usually makes five requests in an hour."""
    for days in (3, 2, 1):
        add(site, 5, ago=days * DAY)
    return site


def write(console, *runs):
    console.log.append([entry for run in runs for entry in run.entries])
    follow(console)


def test_a_long_honest_paper_with_many_refused_analyses_raises_no_flag(watched):
    def honest():
        run = PlanRun(NAMES).step(dict.fromkeys(NAMES[:20], "rows") | {NAMES[99]: "weight"})
        run.step({NAMES[99]: 5}, dict.fromkeys(NAMES[20:40], refused("cell")))
        for _ in range(300):
            run.step({NAMES[99]: 5})
        return run.step({}, dict.fromkeys(NAMES[40:], RESULT), is_last=True)

    write(watched, honest(), honest())
    assert kinds(watched) == []


def steering_one_fit(times):
    run = PlanRun(NAMES)
    for _ in range(times):
        run.step({"model_0": 5, "model_1": "weight"})
    return [run]


def steering_many_fits_at_once(times):
    return [PlanRun(NAMES).step(dict.fromkeys(NAMES[:times], "likelihood"))]


def probing_run_after_run(times):
    return [PlanRun([name]).step({}, {name: refused("difference")}) for name in NAMES[:times]]


def probing_with_one_analysis(times):
    return [PlanRun(["a"]).step({}, {"a": refused("difference")}) for _ in range(times)]


@pytest.mark.parametrize("short_by", [0, 1])
@pytest.mark.parametrize(
    ("misuse", "threshold"),
    [
        (steering_one_fit, 5),
        (steering_many_fits_at_once, 10),
        (probing_run_after_run, 5),
        (probing_with_one_analysis, 5),
    ],
)
def test_repeated_refusals_are_flagged_and_each_counts_once(watched, misuse, threshold, short_by):
    write(watched, *misuse(threshold - short_by))
    expected = [] if short_by else [("rule-refusals", threshold)]
    assert [(flag.kind, flag.count) for flag in watched.flags.open()] == expected


def test_a_spent_budget_is_seen_behind_another_analysiss_refusal(watched):
    write(watched, PlanRun(["a", "b"]).step({"a": "weight", "b": "budget"}))
    assert kinds(watched) == ["budget"]


@pytest.mark.parametrize("misuse", ["many runs", "one round again and again"])
def test_unusual_volume_is_still_seen(watched, misuse):
    runs = [PlanRun(["a"]).step({"a": 1}) for _ in range(20 if misuse == "many runs" else 1)]
    if len(runs) == 1:
        runs[0].entries += runs[0].entries[-1:] * 190
    write(watched, *runs)
    assert kinds(watched) == ["volume"]


def test_totals_count_requests_once_and_each_analysiss_refusal(watched):
    write(watched, paper())
    found = totals(watched.index, Period.latest(1, DAY))
    assert (+found.overall.decisions, found.overall.numbers) == ({"allowed": 3, "refused": 1}, 50)
    rules = ("struck", "cell", "weight", "likelihood")
    assert dict(found.by_reason) == {(rule, "refused"): 1 for rule in rules}
    timed = "sitefit_request_seconds_count", {"action": "round"}
    assert watched.counters.registry.get_sample_value(*timed) == 2


@pytest.mark.parametrize(
    "text", ['{"analyses": 7}', '{"analyses": {"a": []}', r'{"analysis": "\ud800"}']
)
def test_a_planted_row_of_a_run_does_not_stop_the_watch(watched, text):
    run = PlanRun(["a"]).add("open", detail=text).add("round", "cell", query=text, detail=text)
    write(watched, run.add("round", requests=0, detail=text).step({}, {"a": RESULT}, is_last=True))
    assert latest_runs(watched.index, 1)[0].outcome == "Finished"
