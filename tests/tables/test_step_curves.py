"""The whole curves of a rounded plan, beside curves that are worked out here from all the rows."""

import numpy as np
import pytest

from support.fitting import patients
from support.models import centres
from support.plans import analysis, curve, cut, plan
from support.sites_in_memory import Refusal, SitesInMemory


def results_of(rows, analyses, **more):
    frames = cut(rows, len(rows) // 3, len(rows) // 3).values()
    return SitesInMemory(frames).run(plan(analyses, **{"version": 3} | more))


def true_curve(rows, times, weights=None):
    """At each time: the incidence of status 1, one event's worth, and the events so far."""
    weights = np.ones(len(rows)) if weights is None else weights
    alive, incidence, worth, events, found = 1.0, 0.0, 1 / len(rows), 0, []
    ends = iter([*np.unique(rows.time[rows.status > 0]), np.inf])
    end = next(ends)
    for time in times:
        while end <= time:
            is_now = rows.time == end
            at_risk = weights[(rows.time >= end) & (rows.start < end)].sum()
            worth, events = alive / at_risk, events + (is_now & (rows.status == 1)).sum()
            incidence += worth * weights[is_now & (rows.status == 1)].sum()
            alive -= worth * weights[is_now & (rows.status > 0)].sum()
            end = next(ends)
        found.append((incidence, worth, events))
    return np.array(found).T


@pytest.mark.parametrize(
    ("size", "unit", "key"),
    [
        (110, 1, "survival"),
        (400, 1 / 365, "survival"),
        (3000, 30, "survival"),
        (400, 1, "incidence"),
    ],
)
def test_a_whole_curve_is_within_two_events_and_moves_only_after_three(size, unit, key):
    rows = centres(size, size).assign(start=-1.0)
    rows["time"] = (rows.time - np.random.default_rng(0).random(size)) * unit
    asked = curve("sex")
    if key == "incidence":
        rows["status"] = rows.cause
        asked = analysis("cumulative-incidence", "Surv(time, status) ~ sex")
    found = results_of(rows, {"a": asked})["a"]
    women, men = found["curves"]
    assert women["time"] == men["time"] and 80 <= len(men["time"]) <= 250
    assert np.ptp(np.diff(men["time"])) < 1e-9 * unit

    for shown, sex in ((women, "F"), (men, "M")):
        own, times = rows[rows.sex == sex], np.array(shown["time"])
        levels = np.array([each for each in shown[key] if each is not None])
        assert shown[key][: len(levels)] == levels.tolist(), "no point is hidden before its end"
        assert np.count_nonzero(own.time >= times[len(levels) - 1] + np.diff(times)[0]) < 3

        risks = levels if key == "incidence" else 1 - levels
        true, worth, events = true_curve(own, times[: len(levels)])
        assert (np.abs(risks - true) <= 2 * worth + 1e-9).all() and (np.diff(risks) >= 0).all()
        changes = [
            np.diff(each[: len(levels)], prepend=0)
            for each in (risks, np.array(shown["se"], float))
        ]
        has_moved = np.any(np.nan_to_num(changes) != 0, axis=0)
        assert np.diff(events[has_moved], prepend=0).min() >= 3

        limits = np.array([shown["lower"], shown["upper"]], dtype=float)[:, : len(levels)]
        assert not ((limits[0] > levels) | (limits[1] < levels)).any()
        at_risk = dict(
            zip(
                found["risk_table"]["time"], found["risk_table"]["at_risk"][sex == "M"], strict=True
            )
        )
        counts = {time: n for time, n in at_risk.items() if n is not None}
        assert len(counts) >= 2 and all(n == (own.time >= t).sum() for t, n in counts.items())


def test_with_late_entry_on_the_scale_of_age_the_grid_covers_the_follow_up():
    rows = patients(0, 600)
    rows = rows.assign(start=52 + rows.start / 10, time=52 + rows.time / 10)
    (shown,) = results_of(rows, {"a": curve(outcome="Surv(start, time, status)")})["a"]["curves"]
    true, worth, _ = true_curve(rows, shown["time"])
    assert shown["time"][-1] > 58
    assert (np.abs(1 - np.array(shown["survival"]) - true) <= 2 * worth + 1e-9).all()


def test_a_group_with_one_event_looks_like_one_with_two():
    """Both worlds have the same total, since a control's last event goes to a treated patient."""
    rows = patients(0, 300).assign(time=lambda each: each.time + each.index / 1000)
    treated, deaths = rows.index[rows.treated == 1], rows[(rows.treated == 0) & (rows.status == 1)]
    rows.loc[treated, "status"] = 1 * (treated == treated[0])
    other = rows.copy()
    other.loc[[treated[1], deaths.time.idxmax()], "status"] = 1, 0
    one, two = (results_of(each, {"a": curve("I(treated == 1)")})["a"] for each in (rows, other))
    for found in (one, two):
        assert [each["n_events"] for each in found["curves"]] == [None, None]
        assert set(found["curves"][1]["survival"]) == {None} and found["logrank"] is None
    assert one["curves"][0]["survival"] == two["curves"][0]["survival"]
    assert len(set(one["curves"][0]["survival"])) > 10


WEIGHTED = {
    "who": analysis("propensity", "chosen ~ age + sex"),
    "curve": analysis(
        "survival-curve",
        "Surv(time, status) ~ I(chosen == 1)",
        times=list(range(1, 61)),
        propensity="who",
    ),
}


def test_a_weighted_curve_on_a_fine_grid_is_a_step_curve_too():
    rows = centres(0, 300).assign(start=-1.0)
    exact = results_of(rows, WEIGHTED, digits="all")
    assert isinstance(exact["curve"], Refusal) and "exact" not in str(exact["curve"])

    intercept, per_year, if_male = exact["who"]["coef"]
    chance = 1 / (1 + np.exp(-(intercept + per_year * rows.age + if_male * (rows.sex == "M"))))
    shown = results_of(rows, WEIGHTED)["curve"]["curves"]["I(chosen == 1) = TRUE"]
    own, weights = rows[rows.chosen == 1], (1 / chance)[rows.chosen == 1].to_numpy()
    true, worth, events = true_curve(own, shown["time"], weights)
    risks = 1 - np.array(shown["survival"])
    assert (np.abs(risks - true) <= 2 * worth * weights.max() + 1 / len(own)).all()
    assert np.diff(events[np.diff(risks, prepend=0) != 0], prepend=0).min() >= 3
    assert len(set(risks)) > 10 and set(shown["events"]) == set(shown["censored"]) == {None}
    left = -np.diff([each for each in shown["at_risk"] if each is not None])
    assert not np.isin(left, (1, 2)).any()
