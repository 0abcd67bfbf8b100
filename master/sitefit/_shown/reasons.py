"""Why a statistic has no value. Each reason is read off the released numbers and the study."""

from collections.abc import Iterator

from sitefit._curves.groups import has_curves, read_curves
from sitefit._curves.notes import missing_statistics
from sitefit._shown.derived import Values, compared_groups
from sitefit_methods.addition import reasons_in
from sitefit_methods.registry import design_of, method_for, wording_of
from sitefit_methods.regression.families import family_named
from sitefit_methods.reporting import HIDDEN, HIDDEN_NOTE
from sitefit_methods.wording import Reason, RegressionWords
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_BY_TERM = ("coef", "se", "statistic", "p", "cov", "df", "fmi", "term_tests", "subgroup_effects")
_NO_BAND_IF_ROUNDED = (
    "There is no confidence band, because sums over very few patients could follow from it."
)


def reasons_for(outcome: Outcome, task: Task) -> list[Reason]:
    values = outcome.values
    if has_curves(values):
        notes = missing_statistics(task, values, read_curves(task, values))
        return [Reason(note.keys, note.text) for note in notes]
    wording, found = wording_of(task.method), list[Reason]()
    if wording.report == "baseline table":
        found += _of_table(outcome)
    elif wording.report == "risk score":
        found += _of_validation(values)
    elif wording.regression and "se" in values:
        found += _of_regression(outcome, task, wording.regression)
    if wording.why_missing:
        found += wording.why_missing(values)
    found += _of_withheld_parts(values, task)
    explained = {"df_resid", "rounding", *(key for reason in found for key in reason.keys)}
    if others := tuple(key for key in _missing_keys(values) if _is_outside(key, explained)):
        text = (
            f"There is no value for some of: {', '.join(others)}. The pooled sums give no finite "
            "number there, as when a variance is zero or the model fits perfectly."
        )
        found.append(Reason(others, text))
    return found


def _of_withheld_parts(values: Values, task: Task) -> Iterator[Reason]:
    if task.is_rounded:  # no such result has a covariance matrix, so that is not missing
        if any(None in each["lower"] for each in values.get("risks", ())):
            yield Reason(("risks",), why_no_band(values, task))
    elif text := values.get("withheld", {}).get("cov"):  # the sites' own headline says so too
        yield Reason(("cov", *["risks"] * ("risks" in values)), text, is_told_already=True)


def why_no_band(values: Values, task: Task) -> str:
    """For predicted risks or a calibration curve that the sites released without intervals."""
    return _NO_BAND_IF_ROUNDED if task.is_rounded else str(values["withheld"]["cov"])


def _missing_keys(values: Values) -> Iterator[str]:
    for key, value in values.items():
        entries = value if isinstance(value, dict) else {"": value}
        yield from (f"{key}/{name}".rstrip("/") for name, e in entries.items() if _has_gap(e))


def _has_gap(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_gap, value.values() if isinstance(value, dict) else value))
    return value is None


def _is_outside(key: str, explained: set[str]) -> bool:
    return key not in explained and key.partition("/")[0] not in explained


def _of_regression(outcome: Outcome, task: Task, regression: RegressionWords) -> Iterator[Reason]:
    values = outcome.values
    if values["diverging"] and _has_gap(values.get("term_tests", {})):
        text = "There is no joint test of a term whose estimate may be infinite."
        yield Reason(("term_tests",), text)
    if aliased := ", ".join(values["aliased"]):
        text = (
            f"There is no estimate for {aliased}. Each is constant, has no rows, stands in for an "
            "empty reference level, or is a mix of the columns before it."
        )
        yield Reason(tuple(key for key in _BY_TERM if key in values), text, is_told_already=True)
    if "imputations" in values:
        text = (
            "There is no likelihood, AIC or test of the whole model, since Rubin's rules pool only "
            "the estimates and their variances."
        )
        yield Reason(("loglik", "aic", "tests"), text)
        if values.get("family") == "binomial" and "n_events" not in values:
            text = "There is no number of events, since the outcome is imputed or weighted."
            yield Reason(("n_events",), text)
    elif regression.has_deviance:
        yield from _of_glm(values, task)
    for addition in method_for(task).additions:
        if reasons := reasons_in(values.get(addition.key, {})):
            yield Reason((addition.key,), " ".join(reasons), is_told_already=True)
    yield from _of_tests(values, task, regression)
    yield from _of_parts_with_warnings(outcome, task)
    if balance := values.get("balance"):
        yield from _of_balance(balance)


