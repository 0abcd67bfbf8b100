"""Sites may join or leave only if their own rows would pass as a study of their own.

Threat. Two results over different sites can be subtracted, which leaves the rows of the sites that
    came or went. Those rows then have no others to hide among.
Example. A plan has a mean of all patients, and a mean of those who kept to the protocol. A large
    site leaves, at which just one patient did not keep to it. The plan is run again, and the four
    means give that patient's value.
Check. At every screening, each site also judges its own rows alone: by themselves, and beside the
    earlier results. If they would not pass, the result's record marks that site as one that needs
    the others. Such a site may not be left out of a later study of the same variables. Sites that
    have joined are screened together once more, without the others.
Remedy. Keep the sites as they were, or add enough at once.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from sitefit_policies.history.earlier import EarlierRelease, shared_variables
from sitefit_policies.history.releases import Release
from sitefit_protocol.sealed.messages import Objection

CHANGED = Objection(
    "difference",
    "the sites",
    "An earlier result covers other sites, and the rows that came or went are too few to be a "
    "study of their own. Keep the sites as they were, or add enough at once.",
)


def left_out(
    past: Iterable[Release],
    *,
    sites: Collection[str],
    master: str,
    source: str,
    edition: str,
    origins: Mapping[str, str],
) -> Release | None:
    """An earlier result with sites that need the others, and that this study lacks.

    The sites that have left are not asked, so it falls to those that stay to notice.
    """
    for each in past:
        is_alike = shared_variables(origins, each.origins) or not (origins and each.origins)
        went = set(each.sites).difference(sites)
        exposed = went.intersection(each.sites_needing_others)
        # Two larger sites that went hide them, unless the same master can ask for those as well.
        is_hidden = each.master != master and len(went - exposed) >= 2
        is_same_rows = each.source == source or (edition and each.edition == edition)
        if each.is_out and is_alike and is_same_rows and exposed and not is_hidden:
            return each
    return None


def groups_to_screen(new: Release, earlier: Iterable[EarlierRelease]) -> list[set[str]]:
    """Groups of today's sites that may not pass, and whose totals subtraction would newly give."""
    alike = (
        each.sites
        for each in earlier
        if each.is_same_source and (each.summed or each.is_single_study or not new.origins)
    )
    return [
        group
        for group in _separable(new.sites, alike)
        if group.intersection(new.sites_needing_others)
    ]


def _separable(sites: Sequence[str], earlier: Iterable[Collection[str]]) -> list[set[str]]:
    rosters = sorted({tuple(site in each for site in sites) for each in earlier})
    groups: dict[tuple[bool, ...], set[str]] = {}
    for place, site in enumerate(sites):
        groups.setdefault(tuple(roster[place] for roster in rosters), set()).add(site)
    known = [
        set(sites),
        *({s for s, is_in in zip(sites, r, strict=True) if is_in} for r in rosters),
    ]
    return [group for group in groups.values() if group not in known]
