"""Each group's difference from the first, of its curve at each time and of its restricted mean.

They follow from the released estimates and errors, since the groups have different patients.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from msgspec.structs import replace
from scipy import special

from sitefit._curves.groups import GroupCurve, GroupCurves, read_curves
from sitefit_methods.reporting import Z_95, grid, plain, steps_at, to_precision
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

RESTRICTED_MEAN = "restricted_mean"

Record = dict[str, Any]


def with_differences(outcome: Outcome, task: Task) -> Outcome:
    values = outcome.values
    if values.get("n_patients", values["n"]) < values["n"]:  # a patient may be in several groups
        return outcome
    if not (records := differences(read_curves(task, values), values, task)):
        return outcome
    headings = {"of": "of", "time": "time", "difference": "difference"}
    headings |= {"difference_lower": "lower 95%", "difference_upper": "upper 95%", "p": "p"}
    columns = {heading: [each[key] for each in records] for key, heading in headings.items()}
    title = f"Differences from {records[0]['against']}"
    table = grid(title, "group", [each["label"] for each in records], columns)
    return replace(
        outcome,
        values=values | {"differences": records},
        tables=outcome.tables | {"differences": table},
    )


def differences(curves: GroupCurves, values: Mapping[str, Any], task: Task) -> list[Record]:
    """A whole curve has none at its times, since it can lag behind the exact one by two events."""
    times = [] if curves.events_per_step else curves.planned_times
    found = []
    for group in curves.groups[1:]:
        first = curves.groups[0]
        named = {"label": group.label, "against": first.label}
        found += [named | each for each in _at_times(first, group, times, curves)]
        if limit := task.options.get(RESTRICTED_MEAN):
            pair = [_restricted_mean(each, values) for each in (first, group)]
            if None not in pair[0] + pair[1]:
                found.append(
                    named | {"of": RESTRICTED_MEAN, "time": float(limit)} | _between(*pair)
                )
    return [each for each in found if each["difference_se"]]


def _at_times(
    first: GroupCurve, group: GroupCurve, times: list[float], curves: GroupCurves
) -> Iterator[Record]:
    what = "survival" if curves.is_survival else "incidence"
    for place, time in enumerate(times):
        if time in first.estimates and time in group.estimates:
            pair = [
                (
                    each.estimates[time].value,
                    each.values["se"][place],
                    each.estimates[time].precision,
                )
                for each in (first, group)
            ]
            if None not in pair[0] + pair[1]:
                yield {"of": what, "time": time} | _between(*pair)


def _restricted_mean(group: GroupCurve, values: Mapping[str, Any]) -> tuple[float, float, float]:
    place = next(at for at, each in enumerate(values["curves"]) if each is group.values)
    step = steps_at(values, "curves", place, RESTRICTED_MEAN) or 0
    return group.values[RESTRICTED_MEAN], group.values[f"{RESTRICTED_MEAN}_se"], step


def _between(first: tuple[float, float, float], other: tuple[float, float, float]) -> Record:
    """Each has an estimate, its standard error, and its precision or 0."""
    difference, se = other[0] - first[0], math.hypot(first[1], other[1])
    precision = max(first[2], other[2])
    ends = [difference, difference - Z_95 * se, difference + Z_95 * se]
    keys = ("difference", "difference_lower", "difference_upper")
    p = 2 * special.ndtr(-abs(difference) / se) if se else math.nan
    return dict(zip(keys, plain(to_precision(ends, precision or None)), strict=True)) | {
        "difference_se": plain(to_precision([se], precision and se / 50))[0],
        "p": plain(to_precision([p], precision and p / 10))[0],
        "precision": precision,
    }
