"""Words that keep a reader from taking a number for something else."""

from msgspec.structs import replace

from sitefit import _scores
from sitefit._shown.derived import Values
from sitefit._shown.precision import has_rounded_numbers
from sitefit_methods.registry import design_of, wording_of
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

COUNTS_ARE_OF_ROWS = (
    "Patients have several rows. Each count is of rows unless it says patients, and a patient "
    "weighs in every statistic as often as they have rows. To describe patients, choose one row of "
    "each with `where`."
)
PATIENTS_IN_SEVERAL_GROUPS = (
    "Some patients have rows in several groups, and are counted in each. So the groups' patients "
    "add up to more than the total."
)
_INTERIM_COUNTS_OFF_BY = 2  # at most, since they are rounded to fives
IS_ROUNDED = "Rounded by the sites to protect patients. The fit itself was exact."
_INFINITE_MAY_READ_ZERO = (
    "An estimate is rounded by its standard error, so one that may be infinite can be shown as 0, "
    "or as a ratio of 1. That does not mean no effect. Do not predict from this model."
)
_USE_FIRTH = "For a finite estimate of a level that has no events, give the option firth = true."


def with_rounding_told(outcome: Outcome, task: Task) -> Outcome:
    if not (task.is_rounded and has_rounded_numbers(outcome.values)):
        return outcome
    warnings = outcome.warnings + [_INFINITE_MAY_READ_ZERO] * bool(outcome.values.get("diverging"))
    return replace(outcome, headline=[*outcome.headline, IS_ROUNDED], warnings=warnings)


def with_captions(outcome: Outcome, task: Task) -> Outcome:
    values, wording = outcome.values, wording_of(task.method)
    if values.get("diverging") and wording.regression and wording.regression.has_deviance:
        is_logistic = (values["family"], values["link"]) == ("binomial", "logit")
        advice = [_USE_FIRTH] * (is_logistic and not wording.is_of_treatment)
        outcome = replace(outcome, headline=[*outcome.headline, *advice])
    if wording.is_of_treatment:  # its `n_events` is a logistic model's word for the treated
        outcome = replace(outcome, values=values | {"n_treated": values["n_events"]})
    is_counting = wording.describes_rows or "balance" in values
    if is_counting and values.get("n_patients", values["n"]) < values["n"]:
        overlap = wording.report == "baseline table" and has_patients_in_several_groups(values)
        captions = [COUNTS_ARE_OF_ROWS, *[PATIENTS_IN_SEVERAL_GROUPS] * overlap]
        return replace(outcome, headline=[*outcome.headline, *captions])
    if wording.report in ("risk score", "spread of sites") and (
        doubt := _scores.warning_for(task, outcome)
    ):
        return replace(outcome, warnings=[doubt, *outcome.warnings])
    return _with_profile_named(outcome, task) if "risks" in values else outcome


def has_patients_in_several_groups(table: Values) -> bool:
    """As far as the numbers of patients that this table shows can tell."""
    overall, *groups = (group.get("n_patients") or 0 for group in table["groups"])
    doubt = _INTERIM_COUNTS_OFF_BY * len(table["groups"]) if table.get("interim") else 0
    return sum(groups) > overall + doubt


def terms_at_their_means(task: Task, outcome: Outcome) -> slice:
    """Of a parametric model's terms. The first is not among them if each level has its risks."""
    is_by_level = " = " in outcome.values["risks"][0]["label"]
    return slice(int(is_by_level), len(design_of(task).terms))


def _with_profile_named(outcome: Outcome, task: Task) -> Outcome:
    design = design_of(task)
    fixed = [
        f"{term.label} at its mean" for term in design.terms[terms_at_their_means(task, outcome)]
    ]
    fixed += ["an offset of zero"] * bool(design.offsets)
    caveat = (
        f"The risks are predicted for one imagined patient, with {', '.join(fixed)}. They are not "
        "the risks of a group's patients, whose own values differ. For those, use a survival-curve."
    )
    title = "Predicted risk" + " for one patient at the means of the other terms" * bool(fixed)
    return replace(
        outcome,
        tables=outcome.tables | {"risks": replace(outcome.tables["risks"], title=title)},
        charts=outcome.charts | {"risks": replace(outcome.charts["risks"], title=title)},
        headline=outcome.headline + [caveat] * bool(fixed),
    )
