"""Tells an investigator which stewards to ask, when a budget is spent or an approval is ending."""

import time
from collections.abc import Mapping

from sitefit_protocol.errors import SitefitError
from sitefit_protocol.limits import EXPIRY_WARNING_SECONDS
from sitefit_protocol.study import StudySpec
from sitefit_protocol.text import time_text

_MOST_SITES_NAMED = 20


def say_whom_to_ask(error: SitefitError, study: StudySpec) -> None:
    """Adds to the next step of a refusal by the rule `budget`. Other errors stay as they are.

    It names every site, from the study alone. New rows at one site change the queries for all, so
    a site that did not stop this round would stop a later one. Asking the sites which of them have
    enough would also tell something of their rows, since a budget follows from those.
    """
    if error.code != "budget":
        return
    *others, last = (site.name for site in study.sites)
    if others:
        named = f"{', '.join(others)} and {last}"
        error.next_step += (
            f" Ask at {named if len(others) < _MOST_SITES_NAMED else 'every site'}, since new rows "
            "at one site make it a new fit at all of them."
        )
    error.next_step += " In a steward's console, the act is called “Allow one more run”."
    if study.reruns:
        error.next_step += f" Or amend the plan to ask for more than `reruns = {study.reruns}`."
    elif study.version >= 3:
        error.next_step += (
            " To run on refreshed rows with no top-ups, amend the plan to ask for `reruns`"
            f"{'' if study.is_rounded else ' and rounded results'}."
        )


def expiry_warning(expiries: Mapping[str, float | None]) -> str:
    """Returns a warning if an approval expires soon, or "". `expiries` are by the site's name."""
    now = time.time()
    soon = [
        f"{site} ({time_text(at)})"
        for site, at in expiries.items()
        if at and now < at <= now + EXPIRY_WARNING_SECONDS
    ]
    if not soon:
        return ""
    return (
        f"The approval expires soon at {', '.join(soon)}. Ask "
        f"{'those stewards' if soon[1:] else 'its steward'} to renew it before then, since a site "
        "deletes the study's rows when it expires."
    )
