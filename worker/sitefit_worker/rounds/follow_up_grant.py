"""Holds a rounded plan's follow-up to its steward's grant. `rules/follow_up_grant` has the rule.

A follow-up is a repeat only if its rows are unchanged at every site, which no site knows by itself.
So its run begins with a round in which the workers tell each other a keyed digest of those rows.
If it is new and some site has no follow-up left, all stop there. Nothing has been screened by then,
so the attempt tells nothing about the patients, and counts towards no suspension and no grant.
"""

from dataclasses import dataclass

import numpy as np

from sitefit_policies.rules import follow_up_grant as rule
from sitefit_protocol.encoding import Record, pack, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.refusals import Denied
from sitefit_worker import judging
from sitefit_worker.rounds.run import AnalysisInRun, Run
from sitefit_worker.rounds.turns import OwnTurn, Totals
from sitefit_worker.rounds.wire import Wire

_STEP = "grant"


class _Note(Record, frozen=True):
    rows: str  # a keyed digest of the columns that the follow-up reads
    has_any_left: bool


@dataclass(frozen=True)
class ClaimOnGrant:
    """One run's claim to a follow-up of the grant. It is counted only if the screening passes."""

    run: Run
    follow_up: AnalysisInRun
    result: str  # a digest of the follow-up and of all sites' rows
    spent_earlier: int  # of its budget, as when it ran before a refresh

    def require_covered(self) -> None:
        """Raises Denied if the follow-up is new, and this site's grant has none left."""
        grants = self.run.worker.follow_up_grants
        used = grants.used(self.run.held.study.id)
        if not rule.covers(used, is_repeat=grants.is_counted(self.result)):
            raise Denied("follow-ups-spent")

    def count(self, *, refills_budget: bool) -> None:
        """Uses one follow-up of the grant, unless this result has been counted before.

        Call it once the screening has passed, and before any share of the fit leaves.

        It checks again, since another run may have taken the last follow-up meanwhile. With
        `refills_budget`, a follow-up that is counted once more also gets the rounds of another fit.
        """
        self.require_covered()
        worker, account = self.run.worker, self.follow_up.account
        if worker.follow_up_grants.is_counted(self.result):
            return
        worker.follow_up_grants.count(self.run.held.study.id, self.result)
        assert account is not None
        lacking = self.spent_earlier - worker.ledger.balance([account.extract]).topped_up
        if refills_budget and lacking > 0:
            worker.ledger.top_up(account.extract, lacking)


async def claim(run: Run, wire: Wire) -> ClaimOnGrant | None:
    """Asks all sites whether their grants cover this run's follow-up, and returns the claim.

    It is None if the run needs no grant. Raises Denied if some site's grant does not cover it.
    """
    worker, study = run.worker, run.held.study
    follow_up = next((each for each in run.analyses.values() if each.scope.is_follow_up), None)
    if not (follow_up and rule.has_grant(study, allows_follow_ups=run.approval.terms.follow_ups)):
        return None
    population = worker.releases.population(run.approval.population)
    rows = judging.columns_digest(worker, study, follow_up.description, population)
    note = _Note(rows, has_any_left=rule.left_after(worker.follow_up_grants.used(study.id)) > 0)
    turn = OwnTurn(query=WireQuery(_STEP, {}, 0), values=np.zeros(0), note=pack(note))
    heard = (await wire.round({follow_up.name: turn}))[follow_up.name]
    if not isinstance(heard, Totals):
        raise run.bad_transcript(ProtocolError("A site objects too early.", code="wrong-query"))
    notes = [unpack(each, _Note) for each in heard.notes.values()]
    result = worker.vault.digest(rows.encode(), *(each.rows.encode() for each in notes))
    extracts = [follow_up.account.extract] if follow_up.account else []
    claimed = ClaimOnGrant(run, follow_up, result, worker.ledger.balance(extracts).spent)
    claimed.require_covered()
    if not (all(each.has_any_left for each in notes) or worker.follow_up_grants.is_counted(result)):
        raise Denied("follow-ups-spent", "follow-ups-spent-elsewhere")
    return claimed
