"""A profile: every disclosure rule with this site's limit. None can be left out."""

import math
import tomllib
from collections.abc import Collection, Iterable, Mapping
from typing import Literal

import msgspec

from sitefit_policies.facts.records import Evidence, RowFact
from sitefit_policies.rules.allowance import Allowance
from sitefit_policies.rules.base import QueryRule, RowRule, Rule
from sitefit_policies.rules.budget import NO_LIMIT, Budget
from sitefit_policies.rules.cell import Cell
from sitefit_policies.rules.columns import Columns
from sitefit_policies.rules.difference import Difference
from sitefit_policies.rules.events import Events
from sitefit_policies.rules.exposure import Exposure, Warnings
from sitefit_policies.rules.identifiers import Identifiers
from sitefit_policies.rules.leverage import Leverage
from sitefit_policies.rules.lighter import Rounding, exception_to
from sitefit_policies.rules.likelihood import Likelihood
from sitefit_policies.rules.pooled import OpenRounds, Pooled
from sitefit_policies.rules.queries import Queries
from sitefit_policies.rules.rows import Rows
from sitefit_policies.rules.sites import Sites
from sitefit_policies.rules.suspension import Suspension
from sitefit_policies.rules.weight import Weight
from sitefit_policies.scope import Scope, View
from sitefit_policies.verdicts import Verdict
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import SetupError
from sitefit_protocol.facts import Cost, DataFacts, Limits, QueryFacts
from sitefit_protocol.sealed.messages import Objection

_MOST_FINDINGS = 20
# In a pooled plan, each site applies these to the other sites' rows too.
_SHARED = ("rows", "events", "cell", "columns", "leverage", "difference", "likelihood", "weight")
# No approval can judge these, since they depend on a run's queries or on the results before it.
_JUDGED_IN_A_RUN = ("queries", "allowance", "likelihood", "weight")
# In a pooled plan these are judged on all sites' rows, and so only in a run as well.
_JUDGED_ON_ALL_SITES = ("rows", "events", "cell", "columns", "leverage", "budget", "exposure")

_EXPOSURE_IN_FORMAT_1 = {"per_number_held": 0.33, "refuse": False}
# Whoever wrote such a profile did not choose to trust partners, and gets the lower allowances.
_BEFORE_FORMAT_3 = {
    "pooled": {"allowed": False, "sites": 5},
    "allowance": {"planned": 0.25, "follow_ups": 0.1},
    "open_rounds": {"refuse": False},
}
# Scripts ran under such a profile with no flag, and must keep running.
_BEFORE_FORMAT_4 = {"warnings": {"require_acceptance": False}}
# Whoever wrote such a profile did not choose the lighter rules, and it served every plan.
_BEFORE_FORMAT_5 = {"rounding": {"lighter_rules": False, "refuse_every_digit": False}}
_LIGHTER_RULES = "lighter_rules"  # among the shared limits: 1 if the site allows them


