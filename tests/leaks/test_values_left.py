"""No plan leaves less than the bar of any patient's value, apart from the limits named here.

`slopes` explains the measure. A known limit is held in both directions: its test fails if more
patients fall under the bar, and also if the limit has gone, so that this list stays true.
"""

from typing import NamedTuple

import numpy as np
import pytest

from leaks import slopes
from leaks.scenarios import (
    EVENT,
    GAP,
    NOBODY,
    OUTLIER,
    PAIR,
    PLANTED,
    SCENARIOS,
    SPREADS,
    measure,
    patients,
)
from leaks.slopes import BAR
from sitefit_methods import registry
from support.plans import plan, table
from support.sites_in_memory import Refusal, SitesInMemory

EXTREME_AGES = (
    "With every digit, a fit that is not linear gives sums of several curves in age. Some mix of "
    "those is near zero for all but the oldest or youngest patients of a group."
)
FAR_OUT = "An outlier is the most extreme age of all, yet its leverage is under the rule's limit."
KEEPS_ITS_DIGITS = (
    "A survival model loses only its covariance matrix. The digits of its estimates and their "
    "errors still narrow down a weighted sum over one patient."
)
MANY_ROUNDED_READINGS = (
    "A rounded linear model gives the same few sums in its estimates, errors, deviances and test. "
    "Each is rounded separately, so together they are finer than any one of them."
)
MEDIAN_TIMES = (
    "A median survival time, and each of its limits, is the time of some patient's event."
)


class Expected(NamedTuple):
    """Who is under the bar, and why."""

    reason: str = ""
    planted: bool = False
    others: int = 0  # at most


NO_ONE = Expected()

CASES = {
    ("count", PAIR): NO_ONE,
    ("summary", OUTLIER): NO_ONE,
    ("table", GAP): NO_ONE,
    ("svd", GAP): NO_ONE,
    ("linear", GAP): Expected(MANY_ROUNDED_READINGS, planted=True),
    ("linear, weighted", PAIR): NO_ONE,
    ("logistic", NOBODY): Expected(EXTREME_AGES, others=3),
    ("logistic", OUTLIER): Expected(FAR_OUT, planted=True, others=2),
    ("logistic", PAIR): NO_ONE,
    ("logistic", GAP): NO_ONE,
    ("logistic, robust", EVENT): NO_ONE,
    ("logistic, imputed", EVENT): NO_ONE,
    ("poisson", EVENT): NO_ONE,
    ("cox", PAIR): NO_ONE,
    ("fine-gray", PAIR): NO_ONE,
    ("weibull", PAIR): Expected(KEEPS_ITS_DIGITS, planted=True),
    ("piecewise", PAIR): Expected(KEEPS_ITS_DIGITS, planted=True),
    ("logistic, Firth's", EVENT): NO_ONE,
    ("logistic, effects", PAIR): NO_ONE,
    ("cox, effects", PAIR): NO_ONE,
    ("flow", PAIR): NO_ONE,
    ("ordinal", EVENT): NO_ONE,
    ("multinomial", EVENT): NO_ONE,
    ("lasso, linear", EVENT): NO_ONE,
    ("mixed, linear", PAIR): NO_ONE,
    ("propensity", PAIR): NO_ONE,
    ("validation, of a score", EVENT): Expected(EXTREME_AGES, others=3),
    ("benchmark", EVENT): NO_ONE,
    ("curve, by propensity", NOBODY): NO_ONE,
    ("curve, exact", EVENT): Expected(MEDIAN_TIMES, others=3),
    ("incidence", EVENT): Expected(MEDIAN_TIMES, others=2),
}


def test_every_registered_method_has_a_case():
    assert {SCENARIOS[name].method for name, _ in CASES} == set(registry.methods())


@pytest.mark.parametrize(("scenario", "plant"), CASES)
def test_only_known_limits_leave_less_than_the_bar(scenario, plant):
    measured, expected = measure(scenario, plant), CASES[scenario, plant]
    # A case would pass for the wrong reason if it were refused, or if noise drowned its slopes.
    assert not isinstance(measured.results["everyone"], Refusal)
    assert measured.left.noisy_share < 0.25

    others = np.count_nonzero(measured.of_others < BAR)
    found = f"{measured.of_planted:.2f} is left of the planted patient; {measured.held_back}"
    assert (measured.of_planted < BAR) == expected.planted, found
    assert min(expected.others, 1) <= others <= expected.others, expected.reason


@pytest.mark.parametrize(("scenario", "plant"), [("logistic", PAIR), ("linear", GAP)])
def test_it_finds_the_planted_age_once_withholding_is_switched_off(scenario, plant):
    guarded, unguarded = (measure(scenario, plant, withholds=each) for each in (True, False))
    assert guarded.left.by_variable["age"][PLANTED] >= BAR
    assert unguarded.left.by_variable["age"][PLANTED] < 0.05


def test_noise_in_the_slopes_does_not_pass_for_information():
    """All the numbers of this linear model follow from nine sums, so they tell nine values' worth.

    Those are the totals of age and of the score among all, the treated and those on dialysis, and
    the totals of their two squares and their product.
    """
    model = measure("linear", GAP, withholds=False).results["everyone"]
    assert len(set(slopes.numbers_in(model.fit(model.columns).values))) > 25
    left = slopes.spread_left([model], SPREADS).by_variable
    assert sum((1 - each**2).sum() for each in left.values()) == pytest.approx(9, abs=0.05)


def test_the_result_that_is_nudged_is_the_one_that_the_sites_release():
    rounded = measure("linear", GAP).results["everyone"]
    assert rounded.withheld.digits
    assert rounded.fit(rounded.columns).values == rounded.outcome.values


def test_the_times_that_a_curve_gives_away_are_its_medians():
    measured = measure("curve, exact", EVENT)
    keys = ("median", "median_lower", "median_upper")
    medians = [
        e[key] for e in measured.results["everyone"].outcome.values["curves"] for key in keys
    ]
    given_away = patients(EVENT).time[measured.left.by_row < BAR]
    assert sorted(given_away) == pytest.approx(sorted(filter(None, medians)))


def test_a_quartile_is_some_patients_value():
    """This is a known limit that slopes cannot see. The table does not say whose value it is."""
    rows = patients(NOBODY, size=121).round(1)
    result = SitesInMemory([rows]).run(plan({"baseline": table("age")}, variables={}))["baseline"]
    age = result["groups"][0]["variables"]["age"]
    assert {age["q1"], age["median"], age["q3"]} <= set(rows.age)
