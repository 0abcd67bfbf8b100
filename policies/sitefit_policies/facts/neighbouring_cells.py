"""The cells that are counted for a follow-up under the lighter rules, which let it cut a variable.

Threat. Counts are exact, and a refusal is an answer too. So an investigator who may choose cut
    points could play twenty questions about one patient.
Examples.
    Only one patient is aged 71. The counts of `age >= 71 & bmi >= 30` and of the same with 72
    differ by one or by none. Refusing only a difference of one would tell which it is.
    Only one patient lacks `marker`. A model with it, among those with `bmi >= 30`, drops one row or
    none. A few more cut points give that patient's BMI.
Check.
    1. Each of the follow-up's cut points has a band of values on either side, which reaches to the
       nearest cut point of this or any earlier result. Each level or code that it or an earlier
       result has picked out is a cell too, and all the other levels together are one more. Cross
       those cells for all the conditions of its subgroup, and then with each of its terms. Every
       combination must have enough patients in the whole cohort, and an empty one fails as a small
       one does. So the verdict on the first example does not depend on that patient's BMI.
    2. Each level of a model's term with cut points must have as many patients as a subgroup needs,
       and so must each such group of a table or curve. The estimate for a few patients in a narrow
       band is rounded too finely to hide them.
    3. If the follow-up drops only a patient or two from some cell, its cut points must lie far
       from each other, and from those of earlier follow-ups that did the same.
Remedy. Use a cut point that an earlier analysis has, or one that is further from it. A table is not
    refused for one of its variables, but hides that variable.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sitefit_policies.arrays import Flags, Floats
from sitefit_policies.boundaries import Boundary, Side, UsedBoundaries, UsedBoundary
from sitefit_policies.declaration import (
    Declaration,
    Division,
    Rows,
    SubgroupCondition,
    TableEntries,
    Variable,
)
from sitefit_policies.facts.adding import Added, Arrays
from sitefit_policies.facts.records import GroupKind, RowFact, SampleSize, SmallestGroup
from sitefit_policies.facts.rows import NumberShapes, by_levels, count_in, crossed, within
from sitefit_policies.result_kinds import is_model
from sitefit_policies.scope import View
from sitefit_policies.sum_routes import Route

CODES = range(10)  # the values that a follow-up may pick out of a number, as in `status == 2`

_MOST_CELLS = 32_768  # of one table; a larger one is taken to have a small cell
# In standard deviations. A value that lies somewhere in so wide a band has 0.16 of its spread left.
_LEAST_DISTANCE = 0.55
_PLENTY = 10**9  # patients, for a table that has no cell to judge
_FARTHEST = 1e6  # keeps the squares for a standard deviation within what a round can carry


@dataclass(frozen=True, eq=False)
class _Axis:
    """Its slots are the same at every site. Which of them are judged depends on earlier results."""

    slots: Division  # of all the site's rows
    cells: Sequence[Sequence[int]]  # each is some slots taken together
    cuts: str = ""  # the variable, if the slots are bands between its cut points
    may_lack_codes: bool = False  # a cell that has nobody in the whole cohort is then not judged


@dataclass(frozen=True, eq=False)
class _Table:
    axes: tuple[_Axis, ...]
    rows: Flags
    is_total_only: bool = False  # or it is also judged without each site
    else_hidden: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return ":".join(dict.fromkeys(each.slots.label for each in self.axes))


def boundaries_of(rows: Rows) -> dict[str, tuple[Boundary, ...]]:
    """All that the analysis has, in order, by variable."""
    found: dict[str, set[Boundary]] = {}
    for each in rows.conditions:
        found.setdefault(each.subject.label, set()).update(each.boundaries)
    return {label: tuple(sorted(each)) for label, each in found.items() if each}


class NeighbouringCells:
    def __init__(
        self, own: Rows, cohort: Declaration, shapes: NumberShapes, earlier: UsedBoundaries
    ) -> None:
        """`cohort` declares the same analysis without its subgroup."""
        self._own, self._cohort, self._shapes, self._earlier = own, cohort, shapes, earlier
        self._rows, self._boundaries = cohort.rows, boundaries_of(own)
        self._subjects = {each.subject.label: each.subject for each in own.conditions}
        self._axes: dict[tuple[str, str], _Axis] = {}
        self._beside_few_gaps: set[str] = set()

        around = [axis for part in own.subgroup for axis in self._axes_of_part(part)]
        if not is_model(cohort.result):  # a model's strata have no numbers of their own
            around += self._axes_of(self._rows.groups)
        self._around = around
        self._tables = [*self._tables_of_cohort()]
        self._tables_of_levels = [*self._levels_of_terms_with_cut_points()]
        self._tables_of_gaps = [*self._gaps_beside_cut_points()]

    def counts(self) -> Arrays:
        """This site's part of the round."""
        tables = (*self._tables, *self._tables_of_levels, *(e for _, e in self._tables_of_gaps))
        found: Arrays = {each: self._count(each.axes, each.rows) for each in tables}
        for axis in self._axes.values():
            if axis.may_lack_codes:
                found[axis] = self._count([axis], self._rows.used)
            if axis.cuts:
                found["powers", axis.cuts] = self._powers(axis.cuts)
        return found

    def facts(self, added: Added, views: Sequence[View], smallest_cell: int) -> Iterator[RowFact]:
        # 1. Every cell beside its boundaries has enough patients.
        for table in self._tables:
            for view in views[: 1 if table.is_total_only else None]:
                yield SmallestGroup(
                    view=view,
                    kind=GroupKind.NEIGHBOURING_CELL,
                    term=table.label,
                    patients=self._smallest(table, added, view),
                    route=Route.OPTIONAL if table.else_hidden else Route.PRINTED,
                    counts_empty_cells=True,
                    else_hidden=table.else_hidden,
                )
        # 2. Each level of a term with cut points is as large as a subgroup.
        for table in self._tables_of_levels:
            patients = self._smallest(table, added, views[0])
            yield SampleSize(view=views[0], patients=patients, columns=0, of_level=table.label)
        # 3. Beside a few gaps, its cut points are far apart.
        for variable, table in self._tables_of_gaps:
            counts = np.rint(added.total[table])
            fewest = int(counts[counts > 0].min(initial=smallest_cell))
            if fewest < smallest_cell:
                self._beside_few_gaps.add(variable)
                if self._has_close_cut_points(variable, added.total["powers", variable]):
                    kind = GroupKind.GAPS_BESIDE_CUT_POINTS
                    yield SmallestGroup(view=views[0], kind=kind, term=variable, patients=fewest)

    def is_beside_few_gaps(self, variable: str) -> bool:
        """Known once all the `facts` have been taken."""
        return variable in self._beside_few_gaps

    def _tables_of_cohort(self) -> Iterator[_Table]:
        rows, is_table = self._rows, isinstance(self._cohort.hides, TableEntries)
        further = [_Table((), rows.used)]
        for term in rows.terms:
            hidden = tuple(name for each in term for name in each.inputs) if is_table else ()
            further.append(_Table((*self._axes_of(term),), rows.used, is_table, hidden))
        further += (_Table((*self._axes_of([each]),), rows.used, True) for each in rows.others)
        for events in self._cohort.events:
            flags = np.zeros_like(rows.used)
            flags[rows.used] = events.flags
            further.append(_Table((_Axis(within(events.label, flags), [[0]]),), rows.used, True))
        if times := self._own.times:
            further.append(_Table((self._bands(times.subject),), rows.used, True))

        for number, table in enumerate(further):
            axes = tuple(dict.fromkeys((*self._around, *table.axes)))
            is_aimed = bool(self._own.subgroup) or any(each.cuts for each in axes)
            if is_aimed and (table.axes or number == 0):
                yield dataclasses.replace(table, axes=axes)

    def _levels_of_terms_with_cut_points(self) -> Iterator[_Table]:
        for term in self._rows.terms if is_model(self._cohort.result) else [self._rows.groups]:
            if any(axis.cuts for axis in self._axes_of(term)):
                levels = map(self._levels, filter(self._shapes.is_discrete, term))
                yield _Table(tuple(levels), self._own.used)

    def _gaps_beside_cut_points(self) -> Iterator[tuple[str, _Table]]:
        """The patients who lack a value, in the cells that the follow-up's other axes make."""
        rows, outcomes = self._rows, self._axes_of(self._rows.others)
        gaps = dict(rows.left_out(rows.columns))
        gaps |= {label: np.isnan(self._values(each)) for label, each in self._subjects.items()}
        has_one_gap = np.sum([*gaps.values()], axis=0) == 1
        for variable in [axis.cuts for axis in self._axes.values() if axis.cuts]:
            axes = (each for each in (*self._around, *outcomes) if each.cuts != variable)
            others, has_value = tuple(dict.fromkeys(axes)), self._in_cohort & ~gaps[variable]
            for lacks in gaps.values():
                # Subtracting two models leaves those who lack this value and no other.
                for chosen in (lacks & has_value, lacks & has_value & has_one_gap):
                    yield variable, _Table(others, chosen)
                    yield variable, _Table(tuple(e for e in others if e not in outcomes), chosen)

    def _axes_of_part(self, part: SubgroupCondition) -> list[_Axis]:
        if part.plain and part.plain.boundaries:
            return self._axes_of_boundaries(part.plain.subject, part.plain.boundaries)
        return [self._levels(part.axis())]

    def _axes_of(self, factors: Iterable[Variable]) -> list[_Axis]:
        found = []
        for each in factors:
            is_untransformed = each.form in ("as it is", "with another reference")
            if each.condition and each.condition.boundaries:
                found += self._axes_of_boundaries(each.condition.subject, each.condition.boundaries)
            elif is_untransformed and each.inputs[0] in self._boundaries:
                # The variable has an axis already, and a second one would make empty cells.
                subject = self._subjects[each.inputs[0]]
                if self._shapes.is_discrete(each):
                    found += self._axes_of_boundaries(subject, self._boundaries[subject.label])
            elif self._shapes.is_discrete(each):
                found.append(self._levels(each))
        return found

    def _axes_of_boundaries(self, subject: Variable, boundaries: Sequence[Boundary]) -> list[_Axis]:
        kinds = dict.fromkeys(each.is_cut_point for each in boundaries)
        return [self._bands(subject) if is_cut else self._picked(subject) for is_cut in kinds]

    def _levels(self, variable: Variable) -> _Axis:
        if (key := ("levels", variable.label)) not in self._axes:
            slots = by_levels(variable, self._values(variable), self._shapes.thresholds)
            self._axes[key] = _Axis(slots, [[each] for each in range(slots.size)])
        return self._axes[key]

    def _picked(self, subject: Variable) -> _Axis:
        """Each level or code that some result has picked out, and then all the others together."""
        if (key := ("picked", subject.label)) in self._axes:
            return self._axes[key]
        values, is_coded = self._values(subject), subject.kind != "categories"
        size = len(CODES) + 1 if is_coded else len(subject.levels)
        codes = np.where(np.isin(values, range(size)), values, size - 1).astype(np.intp)
        picked = {each.value for each in self._known(subject.label) if not each.is_cut_point}
        is_term = any(e.inputs == subject.inputs and not e.condition for e in self._rows.summed)
        named = [e for e in range(size) if e in picked or (is_term and not is_coded)]
        rest = [each for each in range(size) if each not in named]
        slots = Division(subject.label, codes, size, lambda row: "", known=~np.isnan(values))
        cells = [*([each] for each in named), *[rest] * bool(rest)]
        return self._axes.setdefault(key, _Axis(slots, cells, may_lack_codes=is_coded))

    def _bands(self, subject: Variable) -> _Axis:
        """Each own cut point has a slot for the band below it, and one for the band above."""
        if (key := ("bands", subject.label)) in self._axes:
            return self._axes[key]
        own = [each for each in self._boundaries[subject.label] if each.is_cut_point]
        every = sorted({each for each in self._known(subject.label) if each.is_cut_point})
        earlier = {each.boundary for each in self._earlier.get(subject.label, ())}
        values, band = self._values(subject), np.zeros(len(self._rows.used), dtype=np.intp)
        for each in every:
            band += values >= each.value if each.side is Side.JUST_BELOW else values > each.value

        slot_of_band, cells = np.full(len(every) + 1, -1), []
        is_time = self._own.times is not None and self._own.times.subject.label == subject.label
        for number, position in enumerate(map(every.index, own)):
            for is_above in (0, 1):
                if slot_of_band[position + is_above] < 0:
                    slot_of_band[position + is_above] = 2 * number + is_above
                    # Between a curve's own times, its own rules hide what they must.
                    ends = every[max(position + is_above - 1, 0) : position + is_above + 1]
                    if not is_time or len(earlier.intersection(ends)) == 1 < len(ends):
                        cells.append([2 * number + is_above])
        codes = slot_of_band[band]
        known = (codes >= 0) & ~np.isnan(values)
        slots = Division(subject.label, codes * known, 2 * len(own), lambda row: "", known=known)
        return self._axes.setdefault(key, _Axis(slots, cells, cuts=subject.label))

    def _known(self, label: str) -> list[Boundary]:
        return [*self._boundaries[label], *(each.boundary for each in self._earlier.get(label, ()))]

    def _values(self, variable: Variable) -> Floats:
        return variable.evaluate(self._rows.columns)

    @cached_property
    def _in_cohort(self) -> Flags:
        chosen = np.ones_like(self._rows.used)
        for condition in self._rows.filters:
            chosen &= np.nan_to_num(self._values(condition)) != 0
        return chosen

    def _count(self, axes: Sequence[_Axis], rows: Flags) -> Floats:
        shape = [each.slots.size for each in axes]
        if math.prod(shape) > _MOST_CELLS:
            return np.ones(1)
        # `crossed` takes two divisions with one label for the same.
        slots = [each.slots._replace(label=str(number)) for number, each in enumerate(axes)]
        division = crossed([*slots, within("rows", rows)], len(rows))
        return count_in(division, self._rows.patients).reshape(shape)

    def _smallest(self, table: _Table, added: Added, view: View) -> int:
        if math.prod(each.slots.size for each in table.axes) > _MOST_CELLS:
            return 0
        counts = added.seen_from(view)[table]
        for axis in table.axes:
            cells = [
                list(cell)
                for cell in axis.cells
                if not axis.may_lack_codes or added.total[axis][list(cell)].sum() > 0.5
            ]
            if not cells:
                return _PLENTY
            # Each pass judges the first axis and moves it to the end.
            counts = np.stack([counts[cell].sum(axis=0) for cell in cells], axis=-1)
        return round(float(counts.min()))

    def _scale(self, variable: str) -> tuple[float, float]:
        centre = self._boundaries[variable][0].value
        return centre, max(abs(centre), 1.0)

    def _powers(self, variable: str) -> Floats:
        values, (centre, size) = self._values(self._subjects[variable]), self._scale(variable)
        scaled = (values[self._in_cohort & ~np.isnan(values)] - centre) / size
        scaled = np.clip(scaled, -_FARTHEST, _FARTHEST)
        return np.array([len(scaled), scaled.sum(), scaled @ scaled])

    def _has_close_cut_points(self, variable: str, powers: Floats) -> bool:
        mean, mean_square = powers[1:] / max(powers[0], 1)
        deviation = math.sqrt(max(mean_square - mean**2, 0)) * self._scale(variable)[1]
        own = self._boundaries[variable]
        beside_gaps = (e.boundary for e in self._earlier.get(variable, ()) if e.is_beside_few_gaps)
        cut_points = sorted({each for each in (*own, *beside_gaps) if each.is_cut_point})
        return any(
            (low in own or high in own) and high.value - low.value < _LEAST_DISTANCE * deviation
            for low, high in pairwise(cut_points)
        )


def for_the_record(
    rows: Rows, cells: NeighbouringCells | None
) -> dict[str, tuple[UsedBoundary, ...]]:
    """`cells` are those of a follow-up under the lighter rules."""
    return {
        label: tuple(UsedBoundary(e, bool(cells and cells.is_beside_few_gaps(label))) for e in own)
        for label, own in boundaries_of(rows).items()
    }
