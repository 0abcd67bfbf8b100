"""Counts, means and standard deviations, optionally by group: a paper's "Table 1"."""

import numpy as np

from sitefit_methods import cells, summed
from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.frame import Flags, Frame, Selection, option_expression
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.grouping import Grouping
from sitefit_methods.interface import (
    Answer,
    Effort,
    Floats,
    Place,
    Query,
    SiteHalf,
    Solving,
    Summed,
    Table,
)
from sitefit_methods.leverage import leverage, single_column_leverage, worst
from sitefit_methods.moments import Columns, require_terms_only
from sitefit_methods.options import read_options
from sitefit_methods.outline import Block, Outline, Plannable
from sitefit_methods.queries import ask
from sitefit_methods.reporting import grid, plain, provenance
from sitefit_policies.release import ByName, Kind, Kinds, Values
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Count, DataFacts
from sitefit_protocol.outcome import Cell, Outcome
from sitefit_protocol.study import Task

_COLUMN_KINDS = {"count": Kind.COUNT, "mean": Kind.MEAN, "sd": Kind.SPREAD}


class Options(Record, frozen=True):
    by: str = ""


class Summary(Plannable):
    name = "summary"
    revision = 1
    about = "Means, standard deviations and level counts, optionally by group."
    example = """\
title = "Table 1"
method = "summary"
formula = "~ age + marker + sex + stage"  # rows that lack any of these are dropped

[variables]  # a variable with levels is counted; any other is averaged
sex = { levels = ["F", "M"] }
stage = { levels = ["I", "II", "III"] }
treated = { levels = ["0", "1"] }

[options]
by = "treated"  # optional; it needs levels
"""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        by = option_expression(task, "by", read_options(task, Options).by)
        self._grouping = Grouping([by] if by else [], "the option `by` of this formula")
        self._design = design = Design(
            task, intercept="absent", most_columns=500, reserved=by.inputs if by else ()
        )
        require_terms_only(design)
        if any(len(term.parts) > 1 for term in design.terms):
            refuse(PLACE, "a summary takes no interactions", "Use the option `by`, or I(a * b).")
        self._is_level = np.array(
            [term.parts[0].variable.is_categorical for term in design.terms for _ in term.names]
        )
        self._selection = Selection(task, [*design.variables, by])
        self.needs = self._selection.needs
        self.columns = tuple(design.names)

    def releases(self) -> tuple[str, ...]:
        groups = len(self._grouping.labels)
        each = f", in each of {groups} groups" if groups > 1 else ""
        return (
            f"Once: the number of rows, the count of each level and each number's total{each}.",
            f"Once: each number's total of squares{each}.",
        )

    def effort(self) -> Effort:
        each = 1 + len(self.columns) + int(np.count_nonzero(~self._is_level))
        return Effort(once=len(self._grouping.labels) * each)

    def outline(self) -> Outline:
        design = self._design
        return Outline(
            self._selection,
            design,
            by=tuple(self._grouping.variables),
            columns=sum(t.width - t.parts[0].variable.is_categorical for t in design.terms),
            numbers=self.effort().once,
            has_products=False,
        )

    def blocks(self, frame: Frame, place: Place) -> list[Block]:
        design, codes = self._design, self._grouping.codes(frame)
        whole = Block(design.labels, frame.copy().matrix(design), is_separate=design.is_plain)
        groups = range(len(self._grouping.labels))
        return [whole.within(codes == code)._replace(is_part=len(groups) > 1) for code in groups]

    def summed(self, table: Table) -> Summed:
        frame = self._selection.frame(table)
        return summed.of_design(frame, self._design, grouping=self._grouping, squared=True)

    def site(self, table: Table, place: Place) -> SiteHalf:
        frame = self._selection.take(table)
        return _SiteHalf(self._design, self._grouping, self._is_level, frame, place.smallest_cell)

    def solve(self) -> Solving:
        groups, numeric = len(self._grouping.labels), ~self._is_level
        shapes = {"rows": (groups,), "sums": (groups, len(numeric))}
        totals = yield from ask(Query("totals", shapes))
        rows, sums = totals["rows"][:, None], totals["sums"]
        sums[:, self._is_level] = np.rint(sums[:, self._is_level])
        means = np.nan_to_num(sums / rows)
        squares = rows * means * (1 - means)
        if numeric.any():
            shapes = {"squares": (groups, int(numeric.sum()))}
            second = yield from ask(Query("squares", shapes, {"means": means}))
            squares[:, numeric] = second["squares"]
        between = rows * (means - sums.sum(axis=0) / rows.sum()) ** 2
        overall = self._describe(rows.sum(), sums.sum(axis=0), (squares + between).sum(axis=0))
        by_group = {
            label: self._describe(rows[g, 0], sums[g], squares[g])
            for g, label in enumerate(self._grouping.labels if groups > 1 else ())
        }
        described = {
            label: {"n": round(float(size)), **columns}
            for (label, columns), size in zip(by_group.items(), totals["rows"], strict=False)
        }
        return {"terms": self._design.names, **overall, "groups": described}

    def _describe(self, rows: float, sums: Floats, squares: Floats) -> dict[str, list[Cell]]:
        counts = np.where(self._is_level, sums, rows)
        return {
            "count": [round(float(count)) for count in counts],
            "mean": plain(sums / rows),
            "sd": plain(np.sqrt(squares / max(rows - 1, 0))),
        }

    def result_kinds(self) -> Kinds:
        group = {"n": Kind.COUNT, **_COLUMN_KINDS}
        return {"terms": Kind.SETTING, **_COLUMN_KINDS, "groups": ByName(group)}

    def present(self, values: Values) -> Outcome:
        names, groups = values["terms"], values["groups"]
        columns = {key: values[key] for key in _COLUMN_KINDS} | {
            f"{key} ({label})": described[key]
            for label, described in groups.items()
            for key in _COLUMN_KINDS
        }
        by = f" by {self._grouping.variables[0].label}" if groups else ""
        return Outcome(
            values=values,
            tables={"summary": grid(f"Summary{by}", "term", names, columns)},
            headline=["For a level, the mean is its share of the rows."]
            * bool(self._is_level.any()),
            methods_text=(
                f"We describe numbers by mean and standard deviation, and levels by count{by}. "
                + provenance(self.task, values["n"])
            ),
        )


