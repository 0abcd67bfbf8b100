"""Counts, means and standard deviations, optionally by group: a paper's "Table 1"."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from sitefit_methods import form_fields
from sitefit_methods.declaring import Formula
from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.frame import Flags, Frame, Selection, option_expression
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.grouping import Grouping
from sitefit_methods.interface import Answer, Effort, Floats, Place, Query, SiteHalf, Solving, Table
from sitefit_methods.method import Method
from sitefit_methods.moments import Columns, require_terms_only
from sitefit_methods.options import read_options
from sitefit_methods.queries import ask
from sitefit_methods.reporting import floats, grid, is_rounded, plain, provenance
from sitefit_methods.wording import Heading, InR, Reason, Wording, WorkbenchForm
from sitefit_policies.declaration import (
    EVERYONE,
    NO_SPECIAL_GROUPS,
    AsFollowUp,
    Block,
    Declaration,
    Size,
    Sums,
)
from sitefit_policies.result_kinds import ByName, Kind, Kinds, Scaled, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Purpose
from sitefit_protocol.outcome import Cell, Outcome
from sitefit_protocol.study import Task

_COLUMN_KINDS: Kinds = {
    "count": Kind.COUNT,
    "mean": Scaled(Kind.MEAN, spread="sd", patients="n"),
    "sd": Scaled(Kind.DEVIATION, patients="n"),
}


class Options(Record, frozen=True):
    by: str = ""


def _why_missing(values: Values) -> Iterator[Reason]:
    groups = values["groups"]
    if empty := [label for label, group in groups.items() if not group["n"]]:
        text = (
            f"There is no mean or standard deviation for a group with no rows: {', '.join(empty)}."
        )
        yield Reason(tuple(f"groups/{label}" for label in empty), text)
    lone = [f"groups/{label}" for label, group in groups.items() if group["n"] == 1]
    if lone := lone + ["sd"] * (values["n"] == 1):
        yield Reason(tuple(lone), "There is no standard deviation of a single row.")


class Summary(Method):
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
    wording = Wording(
        title="Means and counts",
        purpose=Purpose("a summary of the patients", "summaries of the patients"),
        form=WorkbenchForm(
            about="Over the patients who have every variable.",
            heading=Heading.DESCRIBE,
            position=3,
            terms="listed",
            options=(form_fields.BY,),
        ),
        report="own tables",
        describes_rows=True,
        why_missing=_why_missing,
        in_r=InR(result="data frame", uses_contrasts=False),
    )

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

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.task, self._selection, self._design, by=tuple(self._grouping.variables))

    def declare(self, table: Table) -> Declaration:
        design, groups = self._design, len(self._grouping.labels)
        rows, frame = self.formula.read(table, partial(self.formula.columns, with_squares=True))
        codes = self._grouping.codes(frame)
        # No product of two columns leaves. But made-up columns could differ in one row of a group.
        whole = Block(design.labels, frame.stack(design), is_separate=design.is_plain)
        columns = sum(term.width - term.parts[0].variable.is_categorical for term in design.terms)
        return Declaration(
            rows=rows,
            events=(),
            sums=[Sums([EVERYONE], rows.terms, Route.PRINTED)],
            blocks=[whole.within(codes == g)._replace(is_part=groups > 1) for g in range(groups)],
            blocks_of_own_fit=lambda: [whole._replace(is_separate=False, groups=codes)],
            special_groups=NO_SPECIAL_GROUPS,
            hides=None,
            is_sums_over_cells=False,
            logarithms_summed=(),
            shares_patient_values=False,
            as_follow_up=AsFollowUp(needs_review="", needs_precedent=""),
            size=Size(columns, len(design.names) + len(rows.groups), numbers=self.effort().once),
            result=self._result_kinds(),
        )

    def site(self, table: Table, place: Place) -> SiteHalf:
        frame = self._selection.take(table)
        return _SiteHalf(self._design, self._grouping, self._is_level, frame)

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

    def _result_kinds(self) -> Kinds:
        group = {"n": Kind.COUNT, **_COLUMN_KINDS}
        return {"terms": Kind.SETTING, **_COLUMN_KINDS, "groups": ByName(group)}

    def present(self, values: Values) -> Outcome:
        if is_rounded(values):
            values = self._with_shares_from_counts(values)
            values["groups"] = {
                k: self._with_shares_from_counts(e) for k, e in values["groups"].items()
            }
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

    def _with_shares_from_counts(self, described: Values) -> Values:
        """A level's count is exact, so a rounded share would only disagree with it."""
        shares = floats(described["count"]) / described["n"]
        means = np.where(self._is_level, shares, floats(described["mean"]))
        return described | {"mean": plain(means)}


class _SiteHalf(SiteHalf):
    def __init__(self, design: Design, grouping: Grouping, is_level: Flags, frame: Frame) -> None:
        self._numeric, self.used, self.dropped = ~is_level, frame.used, frame.dropped
        codes, matrix = grouping.codes(frame), frame.checked_matrix(design)
        inside = (codes == code for code in range(len(grouping.labels)))
        self._groups = [Columns(matrix if each.all() else matrix[:, each]) for each in inside]

    def answer(self, query: Query) -> Answer:
        if query.step == "totals":
            rows = np.array([group.rows for group in self._groups], dtype=float)
            return Answer({"rows": rows, "sums": np.array([g.sums() for g in self._groups])})
        squares = [*map(Columns.squares, self._groups, query.arrays["means"])]
        return Answer({"squares": np.array(squares)[:, self._numeric]})


METHOD = Summary
