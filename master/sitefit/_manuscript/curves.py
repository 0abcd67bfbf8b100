"""Survival curves and cumulative incidence: a figure with numbers at risk, and a table."""

import math
import re
from dataclasses import replace

from sitefit._curves.groups import GroupCurve, has_curves, read_curves
from sitefit._curves.notes import missing_statistics
from sitefit._curves.plot import curve_plot
from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.curve_summaries import CurveSummaries
from sitefit._manuscript.document import (
    WITHHELD,
    WITHHELD_NOTE,
    Curves,
    Figure,
    Paragraph,
    ReportPart,
    Row,
    Span,
    Table,
)
from sitefit._manuscript.model_words import weighting
from sitefit_methods.curves.outcome import step_curve_in_words

_MOST_GROUPS = 3  # beside each other on a page
_MOST_TICKS = 9
_MOST_TABLED_TIMES = 20  # of a whole curve
_TESTS = {
    "gray": "Gray's test",
    "logrank": "Log-rank test",
    "stratified_logrank": "Log-rank test stratified by site",
}
_ROUGH_ESTIMATES = (
    "An estimate that is given as “about” rests on so few patients that it can be off by about ten "
    "percentage points or more, and so has no interval."
)
_GRID_HAS_NO_MEDIAN = (
    "A curve on a grid has no median and no test, because they need the time of each event. "
    "An exact curve has them."
)


def part(analysis: Analysis) -> ReportPart:
    view = _View(analysis)
    exhibits: list[Table | Figure] = [] if view.plot.layout == "table" else [view.figure()]
    exhibits += map(view.table, range(0, len(view.curves.groups), _MOST_GROUPS))
    findings = [
        (analysis.name, Paragraph(analysis.named(view.outcome), f"{view.tests(1)}."))
    ] * bool(view.tests(1))
    return ReportPart([analysis.name], exhibits, [Paragraph("", view.methods())], findings)


def span_of_events(analysis: Analysis) -> str:
    """Words to follow a count of events, such as " up to 730 days". Most counts need none.

    A curve on a grid counts only the events up to its last time.
    """
    return _View(analysis).span_of_events if has_curves(analysis.values) else ""


