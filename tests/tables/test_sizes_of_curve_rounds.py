"""The master sees the length of each sealed reply. For a curve, that tells no small count."""

import numpy as np
import pytest

from sitefit_methods import rounds
from support import fitting, screening
from support.plans import analysis, curve, plan

ROWS = fitting.patients(8, 900)
ROWS["time"] -= np.random.default_rng(8).uniform(0, 0.99, len(ROWS))
ROWS["start"] = ROWS.start.clip(upper=ROWS.time / 2)


@pytest.fixture
def sizes_of(monkeypatch):
    """Gives how many numbers a site sends in each round of a fit."""
    sizes, advance = [], rounds.Solver.advance

    def recording(solver, totals):
        sizes.append(solver.size)
        advance(solver, totals)

    def fit(definition, rows):
        sizes.clear()
        screening.outcome(plan({"a": definition}), "a", fitting.split(rows))
        return tuple(sizes)

    monkeypatch.setattr(rounds.Solver, "advance", recording)
    return fit


def with_events(women, men):
    """Each sex's events are spread over both sites."""
    place = ROWS.groupby("sex").cumcount()
    rows = ROWS.assign(status=1 * (place < np.where(ROWS.sex == "F", women, men)))
    return rows.sort_values(["status", "sex"]).reset_index(drop=True)


DEFINITIONS = {
    "whole": curve("sex"),
    "many times": curve("sex", times=[*np.arange(1, 201) / 3]),
    "late entry": analysis("cumulative-incidence", "Surv(start, time, status) ~ sex", times=[20]),
}


@pytest.mark.parametrize("definition", DEFINITIONS.values(), ids=DEFINITIONS)
def test_hidden_numbers_of_events_all_give_the_same_rounds(definition, sizes_of):
    splits = [(1, 0), (1, 1), (0, 2), (1, 3), (2, 2)]
    assert len({sizes_of(definition, with_events(*each)) for each in splits}) == 1


@pytest.mark.parametrize("definition", DEFINITIONS.values(), ids=DEFINITIONS)
def test_the_rounds_do_not_tell_which_group_had_the_last_hidden_event(definition, sizes_of):
    rows = with_events(1, 20)
    one_woman = sizes_of(definition, rows)
    rows.loc[rows.time[(rows.sex == "M") & (rows.status == 1)].idxmax(), "sex"] = "F"
    assert sizes_of(definition, rows) == one_woman


def test_no_event_gives_the_same_rounds_as_a_dozen(sizes_of):
    assert sizes_of(curve(), with_events(0, 0)) == sizes_of(curve(), with_events(6, 6))


def test_two_events_that_nearly_tie_take_no_more_rounds(sizes_of):
    rows = with_events(2, 0)
    apart = sizes_of(curve(), rows)
    rows.loc[rows.status == 1, "time"] = [30, 30.000002]
    assert sizes_of(curve(), rows) == apart


def test_a_few_more_events_in_a_large_curve_do_not_show(sizes_of):
    found = {sizes_of(curve(times=[20]), with_events(90, men)) for men in (90, 91, 92)}
    assert len(found) == 1
