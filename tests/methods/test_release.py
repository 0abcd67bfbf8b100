"""What `release` lets through, on numbers that are small enough to check by hand."""

import math

import pytest

from sitefit_policies import rounding
from sitefit_policies.release import UndeclaredKeyError
from sitefit_policies.release import release as release_in
from sitefit_policies.result_kinds import ByName, Kind, Scaled
from sitefit_policies.scope import Scope, StudyKind
from sitefit_policies.withheld import INTERIM, NOTHING_WITHHELD, Withheld

KINDS = {
    "n": Kind.COUNT,
    "n_events": Kind.COUNT,
    "coef": Kind.ESTIMATE,
    "se": Kind.STANDARD_ERROR,
    "cov": Kind.COVARIANCE,
    "loglik": Kind.LIKELIHOOD,
    "tests": {"Wald": Kind.WALD_TEST, "score": Kind.TEST},
    "groups": ByName({"mean": Scaled(Kind.MEAN, "sd", "n"), "sd": Kind.SCALE, "n": Kind.COUNT}),
    "deviance": Kind.DEVIANCE_WITH_DISPERSION,
    "gaussian_loglik": Kind.LIKELIHOOD_WITH_DISPERSION,
    "cv": Kind.DEVIANCE_PER_ROW,
}
MODEL = {
    "n": 400,
    "coef": [0.123456, None, -31.4159],
    "se": [0.101234, None, 4.98765],
    "cov": [[0.01, None, 0.2], [None] * 3, [0.2, None, 24.9]],
    "loglik": -271.828,
    "tests": {"Wald": 3.14159, "score": 523.456},
    "history": [{"iteration": 0, "loglik": -280.123, "distance": 3.21, "step": "accepted"}],
}
DIGITS = Withheld(digits=True)
BARE_HISTORY = [{"iteration": 0, "step": "accepted"}]


def release(values, kinds, withheld, **more):
    return release_in(values, kinds, withheld, Scope(StudyKind.POOLED_PLAN), **more)


def rounded(values=MODEL, withheld=NOTHING_WITHHELD, kinds=KINDS, *, is_follow_up=False):
    scope = Scope(StudyKind.POOLED_PLAN, is_follow_up, is_rounded=True)
    return release_in(values, kinds, withheld, scope, main_columns=[True, False, False])


def changes(withheld, values=MODEL):
    released = release(values, KINDS, withheld)
    reasons = released.pop("withheld")
    found = {key: released.get(key) for key in values if released.get(key) != values[key]}
    return found, list(reasons)


def test_with_nothing_withheld_every_number_leaves_in_its_place():
    assert list(release(MODEL, KINDS, NOTHING_WITHHELD).items()) == list(MODEL.items())


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"ages": [61.5]}, "ages"),
        ({"groups": {"a": {"oldest": 61.5}}}, "groups.a.oldest"),
        ({"coef": [{"age": 61.5}]}, "coef"),
        ({"tests": 61.5}, "tests"),
        ({"history": [{"gradient": 61.5}]}, "history.gradient"),
    ],
)
def test_a_key_with_no_kind_stops_the_whole_result(more, named):
    with pytest.raises(UndeclaredKeyError, match=f"result's {named} ") as raised:
        release(MODEL | more, KINDS, NOTHING_WITHHELD)
    assert "61.5" not in str(raised.value)


def test_the_covariance_goes_with_the_digits_of_the_test_that_would_give_it():
    found = {"cov": None, "tests": {"Wald": 3.1, "score": 523.456}}
    assert changes(Withheld(covariance=True)) == (found, ["cov"])


def test_each_kind_has_its_step_when_digits_are_withheld():
    found = {
        "coef": [0.12, None, -31.5],
        "se": [0.101, None, 5.0],
        "cov": None,
        "loglik": -272,
        "tests": {"Wald": 3.1, "score": 525},
        "history": BARE_HISTORY,
    }
    assert changes(DIGITS) == (found, ["cov", "digits"])


