"""What an exact curve shows and hides, in memory."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sitefit
from sitefit_methods.curves import event_times
from support import fitting, screening
from support.fitting import LEVELS, patients
from support.plans import analysis, curve, cut, plan

ROWS = patients(3, 500)
WAIVED = ("cell", "events", "rows")


def run(definition, frames, waived=(), **more):
    frames = [rows if "sex" in rows else rows.assign(sex="F", stage="I") for rows in frames]
    return screening.outcome(plan({"a": definition}, **more), "a", frames, waived=waived)


def kaplan_meier(rows, time):
    ended = np.unique(rows.time[(rows.status == 1) & (rows.time <= time)])
    return np.prod([1 - rows.status[rows.time == t].sum() / (rows.time >= t).sum() for t in ended])


def is_safe(flags, sites):
    """No patient or at least three, in all and without each site."""
    by_site = np.bincount(sites, flags)
    return not np.isin([by_site.sum(), *(by_site.sum() - by_site)], [1, 2]).any()


def test_six_patients_by_hand():
    rows = pd.DataFrame({"time": [1, 2, 2, 3, 4, 5], "status": [1, 2, 0, 1, 0, 1]})
    frames = [rows[::2], rows[1::2]]
    (any_cause,) = run(
        curve(outcome="Surv(time, status > 0)", times=[1, 2.5, 3, 6]), frames, WAIVED
    )["curves"]
    assert_allclose(any_cause["survival"], [5 / 6, 2 / 3, 4 / 9, 0])
    assert_allclose(any_cause["se"][1], 2 / 3 * np.sqrt(1 / 30 + 1 / 20))
    assert (any_cause["at_risk"], any_cause["median"]) == ([6, 3, 3, 0], 3)
    first = analysis("cumulative-incidence", "Surv(time, status) ~ 1", times=[1, 3, 5])
    assert_allclose(run(first, frames, WAIVED)["curves"][0]["incidence"], [1 / 6, 7 / 18, 5 / 6])


def test_a_curve_that_rests_at_a_half_has_its_median_midway():
    rows = pd.DataFrame({"time": [1, 2, 6, 9], "status": 1})
    assert run(curve(times=[1]), [rows], WAIVED)["curves"][0]["median"] == 4


@pytest.mark.parametrize("seed", range(12))
def test_each_time_shown_is_exact_and_a_cells_worth_after_the_last(seed):
    random = np.random.default_rng(seed)
    rows = patients(seed, random.choice([60, 300]))
    rows["time"] -= random.uniform(0, 0.99, len(rows)) * (seed % 2)
    rows["site"] = random.choice(4, len(rows), p=[0.01, 0.09, 0.3, 0.6])
    times = np.unique(random.integers(1, 70, 25)).tolist() if seed % 3 else []
    found = run(curve("sex", times=times), [each for _, each in rows.groupby("site")])
    for each, ticks, (_, own) in zip(
        found["curves"], found["risk_table"]["at_risk"], rows.groupby("sex"), strict=True
    ):
        last = 0
        for time, survival in zip(each["time"], each["survival"], strict=True):
            is_apart = is_safe(own.status * own.time.between(last, time, "right"), own.site)
            assert (survival is not None) == is_apart  # and so nothing is hidden without need
            if is_apart:
                assert survival == pytest.approx(kaplan_meier(own, time), abs=1e-12)
                last = time
        told = [
            *zip(each["time"], each["at_risk"], strict=True),
            *zip(found["risk_table"]["time"], ticks, strict=True),
        ]
        told = sorted({(0, len(own)), *(pair for pair in told if pair[1] is not None)})
        for (before, _), (time, count) in pairwise(told):
            assert count == (own.time >= time).sum() and is_safe(own.time >= time, own.site)
            assert is_safe(own.time.between(before, time, "left"), own.site)


def test_with_no_times_the_curve_is_dense_and_tells_no_events_own_time():
    rows = ROWS.assign(time=ROWS.time - np.random.default_rng(0).uniform(0, 0.99, 500))
    (found,) = run(curve(), cut(rows, 100, 100, 100, 100).values())["curves"]
    assert 0.7 < len(found["time"]) / (400 / 8) <= 1 and not rows.time.isin(found["time"]).any()
    assert np.abs(np.diff(found["survival"][:-5])).max() < 0.04


def test_a_competing_event_between_two_times_hides_the_later():
    rows = ROWS.assign(
        status=np.where(ROWS.index == ROWS.time.between(11, 20).idxmax(), 2, ROWS.status)
    )
    definition = analysis("cumulative-incidence", "Surv(time, status) ~ 1", times=[10, 20])
    assert [each is None for each in run(definition, [rows])["curves"][0]["incidence"]] == [
        False,
        True,
    ]


def test_a_cause_may_be_a_level():
    names = np.array(["alive", "relapse", "death"])
    rows = ROWS.assign(code=ROWS.status * (1 + ROWS.response))
    variables = LEVELS | {"ending": {"levels": names.tolist()}}
    by_code, by_name = (
        run(
            analysis("cumulative-incidence", f"Surv(time, {status}) ~ sex", cause=cause),
            [rows.assign(ending=names[rows.code])],
            variables=variables,
        )
        for status, cause in (("code", 2), ("ending", "death"))
    )
    assert by_code["curves"] == by_name["curves"] and by_name["curves"][0]["incidence"]


def test_a_small_group_loses_its_curve_with_the_next_smallest_and_there_is_no_test():
    rows = ROWS.assign(stage=np.repeat(["I", "II", "III"], [300, 198, 2]))
    found = run(curve("stage", times=[10]), [rows])
    assert [(c["n"], c["survival"] == [None], c["at_risk"] == [None]) for c in found["curves"]] == [
        (300, False, False),
        *[(None, True, True)] * 2,
    ]
    assert (found["logrank"], found["curves"][2]["median"], found["curves"][2]["n_events"]) == (
        None,
    ) * 3


@pytest.mark.parametrize("events", [0, 2])
def test_hardly_any_events_give_a_result_that_does_not_say_how_few(events):
    found = run(curve("sex", times=[90]), [ROWS.assign(status=ROWS.index < events)])
    assert found["n_events"] == (None if events else 0)
    assert [each["n_events"] for each in found["curves"]] == [None if events else 0] * 2


def test_a_median_needs_patients_on_each_side():
    rows = pd.DataFrame(
        {"time": np.r_[np.ones(10), 2:6], "status": np.r_[np.zeros(10), 1, 1, 1, 0]}
    )
    (found,) = run(curve(times=[1]), [rows])["curves"]
    assert found["median"] is None and "median" in found["hidden_medians"]


def test_a_time_that_packs_variables_gives_no_event_time_away():
    packed = "Surv(1000 * time + age, status)"
    with pytest.raises(sitefit.StudyError, match="mixes variables"):
        plan({"a": curve(outcome=packed)})
    (found,) = run(curve(outcome=packed, times=[20_000]), [ROWS])["curves"]
    assert found["survival"][0] and len(found["hidden_medians"]) == 3


def test_a_patient_with_many_rows_is_one_patient():
    first = ROWS.assign(id=ROWS.index, start=0, time=ROWS.time / 2, status=0)
    split = pd.concat([first, ROWS.assign(id=ROWS.index, start=ROWS.time / 2)])
    late = run(
        curve("sex", outcome="Surv(start, time, status)", times=[10, 30]), [split], patient="id"
    )
    whole = run(curve("sex", times=[10, 30]), [ROWS])
    for key in ("survival", "se", "at_risk", "median"):
        assert_allclose(*([each[key] for each in found["curves"]] for found in (late, whole)))


def test_too_many_times_are_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(event_times, "MOST", 30)
    with pytest.raises(sitefit.FitError, match=r"ceiling\(time\)"):
        run(curve(), [ROWS])


def test_many_sites_get_their_counts_in_several_rounds(monkeypatch):
    whole = run(curve("stage", times=[10, 30]), [ROWS])
    monkeypatch.setattr("sitefit_protocol.limits.ROUND_BYTES", 2 * 48 * 60)
    chunked = run(curve("stage", times=[10, 30]), [ROWS])
    assert chunked.rounds > 2 * whole.rounds and chunked.outcome == whole.outcome


def test_only_a_pooled_plan_has_exact_curves():
    with pytest.raises(sitefit.StudyError, match="needs a pooled plan"):
        plan({"a": curve()}, "site")
    with pytest.raises(sitefit.StudyError, match="needs a pooled plan"):
        fitting.method_of(fitting.study("cumulative-incidence", "Surv(time, status) ~ 1"))
