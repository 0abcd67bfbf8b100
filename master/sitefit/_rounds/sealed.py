"""Sealed rounds. The master carries replies that it cannot open, until the sites conclude."""

from sitefit._progress import Event
from sitefit._rounds.attempt import Attempt, stopped_by_rule
from sitefit._study import Study
from sitefit_methods.registry import describe
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import FitError, ProtocolError, SitefitError, SiteRefused
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.refusals import OBJECTIONS, explain
from sitefit_protocol.sealed.messages import Conclusion, Objection, RunRequest, SealedRequest
from sitefit_protocol.sealed.transcript import SealedTranscript, conclusion_of


async def conclude(
    study: Study, name: str, attempt: Attempt, *, screen_only: bool = False
) -> Conclusion:
    """Raises the refusal or failure, if that is what the sites conclude."""
    spec = study._spec
    request = RunRequest(
        analysis=name, follow_up=spec.follow_ups.get(name), screen_only=screen_only
    )
    analysis = describe(study._methods[name])
    transcript = SealedTranscript(spec, attempt.id, request, analysis)
    replies = await attempt.open(pack(request), is_sealed=True, design=analysis.design)
    transcript.add_openings(replies)
    attempt.report(Event("round-done", 0, note=", ".join(study.sites)))
    while True:  # a site refuses a round past its limit
        replies = await attempt.next_round(pack(SealedRequest(previous=tuple(replies))))
        if conclusion := conclusion_of(transcript.add_replies(replies)):
            break
        attempt.report(Event("round-done", attempt.round, note="sealed"))
    if error := _error_in(conclusion, is_plan=spec.is_plan):
        raise error
    return conclusion


async def solve(study: Study, name: str, attempt: Attempt) -> tuple[Outcome, int]:
    """The outcome, and the rounds of the fit."""
    conclusion = await conclude(study, name, attempt)
    if conclusion.outcome is None:
        raise ProtocolError(
            "The sites concluded with no result.", "Tell their IT.", code="malformed"
        )
    return conclusion.outcome, conclusion.rounds


def _error_in(conclusion: Conclusion, *, is_plan: bool) -> SitefitError | None:
    problem, objections, site = conclusion.problem, conclusion.objections, conclusion.site
    if problem and objections:
        return stopped_by_rule(problem.cause, problem.next_step, site, objections[0].rule)
    if problem:
        return FitError(problem.cause, problem.next_step, code=problem.code)
    if not objections:
        return None
    if not is_plan:
        return explain(objections[0].rule, site)
    # Sites that know more of the past give a fuller remedy for the same fault.
    fullest = {(e.rule, e.term): e for e in sorted(objections, key=lambda e: len(e.remedy))}
    distinct = list(dict.fromkeys(fullest[each.rule, each.term] for each in objections))
    remedies = dict.fromkeys(each.remedy for each in distinct)
    cause = " ".join(map(_in_words, distinct))
    return SiteRefused(cause, " ".join(remedies), site=site, code=distinct[0].rule)


def _in_words(objection: Objection) -> str:
    why = OBJECTIONS.get(objection.rule, "it is beyond the rule's limit")
    return f"Rule `{objection.rule}`: {why}{f' ({objection.term})' * bool(objection.term)}."
