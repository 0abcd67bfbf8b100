"""One run for many analyses of a plan. The sites advance them together."""

from collections.abc import Callable, Iterable, Sequence

from msgspec import UNSET

from sitefit._progress import Event
from sitefit._rounds.attempt import Attempt
from sitefit._rounds.sealed import Concluded, carried_on, request_with
from sitefit._study import Study
from sitefit_methods import feasibility
from sitefit_methods.registry import describe
from sitefit_protocol.counts import COUNT, CountRequest
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.messages import Signed
from sitefit_protocol.sealed.evidence import SignedConclusion
from sitefit_protocol.sealed.messages import Conclusion, PlanReply, PlanRequest
from sitefit_protocol.sealed.transcript import PlanTranscript, conclusion_of, disagreement, offer_of
from sitefit_protocol.study import StudySpec


async def conclude_all(
    plan: Study,
    names: Sequence[str],
    attempt: Attempt,
    on_end: Callable[[str, Concluded | SitefitError], None],
    *,
    screen_only: bool,
    is_final: bool = False,
) -> None:
    """Calls `on_end` for each analysis as soon as it has ended. A follow-up must be the only one.

    If a site will not run some of the analyses, for example since its steward has struck them, only
    those end. The rest need another run.
    """
    spec = plan._spec
    follow_up = spec.follow_ups.get(names[0])
    request = PlanRequest(
        analyses=tuple(names),
        follow_up=follow_up,
        screen_only=screen_only,
        is_final=is_final or UNSET,
    )
    offers = {name: offer_of(describe(plan._methods[name])) for name in names}
    await _carry(request, PlanTranscript(spec, attempt.id, request, offers), attempt, on_end)


async def conclude_count(catalogue: StudySpec, count: CountRequest, attempt: Attempt) -> Conclusion:
    """Runs one count of a catalogue, and returns the sites' conclusion or raises a refusal."""
    request = PlanRequest(analyses=(COUNT,), count=count)
    ended: dict[str, Concluded | SitefitError] = {}
    offers = {COUNT: offer_of(feasibility.describe(catalogue))}
    transcript = PlanTranscript(catalogue, attempt.id, request, offers)
    await _carry(request, transcript, attempt, ended.__setitem__)
    if isinstance(found := ended[COUNT], SitefitError):
        raise found
    return found.conclusion


async def _carry(
    request: PlanRequest,
    transcript: PlanTranscript,
    attempt: Attempt,
    on_end: Callable[[str, Concluded | SitefitError], None],
) -> None:
    signed = await attempt.open(pack(request), "/v1/plans/")
    if obstacles := transcript.obstacles(signed):
        for name, error in obstacles.items():
            on_end(name, error)
        return
    transcript.add_openings(signed)
    attempt.report(Event("round-done", 0, note="plan"))

    states = dict.fromkeys(request.analyses, "waiting")  # of those that have not ended
    while True:  # each fit has a limit on its rounds, so the run ends
        answers = await attempt.next_round(request_with(signed), PlanReply)
        signed = [each.reply for each in answers]
        if transcript.commitments and attempt.round == 1:
            transcript.add_lots(signed)
            continue
        transcript.check_replies(signed)
        ended = answers[0].conclusions.keys()
        if ended - states.keys() or any(each.conclusions.keys() != ended for each in answers):
            raise disagreement()
        for name in ended:
            del states[name]
            on_end(name, _concluded(request, transcript, name, answers))
        attempt.report(Event("round-done", attempt.round, note="plan"))
        if not states:
            attempt.has_closed_itself()
            return
        for name, state in _changes_of_state(states, answers[0]):
            attempt.report(Event("state", attempt.round, note=state, analysis=name))
        signed = await carried_on(attempt, transcript, signed)


def _concluded(
    request: PlanRequest, transcript: PlanTranscript, name: str, answers: Sequence[PlanReply]
) -> Concluded | SitefitError:
    signed: list[Signed] = [each.conclusions[name] for each in answers]
    messages = transcript.check_conclusions(name, signed)
    try:
        conclusion = conclusion_of(messages)
    except SitefitError as error:  # the sites disagree on this one, and the others may go on
        return error
    assert conclusion is not None
    evidence = SignedConclusion(
        request=pack(request.for_one(name)),
        last_reply=signed[0],
        release_parts=tuple(each.release for each in messages),
    )
    return Concluded(conclusion, evidence)


def _changes_of_state(states: dict[str, str], answer: PlanReply) -> Iterable[tuple[str, str]]:
    """It updates `states` too."""
    now = dict.fromkeys(answer.screening, "screening") | dict.fromkeys(answer.fitting, "fitting")
    changes = {name: state for name, state in now.items() if states.get(name, state) != state}
    states |= changes
    return changes.items()
