"""What a model's coefficients give together: its contrasts, and the shapes of its variables."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec.structs import replace

from sitefit._manuscript import model_words, numbers
from sitefit._manuscript.document import Figure, Paragraph, ReportPart, Row, ShapeCurve, Table
from sitefit._manuscript.estimates import Model
from sitefit._manuscript.labels import capitalised
from sitefit._manuscript.models import abbreviations
from sitefit._manuscript.others import column_words
from sitefit._shown.precision import step_at
from sitefit_methods.addition import ShapeOptions, reasons_in
from sitefit_methods.formula.syntax import Name
from sitefit_methods.regression.additions.shape import Shape
from sitefit_protocol.errors import StudyError


def parts(model: Model) -> Iterator[ReportPart]:
    if "contrasts" in model.analysis.values:
        yield _contrasts(model)
    asked = [each for each in model.analysis.method.additions if isinstance(each, Shape)]
    yield from (_shape(model, each, is_asked=True) for each in asked)
    # A spline's coefficients are never printed, so its curve is drawn even if nobody asked for it.
    splines = (term for term in model.design.terms if model.is_curve(term) and not model.level)
    variables = {name: None for t in splines for part in t.parts for name in part.variable.inputs}
    for variable in (name for name in variables if name not in [each.variable for each in asked]):
        with suppress(StudyError):  # it has no single shape, and its joint test must do
            shape = Shape(ShapeOptions(variable), model.design, model.analysis.task)
            yield _shape(model, shape, is_asked=False)


def _contrasts(model: Model) -> ReportPart:
    analysis, words, rows, definitions = model.analysis, column_words(model.analysis), [], []
    for name, record in analysis.values["contrasts"].items():
        step = step_at(analysis.values, "contrasts", name, "estimate")
        label = capitalised(name.replace("_", " "))
        rows.append(Row(label, [_estimate_text(model, record, step), numbers.p_value(record["p"])]))
        weights = sorted(
            analysis.task.options["contrasts"][name].items(), key=lambda each: -each[1]
        )
        parts = (
            f"{'−' if weight < 0 else '+'} {f'{abs(weight):g} × ' * (abs(weight) != 1)}"
            f"“{words.get(column, column)}”"
            for column, weight in weights
        )
        definitions.append(f"{label} is {' '.join(parts).removeprefix('+ ')}.")
    notes = [" ".join(definitions + reasons_in(analysis.values["contrasts"])), abbreviations(model)]
    title = analysis.named(f"{model.outcome}: contrasts")
    table = Table(title, ["Contrast", f"{model.short} (95% CI)", "p"], rows, notes=notes)
    text = "Each contrast is a weighted sum of coefficients, with Wald's interval and test."
    return ReportPart([analysis.name], [table], [Paragraph("", text)])


def _shape(model: Model, shape: Shape, *, is_asked: bool) -> ReportPart:
    analysis, values = model.analysis, model.analysis.values
    variable, reference = analysis.labels.node(Name(shape.variable)), numbers.short(shape.reference)
    own = {term.label for term in shape.terms}
    how = model_words.adjustment(
        model, [term for term in model.design.terms if term.label not in own]
    )
    about = f"From {model_words.regression(model)} ({how}; {model.size})."
    title = analysis.named(f"{model.outcome}: {model.measure} by {variable}")
    exhibits: list[Table | Figure] = []
    if chart := shape.chart(
        values, model.measure * model.is_ratio, values.get("shape") if is_asked else None
    ):
        y_label = f"{model.measure.capitalize()} against {reference}"
        drawn = ShapeCurve(
            replace(chart, title="", x_label=variable, y_label=y_label), model.is_ratio
        )
        band = "The band has pointwise 95% confidence intervals."
        if chart.series[0].low is None:
            band = "The curve has no band, since the analysis did not ask for the option shape."
        tests = (model.joint_p_text(term) for term in shape.terms if model.is_curve(term))
        joint = "".join(
            f" Joint test of the curve, {numbers.p_text_as_phrase(p)}." for p in tests if p
        )
        exhibits.append(Figure(title, drawn, [f"{about} {band}{joint}"]))
    if is_asked and ("at" in analysis.task.options["shape"] or not exhibits):
        cells = {
            point["value"]: _estimate_text(
                model, point, step_at(values, "shape", place, "estimate")
            )
            for place, point in enumerate(values["shape"])
        } | {shape.reference: "Reference"}
        rows = [Row(numbers.short(value), [cells[value]]) for value in sorted(cells)]
        notes = [" ".join([about, *reasons_in(values["shape"])]), abbreviations(model)]
        exhibits.append(Table(title, [variable, f"{model.short} (95% CI)"], rows, notes=notes))
    text = f"We show the fitted {model.measure} at each value of {variable}, against {reference}."
    return ReportPart([analysis.name], exhibits, [Paragraph("", text)] * bool(exhibits))


def _estimate_text(model: Model, record: Mapping[str, Any], step: float) -> str:
    if record["estimate"] is None:
        return "Not estimable"
    three = np.array([record[key] for key in ("estimate", "estimate_lower", "estimate_upper")])
    if not model.is_ratio:
        return numbers.estimate(three.tolist(), is_ratio=False, precisions=[step] * 3)
    ratios = np.exp(three)
    return numbers.estimate(
        ratios.tolist(), is_ratio=True, precisions=(min(step, 0.1) * ratios).tolist()
    )
