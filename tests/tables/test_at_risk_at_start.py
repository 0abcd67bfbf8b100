"""With late entry, an exact curve gives the number at risk at time 0, unless that is unsafe."""

import numpy as np
import pandas as pd
import pytest

import sitefit
from support import fitting, screening
from support.plans import analysis, curve, plan

ROWS = fitting.patients(6, 400).assign(id=lambda rows: rows.index)
LATE = "Surv(start, time, status)"


def outcome(definition, rows, **more):
    return screening.outcome(plan({"a": definition}, **more), "a", fitting.split(rows))


def at_start(rows, groups="1", **more):
    return outcome(curve(groups, outcome=LATE), rows, **more)["risk_table"]["at_start"]


def entering_late(*places):
    """Rows with an even place are at one site, and those with an odd place at the other."""
    return ROWS.assign(start=np.where(ROWS.index.isin(places), ROWS.time / 2, 0))


@pytest.mark.parametrize("rows", [ROWS, ROWS.assign(start=0)], ids=["some late", "none late"])
def test_it_counts_the_rows_that_have_started_by_time_zero(rows):
    expected = (rows.start == 0).groupby(rows.sex).sum().tolist()
    assert at_start(rows, "sex") == expected
    asked = outcome(analysis("cumulative-incidence", f"{LATE} ~ sex", times=[0, 20]), rows)
    assert [each["at_risk"][0] for each in asked["curves"]] == expected


def test_it_is_hidden_if_few_start_late_in_all_or_without_one_site():
    assert at_start(entering_late(0, 1)) == [None]
    assert at_start(entering_late(0, 2, 4, 6, 1)) == [None]
    assert at_start(entering_late(*range(6))) == [394]


def test_it_is_hidden_if_few_start_at_zero():
    assert at_start(entering_late(*range(2, 400))) == [None]


def test_the_next_number_at_risk_does_not_tell_that_one_patient_has_left():
    rows = ROWS.assign(start=0, time=np.where(ROWS.index == 0, 1, ROWS.time + 5))
    table = outcome(curve(outcome=LATE, times=[3, 30]), rows)["risk_table"]
    assert (table["at_start"], table["at_risk"]) == ([400], [[None, (rows.time >= 30).sum()]])


@pytest.mark.parametrize(("late", "expected"), [(0, 400), (2, None), (6, 394)])
def test_with_several_rows_each_it_does_not_tell_of_few_late_patients(late, expected):
    first = ROWS.assign(start=0, time=ROWS.time / 2, status=0)[late:]
    rows = pd.concat([first, ROWS.assign(start=ROWS.time / 2)])
    assert at_start(rows, patient="id") == [expected]


def test_real_sites_agree_to_count_it(warm_host):
    frames = dict(zip("ab", fitting.split(ROWS), strict=True))
    found = sitefit.dry_run(plan({"a": curve(outcome=LATE, times=[20])}), frames)["a"].to_dict()
    assert found["risk_table"]["at_start"] == [(ROWS.start == 0).sum()]
