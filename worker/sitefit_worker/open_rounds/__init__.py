"""Open rounds, in which the master reads the totals. They are for parties of version 0.1."""

from collections.abc import Sequence

import numpy as np

from sitefit_policies.fit_rounds import QueryRules
from sitefit_policies.rules import older_sites
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import Hiding
from sitefit_protocol import fixedpoint
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import FitError, ProtocolError
from sitefit_protocol.masks import Masks
from sitefit_protocol.messages import Opening, Reply, Signed, WireQuery
from sitefit_protocol.refusals import Denied
from sitefit_protocol.study import SINGLE
from sitefit_protocol.transcript import Transcript
from sitefit_runtime.calls import Forwarded
from sitefit_worker.compute import calls
from sitefit_worker.rounds.run import Rounds, Run
from sitefit_worker.rounds.screening import Permission, PlanScreening


class OpenRounds(Rounds):
    """Answers a run of a single study with shares that are masked but not sealed."""

    def __init__(self, run: Run) -> None:
        self.run, study, worker = run, run.held.study, run.worker
        self._analysis = run.analyses[SINGLE]
        self._masks = Masks(study.position(worker.site_id))
        self._transcript = Transcript(study, run.id, self._analysis.description.design)
        self._query: WireQuery | None = None
        opening = Opening(
            study=study.id,
            run=run.id,
            site=worker.site_id,
            revision=self._analysis.description.revision,
            mask_key=self._masks.mask_key,
        )
        self.opening = pack(Signed.of(opening, worker.key, "opening"))

    async def answer(self, previous: Sequence[Signed]) -> Forwarded:
        """Takes all sites' messages of the last round, and returns this site's next reply.

        Raises Denied if one of the numbered checks fails.
        """
        run = self.run

        # 1. The replies are the sites' own, complete, and continue this run's one history.
        next_step = await self._verify(previous)

        # 2. The sandbox derives the query from their sum, and evaluates it.
        try:
            evaluated = (await run.process.call(next_step)).evaluated
        except FitError:
            evaluated = None
        finally:
            run.still_open()
        if evaluated is None:
            raise Denied("run-over")
        values, digest = np.frombuffer(evaluated.values), run.digest(evaluated)
        self._query = evaluated.query

        # 3. The rules on the query pass, or the reply is "too far".
        own = run.worker.profile, run.approval.terms.waivers
        scope = Scope.of_study(run.held.study)
        rules = QueryRules(scope=scope, rows=run.approval.rows, own=own, strictest=own)
        if rule := rules.share_of(values, evaluated.facts)[1]:
            run.count_refusal(digest)
            return self._signed(evaluated.query, None, rule)

        # 4. The share fits its fixed-point range, and the budget is charged on disk.
        if not fixedpoint.fits(values):
            run.count_refusal(digest)
            raise Denied("overflow")
        if not run.worker.ledger.charge(*self._analysis.charge(digest, len(values))):
            run.count_refusal(digest)
            raise Denied("budget")

        # 5. It leaves masked and signed.
        return self._signed(evaluated.query, self._masks.hide(values, self._transcript.digest))

    async def _verify(self, previous: Sequence[Signed]) -> calls.Begin | calls.Advance:
        run = self.run
        try:
            if self._query is None:
                openings = self._transcript.add_openings(
                    previous, self._analysis.description.revision
                )
                self._masks.agree([opening.mask_key for opening in openings])
                hiding = await self._screened()
                if not older_sites.can_go_without(hiding.withheld):
                    raise Denied(older_sites.CODE)
                return calls.Begin(
                    run=self._analysis.id, analysis=self._analysis.description.key, hiding=hiding
                )
            totals = self._transcript.add_replies(previous, self._query).totals
        except ProtocolError as error:
            raise run.bad_transcript(error) from None
        return calls.Advance(
            run=self._analysis.id, totals=None if totals is None else totals.tobytes()
        )

    async def _screened(self) -> Hiding:
        """Raises Denied if a rule objects."""
        screening = PlanScreening(self.run)
        await screening.add(self._analysis, None)
        await screening.begin()
        passed = (screening.verdicts or {})[SINGLE]
        assert isinstance(passed, Permission)
        return passed.hiding

    def _signed(self, query: WireQuery, share: bytes | None, rule: str = "") -> Forwarded:
        run, transcript = self.run, self._transcript
        reply = Reply(
            study=run.held.study.id,
            run=run.id,
            site=run.worker.site_id,
            round=transcript.round,
            transcript=transcript.digest,
            query=query,
            share=share,
            rule=rule or transcript.design,
        )
        return Forwarded(body=pack(Signed.of(reply, run.worker.key, "reply")))
