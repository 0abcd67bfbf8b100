"""Notices when a validation's score is a probability or a percentage, and not the log odds.

Without the option `scale`, sites read a score as log odds. Given a probability, they work out a
Brier score and a calibration that look plausible and are wrong. The study may show this before any
site is asked. Otherwise the score's mean and spread, which the result holds, show it afterwards.

This is the master's check, so that it holds whichever release the sites have, and so that a stored
plan with such a score still opens.
"""

import math
from typing import NamedTuple

import numpy as np

from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.syntax import Call, Name, Node, bare
from sitefit_methods.interface import Floats
from sitefit_methods.registry import design_of, wording_of
from sitefit_methods.reporting import is_rounded
from sitefit_protocol import units
from sitefit_protocol.errors import DataError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task, Variable

NOT_LOG_ODDS = "not-log-odds"  # the refusal's code

_TOP_BY_UNIT = {"proportion": 1, "probability": 1, "percent": 100}
_TOO_MANY_PREDICTED = 0.25  # of all rows, beyond the events that were observed
_AS_PROBABILITY = 'the option scale = "probability"'
_OTHER_SCORES = (
    "If it is a score in points or a yes/no test, fit a logistic glm of it, and validate that with "
    "the option `model`."
)


class _Moments(NamedTuple):
    mean: float
    variance: float
    error: float  # how far rounding could have moved the mean, and the standard deviation

    def surely_spread_within(self, top: float) -> bool:
        """Narrowly enough to lie between 0 and `top`, and not only at those two ends."""
        return self._room(top) > self._error_of_room(top)

    def could_lie_within(self, top: float) -> bool:
        return self._room(top) > -self._error_of_room(top)

    def _room(self, top: float) -> float:
        """Values between 0 and `top` leave none or more, by the Bhatia-Davis inequality."""
        return self.mean * (top - self.mean) * (1 - 1e-6) - self.variance

    def _error_of_room(self, top: float) -> float:
        return self.error * (abs(top - 2 * self.mean) + 2 * math.sqrt(self.variance))


def refusal_before_run(task: Task) -> DataError | None:
    """If the study itself says that the score is a probability or a percentage."""
    score = _written_score(task)
    if score is None or not (top := _declared_top(score, task)):
        return None
    return _refusal(score, top, f"The study says that it lies between 0 and {top}")


def refusal_after_run(task: Task, outcome: Outcome) -> DataError | None:
    """If the released numbers leave little doubt of it."""
    score = _written_score(task)
    if score is None or not (top := _evident_top(score, task, outcome)):
        return None
    return _refusal(score, top, f"Its mean and spread are those of values between 0 and {top}")


def warning_for(task: Task, outcome: Outcome) -> str:
    """For a score that is only doubtful, and for a saved result that a run would have refused."""
    if refusal := refusal_before_run(task) or refusal_after_run(task, outcome):
        return f"Do not use the Brier score, the calibration or the predicted events. {refusal}"
    score, values = _written_score(task), outcome.values
    if score is None or "expected_events" not in values:
        return ""
    moments = _moments(outcome)
    is_narrow = moments is not None and moments.could_lie_within(1.001)  # so, only 0 and 1 too
    excess = (values["expected_events"] - values["n_events"]) / values["n"]
    if not (is_narrow or excess > _TOO_MANY_PREDICTED):
        return ""
    sign = "it may lie between 0 and 1" if is_narrow else "it predicts far too many events"
    return (
        f"Check that {score.label} is the log odds, since {sign}. Otherwise only the area under "
        f"the ROC curve holds. For a probability, give {_AS_PROBABILITY}. {_OTHER_SCORES}"
    )


def _written_score(task: Task) -> Expression | None:
    """None unless this validates a formula's score whose scale is not plain."""
    is_of_score = wording_of(task.method).report in ("risk score", "spread of sites")
    if not (is_of_score and task.formula.strip()) or "scale" in task.options:
        return None
    (score,) = design_of(task).variables
    return None if _function_of(score.node) == "qlogis" else score


