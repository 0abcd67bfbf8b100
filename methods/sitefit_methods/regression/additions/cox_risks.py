"""Standardised risks from a Cox model, under each site's own baseline hazard.

A patient's risk by time t is 1 − exp(−Λ(t)·r), where Λ is the baseline of their site and stratum as
R's `basehaz` has it. A site holds its own baselines, and sends only totals over its patients.

A mean of those risks has two sources of error. One is the coefficients, which move both r and Λ.
The other is each baseline's own count of events, whose part of the variance a site works out alone.

The risks step at each event. So a time has no estimate if only one or two events have happened
since the last time that has one, or if only one or two patients are still at risk.
"""

import math
from dataclasses import replace

import numpy as np
from msgspec import structs

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Flags, Frame
from sitefit_methods.interface import Answer, Floats, Query
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression.additions.effects import (
    POINTS_OF_A_CURVE,
    STEP,
    Effects,
    Standardised,
)
from sitefit_methods.regression.additions.levels import Levels, RowsAtLevels
from sitefit_methods.regression.cox_model import CoxModel, CoxRows
from sitefit_methods.regression.newton import Optimum
from sitefit_methods.regression.risk_sets import TIED
from sitefit_policies.declaration import Division
from sitefit_policies.facts.loads import heaviest, load_of
from sitefit_policies.result_kinds import Values
from sitefit_policies.rounding import step_of_at_least
from sitefit_policies.rules.hiding import curve_steps
from sitefit_protocol.facts import Limits
from sitefit_protocol.numerals import spell_number

STEPS = ("spread-of-times", "events-by-time", STEP)
_MOST_UNFOLLOWED = 0.2  # of the patients, beyond which the risks are plainly too low
_REACH = 3  # standard deviations of the follow-up times above their mean, that a curve may cover


class CoxEffects(Effects):
    def __init__(self, levels: Levels, model: CoxModel, times: tuple[float, ...]) -> None:
        self._model, self._columns = model, len(model.design.names)
        super().__init__(levels, self._columns, times=times, are_risks=True)
        self.numbers_asked += 2 + 2 * (len(times) or POINTS_OF_A_CURVE)

    def shapes(self, times: int) -> dict[str, tuple[int, ...]]:
        levels = len(self.levels.names)
        return super().shapes(times) | {
            "unfollowed": (times,),
            "baseline_variances": (times, levels, levels),
            "baseline_with_scores": (times, levels, self._columns),
        }

    def releases(self) -> tuple[str, ...]:
        counts = (
            "Once, for each of those times: the numbers of events so far and of patients at risk, "
            "and how uncertain this site's baseline hazard makes that total."
        )
        curve = "Once, to choose the times of a curve: the total of the times and of their squares."
        return (*super().releases(), counts, *[curve] * self.is_curve)

    def events_by_interval(self, frame: Frame, *, is_hidden_by_rounding: bool) -> Division:
        """For the rule `cell`, which also judges them without each site."""
        ends = ["0", *map(spell_number, self.times or ())]
        places = np.searchsorted(np.array(self.times) * (1 + TIED), frame[self._model.outcome[0]])
        return Division(
            "the events between two of the `times`",
            np.minimum(places, len(ends) - 2),
            len(ends) - 1,
            lambda row: f"Events in ({ends[places[row]]}, {ends[places[row] + 1]}]",
            "Use fewer times, or later ones.",
            known=self._model.has_event(frame) & (places < len(ends) - 1),
            is_hidden_by_rounding=is_hidden_by_rounding,
        )

    def standardise_risks(
        self, optimum: Optimum, covariance: Floats, rows: float, limits: Limits, *, robust: bool
    ) -> SolverSteps[Values]:
        times = np.array(self.times)
        if self.is_curve and optimum.converged:
            times = yield from _round_times(rows)
        counts = None
        if optimum.converged and len(times):
            shapes = dict.fromkeys(("events", "at_risk"), (len(times),))
            counts = yield Query(STEPS[1], shapes, {"times": times}, is_optional=True)
        if counts is None:
            return {self.key: self.from_sums(self.times or [None], None, optimum, covariance)}
        is_shown = curve_steps.times_far_enough_apart(counts["events"], counts["at_risk"], limits)
        if self.is_curve:  # which has no use for a time at which it has not moved
            is_shown &= np.diff(counts["events"], prepend=0) > 0

        found = Standardised([], np.zeros((0, 0)), np.zeros((0, 0, 0)), [])
        if is_shown.any():
            found = yield from self._at(times[is_shown], optimum, covariance, robust=robust)
        if self.is_curve:
            kept = slice(int(np.searchsorted(times[is_shown], found.unfollowed_from or np.inf)))
            means, covariances = found.means[kept], found.covariances[kept]
            return {
                self.key: Standardised(found.times[kept], means, covariances, found.why_none[kept])
            }
        return {self.key: self._with_hidden_times(found, is_shown)}

    def _at(
        self, times: Floats, optimum: Optimum, covariance: Floats, *, robust: bool
    ) -> SolverSteps[Standardised]:
        arrays = {
            "coefficients": optimum.coefficients,
            "times": times,
            "robust": np.array(1.0 * robust),
        }
        sums = yield Query(STEP, self.shapes(len(times)), arrays, is_optional=True)
        found = self.from_sums(times.tolist(), sums, optimum, covariance)
        if sums is None:
            return found
        weight = float(sums["weight"])
        shared = (
            sums["slopes"] @ optimum.covariance() @ sums["baseline_with_scores"].transpose(0, 2, 1)
        )
        more = (sums["baseline_variances"] + shared + shared.transpose(0, 2, 1)) / weight**2
        unfollowed = times[sums["unfollowed"] > _MOST_UNFOLLOWED * weight].tolist()
        return replace(
            found,
            covariances=found.covariances + more,
            unfollowed_from=min(unfollowed, default=None),
        )

    def _with_hidden_times(self, found: Standardised, is_shown: Flags) -> Standardised:
        times, levels = self.times or (), len(self.levels.names)
        covariances = np.full((len(times), levels, levels), np.nan)
        means, shown = covariances[:, 0].copy(), iter(found.why_none)
        if is_shown.any():
            means[is_shown], covariances[is_shown] = found.means, found.covariances
        why_none = [
            next(shown)
            if is_known
            else f"There are no effects of {self.levels.variable} at time {spell_number(time)}: "
            "very few events have happened since the time before, or very few are still at risk."
            for time, is_known in zip(times, is_shown, strict=True)
        ]
        return Standardised(times, means, covariances, why_none, found.unfollowed_from)


