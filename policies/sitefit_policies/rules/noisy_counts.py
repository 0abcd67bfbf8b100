"""A catalogue's counts: their noise, their rounding, their quota, and whose own count is shown.

Threat. Nobody reviews a count's filter, so the investigator can aim it at one patient.

Example. One woman of 47 lives in some district. Her count with `hiv == "yes"` is 1 or 0.

Check. No count is refused because of the rows, since the refusal would be an exact answer. Instead:

    noise      Each site adds its own normal noise, so that it need not trust the other sites. The
               noise follows from a secret of the site, its snapshot, and what the filter means. So
               asking again, in any spelling, gives the same answer and cannot be averaged.
    rounding   What leaves is rounded to tens, and anything under 20 is shown only as that.
    quota      Each new number costs one count of the month's quota, which the steward sets. That
               limits how many filters that differ only in form can be averaged.
    own count  A site's own count is shown only if its steward allows that. If just one site does
               not allow it, no site's is shown, or the total would give that one by subtraction.

    The noise is deliberately not keyed to the set of patients that the filter picks. Two filters
    would then give the same answer exactly if they picked the same patients. So two counts would
    show whether the woman above has HIV, however large the noise was.

Not protected. Averaging still works slowly, and `best_guess` says how well. Each month adds to it.

Remedy. The steward sets a low quota and a short approval, and leaves sensitive variables unmapped.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import TypeVar

from sitefit_protocol.counts import SMALLEST_SHOWN

T = TypeVar("T")

NOISE = 8  # its standard deviation at each site, in patients
STEP = 10
USUAL_QUOTA = 100
LARGEST_QUOTA = 5_000

_BITS = 52  # of a digest, which a float holds exactly
# The noise is a multiple of this. Otherwise its last bits could tell a partner that tampers which
# whole number it was added to.
_GRAIN = 1 / 64
_NORMAL = NormalDist()


def with_noise(patients: int, digest: str) -> float:
    """`digest` is a keyed hash, in hexadecimal, of the site's snapshot and the filter's meaning."""
    uniform = (int(digest[: _BITS // 4], 16) + 0.5) / 2**_BITS
    return patients + round(NOISE * _NORMAL.inv_cdf(uniform) / _GRAIN) * _GRAIN


def as_shown(noisy: float) -> int | None:
    """None stands for "under 20"."""
    rounded = STEP * round(noisy / STEP)
    return rounded if rounded >= SMALLEST_SHOWN else None


def margin(sites: int) -> int:
    """About 95 in 100 totals over so many sites are within this of the true number."""
    return round(_NORMAL.inv_cdf(0.975) * math.sqrt(sites * NOISE**2 + STEP**2 / 12))


def own_counts_to_show(by_site: Mapping[str, T | None]) -> dict[str, T]:
    """`by_site` has None for each site whose steward does not allow it."""
    allowed = {site: own for site, own in by_site.items() if own is not None}
    return {} if len(by_site) - len(allowed) == 1 else allowed


def best_guess(counts: int) -> float:
    """How often a yes/no fact about one patient can at best be guessed, if both are as likely.

    The fact moves each count by at most one. So this holds for any filters, even for someone who
    knows every other value of every patient, and sees this site's counts before they are rounded.
    """
    return _NORMAL.cdf(math.sqrt(counts) / (2 * NOISE))


def what_leaves() -> str:
    return (
        "What leaves: rough counts of patients, and nothing else. The investigator chooses each "
        "filter, such as “women over 65 in stage III”, with no further review. Your site adds "
        f"random noise to each count, which is usually within {2 * NOISE} patients either way. "
        f"The count is then rounded to tens, and a small one is shown as “under {SMALLEST_SHOWN}”."
    )


def what_a_quota_allows(quota: int) -> str:
    month, year = (min(math.ceil(100 * best_guess(quota * months)), 100) for months in (1, 12))
    return (
        f"An investigator could aim all {quota:,} counts of a month at one patient, to guess a "
        f"yes/no fact such as a diagnosis. At best the guess would be right {month} times in 100, "
        f"where tossing a coin gives 50. After twelve such months it would be {year} in 100. "
        "Every filter is in your audit log."
    )


def warning_under_all_the_rules(quota: int) -> str:
    """For a site whose profile has not chosen the lighter rules. Its steward must accept this."""
    return (
        "This site's profile refuses any count of a small group, and any two results that differ "
        "by a few patients. A catalogue's counts are not held to those rules: every filter is "
        "answered, and only the noise and the quota protect a patient. "
    ) + what_a_quota_allows(quota)
