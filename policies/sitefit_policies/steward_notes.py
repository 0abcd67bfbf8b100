"""What a steward is told at approval about results that pass the rules."""

from sitefit_policies.rules import older_sites
from sitefit_policies.withheld import Withheld

SPARSE_TABLE = (
    "Warning: every term of {} is categorical. Its exact result can be solved for how many "
    "patients have each combination of them over all sites, even where that is one patient."
)
CHOSEN_ADDER = (
    "Warning: this study has so many sites that one of them adds up each round for all. It was "
    "proposed in the way of an earlier release, so the investigator can choose that site. If the "
    "chosen site altered its software, it could misreport the other sites' limits and earlier "
    "results. To have it drawn by lot, ask the investigator to propose the study again once every "
    "party has upgraded, and approve it only then."
)


def withheld(analysis: str, parts: Withheld, is_sealed: bool) -> list[str]:
    """For an analysis that this site judges alone, and so can judge now."""
    what = ["its covariance matrix"] * parts.covariance + ["its last digits"] * parts.digits
    what += [f"the means or counts of {name} by group" for name in parts.by_group]
    if not what:
        return []
    said = (
        f"To protect a few patients here, the result of {analysis} will leave out "
        f"{' and '.join(what)}."
    )
    if older_sites.can_go_without(parts):
        return [said]
    if is_sealed:
        return [f"{said} It is refused while any other site has an earlier release."]
    return [f"{said} That cannot be done in open rounds, so its runs will be refused."]