def _round_times(rows: float) -> SolverSteps[Floats]:
    sums = yield Query(STEPS[0], {"powers": (2,)}, is_optional=True)
    if sums is None:
        return np.zeros(0)
    mean, squares = sums["powers"] / rows
    end = mean + _REACH * math.sqrt(max(squares - mean**2, 0))
    step = step_of_at_least(end / POINTS_OF_A_CURVE) if end > 0 else 1.0
    return np.array([float(f"{step * n:.10g}") for n in range(1, POINTS_OF_A_CURVE + 1)])


def answer(rows: CoxRows, at_levels: RowsAtLevels, query: Query) -> Answer:
    ends, has_event = rows.follow_up.times[rows.follow_up.stop], rows.follow_up.event
    if query.step == STEPS[0]:
        return Answer({"powers": np.array([ends.sum(), ends @ ends])})
    times = query.arrays["times"]
    if query.step == STEPS[1]:
        events = np.searchsorted(np.sort(ends[has_event]), times * (1 + TIED), side="right")
        at_risk = len(ends) - np.searchsorted(np.sort(ends), times * (1 - TIED))
        return Answer({"events": events.astype(float), "at_risk": at_risk.astype(float)})
    return _totals_of_risks(rows, at_levels, query, ends)


def _totals_of_risks(rows: CoxRows, at_levels: RowsAtLevels, query: Query, ends: Floats) -> Answer:
    sample, strata, places = rows.sample, rows.follow_up.strata, at_levels.levels.places
    coefficients, is_robust = query.arrays["coefficients"], bool(query.arrays["robust"])
    weights, baselines = sample.weights_or_ones(), rows.baselines(coefficients)
    shifts = list(at_levels.shifts(sample, rows.order))
    hazard_ratios = [baselines.risks * np.exp(coefficients[places] @ each) for each in shifts]
    last_times = np.full(baselines.strata, -np.inf)
    np.maximum.at(last_times, strata, ends)
    scores = rows.scores_by_cluster(baselines.evaluation) if is_robust else None

    sums = {name: np.zeros(shape) for name, shape in query.shapes.items()}
    sums |= at_levels.totals(weights.sum(), sums["means"], sums["slopes"])
    heaviest_part = np.zeros(len(weights))
    for at, time in enumerate(query.arrays["times"].tolist()):
        baseline = baselines.by(time * (1 + TIED))
        by_baseline = np.empty((len(shifts), baselines.strata))  # the totals' derivatives by each Λ
        for level, (shift, ratios) in enumerate(zip(shifts, hazard_ratios, strict=True)):
            hazards = baseline.hazard[strata] * ratios
            sums["means"][at, level] = weights @ -np.expm1(-hazards)
            surviving = weights * np.exp(-hazards)
            by_baseline[level] = np.bincount(strata, surviving * ratios, baselines.strata)
            densities = surviving * hazards
            sums["slopes"][at, level] = (
                sample.matrix @ densities - baseline.fall @ by_baseline[level]
            )
            sums["slopes"][at, level, places] += shift @ densities
            heaviest_part += densities
        sums["unfollowed"][at] = weights @ (last_times[strata] < time * (1 - TIED))
        if scores is None:
            sums["baseline_variances"][at] = algebra.gram(by_baseline, baseline.variance)
        else:
            at_risk = strata[: len(baseline.influence)]
            parts = np.array(
                [rows.by_cluster(e[at_risk] * baseline.influence) for e in by_baseline]
            )
            sums["baseline_variances"][at] = algebra.gram(parts)
            sums["baseline_with_scores"][at] = parts @ scores.T
    facts = rows.facts(baselines.evaluation)
    if facts.loads:
        loads = (*facts.loads, load_of(heaviest_part))
        facts = structs.replace(facts, top_weight=heaviest(loads), loads=loads)
    return Answer(sums, facts)
