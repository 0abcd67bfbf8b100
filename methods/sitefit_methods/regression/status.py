"""How each row's follow-up ended, where other causes may compete with the event."""

import numpy as np

from sitefit_methods.formula.design import PLACE, Design
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame, Indices
from sitefit_methods.formula.syntax import Node, refuse
from sitefit_methods.regression.cox_model import read_status
from sitefit_protocol.errors import StudyError

CENSORED, EVENT, COMPETING = -1, 0, 1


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
