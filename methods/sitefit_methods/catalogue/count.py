"""How many rows meet `where`."""

from functools import cached_property

from sitefit_methods.declaring import Formula
from sitefit_methods.formula.frame import Selection
from sitefit_methods.interface import Answer, Effort, Place, Query, SiteHalf, Solving, Table
from sitefit_methods.method import Method
from sitefit_methods.options import read_options
from sitefit_methods.queries import ask
from sitefit_methods.reporting import grid, provenance
from sitefit_methods.wording import Heading, InR, Wording, WorkbenchForm
from sitefit_policies.declaration import (
    EVERYONE,
    NO_SPECIAL_GROUPS,
    AsFollowUp,
    Declaration,
    Size,
    Sums,
)
from sitefit_policies.result_kinds import Kinds, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Purpose
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


class RowCount(Method):
    name = "count"
    revision = 1
    about = "The number of rows that meet a condition, over all sites."
    example = """\
title = "How many patients would qualify"
method = "count"
where = 'age >= 50 & stage %in% c("II", "III")'

[variables]  # an unlisted variable is a number or true/false
stage = { levels = ["I", "II", "III"] }
"""
    wording = Wording(
        title="Count",
        purpose=Purpose("a count of patients", "counts of patients"),
        form=WorkbenchForm(
            about="How many patients there are.",
            heading=Heading.DESCRIBE,
            position=2,
            terms="",
            takes_formula=False,
            options=(),
        ),
        report="patient flow",
        in_r=InR(result="data frame", uses_contrasts=False),
    )

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        read_options(task, Record)
        if task.formula.strip():
            raise StudyError("A count takes no formula.", "Put the condition in `where`.")
        self._selection = Selection(task, ())

    def releases(self) -> tuple[str, ...]:
        return ("Nothing but the number of rows that meet the condition.",)

    def effort(self) -> Effort:
        return Effort(once=0)

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.task, self._selection, None)

    def declare(self, table: Table) -> Declaration:
        return Declaration(
            rows=self.formula.read(table)[0],
            events=(),
            sums=[Sums([EVERYONE], [EVERYONE], Route.PRINTED)],
            blocks=(),
            blocks_of_own_fit=lambda: (),
            special_groups=NO_SPECIAL_GROUPS,
            hides=None,
            is_sums_over_cells=False,
            logarithms_summed=(),
            shares_patient_values=False,
            as_follow_up=AsFollowUp(needs_review="", needs_precedent=""),
            size=Size(columns=0, values_per_row=1, numbers=1),
            result=self._result_kinds(),
        )

    def site(self, table: Table, place: Place) -> SiteHalf:
        return _SiteHalf(self._selection, table)

    def solve(self) -> Solving:
        yield from ask(Query("count", {}))
        return {}  # every result has the number of rows

    def _result_kinds(self) -> Kinds:
        return {}

    def present(self, values: Values) -> Outcome:
        rows = values["n"]
        condition = self.task.where.strip() or "all rows"
        return Outcome(
            values={},
            tables={"count": grid("Count", "condition", [condition], {"n": [rows]})},
            methods_text=f"We counted rows. {provenance(self.task, rows)}",
        )


class _SiteHalf(SiteHalf):
    def __init__(self, selection: Selection, table: Table) -> None:
        self.used, self.dropped = selection.take(table, may_be_empty=True).used, 0

    def answer(self, query: Query) -> Answer:
        return Answer({})


METHOD = RowCount
