"""A validation of a risk score: its measures, calibration plot, decision curve and sites."""

from sitefit._manuscript import across_sites, numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import WITHHELD, Figure, Paragraph, ReportPart, Row, Table
from sitefit._manuscript.estimates import Model
from sitefit._manuscript.others import relabelled
from sitefit._manuscript.risks import why_no_band_in
from sitefit._shown.precision import step_at
from sitefit_methods.catalogue.validation import left_out, survival

_CURVE = (
    "The curve is a logistic model of the log odds and their square, over two standard deviations "
    "on each side of their mean. "
)
_NET_BENEFIT = (
    "The net benefit is the true positives per patient, less the false positives weighted by the "
    "odds of the threshold. To treat none has a net benefit of 0."
)
_OF_YES_NO = (
    "by the area under the ROC curve with DeLong's interval, the Brier score, the calibration "
    "slope, and the calibration intercept with the slope fixed at 1."
)
_SCALES = {"log-odds": "log odds", "probability": "a probability", "percent": "a risk in percent"}


def part(analysis: Analysis) -> ReportPart:
    values, task, charts = analysis.values, analysis.task, analysis.outcome.charts
    score, outcome = across_sites.score_in_words(analysis), Model(analysis).outcome
    if "time" in values:
        time = analysis.labels.title(analysis.formula.others[0])
        outcome += f" by {numbers.time_text(values['time'], time)}"
    title = analysis.heading(
        f"{outcome}: performance of {score if task.earlier else 'a risk score'}"
    )
    table = _measures(analysis, title)
    exhibits: list[Table | Figure] = [table]
    if "calibration" in charts:
        band = why_no_band_in(analysis, "calibration") or "The band is its 95% confidence interval."
        exhibits.append(
            Figure(f"{title}: calibration", relabelled(charts["calibration"], {}), [_CURVE + band])
        )
    if "net_benefit" in values:
        exhibits.append(_net_benefit(analysis, f"{title}: net benefit"))
        exhibits.append(
            Figure(f"{title}: decision curve", relabelled(charts["decision"], {}), [_NET_BENEFIT])
        )
    if "across_sites" in values:
        exhibits += across_sites.spread(
            analysis, "across_sites", f"{title}: calibration across the sites", is_ratio=False
        )

    scale = f", as {_SCALES[task.options.get('scale', 'log-odds')]}," * (not task.earlier)
    text = f"We validated {score}{scale} {survival.IN_WORDS if 'time' in values else _OF_YES_NO}"
    text += f" {left_out.IN_WORDS}" * ("across_sites" in values)
    text += " We drew a decision curve of the net benefit." * ("net_benefit" in values)
    first = f"{table.rows[0].label} {table.rows[0].cells[0]} ({analysis.size})."
    methods = [Paragraph("", text + analysis.about_rows())]
    return ReportPart(
        [analysis.name], exhibits, methods, [(analysis.name, Paragraph(title, first))]
    )


def _measures(analysis: Analysis, title: str) -> Table:
    values, earlier = analysis.values, analysis.task.earlier
    names = zip(analysis.outcome.tables["measures"].index, values["intervals"], strict=True)
    rows = [
        Row(name, [_measure([values[key], *values["intervals"][key]], step_at(values, key))])
        for name, key in names
    ]
    if "expected_events" in values:
        expected = numbers.fixed(values["expected_events"], 1, step_at(values, "expected_events"))
        rows.append(Row("Events, observed / predicted", [f"{analysis.events_text} / {expected}"]))
    whose = ""
    if "across_sites" in values:
        whose = "Each patient was scored by the model as fitted without their own site. "
    elif earlier is not None and earlier.filters == analysis.task.filters:
        whose = "The model was fitted to these same patients, so the figures are optimistic. "
    reasons = [*dict.fromkeys(values.get("why_missing", {}).values())]
    doubts = [each for each in analysis.outcome.warnings if each in survival.DOUBTS]
    header = ["Measure", f"Estimate (95% CI)\n{analysis.size}"]
    return Table(title, header, rows, notes=[*reasons, *doubts, f"{whose}CI, confidence interval."])


def _measure(three: list[float], step: float) -> str:
    if three[0] is None:
        return "Not estimable"
    if None in three or three[1] >= three[2]:
        return numbers.short(three[0])
    return numbers.estimate(three, is_ratio=False, precisions=[step] * 3)


def _net_benefit(analysis: Analysis, title: str) -> Table:
    values, rows = analysis.values, []
    for at, threshold in enumerate(values["thresholds"]):
        step = step_at(values, "net_benefit", at)
        both = (values[key][at] for key in ("net_benefit", "net_benefit_of_all"))
        cells = [WITHHELD if each is None else numbers.fixed(each, 3, step) for each in both]
        rows.append(Row(f"{100 * threshold:g}%", cells))
    return Table(
        title, ["Threshold of risk", "By the score", "Treat all"], rows, notes=[_NET_BENEFIT]
    )
