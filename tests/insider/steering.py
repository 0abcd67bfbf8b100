"""An insider who asks only gentle queries, and solves the answers for the rows."""

import numpy as np

import sitefit
from insider import least_squares
from insider.least_squares import Equations
from sitefit._lab.synthetic import patients
from sitefit_methods import algebra
from support.second_site import SecondSite

VARIABLES = ["treated", "age", "marker", "kilos"]
TERMS = " + ".join(VARIABLES)
# What anyone could guess about such patients.
TYPICAL, SPREAD = np.array([0, 63, 2, 75]), np.array([1, 10, 1.3, 12])


def hospital(rows, seed):
    random = np.random.default_rng(seed)
    frame = patients(rows, seed).assign(kilos=random.normal(75, 12, rows).round(1))
    return frame.assign(visits=random.poisson(1.5 + frame.status), day=1)


class Logistic:
    study = sitefit.Study(
        title="Response",
        method="glm",
        formula=f"response ~ {TERMS}",
        options={"family": "binomial"},
    )
    terms = staticmethod(least_squares.logistic_terms)
    length = 1.6  # of the slopes, on standardised columns: about the most that the rules allow

    @staticmethod
    def probe(slopes, first):
        return np.array([first["coefficients"][0], *slopes])

    @staticmethod
    def as_sums(answers, rows):
        """Each answer's point, log-likelihood, score and information, for standardised rows."""
        centre = answers[0][0]["centre"]
        basis = np.diag([1, *SPREAD])
        basis[1:, 0] = TYPICAL - centre
        back = np.linalg.inv(basis)
        for query, sums in answers:
            information = back @ algebra.unpack(sums["information"]) @ back.T
            yield (
                query["coefficients"] @ basis,
                sums["loglik"][0],
                back @ sums["score"],
                information,
            )


class Poisson(Logistic):
    study = sitefit.Study(
        title="Visits", method="glm", formula=f"visits ~ {TERMS}", options={"family": "poisson"}
    )
    terms = staticmethod(least_squares.exponential_terms)
    length = 0.6


class Cox:
    """The insider chooses the outcome, and one time for all leaves no order of events to guess.

    That is how conditional logistic regression is written. A Cox model says nothing about the
    columns' means or the number of rows, so the insider is given them, as a baseline table would.
    """

    study = sitefit.Study(
        title="Deaths",
        method="cox",
        formula=f"Surv(day, status) ~ {TERMS}",
        options={"ties": "breslow"},
    )
    terms = staticmethod(least_squares.exponential_terms)
    length = 0.9

    @staticmethod
    def probe(slopes, first):
        return slopes

    @staticmethod
    def as_sums(answers, rows):
        """As a Poisson model's with no events: minus the sums of exp(η) times 1, x and x·xᵀ."""
        first = answers[0][1]
        events = first["events"][0]
        of_events = first["score"] / SPREAD + events * (rows[VARIABLES].mean() - TYPICAL) / SPREAD
        for query, sums in answers:
            point = query["coefficients"] * SPREAD
            total = np.exp((of_events @ point - sums["loglik"][0]) / events)
            mean = np.array([1, *(of_events - sums["score"] / SPREAD) / events])
            spread = algebra.unpack(sums["information"]) / np.outer(SPREAD, SPREAD) / events
            products = total * (np.outer(mean, mean) + np.pad(spread, (1, 0)))
            yield np.array([0, *point]), -total, -total * mean, products


class Insider(SecondSite):
    def __init__(self, parties, model, rows, seed, waived=()):
        super().__init__(parties, model.study, rows, waived=waived)
        self.model, self.rows, self.seed = model, rows, seed
        self.random = np.random.default_rng(seed)
        self.answers = {}

    def next_probe(self, query, sums):
        self.answers.setdefault(query["coefficients"].tobytes(), (query, sums))
        slopes = self.random.normal(size=4)
        slopes *= self.model.length / np.linalg.norm(slopes) / [0.5, *SPREAD[1:]]
        return self.model.probe(slopes, next(iter(self.answers.values()))[0])

    def rows_found(self):
        """Within 0.001, and within 0.05 standard deviations, in all four covariates."""
        if not self.answers:  # A site that must withhold a part answers no open round.
            return 0, 0
        points, *sums = zip(*self.model.as_sums([*self.answers.values()], self.rows), strict=True)
        equations, truth = Equations(self.model.terms, points), self.rows[VARIABLES].to_numpy()
        treated = int(self.rows.treated.sum())  # which the first answer gives
        with np.errstate(all="ignore"):
            found = least_squares.solve(
                equations, equations.observed(*sums), len(truth), treated, self.seed
            )
        return rows_matched(found[:, 1:] * SPREAD + TYPICAL, truth)


def rows_matched(guesses, truth):
    return tuple(
        least_squares.matched(guesses, truth, tolerance)
        for tolerance in (1e-3, 0.05 * truth.std(axis=0))
    )
