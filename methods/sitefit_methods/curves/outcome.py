"""An exact curve's result."""

import math
from typing import Any

import numpy as np

from sitefit_methods.curves.estimates import Curve, interval, with_limits_at_zero
from sitefit_methods.curves.follow_up import CurveDefinition
from sitefit_methods.curves.solver import MEDIANS, CurveSettings, ReleasedCurve, ReleasedCurves
from sitefit_methods.regression.estimates import TEST_KINDS, tests_table, with_p
from sitefit_methods.reporting import (
    HIDDEN,
    HIDDEN_NOTE,
    floats,
    grid,
    inserted_after,
    is_rounded,
    plain,
    provenance,
    steps_at,
    to_precision,
    whole,
)
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
from sitefit_protocol.outcome import Cell, Chart, Grid, Outcome, Series
from sitefit_protocol.study import Task

TESTS = {
    "logrank": "log-rank",
    "stratified_logrank": "log-rank, stratified by site",
    "gray": "Gray's",
}

_SCALES = ("event_worths", "spread_of_times", "patients_behind_mean", "usual_follow_up")

_Curve = dict[str, Any]


def values_of(found: ReleasedCurves, definition: CurveDefinition) -> Values:
    """What `solve` returns."""
    key = _estimate_key(definition)
    sizes, events = whole(found.sizes), whole(found.events)
    curves = [
        {"label": label, "n": sizes[1 + g], "n_events": events[1 + g]}
        | _plain(shown, key)
        | shown.summary
        | {"spread_of_times": found.spread_of_times}
        for g, (label, shown) in enumerate(
            zip(definition.grouping.labels, found.curves, strict=True)
        )
    ]
    at_risk = {"time": plain(found.ticks), "at_risk": [whole(c.at_ticks) for c in found.curves]}
    at_start = [each.at_start for each in found.curves if each.at_start is not None]
    at_risk |= {"at_start": whole(at_start)} if at_start else {}
    tests = {
        name: test and {part: test[part] for part in TEST_KINDS}
        for name, test in found.tests.items()
    }
    values = {"n_events": events[0], "curves": curves, "risk_table": at_risk, **tests}
    if found.log_hazard_ratios is not None:
        first, *others = definition.grouping.labels
        values["hazard_ratios"] = [
            {"label": label, "against": first, "log": log, "log_se": se}
            for label, size, log, se in zip(
                others, sizes[2:], *map(plain, found.log_hazard_ratios), strict=True
            )
            if size
        ]
    return values | ({"events_per_step": found.events_per_step} if found.events_per_step else {})


def result_kinds(definition: CurveDefinition) -> Kinds:
    return {
        "n_events": Kind.COUNT,
        "curves": {
            **dict.fromkeys(("label", "hidden_medians"), Kind.SETTING),
            **dict.fromkeys(("n", "n_events", "at_risk"), Kind.COUNT),
            "time": Kind.SETTING,
            # With no event's worth beside it, an estimate is rounded as any chance is.
            _estimate_key(definition): Scaled(Kind.LEVEL_OF_STEP_CURVE, spread="event_worths"),
            "se": Kind.STANDARD_ERROR,
            **dict.fromkeys(MEDIANS, Scaled(Kind.QUANTILE, spread="spread_of_times")),
            "restricted_mean": Scaled(Kind.ESTIMATE, "restricted_mean_se", "patients_behind_mean"),
            "restricted_mean_se": Scaled(Kind.STANDARD_ERROR, patients="patients_behind_mean"),
            "mean_follow_up": Scaled(Kind.MEAN_FOLLOW_UP, "usual_follow_up", patients="n"),
            **dict.fromkeys(_SCALES, Kind.SCALE),
        },
        "hazard_ratios": {
            **dict.fromkeys(("label", "against"), Kind.SETTING),
            "log": Scaled(Kind.ESTIMATE, spread="log_se"),
            "log_se": Kind.STANDARD_ERROR,
        },
        "risk_table": {"time": Kind.SETTING, "at_risk": Kind.COUNT, "at_start": Kind.COUNT},
        "events_per_step": Kind.SETTING,
        **dict.fromkeys(TESTS, TEST_KINDS),
    }


def outcome(
    values: Values,
    definition: CurveDefinition,
    settings: CurveSettings,
    task: Task,
    cause: int | str | None,
) -> Outcome:
    key = _estimate_key(definition)
    title = "Cumulative incidence" if definition.has_causes else "Survival"
    curves = [
        _with_limits(each, definition, settings, steps_at(values, "curves", group, key))
        for group, each in enumerate(values["curves"])
    ]
    tested = {
        name: with_p(test, rounded=is_rounded(values))
        for name, test in values.items()
        if name in TESTS and test
    }
    # A step curve has too many times for a table, which keeps to those of the numbers at risk.
    is_step_curve = "events_per_step" in values
    tabled_times = values["risk_table"]["time"] if is_step_curve else None
    values = values | {"curves": curves} | tested

    present = [each for each in curves if each["n"] != 0]
    tables = {
        key: _points(present, key, f"{title}, with 95% intervals", tabled_times),
        "medians": _medians(present),
    }
    if tests := {TESTS[name]: test for name, test in tested.items()}:
        tables["tests"] = tests_table(
            f"Tests of equal curves{_within_strata(definition)}", "test", tests
        )
    hides = any(HIDDEN in row for table in tables.values() for row in table.rows)
    warnings = [f"No site has a row with {each['label']}." for each in curves if each["n"] == 0]
    warnings += [
        f"Nobody with {each['label']} is at risk at {time:g}, so the estimate there is the "
        "last one before."
        for each in present
        for time, count, estimate in zip(each["time"], each["at_risk"], each[key], strict=True)
        if settings.times and count == 0 and estimate not in (None, 0, 1)
    ]
    return Outcome(
        values=values | ({"cause": cause} if definition.has_causes else {}),
        tables=tables,
        headline=[f"{count:,} events" for count in [values["n_events"]] if count is not None]
        + ([step_curve_in_words(values["events_per_step"])] if is_step_curve else [])
        + [HIDDEN_NOTE] * hides,
        warnings=warnings,
        charts={key: _chart(present, key, title, definition.spans[-1].label, is_step_curve)},
        methods_text=_methods(values, definition, settings, task, cause),
    )


