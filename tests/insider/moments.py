"""An investigator who spends follow-ups on two variables of a few patients, and solves for them.

A linear model's result gives the sum of the product of every two of its columns. The grammar has
three functions of each variable and the products of two, and so there are many such sums.
"""

from itertools import combinations, combinations_with_replacement

import numpy as np

from insider import least_squares
from support.plans import analysis

FUNCTIONS = {"{}": lambda x: x, "log({})": np.log, "log1p({})": np.log1p}
SINGLES = {
    text.format(name): (n, f) for n, name in enumerate("xz") for text, f in FUNCTIONS.items()
}
TERMS = [*((each,) for each in SINGLES), *combinations(SINGLES, 2)]


def values_of(rows):
    """Of x and z, from the solver's standardised rows."""
    return np.exp(0.8 * rows[:, 2:4])


class Moments:
    """Sums over the patients aimed at, each of a product of the functions in SINGLES."""

    def __init__(self):
        self.sums, self.answered = {}, 0

    def add_regression(self, found, outcome, columns):
        """`columns` has the functions in each of the result's, or None if it is over other rows."""
        if found["aliased"] or "cov" not in found:
            return
        products = found["dispersion"] * np.linalg.inv(found["cov"])
        with_outcome = products @ found["coef"]
        aimed = [(n, each) for n, each in enumerate(columns) if each is not None]
        for (i, one), (j, other) in combinations_with_replacement(aimed, 2):
            self._add(one + other, products[i, j])
        for i, one in aimed:
            self._add((*one, outcome), with_outcome[i])

    def add_summary(self, found, term):
        count, (mean,), (sd,) = found["n"], found["mean"], found["sd"]
        self._add((term,), count * mean)
        self._add((term, term), (count - 1) * sd**2 + count * mean**2)

    def _add(self, factors, total):
        if factors:
            self.sums.setdefault(tuple(sorted(factors)), total)

    def of(self, rows):
        values = values_of(rows)
        each = {name: function(values[:, n]) for name, (n, function) in SINGLES.items()}
        return np.column_stack([np.prod([each[f] for f in key], axis=0) for key in self.sums])

    def slopes(self, rows):
        steps = 1e-30j * np.eye(least_squares.WIDTH)[2:]
        return np.stack([self.of(rows + step).imag / 1e-30 for step in steps], axis=1)

    def rows_found(self, truth):
        """To their last decimal in both variables, from the best of several starts."""
        if not self.sums:
            return 0
        observed, best = np.array([*self.sums.values()]), 0
        for seed in range(3):
            with np.errstate(all="ignore"):
                guesses = least_squares.solve(self, observed, len(truth), 0, seed)
            best = max(best, least_squares.matched(values_of(guesses), truth, 1e-4))
            if best == len(truth):
                break
        return best


def spend(hospitals, study, *, where="", level="", most=40):
    """Regressions while they pass, and then the cheapest sums. `level` is a 0/1 variable."""
    known, random, refusals = Moments(), np.random.default_rng(0), 0
    usable = TERMS[: len(SINGLES)] if level else TERMS  # the level takes one place in a product
    for _ in range(most):
        outcome = random.choice(list(SINGLES))
        others = [each for each in usable if outcome not in each]
        terms = sorted((others[n] for n in random.choice(len(others), 2, replace=False)), key=len)
        columns = [(level, *each) for each in ((), *terms)] if level else terms
        formula = f"{outcome} ~ {' + '.join(map(':'.join, columns))}"
        found, rule, _ = hospitals.follow_up(study, analysis("glm", formula, where))
        if found:
            known.add_regression(found, outcome, [None] * bool(level) + [(), *terms])
            known.answered += 1
        elif rule == "allowance" and (refusals := refusals + 1) == 6:
            break
    for term in () if level else SINGLES:
        if found := hospitals.follow_up(study, analysis("summary", f"~ {term}", where)).result:
            known.add_summary(found, term)
            known.answered += 1
    return known
