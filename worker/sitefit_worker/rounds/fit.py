"""The rounds of a sealed fit, with the rules on queries and the budget."""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from sitefit_methods.interface import Floats
from sitefit_policies.fit_rounds import QueryRules
from sitefit_policies.judge import Refused
from sitefit_policies.rules import older_sites
from sitefit_policies.rules.budget import OUT_OF_BUDGET
from sitefit_policies.withheld import NOTHING_WITHHELD, Hiding, Withheld
from sitefit_protocol import fixedpoint
from sitefit_protocol.errors import FitError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.sealed.messages import Conclusion, Objection, Problem
from sitefit_worker.compute import calls
from sitefit_worker.rounds.run import Run
from sitefit_worker.rounds.wire import OVERFLOW, Wire


class Fit:
    def __init__(self, run: Run, wire: Wire, rules: QueryRules) -> None:
        self._run, self._wire, self._rules = run, wire, rules
        self._rounds = 0
        self._too_far = ("", "")  # the rule and the site that refused the latest step

    async def conclusion(self, hiding: Hiding) -> Conclusion:
        """Raises Refused if a site's budget ends the fit."""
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
        return Conclusion(outcome=outcome, rounds=self._rounds)

    async def _outcome(self, hiding: Hiding) -> Outcome:
        run = self._run
        begin = calls.Begin(run=run.solver, analysis=run.analysis.key, hiding=hiding)
        found = await run.process.call(begin)
        while found.evaluated:
            try:
                totals = await self._round(found.evaluated, hiding.withheld)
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

    async def _round(self, evaluated: calls.Evaluated, withheld: Withheld) -> Floats | None:
        """From the query that the sandbox derived to the totals, in the order of the checks."""
        run, wire = self._run, self._wire
        run.still_open()
        self._rounds += 1
        own, digest = np.frombuffer(evaluated.values), run.digest(evaluated)

        # 1. The rules on the query pass on this site's rows, or its turn is "too far".
        values, rule = self._rules.share_of(own, evaluated.facts)

        # 2. The share fits its fixed-point range, and the budget is charged on disk.
        if not rule and not fixedpoint.fits(values):
            wire.object([OVERFLOW])
        elif not rule and not run.charge(digest, len(own) * evaluated.is_charged):
            wire.object([OUT_OF_BUDGET])
        if rule or wire.is_objecting:
            run.count_refusal(digest)

        # 3. It leaves masked, sealed and signed, and every site's comes back. A single study has
        #    had no round yet, so its sites now tell each other what they withhold.
        is_first_word = self._rounds == 1 and self._rules.scope.allows_older_sites
        note = older_sites.note_of(withheld, run.analysis.summed) if is_first_word else b""
        query = replace(evaluated.query, size=len(values))
        totals, self._too_far, notes = await wire.round(query, values, too_far=rule, note=note)
        if is_first_word:
            await self._agree_on_withheld(notes)

        # 4. In a pooled plan, the rules pass on the totals too, or the solver is not given them.
        if totals is None:
            return None
        totals, rule = self._rules.total_of(totals, len(own))
        self._too_far = rule, ""
        return None if rule else totals

    async def _agree_on_withheld(self, notes: Mapping[str, bytes]) -> None:
        run = self._run
        withheld, older = older_sites.read_notes(notes, run.analysis.summed)
        if older and not older_sites.can_go_without(withheld):
            self._wire.object(older_sites.objections(run.held.study, older))
            await self._wire.add_up("verdict")
        agreed = NOTHING_WITHHELD if older else withheld
        await run.process.call(calls.Withhold(run=run.solver, withheld=agreed))
