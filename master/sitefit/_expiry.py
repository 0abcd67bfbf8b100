"""Warns an investigator of approvals that are about to expire."""

import time
from collections.abc import Mapping

from sitefit_protocol.limits import EXPIRY_WARNING_SECONDS
from sitefit_protocol.text import time_text


def expiry_warning(expiries: Mapping[str, float | None]) -> str:
    """`expiries` are by the site's name. The warning is empty if none of them is soon."""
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