def _of_glm(values: Values, task: Task) -> Iterator[Reason]:
    if values["family"].startswith("quasi"):
        text = "There is no log-likelihood or AIC, here or in R: a quasi family has no likelihood."
        yield Reason(("loglik", "aic"), text)
    if "working_correlation" in values:
        text = "There is no log-likelihood or AIC: estimating equations have no likelihood."
        yield Reason(("loglik", "aic"), text)
    has_intercept = design_of(task).intercept
    if values["null_deviance"] is None:
        yield Reason(("null_deviance",), _why_no_null_deviance(values, task))
    if not values["tests"]:
        advice = "To compare it with one of no terms, add that model to the plan and use `loglik`."
        text = (
            f"There is no test of the whole model. {advice}"
            if has_intercept
            else "There is no test of the whole model, since it has no intercept to compare with."
        )
        yield Reason(("tests",), text)


def _why_no_null_deviance(values: Values, task: Task) -> str:
    design, link = design_of(task), values["link"]
    text = f"There is no null deviance. {_why_not_released(task)}"
    if design.intercept or values["family"] == "negative-binomial":
        return text
    if family_named(values["family"], link).has_mean_at_zero:
        return text
    if design.offsets:
        return f"{text} Under the {link} link, it exists only if each offset gives a possible mean."
    return (
        "There is no null deviance, here or in R. Without an intercept, the null model has every "
        f"coefficient zero, and the {link} link then gives no possible mean."
    )


def _why_not_released(task: Task) -> str:
    """For a statistic that the sites of a plan work out, and those of a single study do not."""
    if task.is_single:
        return (
            "The sites do not give it in a single study, which older sites may take part in. "
            "A plan gives it."
        )
    return (
        "The sites did not give it: either they had an earlier release, or they could not fit the "
        "model with no terms within their rules and budgets."
    )


def _of_tests(values: Values, task: Task, regression: RegressionWords) -> Iterator[Reason]:
    for group, kind in (("tests", "test"), ("ph_test", "test of proportional hazards")):
        for name, test in values.get(group, {}).items():
            if test["p"] is None:
                why = "it has no estimated coefficient to test"
                if test["df"]:
                    why = (
                        "its variance is singular, as when the model fits perfectly or has too "
                        "few clusters or event times"
                    )
                yield Reason((f"{group}/{name}",), f"The {kind} “{name}” has no result: {why}.")
    for name in regression.tests_of_plans:
        if name not in values["tests"]:
            text = (
                f"There is no {name.replace(' ', '-')} test. {_why_not_released(task)} "
                "Wald's test asks the same question."
            )
            yield Reason((f"tests/{name}",), text)
    if "concordance" in values and values["concordance"] is None:
        text = "There is no concordance: no event has another patient at risk in its stratum."
        yield Reason(("concordance",), text)
    if task.options.get("times") and values.keys().isdisjoint(("risks", "effects")):
        yield Reason(("risks",), "There are no predicted risks, since the fit did not converge.")