def step_curve_in_words(events_per_step: int) -> str:
    return (
        f"To protect patients, a curve moves only after {events_per_step} events or more. So at "
        f"each of its times, it is within {events_per_step - 1} events' worth of the exact curve."
    )


def _within_strata(definition: CurveDefinition) -> str:
    strata = " and ".join(each.label for each in definition.strata.variables)
    return f", within each level of {strata}" * bool(strata)


def _estimate_key(definition: CurveDefinition) -> str:
    return "incidence" if definition.has_causes else "survival"


def _with_limits(
    curve: _Curve,
    definition: CurveDefinition,
    settings: CurveSettings,
    steps: list[float | None] | None,
) -> _Curve:
    estimate, se = floats(curve[_estimate_key(definition)]), floats(curve["se"])
    whole_curve = Curve(estimate, se, *interval(estimate, se / estimate, settings.scale))
    if definition.has_causes:
        whole_curve = with_limits_at_zero(whole_curve)
    lower, upper = np.where(np.isnan(estimate), np.nan, [whole_curve.lower, whole_curve.upper])
    lower, upper = to_precision([lower, upper], steps)
    return inserted_after("se", curve, {"lower": plain(lower), "upper": plain(upper)})


def _plain(shown: ReleasedCurve, key: str) -> _Curve:
    hidden = [name for name, time in shown.medians.items() if time is not None and math.isnan(time)]
    return {
        "time": plain(shown.times),
        "at_risk": whole(shown.at_risk),
        key: plain(shown.values.estimate),
        "se": plain(shown.values.se),
        **{name: None if name in hidden else time for name, time in shown.medians.items()},
        "hidden_medians": hidden,
    } | ({} if shown.event_worths is None else {"event_worths": plain(shown.event_worths)})


def _points(curves: list[_Curve], key: str, title: str, only_times: list[float] | None) -> Grid:
    def cell(curve: _Curve, column: str, at: int) -> Cell:
        is_hidden = curve["at_risk" if column == "at_risk" else key][at] is None
        return HIDDEN if is_hidden and column != "time" else curve[column][at]

    places = [
        (curve, at)
        for curve in curves
        for at, time in enumerate(curve["time"])
        if only_times is None or time in only_times
    ]
    names = ("time", "at_risk", key, "se", "lower", "upper")
    columns = {name: [cell(curve, name, at) for curve, at in places] for name in names}
    return grid(title, "group", [curve["label"] for curve, _ in places], columns)


def _medians(curves: list[_Curve]) -> Grid:
    columns = {n: [HIDDEN if c[n] is None else c[n] for c in curves] for n in ("n", "n_events")}
    for name in MEDIANS:
        columns[name] = [HIDDEN if name in c["hidden_medians"] else c[name] for c in curves]
    labels = [each["label"] for each in curves]
    return grid("Median time, with its 95% interval; NA if not reached", "group", labels, columns)


def _chart(curves: list[_Curve], key: str, title: str, time: str, is_step_curve: bool) -> Chart:
    start, series = float(key == "survival"), []
    for curve in curves:
        shown = np.flatnonzero([each is not None for each in curve[key]]).tolist()
        x, y, low, high = ([curve[k][at] for at in shown] for k in ("time", key, "lower", "upper"))
        series.append(
            Series(
                label=curve["label"],
                x=[0.0, *x],
                y=[start, *y],
                low=[start, *low],
                high=[start, *high],
            )
        )
    # Only a master of an older release draws this chart. See `sitefit._curves.plot`.
    return Chart(
        kind="steps" if is_step_curve else "lines",
        title=title,
        x_label=time,
        y_label=title.lower(),
        series=series,
    )


def _methods(
    values: Values,
    definition: CurveDefinition,
    settings: CurveSettings,
    task: Task,
    cause: int | str | None,
) -> str:
    what = f"survival ({task.formula}) by the Kaplan-Meier method, with Greenwood's variance"
    if definition.has_causes:
        what = (
            f"the cumulative incidence of cause {cause} ({task.formula}) by the Aalen-Johansen "
            "method, with the other causes as competing risks, a delta-method variance"
        )
    text = f"We estimated {what} and intervals on the {settings.scale} scale. "
    text += "Patients were at risk only after their start time. " * definition.has_late_entry
    if "events_per_step" in values:
        text += f"{step_curve_in_words(values['events_per_step'])} "
    if any(values.get(name) for name in TESTS):
        gray = "Gray's test, and their cause-specific hazards by " * ("gray" in values)
        compared = (
            "the groups' cause-specific hazards"
            if definition.has_causes and not gray
            else "the groups"
        )
        text += f"We compared {compared} by {gray}the log-rank test, plain and stratified by site"
        text += f"{_within_strata(definition)}. "
    return text + provenance(task, values["n"])
