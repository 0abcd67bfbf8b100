"""The rows of a curve's table that compare its groups, or sum each group's curve up."""

from collections.abc import Iterator, Mapping
from typing import Any

from sitefit._curves.differences import RESTRICTED_MEAN
from sitefit._curves.groups import GroupCurve
from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import WITHHELD, Row
from sitefit._shown.precision import step_at

Record = Mapping[str, Any]


class CurveSummaries:
    def __init__(self, analysis: Analysis, time: str, *, is_survival: bool) -> None:
        """`time` is the title of the time variable, with its unit."""
        self._analysis, self._values, self._time = analysis, analysis.values, time
        self._ratio = "Crude hazard ratio" if is_survival else "Cause-specific hazard ratio"
        self._limit = analysis.task.options.get(RESTRICTED_MEAN)

    def differences(self, groups: list[GroupCurve]) -> Iterator[Row]:
        """Of the curves themselves, at each time."""
        records = [
            each for each in self._values.get("differences", ()) if each["of"] != RESTRICTED_MEAN
        ]
        if records:
            yield Row("Difference, percentage points (95% CI)", [""] * len(groups), "heading")
        for time in sorted({each["time"] for each in records}):
            texts = {
                each["label"]: numbers.in_points(_three(each, "difference"), each["precision"])
                for each in records
                if each["time"] == time
            }
            cells = _cells(groups, texts, records[0]["against"])
            yield Row(f"At {numbers.time_text(time, self._time)}", cells, "indented")

    def rows(self, groups: list[GroupCurve]) -> Iterator[Row]:
        if self._limit:
            label = f"Restricted mean up to {numbers.time_text(self._limit, self._time)} (95% CI)"
            yield Row(label, [self._restricted_mean(each) for each in groups], "heading")
            if records := [
                e for e in self._values.get("differences", ()) if e["of"] == RESTRICTED_MEAN
            ]:
                texts = {each["label"]: _difference(each) for each in records}
                yield Row(
                    "Difference (95% CI)", _cells(groups, texts, records[0]["against"]), "indented"
                )
        if unit := self._values.get("rates_per"):
            is_yearly = unit == "person-year"
            times = [_short(each.values["person_time"]) for each in groups]
            yield Row("Person-years" if is_yearly else "Total follow-up", times, "heading")
            per = "100 person-years" if is_yearly else f"100 units of {self._time}"
            yield Row(
                f"Events per {per} (95% CI)", [_rate(each.values) for each in groups], "heading"
            )
        if ratios := self._values.get("hazard_ratios"):
            texts = {each["label"]: self._hazard_ratio(place) for place, each in enumerate(ratios)}
            yield Row(
                f"{self._ratio} (95% CI)", _cells(groups, texts, ratios[0]["against"]), "heading"
            )

    def methods(self) -> str:
        """Sentences to follow those on the curves, each with a space before it."""
        values, strata = self._values, self._analysis.formula.strata
        baseline = "each stratum" if strata else "all sites"
        sentences = {
            "The restricted mean is the area under a curve up to that time.": self._limit,
            "Differences between groups have Wald's intervals.": values.get("differences"),
            "Rates have exact Poisson intervals.": values.get("rates_per"),
            f"The {self._ratio.lower()} is from Cox regression with one baseline for {baseline}, "
            "and Efron's method for ties.": values.get("hazard_ratios"),
        }
        return "".join(f" {text}" for text, applies in sentences.items() if applies)

    def _restricted_mean(self, group: GroupCurve) -> str:
        if group.values[RESTRICTED_MEAN] is None:
            return "Not released"
        if not group.values[f"{RESTRICTED_MEAN}_se"]:
            return numbers.short(group.values[RESTRICTED_MEAN])
        step = step_at(
            self._values, "curves", self._values["curves"].index(group.values), RESTRICTED_MEAN
        )
        return numbers.estimate(
            _three(group.values, RESTRICTED_MEAN), is_ratio=False, precisions=[step] * 3
        )

    def _hazard_ratio(self, place: int) -> str:
        record = self._values["hazard_ratios"][place]
        if record["log"] is None:
            return "Not estimable"
        step, three = step_at(self._values, "hazard_ratios", place, "log"), _three(record, "ratio")
        return numbers.estimate(
            three, is_ratio=True, precisions=[min(step, 0.1) * each for each in three]
        )


def _cells(groups: list[GroupCurve], texts: Mapping[str, str], reference: str) -> list[str]:
    """`texts` are by the result's own labels, and not by the report's words."""
    labels = (each.values["label"] for each in groups)
    return ["Reference" if label == reference else texts.get(label, "") for label in labels]


def _three(record: Record, key: str) -> list[float]:
    return [record[key], record[f"{key}_lower"], record[f"{key}_upper"]]


def _difference(record: Record) -> str:
    return numbers.estimate(
        _three(record, "difference"), is_ratio=False, precisions=[record["precision"]] * 3
    )


def _short(number: float | None) -> str:
    return WITHHELD if number is None else numbers.short(number)


def _rate(curve: Record) -> str:
    if curve["rate"] is None:
        return WITHHELD
    return numbers.estimate([100 * each for each in _three(curve, "rate")], is_ratio=False)
