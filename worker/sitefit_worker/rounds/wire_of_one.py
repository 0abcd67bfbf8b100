"""The messages of a run of one analysis, in the form that release 9030c99 knows.

Single studies run this way, and so do the plans of an older master. A reply holds one turn, or at
the end the conclusion. Any analysis whose fit is needed goes first, in rounds of its own.
"""

import dataclasses
from collections.abc import Collection, Mapping

from msgspec.structs import replace

from sitefit_policies.rules import older_sites
from sitefit_policies.scope import Scope, StudyKind
from sitefit_protocol.encoding import pack
from sitefit_protocol.messages import Signed
from sitefit_protocol.sealed.messages import RunRequest, Turn
from sitefit_protocol.sealed.transcript import SealedTranscript
from sitefit_runtime.calls import AuditedTurn, Forwarded
from sitefit_worker.rounds.fit import objecting_turn
from sitefit_worker.rounds.run import Run
from sitefit_worker.rounds.turns import OwnTurn, RoundResult, Totals
from sitefit_worker.rounds.wire import Wire, audited_conclusion


class WireOfOne(Wire):
    """The messages of a run of one analysis."""

    def __init__(self, run: Run, request: RunRequest) -> None:
        description = run.analyses[request.analysis].description
        transcript = SealedTranscript(run.held.study, run.id, request, description)
        super().__init__(run, transcript, [request.analysis])
        self._request = request
        # This is how a site declines a batch, whatever its size. The master then takes turns.
        self.opening = self._signed_opening(transcript.offer, is_large=bool(request.batch))

    async def round(
        self, turns: Mapping[str, OwnTurn], fitting: Collection[str] = ()
    ) -> dict[str, RoundResult]:
        """Like `Wire.round`. In an unrounded `site` plan, round 1 looks for older sites."""
        is_site_plan = Scope.of_study(self._study).kind is StudyKind.SITE_PLAN
        may_have_older_sites = is_site_plan and not self._study.is_rounded
        if may_have_older_sites and self._transcript.is_first_sealed_round:
            return await self._first_round_of_site_plan(turns)
        return await super().round(turns)

    async def _first_round_of_site_plan(
        self, turns: Mapping[str, OwnTurn]
    ) -> dict[str, RoundResult]:
        """It shows whether any site is of an earlier release. If so, all hear an objection next."""
        ((name, turn),), request = turns.items(), self._request
        if request.batch:  # in which those sites have another name for this round
            turn = dataclasses.replace(turn, query=replace(turn.query, step="screened"))
        heard = await super().round({name: turn})
        # Outside a batch, those sites end a check after this round, and would hear nothing more.
        if isinstance(totals := heard[name], Totals) and (request.batch or not request.screen_only):
            summed = self._run.analyses[name].description.summed
            if older := older_sites.read_notes(totals.notes, summed)[1]:
                objections = tuple(older_sites.objections(self._study, older))
                return await super().round({name: objecting_turn(objections)})
        return heard

    def finish(self) -> None:
        """Hands over the run's last reply, which holds the conclusion."""
        ((name, conclusion),) = self._conclusions.items()
        reply = self._signed_reply(*self._seals.conclude(conclusion, self._transcript.digest))
        audited = {name: audited_conclusion(name, conclusion)}
        self.replies.put_nowait(Forwarded(body=pack(reply), conclusions=audited))

    def _hand_over(
        self, reply: Signed, turns: dict[str, AuditedTurn], fitting: Collection[str] = ()
    ) -> None:
        self.replies.put_nowait(Forwarded(body=pack(reply), turns=turns))

    def _seal(self, turns: Mapping[str, Turn], transcript: bytes) -> bytes:
        (turn,) = turns.values()
        return self._seals.seal(turn, transcript)

    def _open(
        self, sender: int, sealed: bytes, transcript: bytes, own: Mapping[str, Turn]
    ) -> dict[str, Turn]:
        return dict.fromkeys(own, self._seals.open(sender, sealed, transcript))
