"""What a curve is of, and one site's rows of it."""

from dataclasses import dataclass

import numpy as np

from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.frame import Frame, Indices, Selection, check_magnitude
from sitefit_methods.formula.syntax import Name, bare, refuse
from sitefit_methods.grouping import Grouping
from sitefit_methods.interface import Floats
from sitefit_methods.quantiles import is_one_measure
from sitefit_methods.regression.cox_model import survival_arguments
from sitefit_methods.regression.risk_sets import TIED
from sitefit_methods.regression.status import Status
from sitefit_protocol import units
from sitefit_protocol.study import Task, Variable


@dataclass(frozen=True)
class FollowUp:
    start: Floats | None
    stop: Floats
    ending: Indices
    group: Indices
    stratum: Indices


class CurveDefinition:
    """The outcome and the groups that an analysis's formula defines."""

    def __init__(self, task: Task, cause: int | str | None) -> None:
        """With no `cause`, the status is 0 or 1."""
        self.design = design = Design(
            task, intercept="absent", most_columns=500, specials=("strata",)
        )
        *spans, status = survival_arguments(design)
        self.spans = [*map(design.compiler.number, spans)]
        self.has_late_entry = len(spans) > 1
        self.may_tell_times = is_one_measure(spans[-1])
        self.has_causes = cause is not None
        self._status = Status(design, status, cause)
        self.status = self._status.expression
        self.grouping = Grouping(design.variables, PLACE)
        self.groups, self.endings = len(self.grouping.labels), 1 + self.has_causes
        self.strata = Grouping(design.strata, PLACE)
        if design.strata and (not design.variables or any(t.parts[1:] for t in design.terms)):
            advice = "Write it as in Surv(time, status) ~ arm + strata(sex)."
            refuse(PLACE, "strata() is only for comparing some groups within it", advice)
        Grouping([*design.variables, *design.strata], PLACE)  # it refuses too many of both together
        everything = [*self.spans, self.status, *design.variables, *design.strata]
        self.selection = Selection(task, everything)
        time = bare(self.spans[-1].node)
        unit = task.variables.get(time.name, Variable()).unit if isinstance(time, Name) else ""
        # It is 0 unless the time is a variable whose unit the study gives.
        self.years_per_unit = (units.conversion(unit, "years") or (0.0, 0.0))[0]

    def follow_up(self, frame: Frame) -> FollowUp:
        ending = self._status.endings(frame)
        *start, stop = (frame[each] for each in self.spans)
        label = self.spans[-1].label
        frame.require(stop >= 0, f"The time {label} is negative", "Correct the value.")
        check_magnitude(label, stop)
        if start:
            problem = f"The stop time {label} is not after the start time {self.spans[0].label}"
            is_after = stop - start[0] > 2 * TIED * np.maximum(stop, 1)
            frame.require(is_after, problem, "Correct the times, or leave such rows out.")
        codes = self.grouping.codes(frame), self.strata.codes(frame)
        return FollowUp(start[0] if start else None, stop, ending, *codes)
