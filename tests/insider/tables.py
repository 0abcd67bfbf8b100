"""Solves sums over a table of yes/no variables for the table, and so for its single patients."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import linprog, nnls

from sitefit_policies.facts import lattice

NAMES = list("uvwxyz")
VARIABLES = {name: {"levels": ["no", "yes"]} for name in NAMES}
CELLS = np.array(list(product((0, 1), repeat=len(NAMES))), dtype=float)
DESIGN = np.column_stack([np.ones(len(CELLS)), CELLS])


def hospital(rows, seed):
    random = np.random.default_rng(seed)
    flags = random.random((rows, len(NAMES))) < [0.5, 0.4, 0.35, 0.3, 0.25, 0.2]
    risk = flags @ [1.6, -1.2, 0.9, 1.9, -1.5, 0.6] - 0.5
    frame = pd.DataFrame(np.where(flags, "yes", "no"), columns=NAMES)
    return frame.assign(response=(random.logistic(size=rows) < risk) * 1)


def counts_of(rows):
    codes = (rows[NAMES] == "yes").to_numpy() @ 2 ** np.arange(len(NAMES))[::-1]
    return np.bincount(codes, minlength=len(CELLS))


class Table:
    """What is known of the cells' counts: sums of them, each with a weight for every cell."""

    def __init__(self):
        self._weights, self._sums = [], []

    def add_count(self, chosen, count):
        """Of the patients who have these values, by name."""
        places = [NAMES.index(name) for name in chosen]
        self._add((CELLS[:, places] == list(chosen.values())).all(axis=1), count)

    def add_information(self, coefficients, information, centre=0):
        """A logistic model's, at these coefficients of columns less their `centre`."""
        design = np.column_stack([DESIGN[:, 0], CELLS - centre])
        mean = 1 / (1 + np.exp(-design @ coefficients))
        for one, other in zip(*np.tril_indices(design.shape[1]), strict=True):
            weights = mean * (1 - mean) * design[:, one] * design[:, other]
            self._add(weights, information[one, other])

    def add_logistic_result(self, found):
        self.add_count({}, found["n"])
        if "cov" in found:
            self.add_information(np.array(found["coef"]), np.linalg.inv(found["cov"]))

    def subtract(self, counts):
        self._sums = list(self._sums - np.array(self._weights) @ counts)

    def _add(self, weights, total):
        self._weights.append(weights * 1.0)
        self._sums.append(total)

    def _independent(self):
        turns, sizes, weights = np.linalg.svd(np.array(self._weights), full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        return weights[kept], (turns.T @ self._sums)[kept] / sizes[kept]

    def in_whole_numbers(self):
        """Few equations are enough if they have many digits: lattice reduction, then rounding."""
        weights, sums = self._independent()
        mixes = np.eye(len(CELLS))
        for stress in 10.0 ** np.arange(1, 8):
            basis = np.hstack([mixes, stress * mixes @ weights.T])
            mixes = lattice._reduced(basis @ basis.T) @ mixes
        turns, steps = np.linalg.qr(np.hstack([mixes, stress * mixes @ weights.T]).T)
        wanted, times = turns.T @ [*weights.T @ sums, *stress * sums], np.zeros(len(CELLS))
        for n in reversed(range(len(CELLS))):
            times[n] = round((wanted[n] - steps[n] @ times) / steps[n, n])
        return times @ mixes

    def single_patients(self, truth):
        """The cells of one patient that the sums settle, or that least squares gets exactly."""
        weights, sums = self._independent()
        assert np.allclose(weights @ truth, sums, atol=0.02), "the sums were misread"
        guess, _ = nnls(weights, sums, maxiter=10_000)
        is_unique = np.allclose(guess, guess.round(), atol=0.02)

        def bound(cell, sign):
            aim = sign * np.eye(len(CELLS))[cell]
            return sign * linprog(aim, A_eq=weights, b_eq=weights @ truth).fun

        return sum(
            (is_unique and round(guess[cell]) == 1)
            or (bound(cell, 1) > 0.01 and bound(cell, -1) < 1.99)
            for cell in np.flatnonzero(truth == 1)
        )
