"""Runs a study across its sites."""

import time
from collections.abc import Collection
from functools import partial

from sitefit import _column_order
from sitefit._blocking import wait_for
from sitefit._link import activity_of, links_to, warn_of_expiry
from sitefit._master import Master
from sitefit._plans import check_final, chosen, fit_plan
from sitefit._progress import Listener, listener, with_signs_of_life
from sitefit._result import Result
from sitefit._results import Results
from sitefit._rounds import open as open_rounds
from sitefit._rounds import sealed
from sitefit._rounds.attempt import check_timeout, run_until_done
from sitefit._saved import Saved
from sitefit._standing import require_own
from sitefit._study import Study, require_study
from sitefit_protocol.errors import SiteRefused
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.saved_results import SIGNED_VERSION
from sitefit_protocol.study import SINGLE
from sitefit_protocol.version import VERSION


def run(
    study: Study,
    *,
    progress: bool | None = None,
    timeout: float = ROUND_SECONDS,
    only: Collection[str] | None = None,
    final: bool = False,
) -> Result | Results:
    """Fit a study across its sites, all of which must have approved it.

    It acts as the master whose key is in SITEFIT_HOME, and keeps the sites' receipts there. It also
    works where an event loop is running, as in Jupyter. Running a study again on the same data
    costs no budget and no allowance. A plan that was interrupted goes on from where it was. A
    plan's results are kept in SITEFIT_HOME too, and `Results.kept` gathers them.

    Args:
        study: A study whose sites were added with `sitefit add-site`.
        progress: Whether to print each round, or each analysis of a plan, to standard error. By
            default it does so only in a terminal or a notebook. Unless it is False, a warning is
            printed there too if an approval is about to expire.
        timeout: The seconds that a site may take over one round.
        only: The names of a plan's analyses to run. By default all run, follow-ups too.
        final: For a plan with `reruns`, whether this is its final run, whose results are rounded
            as finely as the first run's. The sites grant that once.

    Returns:
        The fit that pooling the sites' rows would give. For a plan it is `Results`, whose `errors`
        hold the refusal or failure of any one analysis.

    Raises:
        SiteRefused: If a site has not approved the study, or one of its rules stops the fit.
        SiteUnavailable: If a site cannot be reached or trusted, or fails while working.
        FitError: If the pooled rows have no answer to the model.
        StudyError: If the study has no sites.
        SetupError: If there is no key in SITEFIT_HOME, or the study is another master's.
        ProtocolError: If a site's reply is forged or out of place.
    """
    return wait_for(run_async(study, progress=progress, timeout=timeout, only=only, final=final))


async def run_async(
    study: Study,
    *,
    progress: bool | None = None,
    timeout: float = ROUND_SECONDS,
    only: Collection[str] | None = None,
    final: bool = False,
) -> Result | Results:
    """`run` as a coroutine, with the same arguments, result and errors.

    Cancelling it closes the run at the sites, and keeps the receipts so far.
    """
    require_study(study)
    return await run_reporting(study, listener(progress), timeout, only, final=final)


async def run_reporting(
    study: Study,
    report: Listener,
    timeout: float,
    only: Collection[str] | None,
    *,
    final: bool = False,
) -> Result | Results:
    """Like `run_async`, but it hands each event of progress to `report`."""
    names = chosen(study, only)
    check_final(study, final)
    if study.analyses:
        return await fit_plan(study, Master.load(), report, timeout, names, final=final)
    return await fit(study, Master.load(), report, timeout)


async def fit(
    study: Study, master: Master, report: Listener, timeout: float = ROUND_SECONDS
) -> Result:
    """Runs a single study as `master`, and returns its result. It raises as `run` does."""
    require_own(study, master)
    _column_order.require_as_proposed(study, master)
    check_timeout(timeout)
    async with links_to(master, study._spec.sites, timeout) as links:
        with with_signs_of_life(report, partial(activity_of, links)) as report:
            attempts = partial(
                run_until_done, study_id=study.id, links=links, report=report, timeout=timeout
            )
            try:
                solved, run_id = await attempts(partial(sealed.solve, study, SINGLE))
            except SiteRefused as error:
                # A site of version 0.1. Any other that approved sealed rounds refuses open ones.
                if error.code != "no-route":
                    raise
                solved, run_id = await attempts(partial(open_rounds.solve, study))
    warn_of_expiry(links, report)
    saved = Saved(
        version=SIGNED_VERSION if solved.signed else 1,
        study_id=study.id,
        run=run_id,
        finished_at=time.time(),
        rounds=solved.rounds,
        sitefit_version=VERSION,
        method_revision=study._method.revision,
        study=study._spec.to_dict(),
        outcome=solved.outcome,
        receipts=[receipt for link in links for receipt in link.receipts],
        signed_conclusion=solved.signed,
    )
    return Result._of(saved)
