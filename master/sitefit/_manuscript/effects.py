"""A model's standardised risks or means as a table, or its adjusted survival curves as a figure."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from sitefit._manuscript import model_words, numbers
from sitefit._manuscript.document import Figure, Paragraph, ReportPart, Row, Table
from sitefit._manuscript.estimates import Model
from sitefit._shown.precision import step_at
from sitefit_methods.addition import NO_ESTIMATE, reasons_in
from sitefit_methods.formula.expressions import Compiler
from sitefit_methods.formula.syntax import Name
from sitefit_methods.regression.additions.effects import Effects
from sitefit_protocol.outcome import Series

_NUMBER_NEEDED = (
    "The number needed to treat (NNT) is how many patients must have that level for one event "
    "fewer, or for one more if the difference is positive."
)
_ENDLESS = "An interval that ends in ∞ also includes effects in the other direction."


def parts(model: Model) -> list[ReportPart]:
    found = (each for each in model.analysis.method.additions if isinstance(each, Effects))
    return [_View(model, each).part() for each in found if model.analysis.values.get("effects")]


class _View:
    def __init__(self, model: Model, effects: Effects) -> None:
        self.model, self.analysis, self._effects = model, model.analysis, effects
        self.records: list[dict[str, Any]] = self.analysis.values["effects"]
        levels, labels = effects.levels, self.analysis.labels
        variable = Compiler(self.analysis.task, "").compile(Name(levels.variable))
        named = variable if variable.is_categorical or levels.is_yes_no else levels.made_from_it[0]
        self.title = labels.title(variable)
        self.words = dict(zip(levels.names, labels.levels(named), strict=True))
        self.what = "risk" if effects.are_risks else "mean"
        self.time = (
            labels.title(self.analysis.formula.others[0]) if effects.times is not None else ""
        )

    def part(self) -> ReportPart:
        chart = self.analysis.outcome.charts.get("effects")
        methods = [Paragraph("", self._methods())]
        if chart is None:
            return ReportPart([self.analysis.name], [self._table()], methods, self._findings())

        def in_percent(series: Series) -> Series:
            y, low, high = (
                [100 * (v or 0) for v in e or ()] for e in (series.y, series.low, series.high)
            )
            label = self.words[series.label.removeprefix(f"{self._effects.levels.variable} = ")]
            return replace(series, label=label, y=y, low=low, high=high)

        series = [*map(in_percent, chart.series)]
        drawn = replace(
            chart, title="", x_label=self.time, y_label="Free of the event, %", series=series
        )
        note = f"{self._how()} Bands are pointwise 95% confidence intervals."
        title = self.analysis.named(f"{self.model.outcome}: adjusted curves by {self.title}")
        return ReportPart([self.analysis.name], [Figure(title, drawn, [note])], methods)

    def _table(self) -> Table:
        unit, of_difference = (", %", ", points") if self._effects.are_risks else ("", "")
        columns = {
            "mean": f"{self.what.capitalize()}{unit}\n(95% CI)",
            "difference": f"Difference{of_difference}\n(95% CI)",
            "ratio": "Ratio\n(95% CI)",
            "nnt": "NNT\n(95% CI)",
        }
        keys = [key for key in columns if any(key in each for each in self.records)]
        rows, last_time = [], None
        for place, record in enumerate(self.records):
            if record.get("time", last_time) != last_time:
                last_time = record["time"]
                rows.append(
                    Row(
                        f"At {numbers.time_text(last_time, self.time)}", [""] * len(keys), "heading"
                    )
                )
            cells = [self._cell(place, key) for key in keys]
            rows.append(
                Row(self.words[record["level"]], cells, "indented" if self.time else "plain")
            )
        notes = [self._how(), *reasons_in(self.records), *[_NUMBER_NEEDED] * ("nnt" in keys)]
        notes += [_ENDLESS] * any("∞" in cell for row in rows for cell in row.cells)
        title = self.analysis.named(f"{self.model.outcome}: standardised {self.what}s")
        header = [self.title, *(columns[key] for key in keys)]
        return Table(title, header, rows, notes=[" ".join(notes), "CI, confidence interval."])

    def _cell(self, place: int, key: str) -> str:
        record, values = self.records[place], self.analysis.values
        if NO_ESTIMATE in record:
            return "Not estimable" if key == "mean" else ""
        if key not in record:
            return "Reference" if key == "difference" else ""
        if key == "nnt":
            return _number_needed(record)
        three = [record[key], record[f"{key}_lower"], record[f"{key}_upper"]]
        step = step_at(values, "effects", place, key)
        if key == "ratio":
            return numbers.estimate(three, is_ratio=True, precisions=[step] * 3)
        if self._effects.are_risks:
            return numbers.in_points(three, step)
        return numbers.estimate(three, is_ratio=False, precisions=[step] * 3)

    def _findings(self) -> list[tuple[str, Paragraph]]:
        """For the last time, if there are several."""
        last, said = self.records[-1].get("time"), []
        unit, points = ("%", " percentage points") if self._effects.are_risks else ("", "")
        for place, record in enumerate(self.records):
            if record.get("time") == last and "difference" in record:
                own, first = (
                    self._cell(at, "mean").partition(" ")[0] + unit
                    for at in (place, self._place_of(record["against"], last))
                )
                said.append(
                    f"{own} with {self.words[record['level']]} against {first} with "
                    f"{self.words[record['against']]}, a difference of "
                    f"{self._cell(place, 'difference')}{points}"
                )
        when = "" if last is None else f" at {numbers.time_text(last, self.time)}"
        lead = self.analysis.named(f"{self.model.outcome}, standardised {self.what}{when}")
        return [(self.analysis.name, Paragraph(lead, f"{self.title}: {'; '.join(said)}."))] * bool(
            said
        )

    def _place_of(self, level: str, time: float | None) -> int:
        return [(each["level"], each.get("time")) for each in self.records].index((level, time))

    def _how(self) -> str:
        own = {term.label for term in self._effects.levels.terms}
        others = [term for term in self.model.design.terms if term.label not in own]
        return (
            f"Each {self.what} is the average prediction for all {self.analysis.size} at that "
            f"level, from {model_words.regression(self.model)} "
            f"({model_words.adjustment(self.model, others)})."
        )

    def _methods(self) -> str:
        has_own_baselines = model_words.own_words(self.model).is_hazard_model
        return (
            f"We standardised the {self.what}s by setting every patient to each level of "
            f"{self.title} in turn, and averaging the model's predictions"
            f"{' under the baseline hazard of their own site' * has_own_baselines}. Errors are by "
            "the delta method, with the patients' other values taken as fixed"
            f"{', and allow for the baselines' * has_own_baselines}."
        )


def _number_needed(record: Mapping[str, Any]) -> str:
    def text(number: float | None) -> str:
        return "∞" if number is None or number < 0 else numbers.fixed(number, int(number < 10))

    return "{} ({} to {})".format(
        *(text(record.get(key)) for key in ("nnt", "nnt_lower", "nnt_upper"))
    )