def _declared_top(score: Expression, task: Task) -> int:
    """1 for a probability, 100 for a percentage, and otherwise 0."""
    if _function_of(score.node) == "plogis":
        return 1
    declared = task.variables.get(score.inputs[0], Variable())
    top = _TOP_BY_UNIT.get(units.named(declared.unit) or declared.unit.strip().lower(), 0)
    limits = declared.range or (top and (0, top))
    if len(score.inputs) > 1 or not limits:
        return 0
    with np.errstate(all="ignore"):
        values = score.evaluate({score.inputs[0]: np.linspace(limits[0], limits[1], 101)})
    if not (values.min() >= 0 and values.max() <= 100):
        return 0
    is_percent = values.max() == 100 or (top == 100 and isinstance(bare(score.node), Name))
    return 100 if is_percent else int(values.max() <= 1 and _is_rescaled(score, values))


def _is_rescaled(score: Expression, values: Floats) -> bool:
    """A variable as it is, or one that a formula maps onto all of 0 to 1, as `risk / 100` does."""
    return isinstance(bare(score.node), Name) or bool(np.ptp(values) > 0.9)


def _evident_top(score: Expression, task: Task, outcome: Outcome) -> int:
    """As `_declared_top`, from the result."""
    moments, values = _moments(outcome), outcome.values
    is_variable = isinstance(bare(score.node), Name)
    declared = task.variables.get(score.inputs[0], Variable()).range
    if (
        moments is None
        or "expected_events" not in values
        or (is_variable and declared and declared[0] < 0)
    ):
        return 0
    observed, predicted = values["n_events"] / values["n"], values["expected_events"] / values["n"]
    for top in (1, 100):
        if moments.surely_spread_within(top):
            as_risk = moments.mean / top
            fits_better = abs(observed - as_risk) < abs(observed - predicted) / 2
            is_near = observed / 2 < as_risk < observed * 2  # which points seldom are, as percent
            is_evident = (is_variable or fits_better) if top == 1 else (fits_better and is_near)
            return top * is_evident
    return 0


def _moments(outcome: Outcome) -> _Moments | None:
    """The calibration curve's risks are evenly spaced in the score, over its mean ± 2 SD."""
    chart = outcome.charts.get("calibration")
    risks = np.array(chart.series[0].x if chart else [], dtype=float)
    deviations = np.linspace(-2, 2, len(risks))
    has_digits = (risks > 0) & (risks < 1 - 1e-12)
    if has_digits.sum() < 2:
        return None
    scores = np.log(risks[has_digits]) - np.log1p(-risks[has_digits])
    deviation, mean = np.polyfit(deviations[has_digits], scores, 1)
    return _Moments(float(mean), float(deviation**2), deviation * _share_lost_to_rounding(outcome))


def _share_lost_to_rounding(outcome: Outcome) -> float:
    """In standard deviations, the most that rounding moves a mean, even in a follow-up."""
    values = outcome.values
    if not is_rounded(values):
        return 0.0
    patients = values["n_events" if "digits" in values.get("withheld", ()) else "n"]
    return max(4 / float(patients), 0.01 / math.sqrt(patients))


def _refusal(score: Expression, top: int, evidence: str) -> DataError:
    kind, scale = ("probability", "probability") if top == 1 else ("percentage", "percent")
    return DataError(
        f"A validation takes its score as log odds, and {score.label} seems to be a {kind}. "
        f"{evidence}.",
        f'Give the option scale = "{scale}". {_OTHER_SCORES} If it really is the log odds, give '
        'scale = "log-odds".',
        code=NOT_LOG_ODDS,
    )


def _function_of(node: Node | None) -> str:
    inner = bare(node)
    return inner.function if isinstance(inner, Call) else ""