def test_few_events_make_the_steps_coarser_and_many_rows_stop_at_a_hundredth():
    few, many = (changes(DIGITS, MODEL | e)[0] for e in ({"n_events": 16}, {"n": 10**8}))
    assert (few["coef"], few["se"]) == ([0.1, None, -32], [0.1, None, 5])
    assert many["coef"] == [0.123, None, -31.4]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_likelihood_gives_no_finer_dispersion_in_any_unit(unit):
    more = {"n": 4000, "deviance": 1.23456 * unit, "gaussian_loglik": -1234.56}
    found = changes(DIGITS, MODEL | more)[0]
    assert found["deviance"] / unit == pytest.approx(1.23) and found["gaussian_loglik"] == -1240


def test_likelihoods_lose_their_decimals_and_nothing_else_does():
    found = {"loglik": -272, "history": BARE_HISTORY, "deviance": 12, "cv": [1.235]}
    values = MODEL | {"deviance": 12.345, "cv": [1.23456]}
    assert changes(Withheld(likelihood_decimals=True), values) == (found, ["likelihood_decimals"])


def test_a_result_that_has_no_such_part_says_nothing_of_it():
    values, kinds = {"n": 400, "coef": [0.123456], "history": []}, dict(list(KINDS.items())[:3])
    assert release(values, kinds, Withheld(digits=True, likelihood_decimals=True)) == values


def test_a_history_without_its_likelihoods_is_not_called_withheld():
    released = release(MODEL, KINDS, NOTHING_WITHHELD, keeps_likelihood_path=False)
    assert released == MODEL | {"history": BARE_HISTORY}


@pytest.mark.parametrize("wobble", [1 - 1e-11, 1 + 1e-11])
def test_unlike_processors_round_alike_on_exact_ties(wobble):
    assert [rounding.to_step(e * wobble, 0.01) for e in (0.125, -0.125)] == [0.13, -0.13]
    assert [rounding.step_near(math.sqrt(e) * wobble) for e in (2, 10, 50)] == [2, 5, 10]
    assert rounding.step_of_at_least(0.1 * wobble) == rounding.last_digit(0.1 * wobble) == 0.1


def test_no_standard_error_is_rounded_to_zero():
    errors = [1.07**power for power in range(-40, 40)]
    released = release({"n": 1, "coef": errors, "se": errors}, KINDS, DIGITS)
    assert min(released["se"]) > 0


def test_a_rounded_plan_gives_the_first_term_a_finer_step_and_says_which_steps_it_used():
    found = rounded()
    assert (found["coef"], found["se"]) == ([0.123, None, -31.5], [0.101, None, 5.0])
    assert found["rounding"] == {
        "coef": [0.001, None, 0.5],
        "se": [0.001, None, 0.05],
        "loglik": 1,
        "tests": {"Wald": 0.1, "score": 5},
    }
    assert "cov" not in found and list(found["withheld"]) == ["cov"]
    assert found["history"] == BARE_HISTORY


def test_a_follow_up_has_twice_the_steps_and_no_main_estimate():
    assert rounded(is_follow_up=True)["rounding"] == {
        "coef": [0.03, None, 1.5],
        "se": [0.003, None, 0.15],
        "loglik": 2,
        "tests": {"Wald": 0.2, "score": 10},
    }


def test_an_interim_run_has_four_times_the_steps_and_no_test_that_is_finer():
    assert rounded(withheld=INTERIM)["rounding"] == {
        "n": 5,
        "coef": [0.06, None, 3],
        "se": [0.006, None, 0.3],
        "loglik": 4,
        "tests": {"Wald": 2, "score": 30},
    }


def test_a_main_estimate_that_could_be_subtracted_loses_its_finer_step():
    found = rounded(withheld=DIGITS)
    assert found["rounding"]["coef"] == [0.01, None, 0.5] and "digits" in found["withheld"]


def test_a_mean_has_the_step_of_its_own_group_and_its_scale_never_leaves():
    groups = {name: {"mean": 61.2345, "sd": 10.0, "n": n} for name, n in (("a", 10), ("b", 390))}
    found = rounded({"n": 400, "groups": groups})["groups"]
    assert found == {"a": {"mean": 62, "n": 10}, "b": {"mean": 61.25, "n": 390}}


def test_a_mean_that_is_declared_without_its_spread_does_not_leave():
    with pytest.raises(UndeclaredKeyError, match="result's age cannot be rounded"):
        rounded({"n": 400, "age": 61.2345}, kinds={"n": Kind.COUNT, "age": Kind.MEAN})
