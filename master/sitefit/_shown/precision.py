"""How far the sites' rounding could have moved a number that is worked out from rounded ones.

A number's **precision** is the width of the range in which its exact value lies. For a released
number that is its step, which the result has under "rounding". It is 0 for an exact number. A digit
is shown only if its place is more than a tenth of the precision, since any later digit is noise.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from scipy import special

from sitefit_methods.reporting import steps_at


def step_at(values: Mapping[str, Any], *path: str | int) -> float:
    """The precision of the released number at that path."""
    return float(steps_at(values, *path) or 0)


def has_rounded_numbers(values: Mapping[str, Any]) -> bool:
    """A result of a rounded plan has none if it holds only counts."""

    def has_step(steps: Any) -> bool:
        if isinstance(steps, dict | list):
            return any(map(has_step, steps.values() if isinstance(steps, dict) else steps))
        return bool(steps)

    return has_step(values.get("rounding"))


class PValueBounds(NamedTuple):
    """The exact p-value lies between these."""

    least: float
    most: float


def bounds_of_test(
    values: Mapping[str, Any], *path: str, residual_df: float | None = None
) -> PValueBounds | None:
    """Of the chi-squared test at that path. None if its statistic is exact."""
    if not (step := step_at(values, *path, "statistic")):
        return None
    test = values
    for key in path:
        test = test[key]
    statistic, df = test["statistic"], test["df"]
    return PValueBounds(
        *(_tail(statistic + each, df, residual_df) for each in (step / 2, -step / 2))
    )


def bounds_of_wald_test(
    distance: float, precision: float, df: int = 1, residual_df: float | None = None
) -> PValueBounds | None:
    """For estimates that lie `distance` standard errors from the null, to that precision."""
    if not precision:
        return None
    ends = (abs(distance) + precision / 2, max(abs(distance) - precision / 2, 0))
    return PValueBounds(*(_tail(each**2, df, residual_df) for each in ends))


class GroupMean(NamedTuple):
    """One group's entry for a measured variable of a table."""

    n: int
    sd: float
    step_of_mean: float
    step_of_sd: float


def bounds_of_equal_means(p: float, groups: list[GroupMean]) -> PValueBounds | None:
    """Of Welch's test, which is taken for a chi-squared test with the same p-value."""
    varied = [each for each in groups if each.sd]
    df = len(groups) - 1
    distance = math.sqrt(special.chdtri(df, max(p, 1e-300)))
    by_means = math.hypot(*(each.step_of_mean / each.sd * math.sqrt(each.n) for each in varied))
    by_deviations = distance * max((each.step_of_sd / each.sd for each in varied), default=0)
    return bounds_of_wald_test(distance, by_means + by_deviations, df)


def of_standardised_difference(groups: list[GroupMean]) -> float:
    deviation = math.sqrt(sum(each.sd**2 for each in groups) / len(groups))
    return math.sqrt(2) * max(each.step_of_mean for each in groups) / deviation


def _tail(statistic: float, df: int, residual_df: float | None) -> float:
    if residual_df is None:
        return float(special.chdtrc(df, max(statistic, 0)))
    return float(special.fdtrc(df, residual_df, max(statistic, 0) / df))