class _View:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.values, labels = analysis, analysis.values, analysis.labels
        self.is_weighted = bool(analysis.task.options.get("propensity"))
        *_, time, self.status = analysis.formula.others[: -1 if self.is_weighted else None]
        self.by, names = analysis.groups
        self.curves = read_curves(analysis.task, self.values, names)
        self.falls, self.is_exact = self.curves.is_survival, self.curves.is_exact
        self.outcome = (
            labels.event(self.status)
            if self.falls
            else labels.code(self.status, self.values["cause"])
        )
        self.time = labels.title(time)
        self._strata = numbers.listed([*map(labels.title, analysis.formula.strata)])
        self._summaries = CurveSummaries(analysis, self.time, is_survival=self.falls)
        self.plot = curve_plot(self.curves, "", self.time, f"{self.quantity}, %")

    @property
    def span_of_events(self) -> str:
        return "" if self.is_exact else f" up to {self._time_text(self.curves.planned_times[-1])}"

    def _numbers_at_risk(self) -> list[dict[float, int | None]]:
        """For each group that is drawn, by time."""
        if not self.is_exact:
            return [_at_risk_on_grid(each) for each in self.curves.groups if each.estimates]
        table, found = self.values["risk_table"], []
        with_rows = [at for at, each in enumerate(self.values["curves"]) if each["n"] != 0]
        for at, group in zip(with_rows, self.curves.groups, strict=True):
            counts = dict(zip(table["time"], table["at_risk"][at], strict=True))
            if not self.curves.has_late_entry:
                counts[0] = group.values["n"]
            elif "at_start" in table:  # a group's size is then not the number at risk at the start
                counts[0] = table["at_start"][at]
            found += [counts] * bool(group.estimates)
        return found

    @property
    def quantity(self) -> str:
        if not self.falls:
            return "Cumulative incidence"
        named = self.analysis.labels.event_level(self.status)
        event = self.outcome if named in ("", "Yes") else named
        is_death = re.match(r"(died|death|dead|deceased|mortality)\b(?!.* or )", event, re.I)
        return "Survival" if is_death else "Event-free probability"

    def tests(self, most: int = 3) -> str:
        found = []
        for key, name in _TESTS.items():
            if p := self.analysis.p_phrase(key):
                of = " of cause-specific hazards" * (not self.falls and key != "gray")
                by = f" {'and' if 'site' in name else 'stratified by'} {self._strata}" * bool(
                    self._strata
                )
                found.append(f"{name.replace(' test', f' test{of}')}{by}, {p}")
        return ". ".join(found[:most])

    def _ticks(self) -> list[float]:
        """The times at which the figure gives the numbers at risk."""
        times = self.values["risk_table"]["time"] if self.is_exact else self.curves.planned_times
        has_start = not (self.is_exact and self.curves.has_late_entry)
        has_start = has_start or "at_start" in self.values["risk_table"]
        ticks = sorted({*times, *[0] * has_start})
        return ticks[:: max(math.ceil(len(ticks) / _MOST_TICKS), 1)]

    def figure(self) -> Figure:
        ticks = self._ticks()
        at_risk = [
            [numbers.count(each[time]) if time in each else "" for time in ticks]
            for each in self._numbers_at_risk()
        ]
        content = Curves(self.plot, ticks, at_risk, self.by, self.tests(1), self.falls)
        note = self.plot.note
        if not self.is_exact:
            note += " After time 0, the numbers at risk are of those followed beyond each time."
        if self.is_weighted:
            note += " The estimates are weighted, and the numbers at risk are not."
        method = "Kaplan-Meier estimates" if self.falls else "cumulative incidence"
        if self.analysis.task.options.get("estimator") == "actuarial":
            method = "actuarial estimates"
        title = self.analysis.heading(f"{self.outcome}: {'weighted ' * self.is_weighted}{method}")
        is_withheld = any(WITHHELD in each for each in at_risk)
        return Figure(title, content, [note] + [WITHHELD_NOTE] * is_withheld)

    def table(self, start: int) -> Table:
        groups = self.curves.groups[start : start + _MOST_GROUPS]

        def counts(label: str, key: str) -> Row:
            return Row(label, [self.analysis.group_count(e.values[key]) for e in groups], "heading")

        rows = [counts("Rows" if self.analysis.has_repeated_rows else "Patients", "n")]
        if self.is_exact or not self.curves.events_per_step:
            rows.append(counts(f"Events{self.span_of_events}", "n_events"))
        if times := self._tabled_times():
            rows.append(Row(f"{self.quantity}, % (95% CI)", [""] * len(groups), "heading"))
            rows += [
                Row(f"At {self._time_text(t)}", [_estimate(each, t) for each in groups], "indented")
                for t in times
            ]
        rows += self._summaries.differences(groups)
        if self.is_exact:
            unit = numbers.unit_of_time(self.time) or self.time
            median = "Median" if self.falls else "Time to 50% incidence"
            rows.append(Row(f"{median} (95% CI), {unit}", [*map(_median, groups)], "heading"))
            rows += self._summaries.rows(groups)
        quantity = f"{'weighted ' * self.is_weighted}{self.quantity.lower()}"
        title = f"{self.outcome}: {quantity}" + ", continued" * bool(start)
        spans = [Span(self.by, len(groups))] * bool(self.by)
        header = ["", *(each.label for each in groups)]
        return Table(self.analysis.heading(title), header, rows, spans, self._table_notes(groups))

    def _tabled_times(self) -> list[float]:
        """A whole curve has too many times to list, unless only a few were released."""
        if self.curves.events_per_step:
            return [time for time in self._ticks() if time]
        if self.curves.planned_times:
            return self.curves.planned_times
        if len(self.curves.all_times) <= _MOST_TABLED_TIMES:
            return self.curves.all_times
        # If the figure does not compare the groups, the table does.
        common = [] if self.plot.layout == "together" else self.curves.common_times
        return common[:: max(math.ceil(len(common) / _MOST_TABLED_TIMES), 1)]

    def _table_notes(self, groups: list[GroupCurve]) -> list[str]:
        notes = [f"{self.tests()}. " * bool(self.tests()) + "CI, confidence interval."]
        notes += [self.plot.note] * (self.plot.layout == "table")
        if self.curves.events_per_step:
            medians = " Medians and tests are from the exact curve." * self.is_exact
            notes.append(step_curve_in_words(self.curves.events_per_step) + medians)
        cells = (_estimate(each, time) for each in groups for time in self._tabled_times())
        notes += [_ROUGH_ESTIMATES] * any(each.startswith("About") for each in cells)
        notes += ["The estimates are weighted, and the counts are not."] * self.is_weighted
        in_this_table = replace(self.curves, groups=groups)
        missing = missing_statistics(self.analysis.task, self.values, in_this_table)
        reasons = [each.text for each in missing]
        reasons += [_GRID_HAS_NO_MEDIAN] * (not self.is_exact)
        return notes + [" ".join(reasons)] * bool(reasons)

    def _time_text(self, time: float) -> str:
        return numbers.time_text(time, self.time)

    def methods(self) -> str:
        options = self.analysis.task.options
        scale = options.get("conf_type", "log")
        how = "the time to the event by the Kaplan-Meier method, with Greenwood's variance"
        if not self.falls:
            how = (
                "cumulative incidence by the Aalen-Johansen method, with all other events as "
                "competing risks, a delta-method variance"
            )
        elif options.get("estimator") == "actuarial":
            how = "the time to the event by the actuarial method, with Greenwood's variance"
        if options.get("propensity"):
            how = how.replace("Greenwood's", f"{weighting(self.analysis)}, a robust")
        text = f"We estimated {how} and intervals on the {scale} scale."
        if not self.is_exact and options.get("estimator") != "actuarial":
            text += " Times were first rounded up to the planned ones."
        if self.falls and self.analysis.labels.censors_other_events(self.status):
            text += " Any other event was treated as censoring."
        text += (
            " Patients were at risk only after their time of entry." * self.curves.has_late_entry
        )
        if self.values.get("logrank"):
            gray = (
                "the groups by Gray's test, and their" if "gray" in self.values else "the groups'"
            )
            what = "the groups" if self.falls else f"{gray} cause-specific hazards"
            text += f" We compared {what} by the log-rank test, plain and stratified by site."
        if self._strata:
            text += f" Each test was stratified by {self._strata}."
        return text + self._summaries.methods() + self.analysis.about_rows()


