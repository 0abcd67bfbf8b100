"""How many rows meet `where`."""

from sitefit_methods.formula.frame import Selection
from sitefit_methods.interface import (
    Answer,
    Effort,
    Place,
    Query,
    SiteHalf,
    Solving,
    Summed,
    Table,
)
from sitefit_methods.options import read_options
from sitefit_methods.outline import Outline, Plannable
from sitefit_methods.queries import ask
from sitefit_methods.reporting import grid, provenance
from sitefit_policies.release import Kinds, Values
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Count, DataFacts
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


class RowCount(Plannable):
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

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        read_options(task, Record)
        if task.formula.strip():
            raise StudyError("A count takes no formula.", "Put the condition in `where`.")
        self._selection = Selection(task, ())
        self.needs = self._selection.needs

    def releases(self) -> tuple[str, ...]:
        return ("Nothing but the number of rows that meet the condition.",)

    def effort(self) -> Effort:
        return Effort(once=0)

    def outline(self) -> Outline:
        return Outline(self._selection, None, columns=0, numbers=1)

    def summed(self, table: Table) -> Summed:
        return Summed(self._selection.frame(table, may_be_empty=True).used)

    def site(self, table: Table, place: Place) -> SiteHalf:
        return _SiteHalf(self._selection, table)

    def solve(self) -> Solving:
        yield from ask(Query("count", {}))
        return {}  # every result has the number of rows

    def result_kinds(self) -> Kinds:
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
        frame = selection.take(table, may_be_empty=True)
        self.used = frame.used
        matching = Count("Rows that meet `where`", frame.rows, "Widen `where`.")
        self.facts = DataFacts(rows=frame.rows, held=frame.rows, cells=(matching,))

    def answer(self, query: Query) -> Answer:
        return Answer({})


METHOD = RowCount
