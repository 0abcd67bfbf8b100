"""How a proposal compares with what this site has seen before."""

import json
import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from sitefit_console import wording
from sitefit_runtime.calls import StudyRecord

_LEAST_LIKENESS = 0.5
_MOST_WORDS = 1000  # beyond this, a text is marked as changed as a whole

Marked = list[tuple[str, bool]]  # pieces of a text, and whether each differs


class Change(NamedTuple):
    what: str
    before: Marked
    after: Marked


def earlier_version(record: StudyRecord, records: Sequence[StudyRecord]) -> StudyRecord | None:
    """The same master's latest earlier study of this title, or else its most similar one."""
    study = record.study
    earlier = [
        each
        for each in records
        if each.study.master == study.master and each.proposed_at < record.proposed_at
    ]
    if namesakes := [each for each in earlier if each.study.title == study.title]:
        return max(namesakes, key=lambda each: each.proposed_at)
    own = _terms(record)

    def likeness(other: StudyRecord) -> float:
        theirs = _terms(other)
        return len(own & theirs) / len(own | theirs) if other.study.method == study.method else 0

    closest = max(earlier, key=likeness, default=None)
    return closest if closest and likeness(closest) >= _LEAST_LIKENESS else None


def changes(earlier: StudyRecord, record: StudyRecord) -> list[Change]:
    before, after = _substance(earlier), _substance(record)
    return [
        Change(what, *_marked(before.get(what, ""), after.get(what, "")))
        for what in after | before
        if before.get(what, "") != after.get(what, "")
    ]


def site_standings(record: StudyRecord, records: Sequence[StudyRecord]) -> dict[str, str]:
    """By site id: known from another approved study, new, or a known name with another key."""
    approved = [each for each in records if each.approval and each.id != record.id]
    ids = {site.id for each in approved for site in each.study.sites}
    names = {site.name.casefold() for each in approved for site in each.study.sites}
    return {
        site.id: "known"
        if site.id in ids
        else "rekeyed"
        if site.name.casefold() in names
        else "new"
        for site in record.study.sites
    }


def _terms(record: StudyRecord) -> set[str]:
    study = record.study
    return {study.method, *re.findall(r"\w+", f"{study.title} {study.formula}".casefold())}


def _substance(record: StudyRecord) -> dict[str, str]:
    """All that goes into a study's id, by its name on the page."""
    study = record.study
    found = {
        "Title": study.title,
        "Purpose": study.description,
        "Method": study.method,
        "Formula": study.formula,
        "Rows": study.where or "all",
    }
    found |= {f"Option {name}": json.dumps(value) for name, value in study.options.items()}
    found |= {f"Variable {n.name}": wording.coding(study, n) for n in record.description.needs}
    found |= {f"Label of {name}": each.label for name, each in study.variables.items()}
    return found | {f"Site {site.name}": site.fingerprint for site in study.sites}


def _marked(before: str, after: str) -> tuple[Marked, Marked]:
    old, new = (re.findall(r"[\w.]+|\s+|.", text) for text in (before, after))
    if max(len(old), len(new)) > _MOST_WORDS:
        return [(before, True)], [(after, True)]
    steps = SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
    return (
        [("".join(old[start:end]), tag != "equal") for tag, start, end, _, _ in steps],
        [("".join(new[start:end]), tag != "equal") for tag, _, _, start, end in steps],
    )
