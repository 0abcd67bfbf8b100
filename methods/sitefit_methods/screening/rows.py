"""An analysis's rows at one site, and the ways in which they divide."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sitefit_methods import algebra
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Frame, Indices
from sitefit_methods.interface import Floats, Place, Table
from sitefit_methods.outline import Plannable, Split
from sitefit_protocol.errors import DataError

# For each number that has only two values over all sites, a point between them. Infinite for one.
Thresholds = Mapping[str, float]


def patients_of(table: Table, patient: str) -> Indices | None:
    """A code for each of the table's rows, if a patient may have several."""
    if not patient:
        return None
    if (missing := np.flatnonzero(np.isnan(table.columns[patient]))).size:
        raise DataError(
            f"{patient} tells patients apart, and is missing in row {missing[0] + 1}.",
            "Fill it in, or take the row out of the source.",
        )
    return np.unique(table.columns[patient], return_inverse=True)[1]


def is_discrete(expression: Expression, thresholds: Thresholds) -> bool:
    return expression.is_categorical or expression.label in thresholds


def split_by(expression: Expression, values: Floats, thresholds: Thresholds) -> Split:
    label, is_finite = expression.label, np.isfinite(values)
    known = None if is_finite.all() else is_finite
    if expression.is_categorical:
        codes = np.where(is_finite, values, 0).astype(np.intp)
        return Split(label, codes, len(expression.levels), known=known)
    threshold = thresholds[label]
    return Split(label, (values > threshold) * 1, 1 + math.isfinite(threshold), known=known)


def crossed(splits: Iterable[Split], rows: int) -> Split:
    distinct = {split.label: split for split in splits}
    codes = np.zeros(rows, dtype=np.intp)
    for split in distinct.values():
        codes = codes * split.size + split.codes
    size = math.prod(split.size for split in distinct.values())
    remedy = next((split.remedy for split in distinct.values() if split.remedy), "")
    known = [split.known for split in distinct.values() if split.known is not None]
    return Split(":".join(distinct), codes, size, remedy, np.all(known, axis=0) if known else None)


class Rows:
    def __init__(self, method: Plannable, table: Table, place: Place) -> None:
        self.method, self.outline, self.place = method, method.outline(), place
        self.frame: Frame = self.outline.selection.frame(table, may_be_empty=True)
        self.size = self.frame.rows
        self.events = method.events(self.frame)
        patients = patients_of(table, method.task.patient)
        patients = None if patients is None else patients[self.frame.used]
        self.patients = self.size if patients is None else len(algebra.distinct(patients))
        cluster = self.outline.design and self.outline.design.cluster
        clusters = self.frame.groups([cluster]) if cluster else None
        self.units = _merged(patients, clusters)  # what a cell counts, if not rows

    def split(self, expressions: Sequence[Expression], thresholds: Thresholds) -> list[Split]:
        """By each of them that is discrete."""
        discrete = (each for each in expressions if is_discrete(each, thresholds))
        return [split_by(each, self.frame[each], thresholds) for each in discrete]

    def count(self, split: Split, within: Flags | None = None) -> Floats:
        return count_in(split, self.units, within)


def count_in(split: Split, units: Indices | None, within: Flags | None = None) -> Floats:
    """The units in each cell; or the rows, if each is its own."""
    if split.known is not None:
        within = split.known if within is None else within & split.known
    chosen = slice(None) if within is None else within
    if split.size == 1 and units is None and within is not None:
        return np.array([float(np.count_nonzero(within))])
    codes = split.codes[chosen]
    if units is not None and len(codes):
        many = int(units.max()) + 1
        codes = algebra.distinct(codes * many + units[chosen]) // many
    return np.bincount(codes, minlength=split.size).astype(float)


def _merged(patients: Indices | None, clusters: Indices | None) -> Indices | None:
    """Rows that share a patient or a cluster are one unit."""
    if patients is None or clusters is None or not len(patients):
        return clusters if patients is None else patients
    first_cluster = int(patients.max()) + 1
    size = first_cluster + int(clusters.max()) + 1
    links = coo_array((np.ones(len(patients)), (patients, first_cluster + clusters)), (size, size))
    return np.asarray(connected_components(links, directed=False)[1][patients], dtype=np.intp)
