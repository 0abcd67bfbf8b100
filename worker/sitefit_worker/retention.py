"""Forgets what a site has no more use for, so that years of service take bounded room."""

import time

from sitefit_worker.runs import Runs
from sitefit_worker.worker import Worker

_DAY = 86_400


def forget_the_old(worker: Worker, runs: Runs) -> None:
    """Deletes the proposals and ended studies that are older than the site's limits.

    What a study has released stays in the ledger, since totals can be subtracted for ever.
    """
    limits = worker.settings.limits
    for held in worker.studies.all():
        is_pending = held.state == "pending"
        days = limits.proposal_days if is_pending else limits.ended_study_days
        if not held.approval and held.unchanged_since + days * _DAY <= time.time():
            worker.unrecorded.add_own(
                "study.lapse" if is_pending else "study.forget", held.study.id
            )
            worker.ledger.clear_refusals(held.study.id)
            if not any(h.lineage == held.lineage and h is not held for h in worker.studies.all()):
                worker.ledger.forget_answers(held.lineage)
            worker.studies.remove(held.study.id)
    worker.studies.forget_retracted(before=time.time() - limits.proposal_days * _DAY)
    runs.forget_unused()
