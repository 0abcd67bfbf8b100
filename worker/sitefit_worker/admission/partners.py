"""A changed roster. Two results over different sites can be subtracted, which leaves the rows of
the sites that came or went. So those rows must pass as a study of their own.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from sitefit_protocol.sealed.messages import Objection
from sitefit_worker.admission.past import Listed, shared_variables
from sitefit_worker.state.releases import Population, Release
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

CHANGED = Objection(
    "difference",
    "the sites",
    "An earlier result covers other sites, and the rows that came or went are too few to be a "
    "study of their own. Keep the sites as they were, or add enough at once.",
)


def left_out(
    held: HeldStudy, source: str, edition: str, origins: Mapping[str, str], past: Iterable[Release]
) -> Release | None:
    """An earlier result with small sites that this study lacks. Only those that stay can tell."""
    present = {site.id for site in held.study.sites}
    for each in past:
        is_alike = shared_variables(origins, each.origins) or not (origins and each.origins)
        went = set(each.sites) - present
        small = went.intersection(each.fragile)
        # Two larger sites that went hide them, unless the same master can ask for those as well.
        is_hidden = each.master != held.master and len(went - small) >= 2
        is_same_rows = each.source == source or (edition and each.edition == edition)
        if each.is_out and is_alike and is_same_rows and small and not is_hidden:
            return each
    return None


def single_studies(
    worker: Worker, population: Population, origins: Mapping[str, str]
) -> list[Listed]:
    """Earlier studies of version 1. They were judged site by site, so only their sites matter."""
    released = {
        e.study for e in worker.ledger.extracts() if e.released and e.source == population.source
    }
    found = []
    for held in filter(None, map(worker.studies.get, sorted(released))):
        rules = held.approval.terms.mapping if held.approval else {}
        theirs = {
            need.name: (rules[need.name].column if need.name in rules else need.name).casefold()
            for need in held.description.needs
        }
        if shared_variables(origins, theirs) or not origins:
            sites = tuple(site.id for site in held.study.sites)
            found.append(
                Listed(
                    id=held.study.id, data="", variables=(), is_related=True, sets=(), sites=sites
                )
            )
    return found


def separable(sites: Sequence[str], earlier: Iterable[Collection[str]]) -> list[set[str]]:
    """The groups of today's sites whose totals subtraction would give, beyond those known."""
    rosters = sorted({tuple(site in each for site in sites) for each in earlier})
    groups: dict[tuple[bool, ...], set[str]] = {}
    for place, site in enumerate(sites):
        groups.setdefault(tuple(roster[place] for roster in rosters), set()).add(site)
    known = [
        set(sites),
        *({s for s, is_in in zip(sites, r, strict=True) if is_in} for r in rosters),
    ]
    return [group for group in groups.values() if group not in known]
