"""How a proposal compares with what this site has seen before."""

import json
import re
from collections.abc import Collection, Iterable
from difflib import SequenceMatcher
from typing import NamedTuple

from msgspec.structs import replace

from sitefit_console import wording
from sitefit_protocol.conversations import Message
from sitefit_runtime.calls import StudyRecord, Terms

_LEAST_LIKENESS = 0.5
_MOST_WORDS = 1000  # beyond this, a text is marked as changed as a whole

Marked = list[tuple[str, bool]]  # pieces of a text, and whether each differs


class Change(NamedTuple):
    what: str
    before: Marked
    after: Marked


def waiting(records: Collection[StudyRecord]) -> list[StudyRecord]:
    """The inbox: proposals that no newer version has superseded."""
    return [each for each in records if each.state == "pending" and not successor(each, records)]


def successor(record: StudyRecord, records: Collection[StudyRecord]) -> StudyRecord | None:
    """Of a proposal that nobody has decided on: the latest that amends it or has its title."""
    if record.state != "pending":
        return None
    return _latest(each for each in records if _follows(each, record))


def rejected_before(record: StudyRecord, records: Collection[StudyRecord]) -> StudyRecord | None:
    """Of a proposal: the version just before it, if that was rejected."""
    before = _latest(each for each in records if _follows(record, each))
    return before if record.state == "pending" and before and before.state == "rejected" else None


def earlier_version(record: StudyRecord, records: Collection[StudyRecord]) -> StudyRecord | None:
    """The plan that it amends. Else the same investigator's of this title, or the most similar.

    A rejected version never counts: a change from that would hide what was asked in both.
    """
    study = record.study
    if found := amended(record, records):
        return found
    earlier = [
        each
        for each in records
        if each.study.master == study.master
        and each.proposed_at < record.proposed_at
        and each.state != "rejected"
    ]
    if namesakes := [each for each in earlier if _follows(record, each)]:
        return max(namesakes, key=lambda each: (bool(each.approval), each.proposed_at))
    own = _terms(record)

    def likeness(other: StudyRecord) -> float:
        theirs = _terms(other)
        is_alike = other.study.method == study.method
        return len(own & theirs) / len(own | theirs) if is_alike else 0

    closest = max(earlier, key=likeness, default=None)
    return closest if closest and likeness(closest) >= _LEAST_LIKENESS else None


def amended(record: StudyRecord, records: Collection[StudyRecord]) -> StudyRecord | None:
    """The approved plan that it revises, even by way of versions that never were approved."""
    named = next((each for each in records if each.id == record.study.amends), None)
    if named is None or named.study.master != record.study.master:
        return None
    return amended(named, records) if named.state in ("pending", "rejected") else named


def unchanged(
    earlier: StudyRecord | None, record: StudyRecord, *, struck: bool = False
) -> set[str]:
    """The analyses of a proposal that are just as approved in `earlier`, which it amends.

    With `struck`, they are those that were struck from that approval, and are proposed again.
    """
    if earlier is None or earlier.approval is None or record.state != "pending":
        return set()
    names, before = earlier.approval.terms.struck, earlier.description.analyses
    keys = {name: each.key for name, each in before.items() if (name in names) == struck}
    return {n for n, each in record.description.analyses.items() if keys.get(n) == each.key}


def earlier_messages(record: StudyRecord, records: Collection[StudyRecord]) -> list[Message]:
    """Of the versions that it amends, oldest first, so that a conversation can be read whole."""
    named = next((each for each in records if each.id == record.study.amends), None)
    if named is None or named.study.master != record.study.master:
        return []
    return [*earlier_messages(named, records), *named.messages]


def standing_terms(record: StudyRecord, records: Collection[StudyRecord]) -> Terms | None:
    """Those in force or expired; or else of the plan that it amends, or of its catalogue."""
    if record.approval or record.expired_terms:
        return record.approval.terms if record.approval else record.expired_terms
    earlier = amended(record, records)
    if earlier is None or earlier.approval is None or _changes_kind(earlier, record):
        found = record.inherited
        return Terms(source=found.source, mapping=found.mapping) if found else None
    terms, variables = earlier.approval.terms, {need.name for need in record.description.needs}
    # A waiver was given for the analyses that the steward had read.
    return replace(
        terms,
        mapping={name: rule for name, rule in terms.mapping.items() if name in variables},
        struck=tuple(name for name in terms.struck if name in record.study.analyses),
        waivers={},
    )


def changes(earlier: StudyRecord, record: StudyRecord) -> list[Change]:
    before, after = _substance(earlier), _substance(record)
    return [
        Change(what, *_marked(before.get(what, ""), after.get(what, "")))
        for what in after | before
        if before.get(what, "") != after.get(what, "")
    ]


def site_standings(record: StudyRecord, records: Collection[StudyRecord]) -> dict[str, str]:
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


def plain_title(record: StudyRecord) -> list[str]:
    """What versions of one title share, whatever their case and spacing."""
    return record.study.title.casefold().split()


def _changes_kind(earlier: StudyRecord, record: StudyRecord) -> bool:
    """A catalogue's terms do not suit a plan with analyses, nor the other way round."""
    return earlier.study.is_catalogue != record.study.is_catalogue


def _follows(later: StudyRecord, earlier: StudyRecord) -> bool:
    new, old = later.study, earlier.study
    is_related = plain_title(later) == plain_title(earlier) or new.amends == earlier.id
    return is_related and new.master == old.master and later.proposed_at > earlier.proposed_at


def _latest(records: Iterable[StudyRecord]) -> StudyRecord | None:
    return max(records, key=lambda each: each.proposed_at, default=None)


def _terms(record: StudyRecord) -> set[str]:
    study = record.study
    formulas = " ".join(each.formula for each in study.analyses.values())
    return {study.method, *re.findall(r"\w+", f"{study.title} {formulas}".casefold())}


def _substance(record: StudyRecord) -> dict[str, str]:
    """All that goes into a study's id, by its name on the page."""
    study = record.study
    found = {
        "Title": study.title,
        "Purpose": study.description,
        "Contact": study.contact,
        "Method": study.method,
        "Formula": study.formula,
        "Rows": study.where or "all",
    }
    found |= {f"Option {name}": json.dumps(value) for name, value in study.options.items()}
    if study.is_plan:
        found |= {"Disclosure": study.disclosure, "Results": wording.digits(study)}
        found |= {"Patient": study.patient, "Interim runs (reruns)": str(study.reruns)}
        found |= {
            f"Analysis {name}": wording.analysis(each) for name, each in study.analyses.items()
        }
    found |= {f"Variable {n.name}": wording.coding(record, n) for n in record.description.needs}
    found |= {f"Label of {name}": each.label for name, each in study.variables.items()}
    found |= {f"Meaning of {name}": each.meaning for name, each in study.variables.items()}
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
