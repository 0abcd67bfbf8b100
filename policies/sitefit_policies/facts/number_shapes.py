"""Finds the numbers that divide patients into groups, although they are not declared as categories.

A column of 0 and 1 is the usual case. No site sees the other sites' values, so the sites add up
each number's first four powers. A number has at most two values exactly if its kurtosis is its
squared skewness plus one.
"""

from typing import NamedTuple

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Floats
from sitefit_policies.declaration import Declaration, Variable
from sitefit_policies.facts import far_figures, spread
from sitefit_policies.facts.adding import Adding, Arrays, Rounds
from sitefit_policies.facts.records import CountedOutcome, HighestLeverage
from sitefit_policies.facts.rows import NumberShapes
from sitefit_policies.scope import View

_FIRST_ROWS = 64  # a value that nearly all rows have fills half of the first so many


class FoundShapes(NamedTuple):
    shapes: NumberShapes
    totals: Arrays  # of the arrays that were carried along
    far_from_others: list[str]  # variables whose mean here is far from the other sites'


def find(rounds: Rounds, declared: Declaration, view: View, carried: Arrays) -> Adding[FoundShapes]:
    """`carried` are further arrays to add up, which saves them a round of their own."""
    numbers = [each for each in declared.rows.summed if each.kind == "number"]
    logged = {each.label for each in declared.logarithms_summed}

    def values_of(number: Variable) -> Floats:
        """It may be a copy, so only one number's are kept at a time."""
        return arrays.without_gaps(declared.rows.values[number.label])

    own = [_first_sums(values_of(each), is_logged=each.label in logged) for each in numbers]
    first = yield from rounds.add_up(
        "sums", {**carried, "numbers": np.array(own, dtype=float)} if own else carried
    )
    found = FoundShapes(NumberShapes(), first.total, [])
    if not numbers:
        return found

    rows, sums, sizes, nonzero, fractional = first.total["numbers"].T
    centre, size = sums / np.maximum(rows, 1), np.where(sizes > 0, sizes / np.maximum(rows, 1), 1)
    own_powers = spread.powers(map(values_of, numbers), centre, size)
    added = yield from rounds.add_up("moments", {"powers": own_powers})
    moments = np.array(spread.central(added.total["powers"]))
    for j, each in enumerate(numbers):
        mean, second, third, fourth = moments[:, j]
        if second <= 1e-28:
            found.shapes.thresholds[each.label] = np.inf
        elif fourth * second * (1 - 1e-9) <= third**2 + second**3:
            found.shapes.thresholds[each.label] = float(centre[j] + mean * size[j])
            scaled = (arrays.distinct(values_of(each)) - centre[j]) / size[j]
            if not _has_only_those_two(scaled, mean, second, third):
                rounds.facts.append(HighestLeverage(view=view, value=1, terms=(each.label,)))
        else:
            usual = _usual_value(values_of(each)) if view is View.OWN_ROWS else None
            if usual is not None or nonzero[j] < rows[j]:
                found.shapes.usual_values[each.label] = usual or 0.0
            if each.label in logged and not fractional[j]:
                rounds.facts.append(CountedOutcome(view=view, term=each.label))
            here, there = (powers["powers"][:, j] for powers in (added.own, added.rest))
            if _is_measure(each) and far_figures.is_mean_far(here, there, -centre[j] / size[j]):
                found.far_from_others.extend(each.inputs)
    return found


def _first_sums(values: Floats, *, is_logged: bool) -> Floats:
    """The number of values, their total and size, and how many are not zero or not whole."""
    sums = np.zeros(5)
    for some in (values[part] for part in arrays.stretches(values)):
        nonzero, fractions = int(np.count_nonzero(some != 0)), is_logged and _fractions(some)
        sums += len(some), some.sum(), np.abs(some).sum(), nonzero, fractions
    return sums


def _fractions(values: Floats) -> int:
    """How many of the values are not whole numbers."""
    return int(np.count_nonzero(np.abs(values - np.rint(values)) > 1e-7))


def _is_measure(variable: Variable) -> bool:
    return variable.form == "as it is"


def _has_only_those_two(scaled: Floats, mean: float, second: float, third: float) -> bool:
    """Whether this site's distinct values are the two that the total's moments imply.

    If they are not, a partner has made its sums up, to have this site count its values above a
    point of the partner's choosing.
    """
    gap = third / second
    both = mean + (gap + np.array([[-1], [1]]) * np.sqrt(gap**2 + 4 * second)) / 2
    return not (np.abs(scaled - both).min(axis=0) > 1e-6 * np.ptp(both)).any()


def _usual_value(values: Floats) -> float | None:
    """A site can see this in its own rows. Over several sites, only a usual value of 0 is found."""
    head = np.sort(values[:_FIRST_ROWS])
    usual = float(head[len(head) // 2])
    return usual if 2 * np.count_nonzero(head == usual) >= len(head) else None
