"""Has a single study judged as its run begins. That takes no round, as the site is judged alone."""

from sitefit_policies.judge import Refused
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.withheld import Hiding
from sitefit_protocol.refusals import Denied
from sitefit_worker import judging
from sitefit_worker.rounds.run import Run


async def admit_single_study(run: Run, *, is_out: bool = True) -> Hiding:
    """Judges the study, records it among the site's results, and returns what to hold back.

    Raises Denied if a rule objects. `is_out` is false if the study is only being checked, so that
    no result will leave.
    """
    worker, approval = run.worker, run.approval
    assert run.account is not None
    engine = judging.EngineDriver(worker, run.held, run.process, run=run.solver)
    await engine.submit(
        run.held.study.task(),
        run.analysis,
        approval.terms,
        worker.releases.population(approval.population),
        run.account.extract,
        judging.sketch_of(worker, run.account.extract),
        PlanExposure(),
    )
    try:
        passed = await engine.drive(engine.judge.own_rows())
        new, known = passed.analysis, None
        # Another result may be recorded while this one is being judged.
        while known != (now := judging.related_releases(worker, new.release)):
            steps = engine.judge.beside_earlier_results(passed, judging.past_of(worker, new), ())
            known, (verdict, admitted) = now, await engine.drive(steps)
    except Refused as refused:
        run.count_refusal(run.analysis.key)
        raise Denied("policy", refused.objections[0].rule) from None
    run.still_open()
    if verdict == "new":
        worker.releases.add(admitted, is_out=is_out)
    return engine.judge.hiding(passed, admitted.release.withheld)
