"""A sealed run from top to bottom: its analyses are screened, fitted and concluded together.

Each round carries one turn for every analysis that is at work. An analysis that needs another's
fit, such as a model with propensity weights, is screened once that fit has ended. Meanwhile the
other fits go on. Every site has heard the same totals and verdicts, so all follow the same schedule
with no word from the master.
"""

from contextlib import suppress

from msgspec.structs import replace

from sitefit_policies.judge import Refused
from sitefit_policies.rules.budget import OUT_OF_BUDGET
from sitefit_protocol.errors import FitError, SitefitError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.sealed.messages import Conclusion, Problem
from sitefit_worker.compute import calls
from sitefit_worker.rounds import follow_up_grant
from sitefit_worker.rounds.fit import FitSteps, fit_steps
from sitefit_worker.rounds.run import AnalysisInRun, Run
from sitefit_worker.rounds.screening import PlanScreening
from sitefit_worker.rounds.turns import OwnTurn, RoundResult
from sitefit_worker.rounds.wire import Wire


class Schedule:
    """Decides which analyses of a run are screened or fitted in each round."""

    def __init__(self, run: Run, wire: Wire) -> None:
        self._run, self._wire = run, wire
        # An analysis moves down this list: a later group, unscreened, screening, fitting, ended.
        self._later_groups = list(run.analyses.values())
        self._unscreened: list[AnalysisInRun] = []  # of the group that is at work
        self._screening: PlanScreening | None = None
        self._fits: dict[str, FitSteps] = {}
        self._ended: dict[str, Conclusion] = {}

        self._turns: dict[str, OwnTurn] = {}  # that wait for a round
        self._claim: follow_up_grant.ClaimOnGrant | None = None

    async def conduct(self) -> None:
        """Takes the run from its openings to its last conclusion. Raises Denied if it must stop."""
        # 1. The sites check each other's openings, and agree on the run's keys. A follow-up of a
        #    rounded plan goes on only if every steward's grant covers it.
        await self._wire.agree_keys()
        self._claim = await follow_up_grant.claim(self._run, self._wire)

        while True:
            # 2. If no screening is under way, one starts for the analyses that are ready.
            await self._start_screening()
            if not self._turns:
                break

            # 3. The budgets are charged on disk.
            self._charge_budgets()
            if any(each.has_share for each in self._turns.values()):
                self._run.still_open()  # another analysis's refusal may have suspended the study

            # 4. The turns leave masked, sealed and signed, beside any new conclusions. The master
            #    brings back the other sites' turns.
            heard = await self._wire.round(self._turns, fitting=self._fits.keys())
            self._turns = {name: each for name, each in self._turns.items() if name not in heard}

            # 5. Each fit takes its totals. It then has its next turn, or its conclusion.
            of_fits = {name: heard.pop(name) for name in list(heard) if name in self._fits}
            for name, result in of_fits.items():
                await self._advance_fit(name, result)

            # 6. So does the screening. When it ends, the analyses that have passed start to fit.
            if self._screening and heard:
                self._turns |= await self._screening.advance(heard)
                await self._take_verdicts()

        # 7. The last conclusions leave.
        self._wire.finish()

    async def _start_screening(self) -> None:
        while self._screening is None and (self._unscreened or self._start_next_group()):
            if any(each.uses_fit_of in self._fits for each in self._unscreened):
                return  # until those fits have ended, so that all who need them share one screening
            in_order = list(self._unscreened)
            for each in in_order:
                await self._hand_over_earlier_fit(each)
            ready = [*filter(self._is_ready, self._unscreened)]
            if not ready:
                continue
            self._unscreened = [each for each in self._unscreened if each not in ready]
            # One that must wait for a fit keeps its place in the plan's order. It is screened now
            # without that fit, as by `sitefit check`, and those behind it are judged beside it.
            holding_a_place = [
                e for e in in_order[: in_order.index(ready[-1])] if e in self._unscreened
            ]
            self._screening = PlanScreening(self._run, self._claim)
            for each in in_order:
                if each in ready:
                    await self._screening.add(each, self._fit_used_by(each))
                elif each in holding_a_place:
                    await self._screening.hold_place_for(each)
            self._turns |= await self._screening.begin()
            await self._take_verdicts()

    def _start_next_group(self) -> bool:
        """Sites hold a group's rows and sums at once, so the next waits until it has ended."""
        if not self._fits:
            size = self._wire.analyses_at_once
            self._unscreened = self._later_groups[:size]
            self._later_groups = self._later_groups[size:]
        return bool(self._unscreened)

    async def _hand_over_earlier_fit(self, analysis: AnalysisInRun) -> None:
        """If the analysis that it needs was refused or has failed, it ends in the same way."""
        earlier = self._ended.get(analysis.uses_fit_of, Conclusion())
        if earlier.outcome:
            key, values = analysis.description.key, earlier.outcome.values
            if exact := self._run.exact_coefficients.get(analysis.uses_fit_of):
                values = values | {"coef": exact}
            try:
                await self._run.process.call(
                    calls.UseFit(run=analysis.id, analysis=key, values=values)
                )
            except FitError as error:
                earlier = Conclusion(problem=Problem(error.cause, error.next_step, error.code))
        if earlier.problem or earlier.objections:
            self._unscreened.remove(analysis)
            await self._conclude(analysis, earlier)

    def _is_ready(self, analysis: AnalysisInRun) -> bool:
        """A run that only checks has no fits to wait for."""
        needed = analysis.uses_fit_of
        return self._run.screen_only or not needed or needed in self._ended

    def _fit_used_by(self, analysis: AnalysisInRun) -> Outcome | None:
        """Every site takes it from its own solver, in this run, and never from the master."""
        earlier = self._ended.get(analysis.uses_fit_of)
        return earlier.outcome if earlier else None

    async def _take_verdicts(self) -> None:
        assert self._screening is not None
        if self._screening.verdicts is None:
            return
        verdicts, self._screening = self._screening.verdicts, None
        for name, verdict in verdicts.items():
            analysis = self._run.analyses[name]
            if isinstance(verdict, Refused):
                await self._conclude(analysis, _refusal(analysis, verdict))
            elif self._run.screen_only:
                await self._conclude(analysis, Conclusion())
            else:
                self._fits[name] = fit_steps(self._run, analysis, verdict)
                await self._advance_fit(name, None)

    async def _advance_fit(self, name: str, heard: RoundResult | None) -> None:
        step = await self._fits[name].asend(heard)
        if isinstance(step, OwnTurn):
            self._turns[name] = step
            return
        await self._fits.pop(name).aclose()
        analysis = self._run.analyses[name]
        await self._conclude(
            analysis, _refusal(analysis, step) if isinstance(step, Refused) else step
        )

    def _charge_budgets(self) -> None:
        """In one transaction. A turn that its budget does not cover objects, and has no share."""
        due = {n: t.charge for n, t in self._turns.items() if t.charge and t.has_share}
        covered = self._run.worker.ledger.charge_each(due.values())
        for (name, charge), is_covered in zip(due.items(), covered, strict=True):
            self._turns[name].charge = None
            if not is_covered:
                self._turns[name].objections = (OUT_OF_BUDGET,)
                if name in self._fits:
                    self._run.count_refusal(charge.digest)

    async def _conclude(self, analysis: AnalysisInRun, conclusion: Conclusion) -> None:
        run, scope = self._run, analysis.scope
        conclusion = replace(
            conclusion, objections=conclusion.objections[: scope.objections_reported]
        )
        self._ended[analysis.name] = conclusion
        with suppress(SitefitError):  # a study that has just been suspended has no process
            await run.process.call(calls.Forget(run=analysis.id))
        if conclusion.objections and not conclusion.problem:
            # A refusal may leave even if it has just suspended the study.
            if scope.is_follow_up:  # `PlanScreening` counts the refusals of planned analyses
                run.count_refusal(analysis.description.key)
        else:
            run.still_open()
        self._wire.conclude(analysis, conclusion)


def _refusal(analysis: AnalysisInRun, refused: Refused) -> Conclusion:
    site = "" if analysis.scope.judges_sites_together else refused.site
    return Conclusion(objections=refused.objections, site=site)
