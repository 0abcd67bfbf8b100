"""What a steward is told at approval about results that pass the rules."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from sitefit_policies.rules import noisy_counts, older_sites
from sitefit_policies.withheld import Withheld
from sitefit_protocol.study import StudySpec

if TYPE_CHECKING:  # the site's commands import this module, and must start without NumPy
    from sitefit_policies.declaration import Variable

_MOST_FORMS = 3  # of one variable, such as its square, its tenth and a spline of it

ROUNDED_RESULTS = (
    "What leaves: counts of patients that are not small, and estimates that are rounded so that "
    "subtracting one result from another does not show a patient's measurements."
)
EVERY_DIGIT = (
    "Warning: this plan's results have every digit, and most of its models come with their "
    "covariance matrix. Such results can give a patient's values in ways that no rule sees. To "
    'avoid that, ask the investigator for a plan of version 3 that does not say digits = "all".'
)
_MANY_FORMS = (
    "This plan uses {} in {} different forms, such as {}. Each is rounded by itself, so together "
    "they tell more digits than any one of them. If the paper does not need them all, strike some "
    "of these analyses."
)
_EXTREME_VALUES = (
    "A patient here has a value of {} that is more than five standard deviations from the other "
    "patients' mean. Such a patient moves an estimate by more than its rounding, so a model can "
    "show roughly what that value is. If it is a mistake, correct it in the source. Otherwise ask "
    "whether the plan could use a logarithm or a cap, such as pmin(age, 90), in its place."
)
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


def on_digits(study: StudySpec) -> str:
    """For a plan: what leaves if it is rounded, and else a warning. It is "" for a single study."""
    if not study.is_plan:
        return ""
    if study.is_catalogue:
        return noisy_counts.what_leaves()
    return ROUNDED_RESULTS if study.is_rounded else EVERY_DIGIT


def on_reruns(study: StudySpec) -> str:
    """For a plan that asks for `reruns`, and else ""."""
    if not study.reruns:
        return ""
    interim = "one interim run" if study.reruns == 1 else f"{study.reruns} interim runs"
    return (
        f"After its first run, this plan asks for {interim} and one final run on refreshed rows, "
        "with no further act by a steward. An interim run is allowed only once at least ten "
        "patients have come, gone or changed, and its results are rounded more coarsely than "
        "those of the first and the final run."
    )


def on_many_forms(summed: "Iterable[Variable]") -> list[str]:
    """For a rounded plan. The means of `age + 0.1`, `age + 0.2` and on give age's exactly."""
    forms: dict[str, dict[str, None]] = {}
    for each in summed:
        for name in each.inputs if each.kind != "categories" and each.form == "other" else ():
            forms.setdefault(name, {})[each.label] = None
    return [
        _MANY_FORMS.format(name, len(labels), " and ".join(list(labels)[-2:]))
        for name, labels in forms.items()
        if len(labels) > _MOST_FORMS
    ]


def on_extreme_values(names: Sequence[str]) -> list[str]:
    """For a rounded plan, whose steps are set by what an ordinary patient is worth."""
    return [_EXTREME_VALUES.format(" or ".join(names))] if names else []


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
