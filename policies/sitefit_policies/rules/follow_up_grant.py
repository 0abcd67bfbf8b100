"""A steward's grant lets a rounded plan release 30 follow-ups. No steward can waive this.

Threat. Each rounded result tells a little about every patient in it, and many results add up.
Example. Thirty Cox models each give the standard error for age with a rounding error of their own.
    Together they show roughly how old the oldest patient is.
Check. A site counts each follow-up that passes its screening, before any share of its fit leaves.
    The same follow-up on the same rows at every site tells nothing new, so it is counted once. When
    the count has reached the grant, only such repeats run.
Remedy. A steward renews the grant. Or the analysis goes into the plan by an amendment.

A plan with every digit has no grant. The rule `allowance` limits its follow-ups.
"""

from sitefit_protocol.limits import FOLLOW_UPS_IN_A_GRANT
from sitefit_protocol.study import StudySpec

WHAT_A_RENEWAL_TELLS = (
    "Each renewal tells the investigator more about the same patients. In one simulation with 120 "
    "or 300 patients, a paper's results left at least 45 % of the uncertainty about any one "
    "patient's value. After 30 random follow-ups 34 % was left, and after 30 that were aimed at "
    "one patient only 12 %. sitefit aims to leave 25 %, so a single renewal can go below that."
)


def has_grant(study: StudySpec, *, allows_follow_ups: bool) -> bool:
    return study.is_rounded and allows_follow_ups


def left_after(used: int) -> int:
    return max(FOLLOW_UPS_IN_A_GRANT - used, 0)


def covers(used: int, *, is_repeat: bool) -> bool:
    return is_repeat or left_after(used) > 0
