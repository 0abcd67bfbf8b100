"""Counts the small groups of rows that a study's sums could single out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitefit_methods import algebra
from sitefit_methods.formula.design import Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.interface import Floats
from sitefit_protocol.facts import Count

BY_CLUSTER = " (each cluster counted once)"
_HEAD = 64  # a value that nearly all rows have fills half of the first so many
_LISTED = 25  # of a partition with more cells, the smallest are listed


@dataclass(frozen=True)
class Partition:
    """A division of the rows into cells."""

    codes: NDArray[Any]  # small whole numbers
    describe: Callable[[int], str]  # the cell that holds this row

    def cross(self, other: "Partition") -> "Partition":
        codes = self.codes.astype(np.intp) * (int(other.codes.max()) + 1) + other.codes
        if codes.max() > len(codes):
            codes = np.unique(codes, return_inverse=True)[1]
        compact = codes.astype(np.min_scalar_type(codes.max()))
        return Partition(compact, lambda row: f"{self.describe(row)} and {other.describe(row)}")


def by_flag(flags: Flags, yes: str, no: str) -> Partition:
    return Partition(flags.view(np.uint8), lambda row: yes if flags[row] else no)


def by_level(variable: Expression, values: Floats) -> Partition:
    codes = values.astype(np.min_scalar_type(len(variable.levels)))
    return Partition(codes, lambda row: f"{variable.label} = {variable.levels[codes[row]]}")


def by_usual_value(label: str, values: Floats) -> Partition | None:
    """For a two-valued column, or any that is mostly one value: that value and the rest."""
    head = np.sort(values[:_HEAD])
    usual = head[len(head) // 2]
    if 2 * np.count_nonzero(head == usual) < len(head):
        return None
    return by_flag(values == usual, f"{label} = {usual:g}", f"{label} other than {usual:g}")


def is_two_valued(values: Floats) -> bool:
    return len(np.unique(values[:_HEAD])) <= 2 and len(np.unique(values)) <= 2


def of_design(design: Design, frame: Frame) -> list[Partition]:
    """Levels, the values of two-valued variables, and the cells of their interactions."""
    single = {
        each.label: by_level(each, frame[each])
        if each.is_categorical
        else by_usual_value(each.label, frame[each])
        for each in design.variables
    }
    partitions = [each for each in single.values() if each]
    for term in design.terms:
        parts = [found for part in term.parts if (found := single[part.variable.label])]
        if len(parts) > 1:
            partitions.append(reduce(Partition.cross, parts))
        if len(term.parts) > len(parts) and (parts or term.parts[0].variable.kind == "basis"):
            columns = term.columns(frame[part.variable] for part in term.parts)
            partitions += filter(None, map(by_usual_value, term.names, columns))
    return partitions


def count(
    partitions: Iterable[Partition],
    *,
    subjects: Indices | None = None,
    within: Flags | None = None,
    prefix: str = "",
    advice: str = "",
) -> Iterator[Count]:
    """The rows in each cell that has any; or the subjects, where a subject has several rows."""
    rows = None if within is None else np.flatnonzero(within)
    suffix = "" if subjects is None else BY_CLUSTER
    for partition in partitions:
        codes = counted = partition.codes if rows is None else partition.codes[rows]
        if subjects is not None:
            owners = subjects if rows is None else subjects[rows]
            pairs = algebra.distinct(codes.astype(np.intp) * len(subjects) + owners)
            counted = pairs // len(subjects)
        sizes = np.bincount(counted)
        present = np.flatnonzero(sizes)
        for cell in np.sort(present[np.argsort(sizes[present], kind="stable")[:_LISTED]]):
            first = int(np.argmax(codes == cell))
            label = partition.describe(first if rows is None else int(rows[first]))
            yield Count(prefix + label + suffix, int(sizes[cell]), advice)
