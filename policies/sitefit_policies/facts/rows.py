"""The ways in which an analysis's rows divide, and how the patients in each cell are counted."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from sitefit_policies import arrays
from sitefit_policies.arrays import Flags, Floats, Indices
from sitefit_policies.declaration import Declaration, Division, Rows, Subset, Variable


@dataclass
class NumberShapes:
    """What the screening has found out about an analysis's numbers, by their labels."""

    # A number with only two values is a category in all but name. This is a point between the two,
    # or infinity if it has just one value.
    thresholds: dict[str, float] = field(default_factory=dict)
    # A sum of a number that is mostly one value, such as a dose of 0, describes the other patients.
    usual_values: dict[str, float] = field(default_factory=dict)

    def has_nearly_plain_sums(self, declared: Declaration) -> bool:
        """Whether a model's weighted sums are as good as plain ones to whoever has every digit.

        A patient's weight in the fit is a smooth function of their terms. If all but one of those
        are categories, the standard errors and a table's means give about as many equations as
        there are unknown sums. With each further measurement the unknowns grow much faster. A
        survival model's weights depend on the times as well, so those are a second measurement.
        """
        numbers = (each for each in declared.rows.covariates if not self.is_discrete(each))
        measurements = {name for each in numbers for name in each.inputs}
        return declared.is_sums_over_cells and len(measurements) == 1

    def is_discrete(self, factor: Variable | Subset) -> bool:
        is_number = isinstance(factor, Variable) and factor.kind != "categories"
        return not is_number or factor.label in self.thresholds


def by_levels(variable: Variable, values: Floats, thresholds: Mapping[str, float]) -> Division:
    """For a variable with categories, or a number that has a threshold."""
    label, is_finite = variable.label, np.isfinite(values)
    known = None if is_finite.all() else is_finite
    if variable.kind == "categories":
        levels = variable.levels
        # A model may have hundreds of these divisions, so their codes take the narrowest type.
        narrowest = np.min_scalar_type(-len(levels))
        codes = (values if known is None else np.where(known, values, 0)).astype(narrowest)
        return Division(
            label, codes, len(levels), lambda row: f"{label} = {levels[codes[row]]}", known=known
        )
    threshold = thresholds[label]
    return Division(
        label,
        (values > threshold).view(np.int8),
        1 + math.isfinite(threshold),
        lambda row: f"{label} = {values[row]:g}",
        known=known,
    )


def within(label: str, flags: Flags, description: str = "") -> Division:
    """One cell, which holds the flagged rows."""
    codes = arrays.only_zeros(len(flags))
    return Division(label, codes, 1, lambda row: description or label, known=flags)


def crossed(divisions: Iterable[Division], rows: int) -> Division:
    """Every combination of their cells. With no division, all rows are in one cell."""
    distinct = list({each.label: each for each in divisions}.values())
    codes = np.zeros(rows, dtype=np.intp)
    for each in (each for each in distinct if each.size > 1):
        codes *= each.size
        codes += each.codes
    known = [each.known for each in distinct if each.known is not None]
    return Division(
        ":".join(each.label for each in distinct),
        codes,
        math.prod(each.size for each in distinct),
        lambda row: " and ".join(each.describe(row) for each in distinct) or "All rows",
        next((each.remedy for each in distinct if each.remedy), ""),
        np.all(known, axis=0) if known else None,
        next((each.advise_steward for each in distinct if each.advise_steward), None),
    )


def count_in(division: Division, units: Indices | None, copies: Floats | None = None) -> Floats:
    """The units in each cell, each counted once. With no `units`, each row is its own.

    A row may then stand for several `copies` of itself.
    """
    chosen = slice(None) if division.known is None else division.known
    codes = division.codes[chosen].astype(np.intp, copy=False)
    if units is not None and len(codes):
        many = int(units.max()) + 1
        codes, copies = arrays.distinct(codes * many + units[chosen]) // many, None
    weights = None if copies is None else copies[chosen]
    return np.bincount(codes, weights, minlength=division.size).astype(float)


class CountedRows:
    """An analysis's rows at one site. A patient or cluster with several rows counts only once."""

    def __init__(self, declared: Rows) -> None:
        self.declared, self.size = declared, declared.count
        patients = None if declared.patients is None else declared.patients[declared.used]
        self.patients = self.size if patients is None else len(arrays.distinct(patients))
        self.units = _merged(patients, declared.clusters)

    def count(self, division: Division) -> Floats:
        return count_in(division, self.units)

    def everyone(self) -> Division:
        return crossed([], self.size)

    def by_levels(self, variables: Iterable[Variable], shapes: NumberShapes) -> list[Division]:
        """A division by each of those variables that is discrete."""
        values = self.declared.values
        discrete = filter(shapes.is_discrete, variables)
        return [by_levels(each, values[each.label], shapes.thresholds) for each in discrete]


def _merged(patients: Indices | None, clusters: Indices | None) -> Indices | None:
    """Rows that share a patient or a cluster are one unit."""
    if patients is None or clusters is None or not len(patients):
        return clusters if patients is None else patients
    units = patients
    while True:  # each pass gives linked rows the lowest code among them
        before = units
        for links in (clusters, patients):
            lowest = np.full(int(links.max()) + 1, units.max())
            np.minimum.at(lowest, links, units)
            units = lowest[links]
        if np.array_equal(units, before):
            return units
