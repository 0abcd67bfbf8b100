"""A steward's grant lets a rounded plan release 30 follow-ups. No steward can waive this.

Threat. Each rounded result tells a little about every patient in it, and many results add up.
Example. In a simulation, a paper's results left at least 41 % of the uncertainty about any one
    patient's value. 30 follow-ups on top left 27 %, and 100 left 17 %.
Check. A site counts each follow-up that passes its screening, before any share of its fit leaves.
    The same follow-up on the same rows at every site tells nothing new, so it is counted once. When
    the count has reached the grant, only such repeats run.
Remedy. A steward renews the grant. Or the analysis goes into the plan by an amendment.

A plan with every digit has no grant. The rule `allowance` limits its follow-ups.
"""

from sitefit_protocol.limits import FOLLOW_UPS_IN_A_GRANT
from sitefit_protocol.study import StudySpec

WHAT_A_RENEWAL_TELLS = (
    "Each renewal tells the investigator more about the same patients. In a simulation with 120 to "
    "1,200 patients, a paper's results left at least 41 % of the uncertainty about any one "
    "patient's value. After 30 follow-ups 27 % was left, and after 100 only 17 %. sitefit aims to "
    "leave 25 %, so a single renewal can already go below that."
)


def has_grant(study: StudySpec, *, allows_follow_ups: bool) -> bool:
    return study.is_rounded and allows_follow_ups


def left_after(used: int) -> int:
    return max(FOLLOW_UPS_IN_A_GRANT - used, 0)


def covers(used: int, *, is_repeat: bool) -> bool:
    return is_repeat or left_after(used) > 0
