"""A site of an earlier release cannot take part where its rules would let a leak through.

Threat. Release 9030c99 screens for less, and withholds nothing. All sites sign the same result, so
    one such site would hand the investigator what the others hold back.
Example. A site that has upgraded withholds a covariance matrix, and its older partner signs it.
Check. Each site marks its first message to the others. A plan needs that mark from every site. A
    single study still runs without it, unless some site must withhold a covariance matrix or a
    model's digits. The same holds in open rounds, where the master sees every
    total. Only a likelihood's decimals are let through there, since they are no patient's value.
Remedy. The sites that are named upgrade sitefit.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

from sitefit_policies.withheld import NOTHING_WITHHELD, Withheld
from sitefit_protocol.sealed.messages import Objection
from sitefit_protocol.study import StudySpec

# An older site ignores a limit that it does not know, so that is where a pooled plan's mark goes.
MARK_AMONG_LIMITS = {"screening": 2.0}
_MARK_IN_A_NOTE = b"\x02"
CODE = "older-sites"


def among(limits: Mapping[str, Mapping[str, float]]) -> set[str]:
    """The ids of the sites whose limits lack the mark."""
    return {site for site, own in limits.items() if not own.items() >= MARK_AMONG_LIMITS.items()}


def objections(study: StudySpec, older: Collection[str]) -> Iterator[Objection]:
    if names := ", ".join(site.name for site in study.sites if site.id in older):
        yield Objection(
            CODE, names, f"The screening at {names} misses known leaks. Upgrade sitefit there."
        )


def note_of(withheld: Withheld, variables: Sequence[str]) -> bytes:
    """What a site that is judged alone tells the others. An older site does not read it."""
    return _MARK_IN_A_NOTE + bytes(withheld.as_flags(variables))


def read_notes(notes: Mapping[str, bytes], variables: Sequence[str]) -> tuple[Withheld, set[str]]:
    """What any site withholds, and the ids of the sites whose notes lack the mark."""
    withheld, older, size = NOTHING_WITHHELD, set(), len(note_of(NOTHING_WITHHELD, variables))
    for site, note in notes.items():
        if note.startswith(_MARK_IN_A_NOTE) and len(note) == size:
            flags = [*map(bool, note.removeprefix(_MARK_IN_A_NOTE))]
            withheld = withheld.together_with(Withheld.from_flags(flags, variables))
        else:
            older.add(site)
    return withheld, older


def can_go_without(withheld: Withheld) -> bool:
    """Whether a single study may run beside an older party. Hiding in a table needs no party."""
    return not (withheld.covariance or withheld.digits)
