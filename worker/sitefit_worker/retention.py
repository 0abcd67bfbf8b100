"""Forgets what a site has no more use for, so that years of service take bounded room."""

import time

from sitefit_worker.runs import Runs
from sitefit_worker.site import Site

_DAY = 86_400


def forget_the_old(site: Site, runs: Runs) -> None:
    """What a study has released stays in the ledger, since totals can be subtracted for ever."""
    limits = site.settings.limits
    for held in site.studies.all():
        is_pending = held.state == "pending"
        days = limits.proposal_days if is_pending else limits.ended_study_days
        if not held.grant and held.unchanged_since + days * _DAY <= time.time():
            site.unrecorded.add_own("study.lapse" if is_pending else "study.forget", held.study.id)
            site.ledger.forget_answers(held.study.id)
            site.studies.remove(held.study.id)
    site.ledger.forget_unused(runs.extracts_in_service())
