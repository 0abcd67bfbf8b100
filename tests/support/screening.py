"""Screens one analysis of a pooled plan in memory, with a real profile and fixed-point sums."""

import numpy as np

from sitefit_methods.interface import Place
from sitefit_methods.plans import describe, methods_of
from sitefit_methods.screening.steps import Screening
from sitefit_protocol import fixedpoint
from support import fitting


def objections(study, name, frames, policy="standard"):
    """Those of the first round that has any."""
    spec = study._spec.replace(sites=fitting.study("count", sites=len(frames)).sites)
    method, rules = methods_of(spec)[name], fitting.profile(policy)
    steps = []
    for position, rows in enumerate(frames):
        table = fitting.table(rows, describe(spec).needs, position)
        place = Place(position, rules.cell.minimum, rules.events.minimum, is_pooled=True)
        steps.append(Screening(method, table, place).steps())

    totals = None
    while True:
        asked, facts = [], []
        for each in steps:
            try:
                with np.errstate(all="ignore"):
                    asked.append(each.send(totals))
                facts += asked[-1].facts
            except StopIteration as end:
                facts += end.value.facts
        if (found := rules.objections(facts, ())) or not asked:
            return found
        totals = sum(fixedpoint.decode(fixedpoint.encode(each.values)) for each in asked)
