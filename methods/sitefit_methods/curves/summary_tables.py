"""The hazard ratios, restricted means and rates of an exact curve, from the released values."""

import numpy as np
from msgspec.structs import replace
from scipy import special

from sitefit_methods import intervals
from sitefit_methods.curves.follow_up import CurveDefinition
from sitefit_methods.curves.solver import CurveSettings
from sitefit_methods.reporting import floats, grid, is_rounded, plain, steps_at, to_precision
from sitefit_policies.result_kinds import Values
from sitefit_protocol.numerals import spell_number
from sitefit_protocol.outcome import Grid, Outcome


def with_summaries(
    outcome: Outcome, definition: CurveDefinition, settings: CurveSettings
) -> Outcome:
    if outcome.values.get("hazard_ratios"):
        outcome = _with_hazard_ratios(outcome, definition)
    if settings.restricted_mean:
        outcome = _with_restricted_means(outcome, settings.restricted_mean)
    return _with_rates(outcome, definition) if settings.has_rates else outcome


def _with_hazard_ratios(outcome: Outcome, definition: CurveDefinition) -> Outcome:
    values, records = outcome.values, []
    for place, record in enumerate(values["hazard_ratios"]):
        p = intervals.p_value(record, "log", None, rounded=is_rounded(values))
        record = intervals.with_interval(record, "log", None)
        ratios = np.exp(floats([record.get(key) for key in ("log", "log_lower", "log_upper")]))
        step = steps_at(values, "hazard_ratios", place, "log")
        ratios = to_precision(ratios, step and ratios * min(step, 0.1))
        named = dict(zip(("ratio", "ratio_lower", "ratio_upper"), plain(ratios), strict=True))
        records.append(values["hazard_ratios"][place] | named | {"p": p})
    what = "cause-specific hazard ratio" if definition.has_causes else "hazard ratio"
    headings = {"ratio": what, "ratio_lower": "lower 95%", "ratio_upper": "upper 95%", "p": "p"}
    table = _table(f"Crude {what}s against {records[0]['against']}", records, headings)
    baseline = "each stratum" if definition.strata.variables else "all sites"
    return replace(
        outcome,
        values=values | {"hazard_ratios": records},
        tables=outcome.tables | {"hazard_ratios": table},
        methods_text=f"{outcome.methods_text} We estimated crude {what}s by Cox regression, with "
        f"one baseline for {baseline} and Efron's method for ties.",
    )


def _with_restricted_means(outcome: Outcome, limit: float) -> Outcome:
    values, key = outcome.values, "restricted_mean"
    curves = []
    for place, curve in enumerate(values["curves"]):
        steps = steps_at(values, "curves", place) or {}
        if curve[key] is not None and curve[key] >= limit - steps.get(key, 0) * (
            not curve[f"{key}_se"]
        ):
            curve = curve | {key: limit}  # with no event it is the limit, and it is never more
        curves.append(intervals.with_interval(curve, key, steps))
    headings = {
        key: "mean",
        f"{key}_lower": "lower 95%",
        f"{key}_upper": "upper 95%",
        f"{key}_se": "se",
    }
    table = _table(f"Mean time free of the event, up to {spell_number(limit)}", curves, headings)
    return replace(
        outcome,
        values=values | {"curves": curves},
        tables=outcome.tables | {key: table},
        methods_text=f"{outcome.methods_text} We give the restricted mean survival time up to "
        f"{spell_number(limit)}, which is the area under each curve.",
    )


def _with_rates(outcome: Outcome, definition: CurveDefinition) -> Outcome:
    values, years = outcome.values, definition.years_per_unit
    unit, curves = "person-year" if years else "unit of follow-up time", []
    for curve in values["curves"]:
        rows, events, mean = floats([curve["n"], curve["n_events"], curve["mean_follow_up"]])
        time = to_precision(rows * mean * (years or 1), mean * (years or 1))
        # The interval is the exact one for a Poisson count.
        low, high = special.gammaincinv([max(events, 1), events + 1], [0.025, 0.975])
        rates = np.array([events, low * (events > 0), high]) / time
        numbers = [plain(time), *plain(to_precision(rates, rates / rows))]
        keys = ("person_time", "rate", "rate_lower", "rate_upper")
        curves.append(curve | dict(zip(keys, numbers, strict=True)))
    headings = {"n_events": "events", "person_time": "person-years" if years else "follow-up time"}
    headings |= {"rate": "rate", "rate_lower": "lower 95%", "rate_upper": "upper 95%"}
    return replace(
        outcome,
        values=values | {"curves": curves, "rates_per": unit},
        tables=outcome.tables | {"rates": _table(f"Events per {unit}", curves, headings)},
        methods_text=f"{outcome.methods_text} Rates are per {unit}, with exact Poisson intervals.",
    )


def _table(title: str, records: list[Values], headings: dict[str, str]) -> Grid:
    present = [each for each in records if each.get("n") != 0]
    columns = {heading: [each[key] for each in present] for key, heading in headings.items()}
    return grid(title, "group", [each["label"] for each in present], columns)
