"""The rounds of one analysis's sealed fit, with the rules on queries."""

from collections.abc import AsyncGenerator
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace

from sitefit_policies.judge import VERDICT_STEP, Refused
from sitefit_policies.rules import older_sites
from sitefit_policies.withheld import NOTHING_WITHHELD
from sitefit_protocol.errors import FitError
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.sealed.messages import Conclusion, Objection, Problem
from sitefit_worker.compute import calls
from sitefit_worker.rounds.run import AnalysisInRun, Run
from sitefit_worker.rounds.screening import Permission
from sitefit_worker.rounds.turns import OwnTurn, RoundResult

# It yields a turn for each round, and is sent that round's result. The last that it yields is how
# the fit has ended.
FitSteps: TypeAlias = AsyncGenerator[OwnTurn | Conclusion | Refused, RoundResult | None]


async def fit_steps(run: Run, analysis: AnalysisInRun, permission: Permission) -> FitSteps:
    """Fits an analysis that has passed its screening, one round at a time.

    It yields this site's turn for each round, and must be sent that round's result. Its last value
    is the conclusion or the refusal.
    """
    (hiding, rules), call, summed = permission, run.process.call, analysis.description.summed
    rounds, too_far = 0, ("", "")  # the rule and the site that refused the latest step
    try:
        begin = calls.Begin(run=analysis.id, analysis=analysis.description.key, hiding=hiding)
        found = await call(begin)
        while evaluated := found.evaluated:
            rounds += 1
            turn = _turn_for(run, analysis, permission, evaluated)

            # A single study has had no round yet, so its sites now say what they withhold.
            tells_withheld_now = rounds == 1 and analysis.scope.allows_older_sites
            if tells_withheld_now:
                turn.note = older_sites.note_of(hiding.withheld, summed)

            heard = yield turn
            assert heard is not None
            if isinstance(heard, Refused):
                if heard.objections[0].rule == "budget":  # the rounds so far may be enough
                    found = await call(calls.EndEarly(run=analysis.id))
                yield _conclusion(run, analysis, found, rounds) if found.outcome else heard
                return

            if tells_withheld_now:
                withheld, older = older_sites.read_notes(heard.notes, summed)
                if older and not older_sites.can_go_without(withheld):
                    objections = tuple(older_sites.objections(run.held.study, older))
                    refused = yield objecting_turn(objections)  # the older sites must hear it too
                    assert isinstance(refused, Refused)
                    yield refused
                    return
                agreed = NOTHING_WITHHELD if older else withheld
                await call(calls.Withhold(run=analysis.id, withheld=agreed))

            # In a pooled plan, the rules pass on the totals too, or the solver is not given them.
            totals, too_far = heard.values, heard.too_far
            if totals is not None:
                totals, rule = rules.total_of(totals, evaluated.query.size)
                totals, too_far = None if rule else totals, (rule, "")
            raw = None if totals is None else totals.tobytes()
            found = await call(calls.Advance(run=analysis.id, totals=raw))
    except FitError as error:
        rule, site = too_far if error.code == "too-far" else ("", "")
        problem = Problem(error.cause, error.next_step, error.code)
        objections = (Objection(rule),) if rule else ()
        yield Conclusion(problem=problem, objections=objections, site=site, rounds=rounds)
    else:
        yield _conclusion(run, analysis, found, rounds)


def _conclusion(
    run: Run, analysis: AnalysisInRun, found: calls.Advanced, rounds: int
) -> Conclusion:
    if found.exact_coefficients:
        run.exact_coefficients[analysis.name] = found.exact_coefficients
    if found.own_result:
        run.still_open()  # or it could outlast a purge of the rows that it is about
        run.worker.notes.keep_own_result(run.held.study.id, analysis.name, found.own_result)
    return Conclusion(outcome=found.outcome, rounds=rounds)


def objecting_turn(objections: tuple[Objection, ...]) -> OwnTurn:
    """Returns a turn with no share, whose only purpose is that all sites hear the objections."""
    return OwnTurn(query=WireQuery(VERDICT_STEP, {}, 0), values=np.zeros(0), objections=objections)


def _turn_for(
    run: Run, analysis: AnalysisInRun, permission: Permission, evaluated: calls.Evaluated
) -> OwnTurn:
    """If the rules on the query fail on this site's rows, the turn says "too far"."""
    run.still_open()
    own, digest = np.frombuffer(evaluated.values), run.digest(evaluated)
    values, rule = permission.rules.share_of(own, evaluated.facts)
    turn = OwnTurn(
        query=replace(evaluated.query, size=len(values)),
        values=values,
        too_far=rule,
        charge=analysis.charge(digest, len(own) * evaluated.is_charged),
    )
    if not turn.has_share:
        run.count_refusal(digest)
    return turn
