"""Sealed rounds. The master carries replies that it cannot open, until the sites conclude."""

from collections.abc import Sequence
from typing import NamedTuple

from sitefit._asking_stewards import say_whom_to_ask
from sitefit._progress import Event
from sitefit._rounds.attempt import Attempt, SingleStudyFit, stopped_by_rule
from sitefit._study import Study
from sitefit_methods.registry import describe
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import FitError, ProtocolError, SitefitError, SiteRefused, concerning
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import OBJECTIONS, explain
from sitefit_protocol.sealed.evidence import SignedConclusion
from sitefit_protocol.sealed.messages import Conclusion, Objection, RunRequest, SealedRequest
from sitefit_protocol.sealed.transcript import SealedChain, SealedTranscript, conclusion_of
from sitefit_protocol.study import StudySpec


class Concluded(NamedTuple):
    """How one analysis has ended, with the sites' signatures over that."""

    conclusion: Conclusion
    signed: SignedConclusion  # its evidence, for the saved result


async def conclude(
    study: Study, name: str, attempt: Attempt, screen_only: bool = False
) -> Concluded:
    """Runs one analysis, and returns the sites' conclusion.

    `plan.conclude_all` runs many at once.
    """
    spec = study._spec
    request = RunRequest(
        analysis=name, follow_up=spec.follow_ups.get(name), screen_only=screen_only
    )
    analysis = describe(study._methods[name])
    transcript = SealedTranscript(spec, attempt.id, request, analysis)
    signed = await attempt.open(pack(request), "/v1/sealed/", analysis.design)
    transcript.add_openings(signed)
    first_opening = signed[0]
    attempt.report(Event("round-done", 0, note=", ".join(study.sites)))
    if transcript.commitments:
        signed = await _draw_adder(spec, attempt, transcript, signed)
    while True:  # a fit has a limit on its rounds, so the run ends
        signed = await attempt.next_round(request_with(signed), Signed)
        replies = transcript.check_replies(signed)
        if conclusion := conclusion_of(replies):
            evidence = SignedConclusion(
                request=pack(request),
                opening=first_opening,
                last_reply=signed[0],
                release_parts=tuple(each.release for each in replies if each.release),
            )
            return Concluded(conclusion, evidence)
        signed = await carried_on(attempt, transcript, signed)
        attempt.report(Event("round-done", attempt.round, note="sealed"))


async def carried_on(
    attempt: Attempt, transcript: SealedChain, replies: list[Signed]
) -> list[Signed]:
    """Returns what the sites get of a round: all the replies, or the adder's sum of them.

    The replies must have passed `transcript.check_replies`.
    """
    if transcript.adder is None:
        transcript.add_checked_replies(replies)
        return replies
    added = [await attempt.add_up(transcript.adder, request_with(replies))]
    transcript.add_sum(added, of=replies)
    return added


async def solve(study: Study, name: str, attempt: Attempt) -> SingleStudyFit:
    """Fits a single study in sealed rounds. Raises the sites' refusal, or FitError if it has no
    fit.
    """
    conclusion, signed = await conclude(study, name, attempt)
    if error := error_in(conclusion, is_plan=False):
        say_whom_to_ask(error, study._spec)
        raise error
    assert conclusion.outcome is not None
    return SingleStudyFit(conclusion.outcome, conclusion.rounds, signed)


async def _draw_adder(
    spec: StudySpec, attempt: Attempt, transcript: SealedTranscript, openings: Sequence[Signed]
) -> list[Signed]:
    """Round 1, in which the sites show their lots. Returns their replies."""
    try:
        signed = await attempt.next_round(request_with(openings), Signed)
    except ProtocolError as error:
        # A site of an earlier release cannot read the others' commitments, and calls them forged.
        without_lot = [site.name for site in spec.sites if site.id not in transcript.commitments]
        if error.code != "bad-transcript" or error.site not in without_lot:
            raise
        raise ProtocolError(
            "It cannot take part in drawing the site that adds up this study's rounds.",
            "Ask its IT to upgrade sitefit. Or change the title, and propose the study anew.",
            site=error.site,
            code="version",
        ) from None
    transcript.add_lots(signed)
    attempt.report(Event("round-done", attempt.round, note="sealed"))
    return signed


def request_with(previous: Sequence[Signed]) -> bytes:
    """Returns the body of a request that brings the sites the last round's messages."""
    return pack(SealedRequest(previous=tuple(previous)))


def error_in(
    conclusion: Conclusion, *, is_plan: bool, screen_only: bool = False
) -> SitefitError | None:
    """Returns the refusal or failure that a conclusion holds, as an error to raise, or None."""
    problem, objections, site = conclusion.problem, conclusion.objections, conclusion.site
    if problem and objections:
        return stopped_by_rule(problem.cause, problem.next_step, site, objections[0].rule)
    if problem:
        return FitError(problem.cause, problem.next_step, code=problem.code)
    if not objections and (screen_only or conclusion.outcome):
        return None
    if not objections:
        cause = "The sites concluded with no result."
        return ProtocolError(cause, "Tell their IT.", code="malformed")
    if not is_plan:
        return explain(objections[0].rule, site)
    # Sites that know more of the past give a fuller remedy for the same fault.
    fullest = {(e.rule, e.term): e for e in sorted(objections, key=lambda e: len(e.remedy))}
    distinct = list(dict.fromkeys(fullest[each.rule, each.term] for each in objections))
    remedies = dict.fromkeys(each.remedy for each in distinct)
    cause = " ".join(map(_in_words, distinct))
    refusal = SiteRefused(cause, " ".join(remedies), site=site, code=distinct[0].rule)
    return concerning(refusal, *dict.fromkeys(each.term for each in distinct if each.term))


def _in_words(objection: Objection) -> str:
    why = OBJECTIONS.get(objection.rule, "it is beyond the rule's limit")
    return f"Rule `{objection.rule}`: {why}{f' ({objection.term})' * bool(objection.term)}."
