"""What a figure may draw of survival curves or cumulative incidence.

A rounded plan's whole or weighted curve is a step curve. It has a level at every time of one grid,
which all groups share, and so it is drawn as steps with a band, up to the time at which it ends.

Any other result has each curve only at some times, and the rules may withhold other times in each
group. A line, a step or a band from one such point to the next would be made up, and can show the
wrong group ahead. So its figure has only the released points, each with its interval. It puts
groups in one panel only at times that they all have.
"""

from typing import Literal

from sitefit._curves.groups import GroupCurve, GroupCurves, has_curves, named, read_curves
from sitefit._flow_diagram import FlowDiagram
from sitefit_methods.curves.outcome import step_curve_in_words
from sitefit_methods.registry import wording_of
from sitefit_protocol.encoding import Record
from sitefit_protocol.outcome import Chart, Outcome, Series
from sitefit_protocol.study import Task

# "together" has all groups in one panel, "apart" a panel for each, and "table" no figure.
Layout = Literal["together", "apart", "table"]

_FEWEST_POINTS_APART = 3  # in the group that has the most
_MOST_PANELS = 6
_UNJOINED = (
    "Each point is a released estimate, with its 95% confidence interval. The points are not "
    "joined, because the result does not say where the curve runs between them."
)
_ADVICE = "Planned times that lie further apart are more often released for every group."


class CurvePlot(Record, frozen=True, kw_only=True):
    layout: Layout
    series: list[Series]  # a group's points. For "table", they are to be listed and not drawn
    note: str  # what is drawn and what is left out, or why there is no figure
    # Each point's level then holds until the next point. The first is the curve's start, at time 0.
    is_step_curve: bool = False
    # For each step curve, the time after which it is only rough and so is drawn faint, or None.
    rough_after: tuple[float | None, ...] = ()
    title: str = ""
    x_label: str = ""
    y_label: str = ""


def plots_of(task: Task, outcome: Outcome) -> dict[str, Chart | CurvePlot]:
    """Any result's plots by name. Of a curve's own chart, only the name and the words are used."""
    if wording_of(task.method).report == "flow diagram":
        return {name: FlowDiagram.of(outcome.values) for name in outcome.charts}
    if not has_curves(outcome.values):
        return {**outcome.charts}
    curves = read_curves(task, outcome.values)
    return {
        name: curve_plot(curves, chart.title, chart.x_label, chart.y_label)
        for name, chart in outcome.charts.items()
    }


def curve_plot(curves: GroupCurves, title: str, x_label: str, y_label: str) -> CurvePlot:
    drawn = [each for each in curves.groups if each.estimates]
    is_step_curve = bool(curves.events_per_step and drawn)
    layout: Layout
    if is_step_curve:
        layout, note = "together", _about_steps(curves)
        series = [_from_start(each, float(curves.is_survival)) for each in drawn]
    else:
        (layout, note), common = _layout(curves, drawn), curves.common_times
        series = [_series(e, common if layout == "together" else [*e.estimates]) for e in drawn]
    if drawn and (absent := [each for each in curves.groups if not each.estimates]):
        note += f" There is no estimate at any time for {named(absent)}."
    return CurvePlot(
        layout=layout,
        series=series,
        note=note,
        is_step_curve=is_step_curve,
        rough_after=tuple(each.rough_after for each in drawn if is_step_curve),
        title=title,
        x_label=x_label,
        y_label=y_label,
    )


def _about_steps(curves: GroupCurves) -> str:
    sentences = [
        "Bands are pointwise 95% confidence intervals.",
        step_curve_in_words(curves.events_per_step),
        "One event's worth is how far one event moves the curve, and grows as patients leave.",
        f"Its times are the multiples of {min(curves.all_times):g}, until few remain at risk."
        if curves.is_exact
        else "Its times are the planned ones, and it is drawn level between them.",
    ]
    groups_by_time: dict[float, list[GroupCurve]] = {}
    for group in curves.groups:
        if (time := group.rough_after) is not None:
            groups_by_time.setdefault(time, []).append(group)
    if groups_by_time:
        tails = (f"{named(each)} after time {time:g}" for time, each in groups_by_time.items())
        sentences.append(
            f"Do not rely on {', or on '.join(tails)}: so few are then at risk that a curve can be "
            "off by about ten percentage points or more, and its band can be too narrow."
        )
    return " ".join(sentences)


def _from_start(group: GroupCurve, start: float) -> Series:
    points = _series(group, [*group.estimates])
    return Series(
        label=group.label,
        x=[0.0, *points.x],
        y=[start, *points.y],
        low=[start, *(points.low or ())],
        high=[start, *(points.high or ())],
    )


def _layout(curves: GroupCurves, drawn: list[GroupCurve]) -> tuple[Layout, str]:
    """How to show the groups that have an estimate, and the note that explains it."""
    if not drawn:
        why = "there were too few patients or events to give an estimate at any time"
        return "table", f"There is no figure, because {why}."
    common, most = len(curves.common_times), max(len(each.estimates) for each in drawn)

    # One panel must keep at least half of each group's points. A single point is no curve, unless
    # it is all that was asked for.
    if 2 * common >= most and (common > 1 or len(curves.planned_times) == 1):
        left_out = len(curves.all_times) - common
        omission = (
            " Only the times at which every group has an estimate are drawn, which leaves out "
            f"{left_out:,} other time{'s' * (left_out > 1)}."
        )
        return "together", _UNJOINED + omission * bool(left_out)

    if common == most:
        return "table", "There is no figure, because there is an estimate at only one time."
    shared = {0: "no time", 1: "only one time"}.get(common, f"only {common:,} times")
    why = f"the groups' estimates were released at different times, with {shared} in common."
    why += f" {_ADVICE}" * curves.is_exact
    if most >= _FEWEST_POINTS_APART and len(drawn) <= _MOST_PANELS:
        return "apart", f"{_UNJOINED} Each group has its own panel, because {why}"
    return "table", f"There is no figure, because {why}"


def _series(group: GroupCurve, times: list[float]) -> Series:
    estimates = [group.estimates[time] for time in times]
    return Series(
        label=group.label,
        x=[*times],
        y=[each.value for each in estimates],
        low=[each.lower for each in estimates],
        high=[each.upper for each in estimates],
    )
