"""A table's variables and columns. The first column is of all rows; then each group has one."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags, Indices, Selection, option_expression
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.grouping import Grouping
from sitefit_methods.interface import Floats
from sitefit_methods.moments import require_terms_only
from sitefit_methods.options import read_options
from sitefit_methods.quantiles import is_one_measure
from sitefit_protocol.encoding import Record
from sitefit_protocol.study import Task

_MOST_ENTRIES = 5_000


class Options(Record, frozen=True):
    by: str = ""
    quartiles: bool = True


class Layout:
    def __init__(self, task: Task) -> None:
        options = read_options(task, Options)
        by = option_expression(task, "by", options.by)
        self.grouping = Grouping([by] if by else [], "the option `by` of this formula")
        self.labels = ["all", *self.grouping.labels * bool(by)]
        self.columns = len(self.labels)
        self.counts_patients_by_group = bool(task.patient and by)  # only a plan has `patient`
        self.design = design = Design(
            task, intercept="absent", most_columns=500, reserved=by.inputs if by else ()
        )
        require_terms_only(design)
        self.variables = design.variables
        if any(len(t.parts) > 1 or t.parts[0].variable.kind == "basis" for t in design.terms):
            refuse(PLACE, "a table takes no interaction or spline", "Use `by`, or I(a * b).")
        if by and by.label in (each.label for each in self.variables):
            refuse(PLACE, f"{by.label} is also the option `by`", "Drop it from the formula.")

        # A number may prove to be a yes/no variable, so it has room for two counts as well.
        self.measures = [i for i, each in enumerate(self.variables) if not each.is_categorical]
        self.wants_quartiles = options.quartiles
        self.has_quartiles = np.array(
            [options.quartiles and is_one_measure(self.variables[i].node) for i in self.measures],
            dtype=bool,
        )
        self.searches = int(self.has_quartiles.sum())
        self.widths = [len(each.levels) or 2 for each in self.variables]
        ends = np.cumsum(self.widths).tolist()
        self.spans = [slice(end - width, end) for end, width in zip(ends, self.widths, strict=True)]
        if ends[-1] * self.columns > _MOST_ENTRIES:
            refuse(PLACE, f"the table has over {_MOST_ENTRIES:,} entries", "Split it in two.")

        _require_apart((self.variables[i] for i in self.measures), "two numbers", "Keep one.")
        if task.is_single:  # an older site would not see that one gives the other's hidden count
            _require_apart([*self.variables, *self.grouping.variables], "two terms", "Use a plan.")
        self.selection = Selection(task, [by], optional=self.variables)

    def members(self, codes: Indices) -> list[Flags]:
        """The rows of each column."""
        return [codes >= 0, *(codes == group for group in range(self.columns - 1))]

    def totals(self, codes: Indices, values: Floats) -> Floats:
        """For each column."""
        groups = np.bincount(codes, values, max(self.columns - 1, 1))
        return np.array([groups.sum(), *groups])[: self.columns]

    def counts(self, index: int, values: Floats, codes: Indices, shares: Floats) -> Floats:
        """Of one variable, for each level and column."""
        levels = range(self.widths[index])
        return np.array([self.totals(codes, shares * (values == level)) for level in levels])


def _require_apart(expressions: Iterable[Expression], what: str, next_step: str) -> None:
    uses = Counter(name for each in expressions for name in each.inputs)
    if twice := [name.strip("\0") for name, times in uses.items() if times > 1]:
        refuse(PLACE, f"{what} of the table are made from {twice[0]}", next_step)
