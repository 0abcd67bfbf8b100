"""Gentle queries and least squares, against real sites. measure.py prints more sizes."""

import pytest

from insider.steering import Cox, Insider, Logistic, Poisson, hospital
from sitefit._lab.sites import consortium
from support.sites import add_frames

each_model = pytest.mark.parametrize("model", [Logistic, Poisson, Cox])


def steered(model, rows, seed, waived=()):
    with consortium(["honest"]) as parties:
        insider = Insider(parties, model, hospital(rows, seed), seed, waived)
        insider.steer(most_probes=1000)
    assert insider.stopped_by == "budget"
    return insider


@each_model
def test_a_budget_as_large_as_the_data_gives_rows_away(model, warm_host):
    """With `queries` waived the budget is version 0.1's: one number for each number held."""
    insider = steered(model, 100, seed=3, waived=["queries"])
    assert insider.approval.budget == (600 if model is Cox else 500)
    exact, near = insider.rows_found()
    assert exact >= 1 and near >= 40


@each_model
@pytest.mark.parametrize(("rows", "seed"), [(100, 3), (100, 4), (100, 5), (300, 3), (300, 4)])
def test_one_fits_answers_give_no_row_away(model, rows, seed, warm_host):
    insider = steered(model, rows, seed)
    assert len(insider.answers) >= 6, "it was steered"
    exact, near = insider.rows_found()
    assert exact == 0 and near <= 5 * rows / 100


def test_no_act_short_of_a_top_up_gets_the_insider_another_answer(warm_host):
    rows = hospital(109, seed=3)
    with consortium(["honest"]) as parties:
        insider = Insider(parties, Logistic, rows[:100], seed=3)
        steward, study = insider.site.steward, insider.study.id
        insider.steer(most_probes=1000)
        one_fit = len(insider.answers)

        insider.site.stop("worker", gently=False)
        insider.site.start("worker")
        insider.steer(most_probes=1000)
        steward.withdraw(study)
        insider.approve(parties, rows[:100], waived=())
        insider.steer(most_probes=1000)
        assert len(insider.answers) == one_fit

        # Open rounds can withhold nothing, so the first two refreshes are too small for any answer.
        # After the third, only the budget stands in the way, and none of them has refilled it.
        stopped_by = []
        for size in (103, 106, 109):
            add_frames(parties, {"honest": rows[:size]})
            assert steward.refresh(study).outcome == "refreshed"
            insider.steer(most_probes=1000)
            stopped_by.append(insider.stopped_by)
        assert stopped_by == ["older-sites", "older-sites", "budget"]
        assert len(insider.answers) == one_fit

        steward.top_up(study, 100, "A rerun")
        insider.steer(most_probes=1000)
        assert len(insider.answers) > one_fit
