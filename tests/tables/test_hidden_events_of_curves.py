"""An exact curve does not give back a number of events that it hides, or place a lone event.

Most tests find other patients who give the very same result, and who have another count or another
time there. Then no attack on that result can work, whichever of its numbers it uses.
"""

import numpy as np
import pandas as pd
import pytest

from support import screening
from support.plans import analysis, curve, plan

END = 365
HELD_SITE = 0
EVERY_TEN_DAYS = [*range(0, END, 10), END]


def trial(seed, deaths, *, is_censored=False, has_competing=False):
    """Arms of 90 on three sites. `deaths` has each arm's number of events."""
    random, arms = np.random.default_rng(seed), []
    for arm, count in zip(("I", "II", "III"), deaths, strict=False):
        status = np.repeat([1, 2, 0], [count, 15 * has_competing, 90 - count - 15 * has_competing])
        leaves_early = (status > 0) | (is_censored & (random.random(90) < 0.5))
        time = np.where(leaves_early, random.uniform(1, END - 5, 90).round(2), END)
        arms.append(pd.DataFrame({"stage": arm, "status": status, "time": time}))
    return pd.concat(arms, ignore_index=True).assign(site=lambda rows: rows.index % 3)


def result(rows, kind="survival", times=()):
    definition = curve("stage", times=list(times))
    if kind == "incidence":
        definition = analysis("cumulative-incidence", "Surv(time, status) ~ stage", times=[*times])
    study = plan({"a": definition}, variables={"stage": {"levels": sorted(set(rows.stage))}})
    return screening.outcome(study, "a", [each for _, each in rows.groupby("site")]).outcome


def events_elsewhere(rows, arm):
    """Those that the investigator does not hold, in order of time."""
    found = rows[(rows.stage == arm) & (rows.status == 1) & (rows.site != HELD_SITE)]
    return found.sort_values("time").index


def with_one_event_moved(rows, source, target):
    """The last event of one arm happens in another arm of the same site."""
    rows, last = rows.copy(), events_elsewhere(rows, source)[-1]
    spared = rows[(rows.stage == target) & (rows.status == 0) & (rows.site == rows.site[last])]
    rows.loc[last, "status"] = 0
    rows.loc[spared.index[0], ["status", "time"]] = [1, 77.7]
    return rows


def with_lone_event(rows, *, at_held_site):
    """Arm I gets one event that the investigator does not hold, and some that they do."""
    rows = rows.copy()
    spared = rows[(rows.stage == "I") & (rows.status == 0)]
    own = spared.index[spared.site == HELD_SITE][:at_held_site]
    rows.loc[own, "time"] = 20.0 + 9 * np.arange(at_held_site)
    rows.loc[spared.index[spared.site != HELD_SITE][0], ["status", "time"]] = [1, 200.5]
    rows.loc[own, "status"] = 1
    return rows


@pytest.mark.parametrize("at_held_site", [0, 6], ids=["one event", "one beyond the held site"])
@pytest.mark.parametrize("deaths", [(0, 30), (0, 24, 66)], ids=["two arms", "three arms"])
@pytest.mark.parametrize("is_censored", [False, True], ids=["all followed", "censored"])
@pytest.mark.parametrize("times", [EVERY_TEN_DAYS, ()], ids=["asked times", "whole"])
@pytest.mark.parametrize("kind", ["survival", "incidence"])
def test_another_count_or_another_time_gives_the_same_result(
    kind, times, is_censored, deaths, at_held_site
):
    seed = len(times) + 2 * is_censored + len(deaths) + at_held_site
    rows = trial(seed, deaths, is_censored=is_censored, has_competing=kind == "incidence")
    rows = with_lone_event(rows, at_held_site=at_held_site)
    found = result(rows, kind, times)
    small, covering, *_ = found.values["curves"]
    assert small["n_events"] is None and any(each not in (None, 0, 1) for each in covering[kind])

    assert result(with_one_event_moved(rows, "II", "I"), kind, times) == found
    for time in (0.5, 5000):
        rows.loc[events_elsewhere(rows, "I"), "time"] = time
        assert result(rows, kind, times) == found


def test_the_covering_arm_is_shown_until_three_events_are_unexplained():
    rows = trial(1, (1, 40))
    deaths = np.sort(rows.time[(rows.stage == "II") & (rows.status == 1)])
    rows["site"] = 0
    for shown_deaths, survival, at_risk in ((38, pytest.approx(52 / 90), 52), (39, None, None)):
        found = result(rows, times=[deaths[shown_deaths - 1] + 0.001]).values
        assert found["n_events"] == 41 and found["curves"][1]["survival"] == [survival]
        assert found["curves"][1]["at_risk"] == [at_risk]


@pytest.mark.parametrize("times", [EVERY_TEN_DAYS, ()], ids=["asked times", "whole"])
def test_four_events_look_alike_however_two_arms_share_them(times):
    first, *others = (result(trial(2, each), times=times) for each in ((1, 3), (2, 2), (3, 1)))
    assert others == [first] * 2


def test_an_arm_with_no_event_looks_like_one_with_few():
    first, second = (result(trial(3, each), times=[100, 300]) for each in ((0, 1, 30), (1, 0, 30)))
    assert first.values["curves"][:2] == second.values["curves"][:2]


def test_a_median_does_not_tell_whether_one_or_two_of_six_patients_died():
    rows = with_lone_event(trial(4, (0, 30)), at_held_site=0)
    rows = rows.drop(rows.index[rows.stage == "I"][6:])
    assert result(with_one_event_moved(rows, "II", "I"), times=[100]) == result(rows, times=[100])


def test_an_arm_that_shows_its_number_of_events_loses_nothing():
    rows = trial(5, (1, 20, 70))
    own, largest = rows[rows.stage == "III"], result(rows, times=[100, END]).values["curves"][2]
    deaths = [(own.status * (own.time <= time)).sum() for time in (100, END)]
    assert largest["survival"] == pytest.approx([1 - each / 90 for each in deaths])
    assert (largest["n_events"], largest["hidden_medians"]) == (70, [])


def test_the_risk_table_does_not_place_a_last_event_that_no_estimate_shows():
    rows = trial(6, (30, 30))
    found = []
    for time in (380, 490):
        rows.loc[0, "time"] = time
        found.append(result(rows).values["risk_table"]["time"])
    assert found[0] == found[1]
