"""Withholds a model's covariance matrix, or its last digits, if they describe a few patients.

Threat. The inverse of a covariance matrix holds a sum over patients for every two columns. A robust
    one holds sums that are mostly over the patients with an event.
Example. Of 19 patients on dialysis, one is treated. In `died ~ treated + dialysis + age`, every
    level is large. But the entry for `treated` and `dialysis` is that one patient's weight in the
    fit, and the coefficients turn that weight into the patient's exact age.
Check. Count the patients in every two terms' levels together, and the events in each level. If one
    of those groups is smaller than the rule `cell` allows:
    1. The matrix is withheld.
    2. The estimates and standard errors are rounded as well, if their last digits could be solved
       for the same sums. That is so where the sums are plain totals, as in a linear model. It is
       also so where only one of the terms is a measurement, as in the example, unless the outcome
       is a time.
    3. An analysis that takes weights or scores from a rounded model is rounded too, since its own
       sums hold that same patient's weight.
    4. A result that must be rounded and cannot be, such as a lasso or a curve, is refused.
Remedy. None is needed for a paper's table. For the matrix, merge levels or drop one of the terms.
"""

from collections.abc import Iterable, Iterator

from sitefit_policies.facts.records import RowFact, SmallestGroup
from sitefit_policies.sum_routes import Route
from sitefit_policies.withheld import ROUNDED, Withheld
from sitefit_protocol.sealed.messages import Objection

_CANNOT_BE_ROUNDED = (
    "Its exact numbers could be solved for the values of a few patients, and this method's results "
    "cannot be rounded."
)


def withheld_for(facts: Iterable[RowFact], smallest_cell: int, rounded_model: str) -> Withheld:
    """`rounded_model` names a rounded analysis whose weights or scores this one uses, or is ""."""
    routes = {each.route for each in _small_groups(facts, smallest_cell)}
    if rounded_model or Route.PLAIN_IN_COVARIANCE in routes:
        return ROUNDED
    return Withheld(covariance=Route.WEIGHTED_IN_COVARIANCE in routes)


def objections_without_rounding(
    facts: Iterable[RowFact], smallest_cell: int, rounded_model: str
) -> Iterator[Objection]:
    """Refuses an analysis whose result would have to be rounded, where its method cannot be."""
    for group in _small_groups(facts, smallest_cell):
        if group.route is Route.PLAIN_IN_COVARIANCE:
            remedy = "Drop one of these terms" + ", or merge levels" * group.can_merge
            yield Objection("cell", group.term, f"{_CANNOT_BE_ROUNDED} {remedy}.")
    if rounded_model:
        remedy = f"{_CANNOT_BE_ROUNDED} Drop a term of `{rounded_model}` that has a rare level."
        yield Objection("cell", f"the terms of `{rounded_model}`", remedy)


def _small_groups(facts: Iterable[RowFact], smallest_cell: int) -> list[SmallestGroup]:
    groups = (each for each in facts if isinstance(each, SmallestGroup))
    return [each for each in groups if 0 < each.patients < smallest_cell]
