"""Nothing in a rounded result is finer than its steps, and those leave enough of every value."""

import numpy as np
import pytest

from leaks import rounded_paper, slopes
from leaks.rounded_paper import ACROSS_SITES, ANALYSES, CONTINUOUS, PLANTED
from leaks.slopes import BAR
from sitefit_methods import registry, rounds
from sitefit_policies.facts import far_figures
from support.sites_in_memory import Refusal

SIZE = 120


@pytest.fixture(scope="module")
def paper():
    return rounded_paper.judged(SIZE)


def test_the_plan_holds_every_method_and_none_is_refused(paper):
    assert {
        each["method"] for each in (ANALYSES | ACROSS_SITES).values()
    } == registry.methods().keys()
    assert {name: str(e) for name, e in paper[1].items() if isinstance(e, Refusal)} == {}


@pytest.mark.parametrize("name", ANALYSES)
def test_a_tiny_change_of_every_value_changes_nothing_that_the_master_sees(
    name, paper, monkeypatch
):
    """That is the result with its tables, charts, warnings and history, and each round's size."""
    released, random, sizes = paper[1][name], np.random.default_rng(0), []
    answer = rounds.answer_in_memory

    def noting_the_size(solver, halves):
        sizes.append(solver.size)
        answer(solver, halves)

    def seen(nudge):
        sizes.clear()
        changed = CONTINUOUS & released.columns.keys()
        moved = {n: released.columns[n] + nudge * random.normal(size=SIZE) for n in sorted(changed)}
        with slopes.same_imputations():
            return released.fit(released.columns | moved), list(sizes)

    monkeypatch.setattr(rounds, "answer_in_memory", noting_the_size)
    assert seen(0) == seen(1e-7)
    assert "cov" not in released.outcome.values


def test_rounding_leaves_enough_of_every_value_and_the_test_fails_without_it(paper):
    """Of the quicker analyses. `print_rounded_table` measures the whole plan."""
    rows, results = paper
    names = ("baseline", "summary", "linear_crude", "linear", "linear_with_bmi", "logistic", "cox")
    found = [rounded_paper.slopes_of(results[name], rows) for name in names]
    rounded, exact = (
        slopes.left_by(found, rounded_paper.spreads_of(rows), with_rounding=each)
        for each in (True, False)
    )
    assert rounded.noisy_share < 0.25
    # A patient who is seven deviations out is a known limit, of which the steward is told.
    assert np.delete(rounded.by_row, PLANTED["aged 130"]).min() >= BAR
    assert far_figures.has_extreme_value(rows.age.to_numpy())
    assert exact.by_row[PLANTED["the only one with no BMI"]] < 0.05
    assert exact.by_row[PLANTED["alone in lacking a value"]] < BAR
