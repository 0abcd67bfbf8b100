"""A name that can be read, for a follow-up that the investigator has not named."""

import re
import unicodedata
from collections.abc import Collection

from sitefit_protocol.study import Analysis

_LONGEST = 60  # which leaves room for a number within a name's 64 characters
_SIGNS_IN_WORDS = {
    "~": "on",
    ">=": "from",
    "<=": "up to",
    "==": "",
    "!=": "not",
    ">": "over",
    "<": "under",
    "!": "not",
    "*": "by",
    ":": "by",
    "|": "or",
}
_SIGN = re.compile("|".join(map(re.escape, _SIGNS_IN_WORDS)))
_NOT_WORTH_SAYING = re.compile(r"\w+::|\b(Surv|I)(?=\()|~\s*1\s*$")


def readable_name(analysis: Analysis, taken: Collection[str]) -> str:
    """Returns a name that is made of the analysis's method, formula and subgroup.

    Such as `cox_time_status_on_treated_log_age_where_age_from_75`.

    If that is too long, the last terms are left out before any of the subgroup is.
    """
    formula = analysis.formula.strip().removeprefix("~")
    what = _words(f"{analysis.method} {formula}")
    if isinstance(groups := analysis.options.get("by"), str):
        what += _words(f"by {groups}")
    subgroup = _words(f"where {analysis.where}") if analysis.where.strip() else []
    while len(what) > 2 and len("_".join(what + subgroup)) > _LONGEST:
        what.pop()
    return free_name("_".join(what + subgroup)[:_LONGEST].rstrip("_") or "follow_up", taken)


def free_name(wanted: str, taken: Collection[str]) -> str:
    """Returns `wanted`, with a number after it if that name is taken."""
    numbered = (f"{wanted}_{number}" for number in range(2, len(taken) + 3))
    return next(name for name in (wanted, *numbered) if name not in taken)


def _words(text: str) -> list[str]:
    text = _SIGN.sub(lambda sign: f" {_SIGNS_IN_WORDS[sign[0]]} ", _NOT_WORTH_SAYING.sub("", text))
    without_accents = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.findall(r"[A-Za-z0-9]+", without_accents)