class _SiteHalf(SiteHalf):
    def __init__(
        self, design: Design, grouping: Grouping, is_level: Flags, frame: Frame, smallest_cell: int
    ) -> None:
        self._numeric = ~is_level
        partitions, codes = cells.of_design(design, frame), grouping.codes(frame)
        matrix = frame.checked_matrix(design)
        counts: list[Count] = []
        # No cross-products leave, so only a made-up column can pick out a few rows' values.
        sought = 0 if design.is_plain else smallest_cell
        found = [leverage(matrix, design.names, np.zeros(len(matrix)), sought, groups=codes)]
        self._groups = []
        for code, label in enumerate(grouping.labels):
            inside, prefix = codes == code, f"{label}: " * bool(grouping.variables)
            group = Columns(matrix if inside.all() else matrix[:, inside])
            self._groups.append(group)
            counts.append(Count(f"Rows in the group {label}", group.rows))
            counts += cells.count(partitions, within=inside, prefix=prefix)
            names = [prefix + name for name in design.names]
            if group.rows and design.is_plain:
                found.append(single_column_leverage(group.matrix, names))
            elif group.rows:  # made-up columns could differ in one row of each group
                found.append(leverage(group.matrix, names, group.centres, smallest_cell))
        highest = worst(found)
        self.used = frame.used
        self.facts = DataFacts(
            rows=frame.rows,
            dropped=frame.dropped,
            columns=sum(
                term.width - term.parts[0].variable.is_categorical for term in design.terms
            ),
            held=frame.rows * (len(matrix) + len(grouping.variables)),
            variables=frame.variables,
            cells=highest.among(counts, smallest_cell),
            leverage=highest.value,
            leverage_terms=highest.terms,
        )

    def answer(self, query: Query) -> Answer:
        if query.step == "totals":
            rows = np.array([group.rows for group in self._groups], dtype=float)
            return Answer({"rows": rows, "sums": np.array([g.sums() for g in self._groups])})
        squares = [*map(Columns.squares, self._groups, query.arrays["means"])]
        return Answer({"squares": np.array(squares)[:, self._numeric]})


METHOD = Summary
