"""The rounds of a sealed fit, with the rules on queries and the budget."""

import math
from collections.abc import Collection

import numpy as np
from msgspec.structs import replace

from sitefit_methods.interface import Floats
from sitefit_methods.leverage import heaviest
from sitefit_policies.profile import Profile
from sitefit_protocol import fixedpoint
from sitefit_protocol.errors import FitError
from sitefit_protocol.facts import LOADS, OWN_RULES_FROM, Hiding, Load, QueryFacts
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.sealed.messages import Conclusion, Objection, Problem
from sitefit_worker.admission.exchange import Refused
from sitefit_worker.admission.steps import OUT_OF_BUDGET
from sitefit_worker.compute import calls
from sitefit_worker.rounds.run import Run
from sitefit_worker.rounds.wire import OVERFLOW, Wire


class Fit:
    def __init__(self, run: Run, wire: Wire, profile: Profile, waived: Collection[str]) -> None:
        """All sites must take the same steps, so `profile` has the strictest one's limits."""
        self._run, self._wire = run, wire
        self._is_pooled = run.held.study.is_pooled
        self._profile, self._waived = profile, waived
        self._rounds = 0
        self._too_far = ("", "")  # the rule and the site that refused the latest step

    async def conclusion(self, hidden: dict[str, bytes] | None) -> Conclusion:
        """`hidden` is what a pooled screening agreed. Raises Refused if a site's budget ends it."""
        hiding = Hiding(self._profile.limits(self._waived), hidden, self._wire.has_older_site)
        try:
            outcome = await self._outcome(hiding)
        except FitError as error:
            rule, site = self._too_far if error.code == "too-far" else ("", "")
            return Conclusion(
                problem=Problem(error.cause, error.next_step, error.code),
                objections=(Objection(rule),) * bool(rule),
                site=site,
                rounds=self._rounds,
            )
        if self._run.held.study.is_plan:  # each step's likelihood is a total like any other
            kept = ("iteration", "step")
            history = [{key: row[key] for key in kept if key in row} for row in outcome.history]
            outcome = replace(outcome, history=history)
        return Conclusion(outcome=outcome, rounds=self._rounds)

    async def _outcome(self, hiding: Hiding) -> Outcome:
        run = self._run
        begin = calls.Begin(run=run.solver, analysis=run.analysis.key, hiding=hiding)
        found = await run.process.call(begin)
        while found.evaluated:
            try:
                totals = await self._round(found.evaluated)
            except Refused as refused:
                if refused.objections[0].rule != "budget":
                    raise
                found = await run.process.call(calls.EndEarly(run=run.solver))
                if found.outcome is None:
                    raise
            else:
                raw = None if totals is None else totals.tobytes()
                found = await run.process.call(calls.Advance(run=run.solver, totals=raw))
        assert found.outcome is not None
        return found.outcome

    async def _round(self, evaluated: calls.Evaluated) -> Floats | None:
        """From the query that the sandbox derived to the totals, in the order of the checks."""
        run, wire = self._run, self._wire
        run.still_open()
        self._rounds += 1
        own, digest = np.frombuffer(evaluated.values), run.digest(evaluated)
        values = np.concatenate([own, _as_sums(evaluated.facts)]) if self._is_pooled else own

        # 1. The rules on the query pass on this site's rows, or its turn is "too far".
        assert run.account is not None
        rule = ""
        if not self._is_pooled or run.account.rows >= OWN_RULES_FROM:
            rule = run.worker.profile.objection(evaluated.facts, run.approval.terms.waivers)
        if not rule and not np.isfinite(values).all():
            rule = "finite"

        # 2. The share fits its fixed-point range, and the budget is charged on disk.
        if not rule and not fixedpoint.fits(values):
            wire.object([OVERFLOW])
        elif not rule and not run.charge(digest, len(own) * evaluated.is_charged):
            wire.object([OUT_OF_BUDGET])
        if rule or wire.is_objecting:
            run.count_refusal(digest)

        # 3. It leaves masked, sealed and signed, and every site's comes back.
        query = replace(evaluated.query, size=len(values))
        totals, self._too_far, _ = await wire.round(query, values, too_far=rule)

        # 4. Under `pooled`, the rules pass on the totals too, or the solver is not given them.
        if self._is_pooled and totals is not None:
            totals, sums = np.split(totals, [len(own)])
            self._too_far = self._profile.objection(_of_sums(sums), self._waived), ""
        return None if self._too_far[0] else totals


def _as_sums(facts: QueryFacts) -> list[float]:
    loads = (*facts.loads, *[Load(0, 0)] * LOADS)[:LOADS]
    return [
        facts.loss,
        facts.basis,
        *(x for each in loads for x in (each.top * each.top, each.total)),
    ]


def _of_sums(sums: Floats) -> QueryFacts:
    loss, basis, *loads = sums.tolist()
    # The root of the sites' squared maxima is at least the largest, and tells no site's own.
    pairs = zip(loads[::2], loads[1::2], strict=True)
    top = heaviest(Load(math.sqrt(max(squares, 0)), total) for squares, total in pairs)
    return QueryFacts(likelihood_drop=loss / basis if basis > 0 else 0.0, top_weight=top)
