"""What every regression has: a design, a sample of rows, and the columns whose products it sums."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.declaring import Formula, each_alone
from sitefit_methods.formula.design import PLACE, Design, Intercept
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices, Selection, check_magnitude
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_policies.declaration import EVERYONE, Block, Rows, Size, Subset, Sums, Term
from sitefit_policies.facts.loads import load_of
from sitefit_policies.sum_routes import Route
from sitefit_protocol.facts import Load, QueryFacts
from sitefit_protocol.study import Task

_MOST_COLUMNS = 500


@dataclass(frozen=True)
class Sample:
    matrix: Floats  # a row for each column, less `centres`
    centres: Floats
    weights: Floats | None
    offset: Floats | None
    clusters: Indices | None

    def subset(self, rows: Indices) -> "Sample":
        return Sample(
            np.take(self.matrix, rows, axis=1),
            self.centres,
            None if self.weights is None else self.weights[rows],
            None if self.offset is None else self.offset[rows],
            None if self.clusters is None else self.clusters[rows],
        )

    def sums(self) -> Floats:
        """Σ w·x."""
        weights = self.weights_or_ones()
        return np.asarray(self.matrix @ weights + self.centres * weights.sum())

    def weights_or_ones(self) -> Floats:
        return np.ones(self.matrix.shape[1]) if self.weights is None else self.weights

    def by_cluster(self, values: Floats) -> Floats:
        return values if self.clusters is None else algebra.group_sums(self.clusters, values)

    def load(self, weights: Floats) -> Load:
        """Of the heaviest row; with clusters, of the heaviest cluster."""
        if self.clusters is None:
            return load_of(weights)
        return load_of(algebra.group_sums(self.clusters[: len(weights)], weights))


class Derivatives(NamedTuple):
    loglik: float
    score: Floats
    information: Floats | None
    facts: QueryFacts
    pearson: float = 0.0

    def packed(self) -> Arrays:
        arrays = {"loglik": self.loglik, "score": self.score, "pearson": self.pearson}
        if self.information is not None:
            arrays["information"] = algebra.pack(self.information)
        return {name: np.asarray(value) for name, value in arrays.items()}


class Likelihood(ABC):
    """A site's rows under one model."""

    sample: Sample
    order: Indices | slice = slice(None)  # takes the used rows into the sample's order

    @abstractmethod
    def at(self, coefficients: Floats, centre: Floats, *, curved: bool = True) -> Derivatives:
        """Coefficients are for the columns less `centre`. Only `curved` gives the information."""

    @abstractmethod
    def totals(self) -> Arrays:
        """Sums over the outcome that do not depend on the coefficients."""

    @abstractmethod
    def subset(self, rows: Indices) -> "Likelihood": ...


