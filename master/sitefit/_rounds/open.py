"""Open rounds, for sites of version 0.1. The master reads the totals, and runs the solver too."""

from msgspec.structs import replace

from sitefit import _column_order
from sitefit._progress import Event
from sitefit._rounds.attempt import Attempt, SingleStudyFit, stopped_by_rule
from sitefit._study import Study
from sitefit_methods.registry import describe
from sitefit_methods.rounds import Solver
from sitefit_protocol import arrays
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import FitError, SiteRefused
from sitefit_protocol.messages import RoundRequest, Signed
from sitefit_protocol.transcript import Transcript


async def solve(study: Study, attempt: Attempt) -> SingleStudyFit:
    """Fits a single study in open rounds.

    Raises the sites' refusal, or FitError if it has no fit.
    """
    method, design = study._method, describe(study._method).design
    transcript = Transcript(study._spec, attempt.id, design)
    replies = await attempt.open(b"", "/v1/", design)
    transcript.add_openings(replies, method.revision)
    attempt.report(Event("round-done", 0, note=", ".join(study.sites)))

    solver, silent = Solver(method), []
    while solver.outcome is None:
        query = arrays.to_wire(solver.query.step, solver.query.arrays, solver.size)
        try:
            replies = await attempt.next_round(
                pack(RoundRequest(previous=tuple(replies), size=query.size)), Signed
            )
        except SiteRefused as error:
            if error.code == "budget" and solver.end_early():
                continue
            raise
        step = transcript.add_replies(replies, query)
        said = list(zip(study.sites, step.replies, strict=True))
        if step.totals is not None:
            silent = [site for site, reply in said if not reply.design]
        too_far = [(site, reply.rule) for site, reply in said if reply.share is None]
        notes = [f"too far for {site} (rule {rule})" for site, rule in too_far]
        attempt.report(Event("round-done", attempt.round, note=", ".join([query.step, *notes])))
        try:
            solver.advance(step.totals)
        except FitError as error:
            if error.code == "too-far" and too_far:
                raise stopped_by_rule(error.cause, error.next_step, *too_far[0]) from None
            raise
    doubts = _column_order.warnings(study, silent)
    return SingleStudyFit(
        replace(solver.outcome, warnings=solver.outcome.warnings + doubts), attempt.round
    )
