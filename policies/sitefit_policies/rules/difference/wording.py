"""What the investigator is told when the rule `difference` objects. It holds no count."""

from collections.abc import Collection, Sequence

from sitefit_policies.history.earlier import SetKind, SetName
from sitefit_policies.history.releases import Release
from sitefit_policies.rules.base import WITHOUT_ONE_SITE
from sitefit_policies.rules.difference.subject import NewAndEarlier
from sitefit_policies.scope import View
from sitefit_protocol.sealed.messages import Objection

TOO_MANY_SETS = Objection(
    "difference",
    "the plan's subgroups",
    "Its variables have been summed over too many groups of these patients to compare them all. "
    "Use subgroups and terms that earlier analyses have.",
)
# The whole term of every refusal that a small refresh causes, and of no other. The sites that hear
# such a refusal know it by this code. It cannot have a field of its own, because parties of earlier
# releases read objections too, and they refuse any field that they do not know.
_SMALL_REFRESH = "an earlier snapshot"
_FEW_CHANGES = (
    "The data differ from those of an earlier result in only a few values. Wait until more have "
    "changed, or ask the stewards to approve it on the earlier data."
)

_EARLIER_VERSION = "An earlier version of this plan released that result, and it still counts."
_MOST_NAMED = 3


def objection(
    term: str, remedy: str, view: View, new: Release, others: Sequence[Release] = ()
) -> Objection:
    """`others` are the earlier results that the new one could be subtracted from."""
    own = [each for each in others if each.master == new.master]  # no other master's are named
    titles = sorted({each.title or each.analysis for each in own})[:_MOST_NAMED]
    beside = ", ".join(titles) or "an earlier result" * bool(others)
    causes = [WITHOUT_ONE_SITE] * (view is View.WITHOUT_ONE_SITE)
    if any(each.lineage == new.lineage and each.study != new.study for each in own):
        causes.append(_EARLIER_VERSION)
    term = f"{term}, beside {beside}" if beside else term
    if term == _SMALL_REFRESH:  # a variable of that name must not pass for the code
        term = f"`{term}`"
    return Objection("difference", term, " ".join([*causes, remedy]))


def small_refresh(
    view: View, new: Release, term: str = "", others: Sequence[Release] = ()
) -> Objection:
    """The data have changed too little since the `others`, or since a result that is not named."""
    found = objection(term, _FEW_CHANGES, view, new, others)
    where = f"This concerns {found.term}. " if found.term else ""
    return Objection("difference", _SMALL_REFRESH, where + found.remedy)


def is_small_refresh(found: Objection) -> bool:
    return (found.rule, found.term) == ("difference", _SMALL_REFRESH)


def few_patients_left(
    names: Collection[SetName], view: View, subject: NewAndEarlier, totalled: str = ""
) -> Objection:
    """The sets `names` together leave a few patients. `totalled` is what is summed over them."""
    new, held, scope = subject.new, subject.held, subject.scope
    own = new.sets
    terms = ", ".join(sorted({own[name].term for name in names if name in own} - {""})[:3])
    if own.keys() >= set(names):
        remedy = "Together its levels or cut points set a few patients apart. Move or drop one."
        return Objection("cell", terms, objection(terms, remedy, view, new.release).remedy)

    foreign = set(names) - own.keys()
    others = [each for each in held if foreign & each.sets.keys()]
    releases = [each.release for each in others]
    term = terms or (f"the total of {totalled}" if totalled else "its rows")
    if any(each.data != new.release.data for each in releases):
        return small_refresh(view, new.release, term, releases)

    involved = (each.sets[name] for each in (new, *others) for name in names if name in each.sets)
    incomplete = sorted({each.incomplete for each in involved}, key=lambda each: (len(each), each))
    remedy = (
        "Adding and subtracting these results would leave a few patients. Use the same `where`, "
        "cut points and incomplete variables as there, or ones that differ by more."
    )
    if (
        len(incomplete) > 1
        and not scope.is_follow_up
        and all(each.master == new.release.master for each in releases)
        and all(name.kind is not SetKind.PLANNED for name in names)
    ):
        remedy = (
            "They differ by a few patients with missing values. If none of them has run yet, "
            f"narrow the plan's `where` by `{_in_all_or_none(incomplete)}`. If one has, give this "
            "analysis the same incomplete variables as that one."
        )
    # A site that joined later holds none of the earlier result, and so cannot name it.
    term = term if others else f"{term}, beside an earlier result"
    return objection(term, remedy, view, new.release, releases)


def _in_all_or_none(gaps: Sequence[Sequence[str]]) -> str:
    """A condition that leaves out the patients whom only some of the analyses have.

    `gaps` has each analysis's incomplete variables, with the shortest list first.
    """

    def lacks(labels: Collection[str]) -> str:
        return " | ".join(f"is.na({label})" for label in sorted(labels))

    common = set(gaps[0]).intersection(*gaps)
    rest = {label for each in gaps for label in each} - common
    if len(gaps) == 2 and set(gaps[0]) != common:
        return f"({lacks(gaps[0])}) == ({lacks(gaps[1])})"
    complete = f"!({lacks(rest)})" if len(rest) > 1 else f"!{lacks(rest)}"
    return f"{lacks(common)} | {complete}" if common else complete