class Model(ABC):
    """A regression as the study defines it."""

    def __init__(
        self,
        task: Task,
        weights: Expression | None,
        *,
        intercept: Intercept,
        specials: Sequence[str],
        unwritten: Sequence[Expression] = (),
    ) -> None:
        self.weights = weights
        if weights and weights.kind not in ("number", "logical"):
            refuse("the option `weights` of this formula", f"{weights.label} is not a number")
        self.intercept = intercept
        # It also reads another analysis's formula, for the option `compare`.
        self.design_for = partial(
            Design,
            intercept=intercept,
            most_columns=_MOST_COLUMNS,
            specials=specials,
            reserved=weights.inputs if weights else (),
            unwritten=unwritten,
        )
        self.design = design = self.design_for(task)
        if not (design.names or design.intercept):
            refuse(PLACE, "there is nothing to estimate", "Add a term after the ~.")
        self.outcome = self._read_outcome()
        self._predictors = [*design.variables, *design.offsets]
        everything = [*self.outcome, *self._predictors, *design.strata, design.cluster]
        self.selection = Selection(task, everything, self.weights)
        others = (*self.outcome, *design.offsets, *filter(None, [weights]))
        self.formula = Formula(task, self.selection, design, others)
        self.prediction = Selection(task, self._predictors, filtered=False)

    @abstractmethod
    def _read_outcome(self) -> list[Expression]: ...

    def read_at(self, times: Sequence[float]) -> None:
        """For a survival model whose result tells of the patients on each side of those times."""
        self.formula = replace(self.formula, times=(self.outcome[-2], times))

    def require_intercept(self) -> None:
        if not self.design.intercept:
            refuse(PLACE, "there is no intercept", "This method needs one, so drop the 0 or -1.")

    @abstractmethod
    def events(self, frame: Frame) -> list[Subset]:
        """The rows with each kind of event. There is none if the outcome is a measurement."""

    @abstractmethod
    def block(self, frame: Frame) -> Block: ...

    def sums(self, rows: Rows, events: Sequence[Subset], covariance: Route) -> list[Sums]:
        """What a regression determines. `covariance` says how that matrix holds its sums."""
        outcomes: Sequence[Term] = [(each,) for each in events or rows.others[:1]]
        beside = each_alone(rows.others[len(self.outcome) :])  # offsets and weights
        return [
            Sums([EVERYONE], [(each,) for each in events], Route.PRINTED),
            Sums([EVERYONE], [*rows.terms, *beside], Route.ESTIMATED),
            Sums(outcomes, [EVERYONE, *rows.terms], Route.ESTIMATED),
            Sums(
                [EVERYONE, *rows.terms],
                [*rows.terms, *outcomes],
                covariance,
                is_hidden_by_rounding=True,
            ),
        ]

    def logarithms_summed(self) -> list[Expression]:
        """The outcomes whose own logarithms are a part of the likelihood or the deviance."""
        return []

    def size(self, numbers: int) -> Size:
        columns = len(self.design.names)
        return Size(columns, values_per_row=columns + self._outcome_columns(), numbers=numbers)

    def _outcome_columns(self) -> int:
        return len(self.outcome)

    def blocks_of_own_fit(self, frame: Frame, block: Block) -> Iterator[Block]:
        """`block` is the model's usual one. These weigh or group its rows in other ways."""
        if not frame.rows:
            return
        yield from self._blocks_of_null_fit(frame, block)
        if self.design.cluster:
            clusters, width = frame.groups([self.design.cluster]), len(self.design.names)
            totals = [algebra.group_sums(clusters, column) for column in block.matrix[:width]]
            means = np.reshape(totals, (width, clusters.max() + 1)) / np.bincount(clusters)
            yield Block([f"{label} by cluster" for label in self.design.labels], means)

    def _blocks_of_null_fit(self, frame: Frame, block: Block) -> Iterator[Block]:
        """With each row weighed as in a fit with no terms, where that differs from `block`."""
        return iter(())

    def _events(self, label: str, flags: Flags, how: str = "") -> Subset:
        """`how` completes its definition, where the label alone does not say who has the event."""
        return Subset(label, f"{label}{how}", self.outcome[-1].inputs, flags)

    def _block(
        self, frame: Frame, outcome: Floats, weights: Floats | None, **more: Floats
    ) -> Block:
        """The design's columns, then the outcome and any offset and weights."""
        design = self.design
        given = {self.outcome[-1].label: outcome, "the offset": frame.total(design.offsets), **more}
        given["the weights"] = frame[self.weights] if self.weights else None
        extra = {label: values for label, values in given.items() if values is not None}
        matrix = frame.stack(design, extra.values())
        return Block([*design.labels, *extra], matrix, weights, outcomes=len(extra))

    def _sample(self, frame: Frame, weights: Floats | None, order: Indices | None = None) -> Sample:
        """It uses up the frame's terms."""
        design = self.design
        offset = frame.total(design.offsets)
        clusters = frame.groups([design.cluster]) if design.cluster else None
        for label, values in (("the weights", weights), ("the offset", offset)):
            if values is not None:
                check_magnitude(label, values)
        matrix = frame.checked_matrix(design, order)
        rows = slice(None) if order is None else order
        return Sample(
            matrix,
            algebra.centre_in_place(matrix),
            None if weights is None else weights[rows],
            None if offset is None else offset[rows],
            None if clusters is None else clusters[rows],
        )

    def _check_products(self, sample: Sample, *factors: float) -> None:
        """Sums hold each column times these factors, so the products must be in range too."""
        for factor in set(factors) - {0.0, 1.0}:
            for name, column in zip(self.design.names, sample.matrix, strict=True):
                check_magnitude(f"{name} times the weights and the outcome", column, factor)

    @abstractmethod
    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays: ...

    def _linear_predictor(
        self, values: Mapping[str, Any], table: Table, prefix: str = ""
    ) -> Floats:
        """An aliased column counts as zero, and site intercepts as the first site's."""
        named = zip(values["terms"], values["coef"], strict=True)
        fitted = {name[len(prefix) :]: b or 0.0 for name, b in named if name.startswith(prefix)}
        frame = self.prediction.frame(table, may_be_empty=True)
        offset = frame.total(self.design.offsets)
        slopes = np.array([fitted[name] for name in self.design.names])
        predictor = np.full(table.rows, np.nan)
        predictor[frame.used] = slopes @ frame.matrix(self.design) + (
            0 if offset is None else offset
        )
        return np.asarray(predictor + fitted.get("(Intercept)", 0.0))
