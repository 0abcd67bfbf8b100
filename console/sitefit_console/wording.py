"""A study in a steward's words, for the command line and the console alike."""

from sitefit_protocol.facts import Need
from sitefit_protocol.sources import ColumnRule
from sitefit_protocol.study import StudySpec, Variable


def who_learns_what(study: StudySpec) -> str:
    if len(study.sites) == 1:
        return "This is the only site, so the master sees this site's own totals."
    if len(study.sites) == 2:
        return (
            "The master sees only totals over both sites. With two sites, the other site can "
            "subtract its own share and so learn this site's totals."
        )
    return (
        f"The master and the other sites see only totals over all {len(study.sites)} sites, "
        "unless all the other sites work together."
    )


def coding(study: StudySpec, need: Need) -> str:
    if need.kind == "factor":
        return f"one of: {', '.join(need.levels)}"
    if need.kind == "group":
        return "any label; only used to group rows"
    declared = study.variables.get(need.name, Variable())
    words = "a number, or true/false"
    if declared.range:
        words = f"a number from {declared.range[0]:.12g} to {declared.range[1]:.12g}"
    return f"{words} ({declared.unit})" if declared.unit else words


def origin(variable: str, rule: ColumnRule) -> str:
    steps = [rule.column or variable]
    if rule.days_from or rule.days_to:
        steps = [f"days from {rule.days_from} to {rule.days_to}"]
    steps += [f"{old} as {new or 'missing'}" for old, new in rule.recode.items()]
    if rule.multiply != 1:
        steps.append(f"times {rule.multiply:.12g}")
    if rule.add:
        steps.append(f"plus {rule.add:.12g}")
    return ", ".join(steps)
