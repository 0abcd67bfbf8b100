"""Screens and fits one analysis of a pooled plan in memory, with real rules and sums."""

import numpy as np

from sitefit_methods import rounds
from sitefit_methods.interface import Place, Table
from sitefit_methods.plans import describe, methods_of
from sitefit_methods.screening.steps import Screening
from sitefit_protocol import fixedpoint
from sitefit_protocol.facts import Hiding
from support import fitting


def objections(study, name, frames, policy="standard"):
    """Those of the first round that has any."""
    return _screen(*_sites(study, name, frames, policy), fitting.profile(policy), ())[0]


def outcome(study, name, frames, policy="standard", waived=()):
    """With what a table or curve hides. The rules on earlier results are not applied."""
    method, sites = _sites(study, name, frames, policy)
    rules = fitting.profile(policy)
    found, hidden = _screen(method, sites, rules, waived)
    assert found == []
    hiding = Hiding(rules.limits(waived), hidden)
    with np.errstate(all="ignore"):
        halves = [(_half(method, *each).under(hiding), each[1]) for each in sites]
        solver, asked = rounds.Solver(method.under(hiding)), 0
        while solver.outcome is None:
            shares = [rounds.share(half, place, solver.query)[0] for half, place in halves]
            asked += 1
            solver.advance(_total(shares))
    return fitting.Fit(solver.outcome, asked, {}, 0)


def _sites(study, name, frames, policy):
    """A frame may also be a Table, as a source delivers it."""
    frames, rules = list(frames), fitting.profile(policy)
    method, needs = _planned(study, name, len(frames))
    tables = [
        rows if isinstance(rows, Table) else fitting.table(rows, needs, at)
        for at, rows in enumerate(frames)
    ]
    minimums = rules.cell.minimum, rules.events.minimum
    return method, [(each, Place(at, *minimums, True)) for at, each in enumerate(tables)]


_METHODS = {}


def _planned(study, name, sites):
    if (key := (study.id, repr(study._spec.task(name)), sites)) not in _METHODS:
        spec = study._spec.replace(sites=fitting.study("count", sites=sites).sites)
        _METHODS[key] = methods_of(spec)[name], describe(spec).needs
    return _METHODS[key]


def _half(method, table, place):
    frame = method.outline().selection.frame(table, may_be_empty=True)
    return method.site(table.copy(), place) if frame.rows else rounds.NoRows(0, frame.dropped)


def _total(shares):
    return fixedpoint.decode(sum(map(fixedpoint.encode, shares)))


def _screen(method, sites, rules, waived):
    steps = [Screening(method, *each, rules.limits(waived)).steps() for each in sites]
    totals, hidden = None, None
    while True:
        asked, facts = [], []
        for each in steps:
            try:
                with np.errstate(all="ignore"):
                    asked.append(each.send(totals))
                facts += asked[-1].facts
            except StopIteration as end:
                facts += end.value.facts
                assert hidden in (None, end.value.hidden)
                hidden = end.value.hidden
        if (found := rules.objections(facts, waived)) or not asked:
            return found, hidden
        totals = _total([each.values for each in asked])
