"""The Cox model on one site's rows.

`CoxModel` reads the outcome and the design from a study, and `CoxRows` answers queries with the
likelihood in `partial_likelihood`. With each answer come two facts for the rules on queries: how
far the likelihood lies below the null model's, per event, and the largest part of the expected
events that one row holds. Both grow at the extreme coefficients that would expose a row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.formula.syntax import Call, Node, refuse
from sitefit_methods.interface import Answer, Arrays, Floats, Place, Table
from sitefit_methods.options import prediction_kind
from sitefit_methods.regression.baselines import Baselines
from sitefit_methods.regression.concordance import concordant_pairs
from sitefit_methods.regression.model import Derivatives, Likelihood, Model, Sample
from sitefit_methods.regression.partial_likelihood import Evaluation, PartialLikelihood
from sitefit_methods.regression.risk_sets import RiskSets, merge_near_ties
from sitefit_policies.arrays import only_zeros
from sitefit_policies.declaration import Block, Subset
from sitefit_policies.facts.loads import heaviest, load_of
from sitefit_policies.matrices import ColumnStack
from sitefit_protocol.errors import FitError
from sitefit_protocol.facts import Load, QueryFacts
from sitefit_protocol.study import Task


def read_survival(design: Design) -> list[Expression]:
    return [*map(design.compiler.number, survival_arguments(design))]


def survival_arguments(design: Design) -> list[Node]:
    """The two or three arguments of Surv(), the status last."""
    response = design.response
    if not (isinstance(response, Call) and response.function == "Surv"):
        refuse(PLACE, "the left side is not Surv()", "Write Surv(time, status) ~ ...")
    return [*response.arguments]


def read_status(frame: Frame, status: Expression) -> Flags:
    values = frame[status]
    frame.require(
        (values == 0) | (values == 1),
        f"The status {status.label} is not 0/1 or true/false",
        f"Say which value is the event, as in Surv(time, {status.label} == 2).",
    )
    return np.asarray(values == 1)


def require_events(totals: Arrays) -> None:
    if not np.all(totals["events"]):
        raise FitError(
            "No site has an event, so there is nothing to fit.",
            "Check the status in Surv(), and `where`.",
            code="no-events",
        )


@dataclass(frozen=True)
class FollowUp:
    start: Indices | None  # ranks among `times`
    stop: Indices
    event: Flags
    strata: Indices
    times: Floats

    def subset(self, rows: Indices) -> "FollowUp":
        start = None if self.start is None else self.start[rows]
        strata = self.strata[rows] if self.strata.any() else only_zeros(len(rows))
        return FollowUp(start, self.stop[rows], self.event[rows], strata, self.times)

    def risk_sets(self) -> RiskSets:
        return RiskSets(self.start, self.stop, self.event, self.strata, self.times)

    def cumulative_hazards(self) -> Floats:
        """Nelson and Aalen's estimate within each row's stratum, over its time at risk."""
        sets, hazards = self.risk_sets(), np.zeros(len(self.stop))
        if sets.slots:
            rates = sets.deaths / sets.sums(np.ones(sets.rows))
            hazards[sets.order[: sets.rows]] = sets.exposure(rates, np.zeros(sets.slots))
        return hazards


class CoxRows(Likelihood):
    """`sample` and `follow_up` are in the order of `sets`."""

    def __init__(self, sample: Sample, follow_up: FollowUp, sets: RiskSets, *, efron: bool) -> None:
        self.sample = sample
        self.follow_up = follow_up
        self._efron = efron
        self._sets, self.order = sets, sets.order
        self._partial = PartialLikelihood(
            sets, sample.matrix, sample.weights, sample.offset, efron=efron
        )

    def subset(self, rows: Indices) -> "CoxRows":
        sets = self.follow_up.subset(rows).risk_sets()
        rows = rows[sets.order]
        follow_up = self.follow_up.subset(rows)
        return CoxRows(self.sample.subset(rows), follow_up, sets, efron=self._efron)

    def totals(self) -> Arrays:
        return {
            "events": np.array(float(len(self._sets.events))),
            "event_weight": np.array(self._partial.event_weight),
        }

    def at(self, coefficients: Floats, centre: Floats, *, curved: bool = True) -> Derivatives:
        if curved and not coefficients.any():
            return self._at_zero
        return self._at(coefficients, curved=curved)

    @cached_property
    def _at_zero(self) -> Derivatives:
        """Every fit starts here, and the first is the trial at approval."""
        return self._at(np.zeros(len(self.sample.matrix)), curved=True)

    def _at(self, coefficients: Floats, *, curved: bool) -> Derivatives:
        evaluation = self._partial.at(coefficients)
        information = evaluation.information() if curved else None
        facts = self.facts(evaluation)
        return Derivatives(evaluation.loglik, evaluation.score(), information, facts)

    def facts(self, evaluation: Evaluation, *others: Load) -> QueryFacts:
        if not self._sets.slots:
            return QueryFacts()
        loss, events = self._partial.null_loglik - evaluation.loglik, self._partial.event_weight
        loads = (self.sample.load(evaluation.expected), *others)
        return QueryFacts(
            likelihood_drop=loss / events,
            top_weight=heaviest(loads),
            loss=loss,
            basis=events,
            loads=loads,
        )

    def robust(self, coefficients: Floats) -> Answer:
        """The middle of the sandwich: cross-products of each row's or cluster's score."""
        evaluation = self._partial.at(coefficients)
        martingale = self.by_cluster(self._partial.observed - evaluation.expected)
        facts = self.facts(evaluation, load_of(martingale**2))
        meat = algebra.gram(self.scores_by_cluster(evaluation))
        return Answer({"meat": algebra.pack(meat)}, facts)

    def by_cluster(self, values: Floats) -> Floats:
        """`values` are of the rows that are ever at risk."""
        clusters = self.sample.clusters
        return values if clusters is None else algebra.group_sums(clusters[: len(values)], values)

    def scores_by_cluster(self, evaluation: Evaluation) -> Floats:
        scores = np.empty((len(self.sample.matrix), len(self.by_cluster(evaluation.expected))))
        for target, residuals in zip(scores, evaluation.score_residuals(), strict=True):
            target[:] = self.by_cluster(residuals)
        return scores

    def baselines(self, coefficients: Floats) -> Baselines:
        predictor = coefficients @ self.sample.matrix
        predictor += 0 if self.sample.offset is None else self.sample.offset
        evaluation = self._partial.at(coefficients)
        return Baselines(evaluation, self._sets, predictor, self.follow_up.strata)

    def checks(self, coefficients: Floats, transform: str | None, *, concordance: bool) -> Answer:
        evaluation = self._partial.at(coefficients)
        arrays, loads = {}, []
        if transform:
            by_time = self._transformed_times(transform)
            arrays = {
                "trend_score": evaluation.score(by_time),
                "trend_cross": algebra.pack(evaluation.information(by_time)),
                "trend_information": algebra.pack(evaluation.information(by_time**2)),
            }
            loads.append(self.sample.load(evaluation.expected_events(by_time**2)))
        if concordance:
            partial = self._partial
            # Column by column, so that equal rows tie exactly, which BLAS does not promise.
            predictor = np.zeros(self._sets.rows) if partial.offset is None else partial.offset
            for coefficient, column in zip(coefficients, partial.matrix, strict=True):
                predictor = predictor + coefficient * column
            weights = self.sample.weights_or_ones()[: self._sets.rows]
            arrays["pairs"] = concordant_pairs(self._sets, predictor, weights)
        return Answer(arrays, self.facts(evaluation, *loads))

    def _transformed_times(self, transform: str) -> Floats:
        return np.asarray(np.log(self._sets.times) if transform == "log" else self._sets.times)

    def null_residuals(self, transform: str | None) -> Arrays:
        """What the score multiplies each row by. These stand for the outcome in the leverage."""
        null = self._partial.at(np.zeros(len(self.sample.matrix)))
        by_time = {"the outcome": np.ones(self._sets.slots)}
        if transform:
            by_time["the event times"] = self._transformed_times(transform)
        never_at_risk = (0, len(self.follow_up.stop) - self._sets.rows)
        return {key: np.pad(null.residuals(each), never_at_risk) for key, each in by_time.items()}

    def influence(self) -> Floats:
        """A row counts only if it is ever compared with another."""
        sets, sample = self._sets, self.sample
        influence = np.zeros(len(self.follow_up.stop))
        influence[: sets.rows] = np.repeat(sets.rows_per_stratum > 1, sets.rows_per_stratum)
        if self._partial.offset is not None:
            influence[: sets.rows] *= np.exp(sets.less_stratum_maximum(self._partial.offset))
        return np.asarray(influence * sample.weights_or_ones())


class CoxModel(Model):
    def __init__(
        self,
        task: Task,
        weights: Expression | None,
        *,
        efron: bool,
        specials: Sequence[str],
        transform: str | None = None,  # of time, for the proportional-hazards test
        unwritten: Sequence[Expression] = (),
    ) -> None:
        super().__init__(
            task, weights, intercept="absorbed", specials=specials, unwritten=unwritten
        )
        self._efron = efron
        self._transform = transform

    def _read_outcome(self) -> list[Expression]:
        return read_survival(self.design)

    def rows_of(self, frame: Frame, place: Place) -> CoxRows:
        follow_up = self.follow_up(frame)
        sets = self._risk_sets(frame, follow_up)
        weights = frame[self.weights] if self.weights else None
        follow_up = follow_up.subset(sets.order)
        sample = self._sample(frame, weights, sets.order)
        if weights is not None:
            self._check_products(sample, float(weights.max()))
        return CoxRows(sample, follow_up, sets, efron=self._efron)

    def _blocks_of_null_fit(self, frame: Frame, block: Block) -> Iterator[Block]:
        """The score multiplies each row by its residual, so that stands for the outcome."""
        residuals, influence = self._null_fit(frame)
        width = len(self.design.names)
        # The usual block has the terms, then the status, and then any offset and weights.
        labels = [*block.labels[:width], *residuals, *block.labels[width + 1 :]]
        outcomes = ColumnStack(residuals.values(), frame.rows)
        matrix = ColumnStack.joined(block.matrix[:width], outcomes, block.matrix[width + 1 :])
        yield Block(labels, matrix)
        width += len(residuals)
        if self.design.strata or width < len(labels) or (influence != 1).any():  # else it repeats
            yield Block(labels[:width], matrix[:width], influence, block.groups)

    def _null_fit(self, frame: Frame) -> tuple[Arrays, Floats]:
        """Each row's residuals and its influence in a fit with no terms, in the frame's order."""
        follow_up = self.follow_up(frame)
        sets = self._risk_sets(frame, follow_up)
        follow_up = follow_up.subset(sets.order)
        weights = frame[self.weights] if self.weights else None
        offset = frame.total(self.design.offsets)
        no_terms = Sample(np.zeros((0, frame.rows)), np.zeros(0), weights, offset, None)
        rows = CoxRows(no_terms.subset(sets.order), follow_up, sets, efron=self._efron)

        def in_frame_order(values: Floats) -> Floats:
            unsorted = np.empty_like(values)
            unsorted[sets.order] = values
            return unsorted

        residuals = rows.null_residuals(self._transform)
        residuals = {name: in_frame_order(each) for name, each in residuals.items()}
        return residuals, in_frame_order(rows.influence())

    def events(self, frame: Frame) -> list[Subset]:
        return [self._events(self.outcome[-1].label, self.has_event(frame))]

    def has_event(self, frame: Frame) -> Flags:
        return read_status(frame, self.outcome[-1])

    def _at_risk_until(self, frame: Frame) -> Floats:
        return frame[self.outcome[-2]]

    def _risk_sets(self, frame: Frame, follow_up: FollowUp) -> RiskSets:
        return follow_up.risk_sets()

    def block(self, frame: Frame) -> Block:
        """A row counts only if it is ever compared with another, which is within its stratum."""
        event, stop = self.has_event(frame), self._at_risk_until(frame)
        strata = self._strata(frame)
        first_event = np.full(int(strata.max(initial=0)) + 1, np.inf)
        np.minimum.at(first_event, strata[event], stop[event])
        at_risk = stop >= first_event[strata]
        is_compared = np.bincount(strata[at_risk], minlength=len(first_event)) > 1
        weights = (at_risk & is_compared[strata]).astype(float)
        weights *= frame[self.weights] if self.weights else 1
        return self._block(frame, event.astype(float), weights)._replace(groups=strata)

    def _strata(self, frame: Frame) -> Indices:
        return frame.groups(self.design.strata) if self.design.strata else only_zeros(frame.rows)

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        kind = prediction_kind(kind, "linear", "risk")
        predictor = self._linear_predictor(values, table)
        return {kind: np.exp(predictor) if kind == "risk" else predictor}

    def follow_up(self, frame: Frame) -> FollowUp:
        spans, event = self.outcome[:-1], self.has_event(frame)
        ranks, times = merge_near_ties(np.concatenate([frame[each] for each in spans]))
        ranks = ranks.astype(np.min_scalar_type(-len(times)))  # a site half keeps them
        start, stop = np.split(ranks, 2) if len(spans) == 2 else (None, ranks)
        if start is not None:
            problem = f"The stop time {spans[1].label} is not after the start time {spans[0].label}"
            frame.require(stop > start, problem, "Correct the times, or leave such rows out.")
        if self._transform == "log":
            problem = f"An event has {spans[-1].label} of zero or less, which has no logarithm,"
            frame.require(~event | (times[stop] > 0), problem, 'Use ph_test = "identity".')
        return FollowUp(start, stop, event, self._strata(frame), times)
