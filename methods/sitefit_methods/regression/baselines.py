"""A fitted Cox model's baseline hazards at one site, as R's `basehaz`. They never leave it."""

from typing import NamedTuple

import numpy as np

from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Floats
from sitefit_methods.regression.partial_likelihood import Evaluation
from sitefit_methods.regression.risk_sets import RiskSets


class Baseline(NamedTuple):
    """Up to one time. The first three have an entry for each stratum, along their last axis."""

    hazard: Floats  # cumulative, for a row whose `risks` is 1
    variance: Floats  # of that, if the coefficients were known
    fall: Floats  # minus its derivative by each coefficient
    influence: Floats  # on its stratum's hazard, of each row that is ever at risk


class Baselines:
    def __init__(
        self, evaluation: Evaluation, sets: RiskSets, predictor: Floats, strata: Indices
    ) -> None:
        """`predictor` and `strata` are of all the rows, in the order of `sets`."""
        self.evaluation, self._sets = evaluation, sets
        self.strata = int(strata.max(initial=0)) + 1
        with_events = strata[sets.first_rows]
        self._stratum_of_slot = np.repeat(with_events, sets.slots_per_stratum)
        # The likelihood takes each stratum's highest predictor as zero, and so must these risks. A
        # stratum with no event has no hazard, whatever its risks are.
        highest = np.full(self.strata, np.inf)
        if sets.slots:
            highest[with_events] = np.maximum.reduceat(predictor[: sets.rows], sets.first_rows)
        self.risks = np.exp(predictor - highest[strata])
        self._jumps = evaluation.baseline_jumps()

    def by(self, time: float) -> Baseline:
        is_past, (hazard, variance, falls, per_event) = self._sets.times <= time, self._jumps

        def totals(jumps: Floats) -> Floats:
            return np.bincount(self._stratum_of_slot, jumps * is_past, self.strata).astype(float)

        influence = self.evaluation.residuals(per_event * is_past)
        return Baseline(
            totals(hazard), totals(variance), np.array([*map(totals, falls)]), influence
        )
