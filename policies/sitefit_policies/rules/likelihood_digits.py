"""Rounds a likelihood whose decimals would spell out how many patients have each outcome.

Threat. The likelihood of a count holds the sum of log(y!) over the patients, and its deviance holds
    the sum of y·log(y). Each is a few known logarithms, times whole numbers of patients. Sixteen
    digits are enough to find those whole numbers.
Example. One Poisson model of the number of admissions shows that exactly one patient had nine.
Check. The method declares the outcomes whose logarithms it sums. If one has only whole values, and
    more than two different ones, every likelihood, deviance and AIC is rounded to a whole number.
    The rule does not ask whether a value is rare, since nearly every count has a rare largest one.
Remedy. None is needed. Models are compared by differences of a few units, which rounding keeps.
"""

from collections.abc import Iterable

from sitefit_policies.facts.records import CountedOutcome, RowFact
from sitefit_policies.withheld import Withheld


def withheld_for(facts: Iterable[RowFact], smallest_cell: int) -> Withheld:
    is_counted = any(isinstance(each, CountedOutcome) for each in facts)
    return Withheld(likelihood_decimals=is_counted and smallest_cell > 1)
