"""Screens and fits one analysis of a pooled plan in memory, on sites with no earlier result."""

from sitefit_policies.withheld import NOTHING_WITHHELD
from support.sites_in_memory import Refusal, SitesInMemory

# These helpers are for tests of one analysis's own rows, which are often few.
_ON_AMOUNTS = ("allowance", "exposure")


def objections(study, name, frames, policy="standard"):
    refusal = SitesInMemory(frames, policy, _ON_AMOUNTS).check(study, name)
    return list(refusal.objections) if refusal else []


def outcome(study, name, frames, policy="standard", waived=(), withheld=NOTHING_WITHHELD):
    """With what the rules hide or withhold, and also what `withheld` says."""
    sites = SitesInMemory(frames, policy, (*waived, *_ON_AMOUNTS))
    found = sites.run(study, [name], withheld)[name]
    assert not isinstance(found, Refusal), str(found)
    return found


def unusual(study, name, frames):
    """For each site, the variables that it is warned of. None if the screening refuses."""
    sites = SitesInMemory(frames, waived=_ON_AMOUNTS)
    if sites.check(study, name):
        return None
    return [set(site.admitted.screened.far_from_others) for site in sites.sites]
