"""An exact curve's result."""

import math
from typing import Any

import numpy as np

from sitefit_methods.curves.follow_up import Subject
from sitefit_methods.curves.solver import MEDIANS, Asked, Found, Shown
from sitefit_methods.regression.estimates import tests_table
from sitefit_methods.reporting import HIDDEN, HIDDEN_NOTE, grid, plain, provenance, whole
from sitefit_protocol.outcome import Cell, Chart, Grid, Outcome, Series
from sitefit_protocol.study import Task

TESTS = {
    "logrank": "log-rank",
    "stratified_logrank": "log-rank, stratified by site",
    "gray": "Gray's",
}

_Curve = dict[str, Any]


def outcome(
    found: Found, subject: Subject, asked: Asked, task: Task, cause: int | str | None
) -> Outcome:
    key = "incidence" if subject.has_causes else "survival"
    title = "Cumulative incidence" if subject.has_causes else "Survival"
    sizes, events = whole(found.sizes), whole(found.events)
    curves = [
        {"label": label, "n": sizes[1 + g], "n_events": events[1 + g]} | _plain(shown, key)
        for g, (label, shown) in enumerate(zip(subject.grouping.labels, found.curves, strict=True))
    ]
    at_risk = {"time": plain(found.ticks), "at_risk": [whole(c.at_ticks) for c in found.curves]}
    at_start = [each.at_start for each in found.curves if each.at_start is not None]
    at_risk |= {"at_start": whole(at_start)} if at_start else {}
    values = {"n_events": events[0], "curves": curves, "risk_table": at_risk, **found.tests}

    present = [each for each in curves if each["n"] != 0]
    tables = {
        key: _points(present, key, f"{title}, with 95% intervals"),
        "medians": _medians(present),
    }
    if tests := {TESTS[name]: test for name, test in found.tests.items() if test}:
        tables["tests"] = tests_table("Tests of equal curves", "test", tests)
    hides = any(HIDDEN in row for table in tables.values() for row in table.rows)
    warnings = [f"No site has a row with {each['label']}." for each in curves if each["n"] == 0]
    warnings += [
        f"Nobody with {each['label']} is at risk at {time:g}, so the estimate there is the "
        "last one before."
        for each in present
        for time, count, estimate in zip(each["time"], each["at_risk"], each[key], strict=True)
        if asked.times and count == 0 and estimate not in (None, 0, 1)
    ]
    return Outcome(
        values=values | ({"cause": cause} if subject.has_causes else {}),
        tables=tables,
        headline=[f"{count:,} events" for count in events[:1] if count is not None]
        + [HIDDEN_NOTE] * hides,
        warnings=warnings,
        charts={key: _chart(present, key, title, subject.spans[-1].label)},
        methods_text=_methods(found, subject, asked, task, cause),
    )


def _plain(shown: Shown, key: str) -> _Curve:
    hidden = [name for name, time in shown.medians.items() if time is not None and math.isnan(time)]
    return {
        "time": plain(shown.times),
        "at_risk": whole(shown.at_risk),
        **dict(zip((key, "se", "lower", "upper"), map(plain, shown.values), strict=True)),
        **{name: None if name in hidden else time for name, time in shown.medians.items()},
        "hidden_medians": hidden,
    }


def _points(curves: list[_Curve], key: str, title: str) -> Grid:
    def cell(curve: _Curve, column: str, at: int) -> Cell:
        is_hidden = curve["at_risk" if column == "at_risk" else key][at] is None
        return HIDDEN if is_hidden and column != "time" else curve[column][at]

    places = [(curve, at) for curve in curves for at in range(len(curve["time"]))]
    names = ("time", "at_risk", key, "se", "lower", "upper")
    columns = {name: [cell(curve, name, at) for curve, at in places] for name in names}
    return grid(title, "group", [curve["label"] for curve, _ in places], columns)


def _medians(curves: list[_Curve]) -> Grid:
    columns = {n: [HIDDEN if c[n] is None else c[n] for c in curves] for n in ("n", "n_events")}
    for name in MEDIANS:
        columns[name] = [HIDDEN if name in c["hidden_medians"] else c[name] for c in curves]
    labels = [each["label"] for each in curves]
    return grid("Median time, with its 95% interval; NA if not reached", "group", labels, columns)


def _chart(curves: list[_Curve], key: str, title: str, time: str) -> Chart:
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
    # Only a master of an older release draws this chart. It stays as that release has it, because
    # its sites must sign the same result as this one's. See `sitefit._curves.plot`.
    return Chart(
        kind="lines",
        title=title,
        x_label=time,
        y_label=title.lower(),
        series=series,
    )


def _methods(
    found: Found, subject: Subject, asked: Asked, task: Task, cause: int | str | None
) -> str:
    what = f"survival ({task.formula}) by the Kaplan-Meier method, with Greenwood's variance"
    if subject.has_causes:
        what = (
            f"the cumulative incidence of cause {cause} ({task.formula}) by the Aalen-Johansen "
            "method, with the other causes as competing risks, a delta-method variance"
        )
    text = f"We estimated {what} and intervals on the {asked.scale} scale. "
    text += "Patients were at risk only after their start time. " * (len(subject.spans) > 1)
    if any(found.tests.values()):
        gray = "Gray's test, and their cause-specific hazards by " * ("gray" in found.tests)
        compared = (
            "the groups' cause-specific hazards"
            if subject.has_causes and not gray
            else "the groups"
        )
        text += f"We compared {compared} by {gray}the log-rank test, plain and stratified by site. "
    return text + provenance(task, found.rows)
