"""The sites that an investigator attacks, either in memory or as real processes.

Both kinds take the same calls, so one attack can be made on either. Sites in memory have the real
rules and methods, but no approval, budget or suspension. An attack therefore meets fewer defences
there, and one that fails in memory is stopped by the rules alone.
"""

from contextlib import ExitStack
from typing import NamedTuple

import sitefit
from sitefit._lab.sites import Consortium, consortium
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text
from support import plans, sites
from support.sites_in_memory import Refusal, SitesInMemory


class Answers(NamedTuple):
    """All that the investigator is told of some analyses, by their names."""

    results: dict[str, dict]
    refused: dict[str, str]  # the rule
    reasons: dict[str, str]  # the refusal in words

    @classmethod
    def of(cls, results: sitefit.Results):
        return cls(
            {name: each.to_dict() for name, each in results.items()},
            plans.rules_of(results),
            {name: str(error) for name, error in results.errors.items()},
        )


class Answer(NamedTuple):
    """What the investigator is told of one follow-up."""

    result: dict | None
    rule: str = ""
    reason: str = ""


class HospitalsInMemory:
    def __init__(self, frames):
        self._sites = SitesInMemory(frames.values())
        self._by_name = dict(zip(frames, self._sites.sites, strict=True))

    def take_part(self, names):
        """Only these sites are in the plans that follow. All of them remember earlier results."""
        self._sites.sites = [self._by_name[name] for name in names]

    def approve(self, study, waived=(), *, also_waived_at=None):
        """Returns the study with its sites. `also_waived_at` has further rules by a site's name."""
        for name, site in self._by_name.items():
            site.waived = (*waived, *(also_waived_at or {}).get(name, ()))
        cards = [site.card for site in self._sites.sites]
        return sitefit.Study._of(study._spec.replace(sites=cards))

    def run(self, study, only=None):
        found = self._sites.run(study, only)
        refusals = {name: each for name, each in found.items() if isinstance(each, Refusal)}
        return Answers(
            {name: each.outcome.values for name, each in found.items() if name not in refusals},
            {name: each.rule for name, each in refusals.items()},
            {name: str(each) for name, each in refusals.items()},
        )

    def follow_up(self, study, definition):
        longer = sitefit.Study._of(study._spec).add("further", **definition)
        results, refused, reasons = self.run(longer, ["further"])
        return Answer(results.get("further"), *refused.values(), *reasons.values())

    def reply_sizes(self):
        """No replies are sent in memory."""
        return []


class RealHospitals:
    """Its sites run until `stack` is closed. Every steward allows follow-ups."""

    def __init__(self, frames, stack: ExitStack, choices=None):
        self._everyone = stack.enter_context(consortium(frames, choices))
        sites.add_frames(self._everyone, frames)
        self.take_part(frames)

    def take_part(self, names):
        everyone = self._everyone
        self.parties = Consortium(everyone.master, [everyone.sites[name] for name in names])

    def approve(self, study, waived=(), *, also_waived_at=None):
        self.parties.confirm_roster()
        study = sites.proposed(self.parties, study)

        def approve_at(site):
            rules = (*waived, *(also_waived_at or {}).get(site.name, ()))
            waivers = dict.fromkeys(rules, "To show what it is for")
            site.steward.approve(study.id, Terms(source="data", follow_ups=True, waivers=waivers))

        self.parties.at_each_site(approve_at)
        return study

    def run(self, study):
        return Answers.of(sites.run(self.parties, study))

    def follow_up(self, study, definition):
        found = plans.follow_up(self.parties, study, definition)
        if isinstance(found, sitefit.Result):
            return Answer(found.to_dict())
        return Answer(None, found.code, str(found))

    def reply_sizes(self):
        """Of every round that the first site has answered, since the master sees those too."""
        first, *_ = self.parties.sites.values()
        return [row.reply_bytes for row in first.steward.log.rows() if row.round]


def without_suspension(folder):
    """The choices for real sites whose profile is `standard`, but bears any number of refusals."""
    profile = built_in_text("standard").replace("after_refusals = 20", "after_refusals = 1000")
    (path := folder / "without-suspension.toml").write_text(profile)
    return {"policy": str(path)}


def ask(hospitals, study, waived=(), **more):
    """The `Answers` to a plan that every steward has approved."""
    return hospitals.run(hospitals.approve(study, waived, **more))