def _of_parts_with_warnings(outcome: Outcome, task: Task) -> Iterator[Reason]:
    """The sites' own warnings tell of these, so the reasons are for those who read the values."""
    values = outcome.values
    unanswered = (key for key in ("ph_test", "concordance") if task.options.get(key))
    no_optimum = "the fit has no optimum"
    why_no_checks = (
        "a site refused, as one row would dominate" if values["converged"] else no_optimum
    )
    found = {
        (*(key for key in unanswered if key not in values),): (
            True,
            f"There is no test of proportional hazards or concordance: {why_no_checks}.",
        ),
        ("heterogeneity",): (
            _has_gap(values.get("heterogeneity", {})),
            "There is no test by site: "
            + (
                "a site refused it, or fewer than two have information on the term."
                if values["converged"]
                else f"{no_optimum}."
            ),
        ),
        ("theta", "theta_se"): (
            _has_gap(values.get("theta", 0)),
            "Theta is infinite, since the counts show no overdispersion.",
        ),
        tuple(key for key in ("random", "correlation", "icc") if _has_gap(values.get(key, 0))): (
            values.get("singular"),
            "A random effect has no interval if its variance is zero or its correlation is ±1.",
        ),
        ("balance", "effective_n"): (
            values.get("no_weights"),
            f"There are no weights and no balance. {values.get('no_weights')}",
        ),
    }
    for keys, (applies, text) in found.items():
        if keys and applies:
            yield Reason(keys, text, is_told_already=True)


def _of_balance(balance: Values) -> Iterator[Reason]:
    if balance["hidden"]:
        yield Reason(("balance",), HIDDEN_NOTE, is_told_already=True)
    differences = zip(balance["terms"], balance["smd_before"], strict=True)
    if constant := [
        term for term, smd in differences if smd is None and term not in balance["hidden"]
    ]:
        text = (
            f"There is no standardised difference for {', '.join(constant)}: it does not vary "
            "within either group."
        )
        yield Reason(("balance/smd_before", "balance/smd_after"), text)


def _of_table(outcome: Outcome) -> Iterator[Reason]:
    values = outcome.values
    if _has_gap(values["groups"]):
        is_hiding = any(HIDDEN in row for row in outcome.tables["table"].rows)
        text = f"{HIDDEN_NOTE} " * is_hiding + (
            "A group in which nobody has a value has no mean or quartiles. Only the variables that "
            "are listed under `quartiles` have quartiles at all."
        )
        yield Reason(("groups",), text, is_told_already=True)
    labels_by_gap: dict[tuple[tuple[str, ...], str], list[str]] = {}
    for label in values["p"]:
        if keys := tuple(key for key in ("p", "smd") if values[key][label] is None):
            labels_by_gap.setdefault((keys, why_not_compared(values, label)), []).append(label)
    for (keys, why), labels in labels_by_gap.items():
        text = f"There is no {comparisons(keys)} for {', '.join(labels)}: {why}."
        yield Reason(tuple(f"{key}/{label}" for key in keys for label in labels), text)


HIDDEN_COMPARISON = "it could give a hidden entry away"


def comparisons(keys: tuple[str, ...]) -> str:
    return " or ".join({"p": "p-value", "smd": "standardised difference"}[key] for key in keys)


def why_not_compared(values: Values, label: str) -> str:
    """For a variable of a table that lacks its p-value or its standardised difference."""
    groups = compared_groups(values, label)
    if any(each["n"] == 1 and "counts" not in each and each["mean"] is not None for each in groups):
        return "a group has only one value"
    if any(_has_gap([each["n"], each.get("counts", []), each.get("sd", 0)]) for each in groups):
        return HIDDEN_COMPARISON
    if len(groups) < 2:
        return "fewer than two groups have values"
    if label not in values["levels"]:
        return (
            f"it does not vary within {'any' if not any(e['sd'] for e in groups) else 'some'} group"
        )
    occupied = [any(counts) for counts in zip(*(each["counts"] for each in groups), strict=True)]
    return "every row has the same level" if sum(occupied) < 2 else "two groups share no level"


def _of_validation(values: Values) -> Iterator[Reason]:
    if None in values.get("net_benefit", ()):
        text = "A net benefit is hidden where very few patients lie beside its threshold."
        yield Reason(("net_benefit",), text, is_told_already=True)
    for key, interval in values["intervals"].items():
        name = "area under the ROC curve" if key == "auc" else key.replace("_", " ")
        if values[key] is None:
            text = (
                f"There is no {name}: the score does not vary, parts the outcomes completely, or "
                "fits some site too badly."
            )
            yield Reason((key, f"intervals/{key}"), text, is_told_already=True)
        elif None in interval:
            text = f"The {name} has no interval, which needs two or more rows with each outcome."
            yield Reason((f"intervals/{key}",), text)
