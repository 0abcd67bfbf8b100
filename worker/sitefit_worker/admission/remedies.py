"""What the investigator is told when the rule `difference` objects. It holds no count."""

from collections.abc import Collection, Sequence

from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission.past import Summing

TOO_MANY = Objection(
    "difference",
    "the plan's subgroups",
    "Its variables have been summed over too many groups of these patients to compare them all. "
    "Use subgroups and terms that earlier analyses have.",
)
FEW_CHANGES = Objection(
    "difference",
    "an earlier snapshot",
    "The data differ from those of an earlier result in only a few values. Wait until more have "
    "changed, or ask the stewards to approve it on the earlier data.",
)


def of_isolation(
    names: Collection[str], new: Summing, past: Sequence[Summing], *, is_follow_up: bool
) -> Objection:
    """`names` are those of the sets that together leave a few patients."""
    own = new.sets
    terms = ", ".join(sorted({own[name].term for name in names if name in own} - {""})[:3])
    if own.keys() >= set(names):
        remedy = "Together its levels or cut points set a few patients apart. Move or drop one."
        return Objection("cell", terms, remedy)

    foreign = set(names) - own.keys()
    others = [each for each in past if foreign & each.sets.keys()]
    named = _of_same_master(new, others)
    term = f"{terms or 'its rows'}, beside {_names(named) or 'an earlier result'}"
    if any(each.release.data != new.release.data for each in others):
        return Objection("difference", term, FEW_CHANGES.remedy)
    involved = (each.sets[name] for each in (new, *others) for name in names if name in each.sets)
    gaps = sorted({each.incomplete for each in involved}, key=lambda each: (len(each), each))
    if is_follow_up or named != others or len(gaps) < 2 or any(n[0] != "U" for n in names):
        remedy = (
            "Adding and subtracting these results would leave a few patients. Use the same "
            "`where`, cut points and incomplete variables as there, or ones that differ by more."
        )
        return Objection("difference", term, remedy)
    return Objection(
        "difference",
        term,
        "They differ by a few patients with missing values. Before any of them has run, narrow "
        f"the plan's `where` by `{_in_all_or_none(gaps)}`. After that, use the same incomplete "
        "variables as there.",
    )


def of_hidden_count(variable: str, new: Summing, others: Sequence[Summing]) -> Objection:
    """`others` are the earlier results that read the variable."""
    beside = _names(_of_same_master(new, others)) or "an earlier result" * bool(others)
    return Objection(
        "difference",
        f"{variable}, beside {beside}" if beside else variable,
        "A table hides a small count of that variable, and these results would give it away. Merge "
        "its rare levels wherever it is used, or use it in one term of one analysis.",
    )


def _of_same_master(new: Summing, others: Sequence[Summing]) -> list[Summing]:
    """Another master's analyses are not this one's to know of."""
    return [each for each in others if each.release.master == new.release.master]


def _names(results: Sequence[Summing]) -> str:
    return ", ".join(sorted({each.release.analysis for each in results})[:3])


def _in_all_or_none(gaps: Sequence[Sequence[str]]) -> str:
    """A condition that leaves out the patients whom only some of the analyses have."""

    def lacks(labels: Collection[str]) -> str:
        return " | ".join(f"is.na({label})" for label in sorted(labels))

    common = set(gaps[0]).intersection(*gaps)
    rest = {label for each in gaps for label in each} - common
    if len(gaps) == 2 and set(gaps[0]) != common:
        return f"({lacks(gaps[0])}) == ({lacks(gaps[1])})"
    complete = f"!({lacks(rest)})" if len(rest) > 1 else f"!{lacks(rest)}"
    return f"{lacks(common)} | {complete}" if common else complete
