"""A study in a steward's words, for the command line and the console alike."""

import json

from sitefit_protocol.facts import Description, Need
from sitefit_protocol.sources import ColumnRule
from sitefit_protocol.study import Analysis, StudySpec, Variable

OPEN_ROUNDS = (
    "This study came by the routes of sitefit 0.1, because its master or one of its sites is that "
    "old. So its rounds are not sealed, and the investigator sees the totals of every round. Those "
    "tell much more than the result does."
)


def who_learns_what(study: StudySpec, *, is_sealed: bool) -> str:
    sites = len(study.sites)
    if is_sealed:
        if sites == 1:
            return (
                "The master sees only the result. This is the only site, so that result is its own."
            )
        others = (
            "With two sites, the other could tamper with its appliance and see this site's own."
            if sites == 2
            else "This site's own stay hidden unless all the other sites tamper together."
        )
        return (
            f"The master sees only results over all {sites} sites. The totals of each round are "
            f"opened inside the sites' workers, and nowhere else. {others}"
        )
    if sites == 1:
        return "This is the only site, so the master sees this site's own totals."
    if sites == 2:
        return (
            "The master sees only totals over both sites. With two sites, the other site can "
            "subtract its own share and so learn this site's totals."
        )
    return (
        f"The master and the other sites see only totals over all {sites} sites, "
        "unless all the other sites work together."
    )


def disclosure(study: StudySpec, roster: str) -> str:
    """Of a plan. `roster` names the confirmed one that has its sites, if any does."""
    if not study.is_pooled:
        return "The rules judge this site's own rows. No partner is trusted."
    partners = (
        f"the members of {roster}" if roster else "its sites, which are on no confirmed roster,"
    )
    return (
        "The rules judge all sites' rows together, and again without any one site's. That trusts "
        f"{partners} not to tamper with their appliances."
    )


def analysis(each: Analysis) -> str:
    options = (
        f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in each.options.items()
    )
    rows = each.where and f"where {each.where}"
    return ", ".join(filter(None, [f"{each.method} {each.formula}".strip(), rows, *options]))


def result_size(analysis: Description) -> str:
    numbers = "one number" if analysis.numbers == 1 else f"about {analysis.numbers:,} numbers"
    return f"The master gets a result of {numbers}."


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
    steps = [(rule.column or variable) if rule.recorded else "not recorded here"]
    if rule.days_from or rule.days_to:
        steps = [f"days from {rule.days_from} to {rule.days_to}"]
    steps += [f"{old} as {new or 'missing'}" for old, new in rule.recode.items()]
    if rule.multiply != 1:
        steps.append(f"times {rule.multiply:.12g}")
    if rule.add:
        steps.append(f"plus {rule.add:.12g}")
    return ", ".join(steps)
