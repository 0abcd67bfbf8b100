"""Screens and fits one analysis of a pooled plan in memory, with real rules and sums."""

from collections import Counter
from itertools import compress

import numpy as np
from msgspec.structs import replace

from sitefit_methods import rounds
from sitefit_methods.costs import cost_of_pooled_fit
from sitefit_methods.interface import Place, Table
from sitefit_methods.plans import describe, methods_of
from sitefit_methods.registry import method_for
from sitefit_methods.screening.steps import Screening
from sitefit_policies.withheld import NOTHING_WITHHELD
from sitefit_protocol import fixedpoint
from sitefit_protocol.facts import OWN_RULES_FROM, Hiding
from sitefit_worker.rounds.fit import _as_sums, _of_sums
from support import fitting


def objections(study, name, frames, policy="standard"):
    """Those of the first round that has any."""
    return _screen(*_sites(study, name, frames, policy), fitting.profile(policy), ())[0]


def outcome(study, name, frames, policy="standard", waived=(), withheld=NOTHING_WITHHELD):
    """With what a table or curve hides. The rules on earlier results are not applied."""
    frames, rules = list(frames), fitting.profile(policy)
    method, sites = _sites(study, name, frames, policy)
    if earlier := method.task.earlier:
        values = outcome(study, earlier.name, frames, policy, waived, withheld).outcome.values
        method = method_for(replace(method.task, earlier_fit=values))
    found, hidden = _screen(method, sites, rules, waived)
    assert found == []
    hiding = Hiding(rules.limits(waived), hidden)
    with np.errstate(all="ignore"):
        halves = [(_half(method, *each).under(hiding), each[1]) for each in sites]
        solver, asked, spent, refusals = rounds.Solver(method.under(hiding)), 0, 0, Counter()
        solver.withheld = withheld
        while solver.outcome is None:
            shares, facts = zip(
                *(rounds.share(*each, solver.query) for each in halves), strict=True
            )
            asked, spent = asked + 1, spent + solver.size * solver.query.is_charged
            own = compress(facts, (half.facts.rows >= OWN_RULES_FROM for half, _ in halves))
            judged = [*own, _of_sums(np.sum([*map(_as_sums, facts)], axis=0))]
            broken = {rules.objection(each, waived) for each in judged} - {""}
            broken |= set() if all(map(fixedpoint.fits, shares)) else {"finite"}
            refusals.update(broken)
            solver.advance(None if broken else _total(shares))
    return fitting.Fit(solver.outcome, asked, refusals, spent / cost_of_pooled_fit(method).ample)


def unusual(study, name, frames):
    """For each site, the variables that it is warned of. None if the screening refuses."""
    ends = []
    found, _ = _screen(
        *_sites(study, name, frames, "standard"), fitting.profile("standard"), (), ends
    )
    return None if found else [set(each.unusual) for each in ends]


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


def _screen(method, sites, rules, waived, ends=None):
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
                if ends is not None:
                    ends.append(end.value)
        if (found := rules.objections(facts, waived)) or not asked:
            return found, hidden
        totals = _total([each.values for each in asked])
