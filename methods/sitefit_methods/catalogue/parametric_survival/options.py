"""The options of a parametric survival model, whichever its distribution is."""

from typing import Literal

from sitefit_methods.addition import AdditionOptions
from sitefit_methods.options import Iterations, Times
from sitefit_methods.regression.additions.effects import Effects
from sitefit_methods.regression.additions.levels import Levels
from sitefit_methods.regression.lifetimes import DistributionName
from sitefit_methods.regression.model import Model
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Task


class Options(AdditionOptions, frozen=True):
    robust: bool | None = None  # by default, on for cluster()
    max_iterations: Iterations = 25
    distribution: Literal[DistributionName, "piecewise"] = "weibull"
    times: Times = ()  # of the risks. A piecewise model has those only in `effects` and `predict`
    breaks: Times = ()  # at which a piecewise hazard may change
    effects: str = ""  # a variable


def effects_of(options: Options, model: Model, task: Task, width: int) -> Effects | None:
    """`width` counts the fit's coefficients."""
    if not options.effects:
        return None
    if not options.times:
        advice = "Give the option `times` too, as in times = [365, 730]."
        raise StudyError("The option `effects` gives the risks by some times.", advice)
    model.read_at(sorted({*options.times, *options.breaks}))
    levels = Levels(options.effects, model, task)
    return Effects(levels, width, times=options.times, are_risks=True)
