"""The counts of a CONSORT diagram: how many patients are left after each step, in each group.

Each patient is given the step at which they were left out. The sites then make a baseline table of
that one variable, so a step that leaves out only one or two patients is hidden as a rare level is.
"""

import numpy as np
from msgspec.structs import replace

from sitefit_methods import form_fields
from sitefit_methods.catalogue.table import BaselineTable, solver
from sitefit_methods.catalogue.table.layout import Layout
from sitefit_methods.formula.expressions import Compiler
from sitefit_methods.formula.syntax import parse_expression, refuse, spell
from sitefit_methods.interface import Solving, Table
from sitefit_methods.options import read_options, require_plan
from sitefit_methods.regression.method import for_review
from sitefit_methods.reporting import HIDDEN, grid, provenance, whole
from sitefit_methods.wording import Heading, InR, OptionField, Reason, Wording, WorkbenchForm
from sitefit_policies.declaration import Declaration
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol import limits
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Purpose
from sitefit_protocol.outcome import Chart, Outcome, Series
from sitefit_protocol.study import Task

MOST_STEPS = 10
EVERYONE = "All patients"
_PLACE = "the option `steps`"
_LONGEST_LABEL = 200
_HIDDEN_STEPS = (
    "A count is hidden if its step leaves out only one or two patients of a group, or if it would "
    "give such a number away. To avoid that, join that step to the next one with &."
)


class Step(Record, frozen=True):
    label: str
    keep: str  # a condition, written as `where` is


class Options(Record, frozen=True):
    steps: tuple[Step, ...] = ()
    by: str = ""


def _why_missing(values: Values) -> list[Reason]:
    is_hiding = any(None in each["n"] + each["left_out"] for each in values["steps"])
    return [Reason(("steps",), _HIDDEN_STEPS, is_told_already=True)] * is_hiding


class Flow(BaselineTable):
    name = "flow"
    revision = 1
    about = "The flow of patients through some steps of selection, for a CONSORT diagram."
    example = """\
version = 3
title = "Who was analysed"
disclosure = "pooled"

[variables]
treated = { label = "1 = treated" }

[analyses.patients]
method = "flow"

[analyses.patients.options]
by = "treated == 1"  # optional
steps = [  # each keeps some of the patients whom the step before it kept
  { label = "Aged 50 or more", keep = "age >= 50" },
  { label = "Followed for a week", keep = "time >= 7" },
]
"""
    wording = Wording(
        title="Flow of patients",
        purpose=Purpose("a diagram of who was included", "diagrams of who was included"),
        form=WorkbenchForm(
            about="A CONSORT diagram: how many are left after each step.",
            heading=Heading.DESCRIBE,
            position=3,
            terms="",
            takes_formula=False,
            is_offered_as_follow_up=False,
            options=(
                OptionField(
                    "steps",
                    "Steps",
                    "steps",
                    "One on each line: its label, a colon, and who is kept. For example, "
                    "`Outcome known: !is.na(died)`.",
                    is_usual=True,
                ),
                form_fields.BY,
            ),
        ),
        report="flow diagram",
        describes_rows=True,
        in_r=InR(result="data frame", uses_contrasts=False),
        why_missing=_why_missing,
    )

    def __init__(self, task: Task) -> None:
        require_plan(task, "A flow of patients")
        self.options = read_options(task, Options)
        if task.formula.strip():
            raise StudyError(
                "A flow takes no formula.", "Put each condition in the option `steps`."
            )
        super().__init__(task)

    def _layout(self) -> Layout:
        formula = f"~ {_step_left_at(self.options.steps, self.task)}"
        options = {"by": self.options.by, "quartiles": False}
        return Layout(replace(self.task, formula=formula, options=options))

    def releases(self) -> tuple[str, ...]:
        groups = self.layout.columns - 1
        each = f", overall and in each of {groups} groups" * bool(groups)
        return (
            f"Once: the number of rows that each of {len(self.options.steps)} steps leaves "
            f"out{each}. A small count is left out, with whatever would give it away.",
        )

    def declare(self, table: Table) -> Declaration:
        return for_review(super().declare(table), "the steps of a flow")

    def solve(self) -> Solving:
        sums = yield from solver.solve(self.layout, self.scope)
        left_out = np.vstack([np.zeros_like(sums.sizes), sums.counts[:-1]])
        # A step's count follows from the steps before it, or else from those after it.
        kept = sums.sizes - np.cumsum(left_out, axis=0)
        kept = np.where(np.isnan(kept), np.cumsum(sums.counts[::-1], axis=0)[::-1], kept)
        labels = [EVERYONE, *(step.label for step in self.options.steps)]
        steps = zip(labels, kept, left_out, strict=True)
        return {
            "labels": self.layout.labels,
            "steps": [
                {"label": label, "n": whole(n), "left_out": whole(out)} for label, n, out in steps
            ],
        }

    def _result_kinds(self) -> Kinds:
        counts = {"n": Kind.COUNT, "left_out": Kind.COUNT}
        return {"labels": Kind.SETTING, "steps": {"label": Kind.SETTING, **counts}}

    def present(self, values: Values) -> Outcome:
        steps, labels = values["steps"], [each["label"] for each in values["steps"]]
        by_group = {
            group: [each["n"][at] for each in steps] for at, group in enumerate(values["labels"])
        }
        columns = {
            group: [HIDDEN if count is None else count for count in counts]
            for group, counts in by_group.items()
        }
        series = [Series(label=group, x=[*labels], y=counts) for group, counts in by_group.items()]
        conditions = "; then ".join(step.keep for step in self.options.steps)
        return Outcome(
            values=values,
            tables={"flow": grid("Patients who are left after each step", "step", labels, columns)},
            headline=[each.text for each in _why_missing(values)],
            charts={"flow": Chart(kind="bars", title="Flow of patients", series=series)},
            methods_text=f"We counted the patients who met each condition in turn: {conditions}. "
            + provenance(self.task, values["n"], are_complete=False),
        )


def _step_left_at(steps: tuple[Step, ...], task: Task) -> str:
    """As a term of a formula. Its last level is for the patients whom every step keeps.

    As in `where`, a patient for whom a condition has no value is left out.
    """
    if not 0 < len(steps) <= MOST_STEPS:
        advice = 'Write it as in steps = [{ label = "Outcome known", keep = "!is.na(died)" }].'
        refuse(_PLACE, f"there must be 1 to {MOST_STEPS} steps", advice)
    if sum(len(step.keep) for step in steps) > limits.FORMULA_CHARACTERS // 4:
        refuse(_PLACE, "the conditions are too long", "Shorten them.")
    labels = [step.label.strip() for step in steps]
    if len({EVERYONE, *labels}) <= len(labels) or not all(
        0 < len(e) <= _LONGEST_LABEL for e in labels
    ):
        refuse(_PLACE, f"each step needs a label of its own, of up to {_LONGEST_LABEL} characters")
    term = str(len(steps))
    for place, step in reversed(list(enumerate(steps))):
        node = parse_expression(step.keep, _PLACE)
        Compiler(task, _PLACE).number(node)  # so that a mistake is reported as this option's
        term = f"ifelse(is.na({spell(node)}) | !({spell(node)}), {place}, {term})"
    return f"factor({term}, levels = 0:{len(steps)})"


METHOD = Flow
