"""Each group's curve, read alike from an exact result and from one on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sitefit_methods.registry import method_for
from sitefit_methods.reporting import Z_95, steps_at
from sitefit_protocol.study import Task

_MOST_NAMED = 4  # groups in one sentence
_ROUGH = 0.1 - 1e-9  # a precision of ten percentage points


class Estimate(NamedTuple):
    value: float
    lower: float | None
    upper: float | None
    precision: float  # of all three, as `_shown.precision` defines it

    @property
    def is_rough(self) -> bool:
        """Whether so few are at risk that it could be off by about ten percentage points."""
        return self.precision >= _ROUGH


@dataclass(frozen=True)
class GroupCurve:
    label: str
    values: Mapping[str, Any]  # as the result has them, and always with `n` and `n_events`
    estimates: dict[float, Estimate]  # by time: those that were released, and that data support
    unfollowed: list[float]  # the times at which nobody was at risk, so that nothing is known

    @property
    def rough_after(self) -> float | None:
        """Where the rough tail of a step curve may begin. None if no estimate shows such a tail."""
        counted = zip(self.values["time"], self.values["at_risk"], strict=True)
        known = (time for time, at_risk in counted if at_risk and time in self.estimates)
        last = max((time for time in known if not self.estimates[time].is_rough), default=0.0)
        has_tail = any(each.is_rough for time, each in self.estimates.items() if time > last)
        return last if has_tail else None


@dataclass(frozen=True)
class GroupCurves:
    groups: list[GroupCurve]  # without those that have no rows
    is_survival: bool  # or else a cumulative incidence
    is_exact: bool  # or else on a grid
    planned_times: list[float]  # or none for a whole curve, whose times the sites choose
    has_late_entry: bool
    # Of a step curve, which has a level at every time until it ends. It is 0 for any other curve.
    events_per_step: int

    @property
    def all_times(self) -> list[float]:
        """Those at which any group has an estimate."""
        return sorted({time for each in self.groups for time in each.estimates})

    @property
    def common_times(self) -> list[float]:
        """Those at which the groups can be compared. A group with no estimate is left aside."""
        known = [each.estimates for each in self.groups if each.estimates]
        return [time for time in self.all_times if all(time in each for each in known)]


def has_curves(values: Mapping[str, Any]) -> bool:
    return "curves" in values


def read_curves(task: Task, values: Mapping[str, Any], names: Sequence[str] = ()) -> GroupCurves:
    """`names` are words for the groups, in the result's order, in place of its own labels."""
    curves, is_survival = values["curves"], "cause" not in values
    is_exact = isinstance(curves, list)
    events_per_step = values.get("events_per_step", 0)
    steps = [steps_at(values, "curves", at) for at in (range(len(curves)) if is_exact else curves)]
    if not is_exact:  # on a grid, a step curve has no counts of events
        curves = [
            curve
            | {"label": label, "n": curve["at_risk"][0]}
            | {"n_events": None if events_per_step else sum(curve["events"])}
            for label, curve in curves.items()
        ]
    method = method_for(task)
    # The outcome is a time and a status, or a start, a stop and a status. Any weights follow it.
    outcome_columns = len(method.formula.others) - bool(task.options.get("propensity"))
    labels = names or [each["label"] for each in curves]
    return GroupCurves(
        groups=[
            _group(label, curve, own_steps or {}, events_per_step, is_survival=is_survival)
            for label, curve, own_steps in zip(labels, curves, steps, strict=True)
            if curve["n"] != 0
        ],
        is_survival=is_survival,
        is_exact=is_exact,
        planned_times=[*map(float, task.options.get("times", ()))],
        has_late_entry=outcome_columns > 2,
        events_per_step=events_per_step,
    )


def named(groups: Sequence[GroupCurve]) -> str:
    """The groups' labels as part of a sentence."""
    words = [f"“{each.label}”" for each in groups]
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED - 1 :] = [f"{len(words) - _MOST_NAMED + 1} other groups"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _group(
    label: str,
    curve: Mapping[str, Any],
    steps: Mapping[str, Any],
    events_per_step: int,
    *,
    is_survival: bool,
) -> GroupCurve:
    # Once every patient has had the event, the curve is known although nobody is at risk.
    key, final_value = ("survival", 0) if is_survival else ("incidence", 1)
    columns = (curve[name] for name in ("time", "at_risk", key, "lower", "upper"))
    estimates, unfollowed = {}, []
    for at, (time, at_risk, value, lower, upper) in enumerate(zip(*columns, strict=True)):
        if at_risk == 0 and value != final_value:
            unfollowed.append(time)
        elif value is not None:
            step, step_of_se = ((name in steps and steps[name][at]) or 0 for name in (key, "se"))
            if events_per_step:
                # It can lag behind the exact curve by several events. One was worth about a step
                # when it last moved, and is worth more once fewer patients are at risk.
                worth = abs(value - final_value) / at_risk if at_risk else 0
                step = max(events_per_step - 1, 1) * max(step, worth)
            estimates[time] = Estimate(value, lower, upper, max(step, Z_95 * step_of_se))
    return GroupCurve(label, curve, estimates, unfollowed)
