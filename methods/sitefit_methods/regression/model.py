"""What every regression has: a design, a sample of rows, and the facts about that sample."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sitefit_methods import algebra, cells, summed
from sitefit_methods.cells import Partition
from sitefit_methods.formula.design import PLACE, Design, Intercept
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import (
    Flags,
    Frame,
    Indices,
    Selection,
    check_magnitude,
)
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Floats, Summed, Table
from sitefit_methods.leverage import Leverage, leverage, load_of, worst
from sitefit_methods.outline import Block, Outline
from sitefit_protocol.facts import Count, DataFacts, Load, QueryFacts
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

    @abstractmethod
    def at(self, coefficients: Floats, centre: Floats, *, curved: bool = True) -> Derivatives:
        """Coefficients are for the columns less `centre`. Only `curved` gives the information."""

    @abstractmethod
    def totals(self) -> Arrays:
        """Sums over the outcome that do not depend on the coefficients."""

    @abstractmethod
    def subset(self, rows: Indices) -> "Likelihood": ...


@dataclass
class Census:
    """All that goes into a regression's facts. Cells and events are in the table's order."""

    frame: Frame
    names: list[str]
    sample: Sample
    order: Indices  # from the table's order to the sample's
    cells: list[Partition]
    smallest_cell: int
    outcome_columns: int
    events: dict[str, Flags] = field(default_factory=dict)
    outcomes: Arrays = field(default_factory=dict)
    influence: Floats | None = None  # each row's weight under the null model, unless all equal
    strata: Indices | None = None
    is_categorical: bool = False  # every term is

    def size(self) -> DataFacts:
        return DataFacts(rows=len(self.order), dropped=self.frame.dropped)

    def facts(self, within: Flags | None = None, prefix: str = "") -> DataFacts:
        """Of all rows, or of those `within` a part whose own sums are released."""
        subjects = None
        if self.sample.clusters is not None:
            subjects = np.empty_like(self.sample.clusters)
            subjects[self.order] = self.sample.clusters

        inside = np.ones(len(self.order), dtype=bool) if within is None else within

        def size(label: str, flags: Flags) -> Count:
            if subjects is None:
                return Count(prefix + label, int(np.count_nonzero(flags & inside)))
            counted = algebra.distinct(subjects[flags & inside])
            return Count(prefix + label + cells.BY_CLUSTER, len(counted))

        counts = cells.count(self.cells, subjects=subjects, within=within, prefix=prefix)
        rows = int(np.count_nonzero(inside))
        highest = self._leverage(None if within is None else within[self.order], prefix)
        return DataFacts(
            rows=rows,
            dropped=self.frame.dropped,
            columns=len(self.names),
            held=rows * (len(self.names) + self.outcome_columns),
            variables=self.frame.variables,
            events=tuple(size(label, flags) for label, flags in self.events.items()),
            cells=highest.among([size("All rows", inside), *counts], self.smallest_cell),
            leverage=highest.value,
            leverage_terms=highest.terms,
            within_levels=tuple(
                count
                for label, flags in (self.events.items() if self.is_categorical else ())
                for count in cells.count(self.cells, within=flags & inside, prefix=f"{label}, ")
            ),
        )

    def _leverage(self, within: Flags | None, prefix: str) -> Leverage:
        sample, names = self.sample, [prefix + name for name in self.names]
        matrix = sample.matrix
        of = partial(leverage, centres=sample.centres, smallest_cell=self.smallest_cell)
        counted = None if within is None else within.astype(float)
        outcomes = {prefix + key: each for key, each in self.outcomes.items()}
        given = {"the weights": sample.weights, "the offset": sample.offset}
        extra = outcomes | {prefix + key: each for key, each in given.items() if each is not None}
        found = [of(matrix, names, extra=extra, weights=counted)]
        if self.influence is not None:
            weights = self.influence if counted is None else self.influence * counted
            found.append(of(matrix, names, extra=outcomes, weights=weights, groups=self.strata))
        if sample.clusters is not None:
            sizes = np.bincount(sample.clusters)
            means = np.reshape([*map(sample.by_cluster, matrix)], (len(matrix), len(sizes))) / sizes
            found.append(of(means, [f"{name} by cluster" for name in names]))
        return worst(found)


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
        self.design = design = Design(
            task,
            intercept=intercept,
            most_columns=_MOST_COLUMNS,
            specials=specials,
            reserved=weights.inputs if weights else (),
            unwritten=unwritten,
        )
        if not (design.names or design.intercept):
            refuse(PLACE, "there is nothing to estimate", "Add a term after the ~.")
        self.outcome = self._read_outcome()
        self._predictors = [*design.variables, *design.offsets]
        everything = [*self.outcome, *self._predictors, *design.strata, design.cluster]
        self.selection = Selection(task, everything, self.weights)
        self.prediction = Selection(task, self._predictors, filtered=False)

    @abstractmethod
    def _read_outcome(self) -> list[Expression]: ...

    def require_intercept(self) -> None:
        if not self.design.intercept:
            refuse(PLACE, "there is no intercept", "This method needs one, so drop the 0 or -1.")

    def summed(self, table: Table) -> Summed:
        others = [*self.outcome, *self.design.offsets]
        frame = self.selection.frame(table)
        return summed.of_design(frame, self.design, others, weights=self.weights)

    def outline(self, numbers: int, *, gives_table: bool = False) -> Outline:
        design = self.design
        others = (*self.outcome, *design.offsets, *filter(None, [self.weights]))
        return Outline(
            self.selection,
            design,
            others=others,
            columns=len(design.names),
            numbers=numbers,
            gives_table=gives_table,
        )

    @abstractmethod
    def events(self, frame: Frame) -> dict[str, Flags]: ...

    @abstractmethod
    def block(self, frame: Frame) -> Block: ...

    def _block(
        self, frame: Frame, outcome: Floats, weights: Floats | None, **more: Floats
    ) -> Block:
        """The design's columns, then the outcome and any offset and weights."""
        design = self.design
        given = {self.outcome[-1].label: outcome, "the offset": frame.total(design.offsets), **more}
        given["the weights"] = frame[self.weights] if self.weights else None
        extra = {label: values for label, values in given.items() if values is not None}
        matrix = frame.copy().matrix(design, further=[*extra.values()])
        return Block([*design.labels, *extra], matrix, weights, outcomes=len(extra))

    def _is_categorical(self, frame: Frame) -> bool:
        return all(
            each.is_categorical or (each.kind != "basis" and cells.is_two_valued(frame[each]))
            for each in self.design.variables
        )

    def _sample(
        self, frame: Frame, weights: Floats | None, order: Indices | None = None
    ) -> tuple[Sample, list[Partition]]:
        design = self.design
        partitions = cells.of_design(design, frame)
        offset = frame.total(design.offsets)
        clusters = frame.groups([design.cluster]) if design.cluster else None
        for label, values in (("the weights", weights), ("the offset", offset)):
            if values is not None:
                check_magnitude(label, values)
                partitions += filter(None, [cells.by_usual_value(label, values)])
        matrix = frame.checked_matrix(design, order)
        rows = slice(None) if order is None else order
        sample = Sample(
            matrix,
            algebra.centre_in_place(matrix),
            None if weights is None else weights[rows],
            None if offset is None else offset[rows],
            None if clusters is None else clusters[rows],
        )
        return sample, partitions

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
