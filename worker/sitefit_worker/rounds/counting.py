"""A catalogue's run, which is one count. It has one masked round, and then its conclusion.

Nothing here may depend on what the rows hold, but the numbers themselves. A count is no result in
the site's history either: it cannot be subtracted from a later one, so it must not block one.
"""

import time
from dataclasses import dataclass

import msgspec
import numpy as np

from sitefit_methods import feasibility
from sitefit_policies.judge import Refused
from sitefit_policies.rules import noisy_counts
from sitefit_protocol.counts import COUNT, CountAnswer, CountRequest, NoisyCounts
from sitefit_protocol.encoding import Record, pack, unpack
from sitefit_protocol.errors import ProtocolError, StudyError
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Conclusion
from sitefit_worker import catalogues
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.rounds.run import AnalysisInRun, Run
from sitefit_worker.rounds.turns import OwnTurn
from sitefit_worker.rounds.wire import Wire
from sitefit_worker.state.notes import CountsAnswered
from sitefit_worker.state.studies import Approval, HeldStudy
from sitefit_worker.worker import Worker


@dataclass(frozen=True, kw_only=True, eq=False)
class CountInRun(AnalysisInRun):
    """A catalogue's count as a run works on it, with this site's noisy numbers."""

    request: CountRequest
    # These two are of the patients, and then of each variable's missing values.
    noisy: list[float]
    digests: list[str]  # by which the quota knows a repeat


class _Note(Record, frozen=True):
    """What each site tells the other sites' workers."""

    counts_left: int
    own: NoisyCounts | None  # None unless its steward allows them to be shown


async def take_up(
    worker: Worker,
    held: HeldStudy,
    approval: Approval,
    process: ComputeProcess,
    request: CountRequest,
) -> CountInRun:
    """Counts the patients that `request` asks for, adds the noise, and returns that for the run.

    Raises Denied if the filter is invalid, or the profile or the quota does not allow the count.
    """
    if rule := worker.profile.now_refused_by((), len(held.study.sites), approval.terms.waivers):
        raise Denied("policy", rule)
    try:
        exact = await process.call(calls.CountPatients(request=request))
    except StudyError:
        raise Denied("bad-count") from None

    def keyed(use: bytes, meaning: bytes) -> str:
        return worker.vault.digest(use, approval.snapshot.encode(), meaning)

    found = CountInRun(
        task=feasibility.task_of(held.study),
        description=held.description,
        account=None,
        request=request,
        noisy=[
            noisy_counts.with_noise(e.patients, keyed(b"count noise", e.meaning)) for e in exact
        ],
        digests=[keyed(b"count answered", each.meaning) for each in exact],
    )
    _charged(worker, held, approval, found)  # so that no other site is charged in vain
    return found


async def conduct(run: Run, wire: Wire) -> None:
    """Takes a count from the openings to its conclusion. Raises Denied if it must stop."""
    worker, study, count = run.worker, run.held.study, run.analyses[COUNT]
    assert isinstance(count, CountInRun)

    # 1. The sites check each other's openings, and agree on the run's keys.
    await wire.agree_keys()

    # 2. The quota is charged on disk.
    run.still_open()
    worker.notes.change(study.id, counts=_charged(worker, run.held, run.approval, count))

    # 3. The noisy counts leave masked and sealed. The master brings back the other sites' turns.
    own = _as_shown(count.request, count.noisy) if run.approval.terms.shows_own_count else None
    turn = OwnTurn(
        query=WireQuery(COUNT, {}, len(count.noisy)),
        values=np.array(count.noisy),
        note=pack(_Note(catalogues.counts_left(worker, run.held), own)),
    )
    heard = (await wire.round({COUNT: turn}))[COUNT]
    try:
        if isinstance(heard, Refused) or heard.values is None:
            raise ProtocolError("A share is missing.", code="wrong-query")
        notes = {site.name: unpack(heard.notes[site.id], _Note) for site in study.sites}
    except ProtocolError as error:
        raise run.bad_transcript(error) from None

    # 4. The totals are rounded. The master can read them once every site has audited them.
    answer = CountAnswer(
        where=count.request.where,
        total=_as_shown(count.request, heard.values.tolist()),
        sites=noisy_counts.own_counts_to_show({name: each.own for name, each in notes.items()}),
        margin=noisy_counts.margin(len(study.sites)),
        counts_left=min(each.counts_left for each in notes.values()),
    )
    run.still_open()
    wire.conclude(count, Conclusion(outcome=Outcome(values=msgspec.to_builtins(answer), tables={})))
    wire.finish()


def _charged(
    worker: Worker, held: HeldStudy, approval: Approval, count: CountInRun
) -> CountsAnswered:
    """The record as it would be after this count. Raises Denied if the quota does not cover it."""
    now, before = time.time(), worker.notes.get(held.study.id).counts
    after = before.with_answers(count.digests, now)
    if after.used > max(approval.terms.quota, before.used_in_month_of(now)):  # a repeat is free
        raise Denied("quota")
    return after


def _as_shown(request: CountRequest, noisy: list[float]) -> NoisyCounts:
    patients, *missing = map(noisy_counts.as_shown, noisy)
    return NoisyCounts(patients=patients, missing=dict(zip(request.missing, missing, strict=True)))
