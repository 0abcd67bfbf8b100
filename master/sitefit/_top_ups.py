"""Tells an investigator whom to ask when a budget is spent."""

from sitefit_protocol.errors import SitefitError
from sitefit_protocol.study import StudySpec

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
