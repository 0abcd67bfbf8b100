"""The chance of one kind of event by each time, where other kinds compete with it."""

from typing import Literal

from sitefit_methods.curves.estimates import Scale
from sitefit_methods.curves.exact import ExactCurve
from sitefit_methods.options import Times, read_options
from sitefit_protocol.encoding import Record
from sitefit_protocol.study import Task


class Options(Record, frozen=True):
    times: Times = ()
    cause: int | str = 1
    estimator: Literal["exact"] = "exact"
    conf_type: Scale = "log"


class CumulativeIncidence(ExactCurve):
    name = "cumulative-incidence"
    about = "Cumulative incidence of one cause among competing risks, by group, in a pooled plan."
    example = """\
version = 2
title = "Death after a response, by treatment"
disclosure = "pooled"  # this method needs it

[variables]
treated = { label = "1 = treated" }

[analyses.incidence]
method = "cumulative-incidence"
# The status is 0 for censored, and 1, 2 and on for the causes. Here 2 is death after a response.
formula = "Surv(time, status * (1 + response)) ~ I(treated == 1)"
options = { cause = 2, times = [365, 730] }  # with no times, as many as the rules allow
"""

    def __init__(self, task: Task) -> None:
        options = read_options(task, Options)
        super().__init__(task, options.times, options.conf_type, options.cause)


METHOD = CumulativeIncidence