class Profile(Record, frozen=True, kw_only=True):
    version: Literal[1, 2, 3, 4, 5]
    rows: Rows
    events: Events
    cell: Cell
    columns: Columns
    leverage: Leverage
    sites: Sites
    identifiers: Identifiers = Identifiers()
    difference: Difference
    budget: Budget
    queries: Queries = Queries()
    exposure: Exposure
    allowance: Allowance
    likelihood: Likelihood
    weight: Weight
    suspension: Suspension
    pooled: Pooled
    open_rounds: OpenRounds
    warnings: Warnings
    rounding: Rounding

    def all_rules(self) -> list[Rule]:
        return [rule for rule in msgspec.structs.astuple(self) if isinstance(rule, Rule)]

    def verdicts(
        self, evidence: Evidence, waivers: Mapping[str, str], scope: Scope
    ) -> tuple[Verdict, ...]:
        """What a steward is shown of each rule at approval."""
        later = _JUDGED_IN_A_RUN + _JUDGED_ON_ALL_SITES * scope.judges_sites_together
        scope = scope.under(self.limits())
        return tuple(
            Verdict(
                rule=rule.name,
                requirement=rule.requirement() + exception_to(rule.name, scope),
                findings=() if rule.name in later else _shortened([*rule.findings(evidence)]),
                waiver=waivers.get(rule.name, ""),
                # So far a pooled plan has been compared only with this site's single studies.
                per_round=rule.name in later
                or (rule is self.difference and scope.judges_sites_together),
            )
            for rule in self.all_rules()
            if rule is not self.allowance or scope.limits_what_results_add_up_to
        )

    def objections(self, facts: Iterable[RowFact], waived: Collection[str]) -> list[Objection]:
        """To the facts of a screening, in the order in which those were found.

        What fails on all sites' rows is not said again of the rows without one site.
        """
        rules = [r for r in self.all_rules() if isinstance(r, RowRule) and r.name not in waived]
        found: dict[tuple[str, str], Objection] = {}
        for fact in sorted(facts, key=lambda each: each.view is View.WITHOUT_ONE_SITE):
            for breach in filter(None, (rule.breach(fact) for rule in rules)):
                found.setdefault((breach.objection.rule, breach.objection.term), breach.objection)
        return list(found.values())

    def now_refused_by(self, facts: Iterable[RowFact], sites: int, waived: Collection[str]) -> str:
        """The first rule that a study breaks which was approved under another profile, or ""."""
        broken = [each.rule for each in self.objections(facts, waived)]
        broken += ["sites"] * (sites < self.sites.minimum and "sites" not in waived)
        return broken[0] if broken else ""

    def query_refused_by(self, facts: QueryFacts, waived: Collection[str]) -> str:
        """The name of the first rule that refuses a round's query, or "" if none does."""
        for rule in self.all_rules():
            if rule.name not in waived and isinstance(rule, QueryRule) and not rule.allows(facts):
                return rule.name
        return ""

    def shared_limits(self, waived: Collection[str]) -> dict[str, float]:
        """What the other sites of a pooled plan must hold this site's rows to."""
        applying = (name for name in _SHARED if name not in waived)
        shared = {name: msgspec.structs.astuple(getattr(self, name))[0] for name in applying}
        return shared | {_LIGHTER_RULES: float(self._allows_lighter_rules)}

    @property
    def _allows_lighter_rules(self) -> bool:
        return self.rounding.lighter_rules and not self.exposure.refuse

    def among(
        self, limits: Collection[Mapping[str, float]], waived: Collection[str]
    ) -> tuple["Profile", set[str]]:
        """This profile with the strictest of all sites' `shared_limits`, and what stays waived.

        Only a site's own worker can judge the total without that site. So its steward and its IT,
        who may be close to the investigator, must have no way to loosen that.
        """
        strictest = {}
        for name in _SHARED:
            own = getattr(self, name)
            (field,) = own.__struct_fields__
            if given := [each[name] for each in limits if math.isfinite(each.get(name, math.nan))]:
                value = min(given) if field == "maximum" else max(given)
                strictest[name] = type(own)(type(getattr(own, field))(value))
        is_lighter = all(each.get(_LIGHTER_RULES) == 1 for each in limits)
        rounding = Rounding(is_lighter, self.rounding.refuse_every_digit)
        profile = msgspec.structs.replace(self, **strictest, rounding=rounding)
        return profile, set(waived) - strictest.keys()

    def limits(self, waived: Collection[str] = ()) -> Limits:
        """Of the rules that a result can meet by holding a part back."""
        own = {
            "cell": self.cell.minimum,
            "events": self.events.minimum,
            "leverage": self.leverage.maximum,
            "allows_lighter_rules": self._allows_lighter_rules,
        }
        return msgspec.convert({k: v for k, v in own.items() if k not in waived}, Limits)

    def budget_for(
        self,
        size: DataFacts,
        cost: Cost,
        asked: int | None,
        waived: Collection[str],
        scope: Scope,
        runs: int = 1,
    ) -> int:
        """The numbers that an approval may release. `asked` is a steward's own figure."""
        # What a pooled fit needs does not depend on how many of its rows are this site's.
        is_by_size = "budget" not in waived and not scope.judges_sites_together
        by_size = self.budget.allowance(size) if is_by_size else NO_LIMIT
        by_need = NO_LIMIT if "queries" in waived else runs * self.queries.allowance(cost, size)
        return min(asked or by_size, by_need)

    def check_waivers(self, waivers: Mapping[str, str]) -> None:
        names = [rule.name for rule in self.all_rules()]
        for name, reason in waivers.items():
            if name not in names:
                raise SetupError(f"There is no rule {name!r}.", f"Use one of: {', '.join(names)}.")
            if not 0 < len(reason.strip()) <= 1_000:
                raise SetupError(
                    f"Waiving `{name}` needs a reason of up to 1,000 characters.",
                    "It goes in the audit log, so name no patient.",
                )


def parse_profile(text: str) -> Profile:
    """Of any format. Raises ValueError if a rule is missing or wrong."""
    content = tomllib.loads(text)
    if content.get("version") == 1:
        content.setdefault("exposure", _EXPOSURE_IN_FORMAT_1)
    if content.get("version") in (1, 2):
        content = _BEFORE_FORMAT_3 | content
    if content.get("version") in (1, 2, 3):
        content = _BEFORE_FORMAT_4 | content
    if content.get("version") in (1, 2, 3, 4):
        content = _BEFORE_FORMAT_5 | content
    try:
        return msgspec.convert(content, Profile)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


def _shortened(findings: list[str]) -> tuple[str, ...]:
    if len(findings) > _MOST_FINDINGS:
        findings[_MOST_FINDINGS:] = [f"And {len(findings) - _MOST_FINDINGS} more."]
    return tuple(findings)
