"""A paper's Table 1: each variable on its own rows, by group, with small counts hidden.

layout      the table's variables and columns, from the study alone
choice      which entries are hidden
site        a site's sums
solver      the rounds
comparison  p-values and standardised differences
outcome     the result
"""

import numpy as np

from sitefit_methods.catalogue.table import choice, solver
from sitefit_methods.catalogue.table.layout import Layout
from sitefit_methods.catalogue.table.outcome import TABLE_KINDS, outcome, values_of
from sitefit_methods.catalogue.table.site import TableHalf
from sitefit_methods.formula.frame import Frame, Indices
from sitefit_methods.interface import (
    Column,
    Effort,
    Place,
    SiteHalf,
    Solving,
    Summed,
    Table,
)
from sitefit_methods.outline import Outline
from sitefit_methods.screening.hiding import Hides, Shown, shares_of
from sitefit_methods.screening.sums import Asking, Rounds
from sitefit_policies.release import Kinds, Values
from sitefit_protocol.facts import Limits
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


class BaselineTable(Hides):
    name = "table"
    revision = 1
    about = "A paper's Table 1: n (%), mean (SD) and median [IQR], by group, with p-values."
    may_end_early = True  # without its quartiles
    example = """\
title = "Table 1"
method = "table"
formula = "~ age + marker + sex + stage + response"  # each is described on its own rows

[variables]  # a variable with levels, or with only 0 and 1, is counted; any other is averaged
age = { label = "Age", unit = "years" }
sex = { label = "Sex", levels = ["F", "M"] }
stage = { label = "Tumour stage", levels = ["I", "II", "III"] }
response = { label = "1 = responded" }
treated = { label = "1 = treated" }

[options]
by = "treated == 1"  # optional; a variable with levels, or a comparison
# quartiles = false  # they take most of the rounds
"""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.layout = layout = Layout(task)
        self.needs = layout.selection.needs
        self.columns = (*layout.design.names, *layout.labels)

    def releases(self) -> tuple[str, ...]:
        layout = self.layout
        each = f", overall and in each of {layout.columns - 1} groups" * (layout.columns > 1)
        lines = {
            f"Once: the number of rows, of missing values and of each level{each}. A small count "
            "is left out, with whatever would give it away.": True,
            f"Once: each number's total and total of squares{each}; and how many of its values "
            "are not whole, or not 0 or 1.": layout.measures,
            "In up to about 20 rounds, for the quartiles: how many values lie below each of up to "
            f"{solver.most_thresholds(layout):,} thresholds.": layout.searches,
        }
        return tuple(line for line, applies in lines.items() if applies)

    def cautions(self) -> tuple[str, ...]:
        caution = (
            "A median or quartile is some patient's value, or lies between two. A partner that "
            "tampered could find other values in its place, one variable at a time."
        )
        return (caution,) * bool(self.layout.searches)

    def effort(self) -> Effort:
        return solver.effort(self.layout)

    def outline(self) -> Outline:
        layout = self.layout
        groups = max(layout.columns - 1, 1)
        levels = sum(len(each.levels) for each in layout.variables)
        quartiles = 3 * layout.columns * layout.searches
        return Outline(
            layout.selection,
            layout.design,
            by=tuple(layout.grouping.variables),
            columns=groups - 1,
            numbers=groups * (1 + levels) + 2 * groups * len(layout.measures) + quartiles,
            has_products=False,
        )

    def choose(
        self, frame: Frame, patients: Indices | None, rounds: Rounds, limits: Limits
    ) -> Asking[Shown]:
        shares = shares_of(patients, np.ones(frame.rows, dtype=bool))
        return choice.choose(self.layout, frame, shares, rounds, limits, self.outline().numbers)

    def summed(self, table: Table) -> Summed:
        layout = self.layout
        frame = layout.selection.frame(table)
        columns = (
            Column(name + suffix, each.inputs, np.nan_to_num(values * 1.0) ** power)
            for term, each in zip(layout.design.terms, layout.variables, strict=True)
            for name, values in zip(term.names, term.columns([frame[each]]), strict=True)
            for power, suffix in [(1, ""), (2, " squared")][: 2 - each.is_categorical]
        )
        codes = layout.grouping.codes(frame)
        recorded = (~np.isnan(frame[each]) for each in layout.variables)
        subsets = (
            has & rows for has in recorded if not has.all() for rows in layout.members(codes)
        )
        return Summed(frame.used, columns, codes if layout.columns > 1 else None, subsets)

    def site(self, table: Table, place: Place) -> SiteHalf:
        return TableHalf(self.layout, table, place, self.task.patient)

    def solve(self) -> Solving:
        sums = yield from solver.solve(self.layout, is_pooled=self.task.is_pooled)
        return values_of(sums)

    def result_kinds(self) -> Kinds:
        return TABLE_KINDS

    def present(self, values: Values) -> Outcome:
        return outcome(self.layout, values, self.task)


METHOD = BaselineTable