def _at_risk_on_grid(group: GroupCurve) -> dict[float, int | None]:
    """A grid counts those at risk as each interval starts, which is just after the time before.

    A step curve does not say who left in its last interval, and so has no number at its last time.
    """
    curve = group.values
    beyond = dict(zip(curve["time"], curve["at_risk"][1:], strict=False))
    if curve["events"][-1] is not None:
        left = curve["events"][-1] + curve["censored"][-1]
        beyond[curve["time"][-1]] = max(
            curve["at_risk"][-1] - left, 0
        )  # interim counts are rounded
    return beyond | {0: curve["n"]}


def _estimate(group: GroupCurve, time: float) -> str:
    if time in group.unfollowed:
        return "None at risk"
    if time not in group.estimates:
        # Each group of a whole curve has times of its own.
        return WITHHELD if time in group.values["time"] else "Not released"
    value, lower, upper, precision = group.estimates[time]
    if group.estimates[time].is_rough and value not in (0, 1):
        return f"About {min(max(10 * math.floor(10 * value + 0.5), 5), 95)}"
    if lower is None or upper is None or lower == upper:
        return numbers.percent(value, precision=precision)
    texts = (numbers.percent(each, precision=precision) for each in (value, lower, upper))
    return "{} ({} to {})".format(*texts)


def _median(group: GroupCurve) -> str:
    curve = group.values

    def text(key: str) -> str:
        if key in curve["hidden_medians"]:
            return WITHHELD
        return "not reached" if curve[key] is None else numbers.short(curve[key])

    median, lower, upper = map(text, ("median", "median_lower", "median_upper"))
    shown = (
        median
        if median == lower == upper and not median[0].isdigit()
        else f"{median} ({lower} to {upper})"
    )
    return shown.capitalize()
