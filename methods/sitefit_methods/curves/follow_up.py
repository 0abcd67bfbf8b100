"""What a curve is of, and one site's rows of it."""

from dataclasses import dataclass

import numpy as np

from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame, Indices, Selection, check_magnitude
from sitefit_methods.formula.syntax import Node, refuse
from sitefit_methods.grouping import Grouping
from sitefit_methods.interface import Floats
from sitefit_methods.quantiles import is_one_measure
from sitefit_methods.regression.cox_model import read_status, survival_arguments
from sitefit_methods.regression.risk_sets import TIED
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Task

CENSORED, EVENT, COMPETING = -1, 0, 1


@dataclass(frozen=True)
class FollowUp:
    start: Floats | None
    stop: Floats
    ending: Indices
    group: Indices


class Status:
    """With no `cause` it is 0 or 1. With one, any other code above 0 competes with it."""

    def __init__(self, design: Design, node: Node, cause: int | str | None) -> None:
        self.expression = (design.compiler.compile if cause else design.compiler.number)(node)
        self._code = None if cause is None else _code_of(cause, self.expression)

    def endings(self, frame: Frame) -> Indices:
        status = frame[self.expression]
        if self._code is None:
            return np.where(read_status(frame, self.expression), EVENT, CENSORED)
        problem = f"The status {self.expression.label} is not a whole number from 0"
        is_code = (status >= 0) & (status == np.floor(status))
        frame.require(is_code, problem, "Code censored as 0, and the causes as 1, 2 and on.")
        return np.where(status == self._code, EVENT, np.where(status == 0, CENSORED, COMPETING))


class Subject:
    def __init__(self, task: Task, cause: int | str | None) -> None:
        """With no `cause`, the status is 0 or 1."""
        self.design = design = Design(task, intercept="absent", most_columns=500)
        *spans, status = survival_arguments(design)
        self.spans = [*map(design.compiler.number, spans)]
        self.may_tell_times = is_one_measure(spans[-1])
        self.has_causes = cause is not None
        self._status = Status(design, status, cause)
        self.status = self._status.expression
        self.grouping = Grouping(design.variables, PLACE)
        self.groups, self.endings = len(self.grouping.labels), 1 + self.has_causes
        self.selection = Selection(task, [*self.spans, self.status, *design.variables])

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
        return FollowUp(start[0] if start else None, stop, ending, self.grouping.codes(frame))


def _code_of(cause: int | str, status: Expression) -> int:
    if status.kind == "basis":
        refuse(PLACE, f"{status.label} is not a status")
    if status.kind != "factor":
        if isinstance(cause, str) or cause < 1:
            raise StudyError(
                f"The option `cause` is not a code of {status.label} from 1 up.",
                "Give a number, or declare the status's levels with the censored one first.",
            )
        return cause
    if str(cause) not in status.levels[1:]:
        raise StudyError(
            f"The option `cause` is not a level of {status.label} after the first, which means "
            "censored.",
            f"Use one of: {', '.join(status.levels[1:])}.",
        )
    return status.levels.index(str(cause))
