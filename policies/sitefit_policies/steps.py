"""How finely each kind of number is rounded.

Threat. Two results with every digit can be subtracted, and leave whatever few patients they do not
    share. No list of rules foresees every such subtraction.

Example. A table gives the mean age of 150 treated patients. A linear model determines the same mean
    without the one of them who lacks a BMI. Together they give that patient's age.

Check. One patient moves an estimate by about its standard error over √n, which is called a
    **patient's worth**. Each number is rounded to about two patients' worth, so a subtraction
    shows the rounding and not the patient. That is still a small part of the standard error, so
    the rounding changes no conclusion. `Steps.of` has the step for each kind of number.

    Two kinds of number keep a finer step, because a paper prints them: a planned model's first
    term, which is its **main estimate**, and a summary of a whole model, such as the area under a
    ROC curve or a standardised risk ratio. `rules/difference/main_estimates` says when they lose
    it.

    An investigator can ask many follow-ups, and have many interim runs. So those have no finer
    steps, and each patient counts twice in a follow-up and four times in an interim run. Two
    interim runs may be only ten patients apart, which leaves each of those few others to hide
    among. `rules/reruns` says why an interim result's counts are rounded too.

Remedy. None is needed for a paper. A plan with `digits = "all"` is not rounded, and is judged by
    more rules instead.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sitefit_policies.result_kinds import Kind
from sitefit_policies.rounding import (
    CLOSE_RUNGS,
    RUNGS,
    step_near,
    step_of_at_least,
    step_of_at_most,
)

COARSENESS_OF_FOLLOW_UPS, COARSENESS_OF_INTERIM_RUNS = 2, 4

# The ladder's steps are up to 2.5 times apart. So the highest step within this many patients' worth
# has at least 1.5, and about 2.4 on average. Of many follow-ups or interim runs, those whose steps
# happened to fall low would tell the most. So they use the close rungs, which give at least 2.5.
_MOST_PATIENTS_WORTH = 3.8
_FINEST_OF_STANDARD_ERROR = 1 / 100
_FINEST_CHANCE = 0.001
_STEP_OF_INTERIM_COUNTS = 5.0
_ENTRIES_PER_PATH = 4  # a path of so few penalties tells about as much as one model


class NumberInResult(NamedTuple):
    value: float
    kind: Kind
    spread: float | None = None  # see `Scaled` for this and the next
    patients: float | None = None
    is_main_estimate: bool = False
    path_length: int = 1
    restates_estimates: bool = False


@dataclass(frozen=True, kw_only=True)
class Steps:
    """For one result."""

    rows: int
    patients: int  # whose worth sets the steps
    coarseness: int  # how many times each patient counts. It is 1 in a planned result
    has_finer_steps: bool
    is_interim: bool

    def of(self, number: NumberInResult) -> float:
        """Zero if the number leaves as it is."""
        step = self._of_one(number)
        # The errors of many nearly equal numbers would average out.
        repeats = number.path_length / _ENTRIES_PER_PATH
        return max(step_near(step * math.sqrt(repeats)), step) if repeats > 1 else step

    def _of_one(self, number: NumberInResult) -> float:
        size, spread = abs(number.value), number.spread
        patients = max(self.patients if number.patients is None else number.patients, 1)
        match number.kind:
            case Kind.SETTING | Kind.SCALE | Kind.SIZE:
                return 0.0
            case Kind.FROM_COUNTS if not self.is_interim:
                return 0.0
            case Kind.COUNT:
                # A total of counts, such as of admissions, holds each patient's own count.
                step = max(self._of_worth(spread), 2.0) if spread else 0.0
                return max(step, _STEP_OF_INTERIM_COUNTS) if self.is_interim else step
            case Kind.EXPECTED_COUNT:
                return 1.0
            case Kind.ESTIMATE if spread and number.is_main_estimate and self.has_finer_steps:
                return step_near(spread * _FINEST_OF_STANDARD_ERROR)
            case Kind.MODEL_SUMMARY | Kind.RATIO if spread and size and self.has_finer_steps:
                two_digits = step_of_at_most(0.005 * (number.kind is not Kind.RATIO) + size / 50)
                finest = step_near(spread * _FINEST_OF_STANDARD_ERROR)
                return min(max(two_digits, finest), self._of_estimate(spread, patients))
            case Kind.ESTIMATE | Kind.MODEL_SUMMARY | Kind.RATIO if spread:
                return self._of_estimate(spread, patients)
            case Kind.MEAN | Kind.MEAN_FOLLOW_UP if spread:
                return self._of_estimate(spread / math.sqrt(patients), patients)
            case Kind.DEVIATION if size:  # as its mean, but never so far that it is rounded to 0
                as_mean = self._of_estimate(size / math.sqrt(patients), patients)
                return min(as_mean, step_of_at_most(size / 2))
            case Kind.QUANTILE if spread:
                return step_of_at_most(self.coarseness * spread / 20)
            case Kind.LEVEL_OF_STEP_CURVE if spread:  # `rules/hiding/curve_steps` does the rest
                return step_of_at_most(spread)
            case Kind.CHANCE | Kind.LEVEL_OF_STEP_CURVE:
                return max(step_near(self.coarseness / patients), _FINEST_CHANCE)
            case (
                Kind.BAND | Kind.ERROR_OF_SPREAD | Kind.FROM_COUNTS
            ):  # a few patients can set these
                return step_near(min(max(3 * self._relative_step(patients), 0.05), 0.5) * size)
            case Kind.TEST | Kind.WALD_TEST:
                return self._of_test(number, patients)
            case Kind.LIKELIHOOD:
                return float(self.coarseness)
            case Kind.LIKELIHOOD_WITH_DISPERSION:  # or it would give the dispersion more finely
                return step_of_at_least(max(self._relative_step(patients) * self.rows / 2, 1))
            case Kind.DEVIANCE_PER_ROW:
                return step_of_at_least(self.coarseness / self.rows)
        # A standard error or a dispersion, and any number that lacks the spread for its own step.
        return self._of_spread(size, patients) if size else 0.0

    def _of_test(self, test: NumberInResult, patients: float) -> float:
        """A statistic is like the square of a z-value, which gives it a patient's worth too.

        That applies if it nearly repeats the estimates, and to every test of an interim run.
        """
        size = abs(test.value)
        usual = step_near(self.coarseness * max(0.1, size / 100))
        if self.is_interim:
            return max(usual, self._of_worth(2 * math.sqrt(max(size, 1) / patients)))
        is_of_main_estimate = self.has_finer_steps and test.spread == 1
        if is_of_main_estimate or not (test.restates_estimates and size):
            return usual
        return max(usual, self._of_worth(2 * math.sqrt(size / patients)))

    def _of_spread(self, size: float, patients: float) -> float:
        """The step of a standard error or a dispersion of that size.

        A patient who is one standard deviation from the mean can move a variance by 2/n of itself,
        so that is a patient's worth here. The step is no finer than about 1 % of the number. It is
        at most a quarter of it, or an interval could come out much too narrow.
        """
        step = max(self._of_worth(2 * size / patients), step_near(size / 100))
        return min(step, self._at_most(size / 4))

    def _of_worth(self, patients_worth: float) -> float:
        return self._at_most(_MOST_PATIENTS_WORTH * self.coarseness * patients_worth)

    def _at_most(self, size: float) -> float:
        return step_of_at_most(size, CLOSE_RUNGS if self.coarseness > 1 else RUNGS)

    def _of_estimate(self, se: float, patients: float) -> float:
        finest = step_near(se * _FINEST_OF_STANDARD_ERROR)
        return max(self._of_worth(se / math.sqrt(patients)), finest)

    def _relative_step(self, patients: float) -> float:
        """The relative step from which those of bands and some likelihoods are worked out.

        It is 1 %, or 4/n if that is larger, and at most a half.
        """
        return min(max(0.01, 4 * self.coarseness / patients), 0.5)
