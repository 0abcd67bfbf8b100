"""A profile: every disclosure rule with this site's values. None can be left out."""

import math
import tomllib
from collections.abc import Collection, Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Literal

import msgspec

from sitefit_policies import rules
from sitefit_protocol.encoding import Record, decode_text
from sitefit_protocol.errors import SetupError
from sitefit_protocol.facts import Cost, DataFacts, Limits, QueryFacts
from sitefit_protocol.sealed.messages import Objection

BUILT_IN = ("standard", "strict")
_MOST_FINDINGS = 20
# In a pooled plan, each site applies these to the other sites' rows too.
_SHARED = ("rows", "events", "cell", "columns", "leverage", "difference", "likelihood", "weight")
_EXPOSURE_IN_FORMAT_1 = {"per_number_held": 0.33, "refuse": False}
# Whoever wrote such a profile did not choose to trust partners, and gets the lower allowances.
_BEFORE_FORMAT_3 = {
    "pooled": {"allowed": False, "sites": 5},
    "allowance": {"planned": 0.25, "follow_ups": 0.1},
    "open_rounds": {"refuse": False},
}
# Scripts ran under such a profile with no flag, and must keep running.
_BEFORE_FORMAT_4 = {"warnings": {"require_acceptance": False}}


class Verdict(Record, frozen=True, kw_only=True):
    rule: str
    requirement: str
    findings: tuple[str, ...] = ()  # for the steward only; empty if the rule passes
    waiver: str = ""
    per_round: bool = False  # it judges queries, so the data alone neither pass nor fail it

    @property
    def blocks(self) -> bool:
        return bool(self.findings) and not self.waiver


class Suspension(Record, frozen=True):
    after_refusals: rules.AtLeastOne


class Pooled(Record, frozen=True):
    """Whether a plan may be judged on all sites' rows together. No steward can waive this."""

    allowed: bool
    sites: rules.AtLeastOne


class OpenRounds(Record, frozen=True):
    refuse: bool


class Warnings(Record, frozen=True):
    """Whether a script must accept a warning about exposure by a flag. No steward can waive it."""

    require_acceptance: bool


class Profile(Record, frozen=True, kw_only=True):
    version: Literal[1, 2, 3, 4]
    rows: rules.Rows
    events: rules.Events
    cell: rules.Cell
    columns: rules.Columns
    leverage: rules.Leverage
    sites: rules.Sites
    identifiers: rules.Identifiers = rules.Identifiers()
    difference: rules.Difference
    budget: rules.Budget
    queries: rules.Queries = rules.Queries()
    exposure: rules.Exposure
    allowance: rules.Allowance
    likelihood: rules.Likelihood
    weight: rules.Weight
    suspension: Suspension
    pooled: Pooled
    open_rounds: OpenRounds
    warnings: Warnings

    def all_rules(self) -> list[rules.Rule]:
        return [rule for rule in msgspec.structs.astuple(self) if isinstance(rule, rules.Rule)]

    def judge(self, evidence: rules.Evidence, waivers: Mapping[str, str]) -> tuple[Verdict, ...]:
        return tuple(
            Verdict(
                rule=rule.name,
                requirement=rule.requirement(),
                findings=_findings(rule, evidence),
                waiver=waivers.get(rule.name, ""),
                per_round=not isinstance(rule, rules.DataRule),
            )
            for rule in self.all_rules()
        )

    def objections(self, found: Iterable[DataFacts], waived: Collection[str]) -> list[Objection]:
        """To the facts of a screening, in the order in which they were found."""
        applying = [
            rule
            for rule in self.all_rules()
            if isinstance(rule, rules.DataRule) and rule.name not in waived
        ]
        every = (each for facts in found for rule in applying for each in rule.objections(facts))
        return list(dict.fromkeys(every))

    def shared_limits(self, waived: Collection[str]) -> dict[str, float]:
        """What the other sites of a pooled plan must hold this site's rows to."""
        applying = (name for name in _SHARED if name not in waived)
        return {name: msgspec.structs.astuple(getattr(self, name))[0] for name in applying}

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
        return msgspec.structs.replace(self, **strictest), set(waived) - strictest.keys()

    def limits(self, waived: Collection[str]) -> Limits:
        own = {
            "cell": self.cell.minimum,
            "events": self.events.minimum,
            "leverage": self.leverage.maximum,
        }
        return msgspec.convert({k: v for k, v in own.items() if k not in waived}, Limits)

    def budget_for(
        self, facts: DataFacts, cost: Cost, asked: int | None, waived: Collection[str]
    ) -> int:
        """The numbers that an approval may release. `asked` is a steward's own figure."""
        by_size = rules.NO_LIMIT if "budget" in waived else self.budget.allowance(facts)
        by_need = rules.NO_LIMIT if "queries" in waived else self.queries.allowance(cost, facts)
        return min(asked or by_size, by_need)

    def objection(self, facts: QueryFacts, waived: Collection[str]) -> str:
        """The name of the first rule that refuses a query, or "" if none does."""
        for rule in self.all_rules():
            applies = rule.name not in waived
            if applies and isinstance(rule, rules.QueryRule) and not rule.allows(facts):
                return rule.name
        return ""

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


def built_in_text(name: str) -> str:
    return (files(__package__) / "profiles" / f"{name}.toml").read_text(encoding="utf-8")


def load_profile(name: str, folder: Path) -> Profile:
    """`name` is a built-in profile's, or the path of a file, relative to `folder`."""
    try:
        text = (
            built_in_text(name) if name in BUILT_IN else decode_text((folder / name).read_bytes())
        )
        content = tomllib.loads(text)
        if content.get("version") == 1:
            content.setdefault("exposure", _EXPOSURE_IN_FORMAT_1)
        if content.get("version") in (1, 2):
            content = _BEFORE_FORMAT_3 | content
        if content.get("version") in (1, 2, 3):
            content = _BEFORE_FORMAT_4 | content
        return msgspec.convert(content, Profile)
    except OSError:
        raise SetupError(
            f"The policy profile {name!r} is not built in and is no readable file.",
            f"Use {' or '.join(BUILT_IN)}, or the path of your own copy.",
        ) from None
    except (ValueError, msgspec.ValidationError) as error:
        raise SetupError(
            f"The policy profile {name!r} is not valid: {error}.",
            "Every rule must be there; compare it with `sitefit-site policy standard`.",
        ) from None


def _findings(rule: rules.Rule, evidence: rules.Evidence) -> tuple[str, ...]:
    found = list(rule.findings(evidence)) if isinstance(rule, rules.DataRule) else []
    if len(found) > _MOST_FINDINGS:
        found[_MOST_FINDINGS:] = [f"And {len(found) - _MOST_FINDINGS} more."]
    return tuple(found)
