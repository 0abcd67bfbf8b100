"""Withholds a model's covariance matrix where it would describe a few patients.

Threat. The inverse of a covariance matrix holds a sum over patients for every two columns. A robust
    one holds sums that are mostly over the patients with an event.
Example. Of 19 patients on dialysis, one is treated. In `died ~ treated + dialysis + age`, every
    level is large. But the entry for `treated` and `dialysis` is that one patient's weight in the
    fit, and the coefficients turn that weight into the patient's exact age.
Check. Count the patients in every two terms' levels together, and the events in each level. If one
    of those groups is smaller than the rule `cell` allows, the matrix is withheld. Where the sums
    are plain totals, as in a linear model, the standard errors' last digits are equations in the
    same totals. The estimates and standard errors are then rounded as well.
Remedy. None is needed for a paper's table. For the matrix, merge levels or drop one of the terms.
"""

from collections.abc import Iterable

from sitefit_policies.facts.records import RowFact, SmallestGroup
from sitefit_policies.sum_routes import Route
from sitefit_policies.withheld import Withheld


def withheld_for(facts: Iterable[RowFact], smallest_cell: int) -> Withheld:
    groups = (each for each in facts if isinstance(each, SmallestGroup))
    routes = {each.route for each in groups if 0 < each.patients < smallest_cell}
    digits = Route.PLAIN_IN_COVARIANCE in routes
    return Withheld(covariance=digits or Route.WEIGHTED_IN_COVARIANCE in routes, digits=digits)
