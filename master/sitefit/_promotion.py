"""Promoting follow-ups in a plan's file, for the command line and for R."""

import re
from contextlib import suppress

from sitefit import _standing
from sitefit._master import Master
from sitefit._study import CARDS_MARK, Study
from sitefit._workbench.comments import carried
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import parse_study


async def approved_version(plan: Study) -> str:
    """The id that an amendment of this plan must name.

    That is the plan's own, unless it is itself an amendment that no site has been sent, as after an
    earlier promotion. Only the sites can say so.
    """
    if not (plan._spec.amends and plan.sites):
        return plan.id
    states = {each.state for each in await _standing.status(plan, Master.load())}
    return plan._spec.amends if states - {"error"} == {"not proposed"} else plan.id


def text_after(old: str, promoted: Study) -> str:
    """The plan's file without its cards. It keeps its comments, and if possible its layout too."""
    text = old = old.partition(CARDS_MARK)[0]
    wanted = promoted._spec.replace(master=None, sites=())
    for name in (name for name, each in wanted.analyses.items() if each.was_follow_up):
        table = rf"(?m)^\[follow_ups(\.{name}"  # a name has no sign that a pattern would misread
        text = re.sub(table + r"\][^\r\n]*)", r"[analyses\1\nwas_follow_up = true", text)
        text = re.sub(table + r"\.)", r"[analyses\1", text)
    with suppress(StudyError):
        if parse_study(text.encode()).replace(amends=wanted.amends) == wanted:
            return text
    return carried(old, wanted.to_toml())
