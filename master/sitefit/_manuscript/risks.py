"""What is made of predicted risks: the groups' balance, and a parametric model's risks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import WITHHELD, Figure, Paragraph, ReportPart, Row, Span, Table
from sitefit._manuscript.estimates import Model
from sitefit._manuscript.model_words import estimand_words
from sitefit._manuscript.others import column_words, relabelled
from sitefit._shown.captions import terms_at_their_means
from sitefit._shown.precision import step_at
from sitefit._shown.reasons import why_no_band
from sitefit_methods.reporting import is_rounded

_CI = "CI, confidence interval."
_ABOUT_SCORES = (
    "The preference score is the propensity score as it would be if half of all patients were "
    "treated. A band that has very few patients of a group is joined to its neighbour."
)


def part(analysis: Analysis) -> ReportPart | None:
    makers = {"balance": _balance, "risks": _absolute}
    return next((make(analysis) for key, make in makers.items() if key in analysis.values), None)


def _balance(analysis: Analysis) -> ReportPart:
    model, values = Model(analysis), analysis.values
    balance, rows = values["balance"], list[Row]()
    # Each of two means is rounded to about two patients' worth, which is 2/n standard deviations.
    precision_of_smd = 4 / min(values["effective_n"].values()) if is_rounded(values) else 0

    def cells(column: str, *, is_share: bool) -> list[str]:
        if column in balance["hidden"]:
            return [WITHHELD] * 6
        at, found = balance["terms"].index(column), []
        for when in ("before", "after"):
            for key in (f"control_{when}", f"treated_{when}"):
                mean, step = balance[key][at], step_at(values, "balance", key, at)
                share = f"{numbers.percent(mean, precision=step)}%"
                found.append(share if is_share else numbers.short(mean))
            smd = balance[f"smd_{when}"][at]
            found.append("" if smd is None else numbers.fixed(smd, 2, precision_of_smd))
        return found

    for term in model.design.terms:
        is_share = all(analysis.labels.is_discrete(each.variable) for each in term.parts)
        own = {e.words: cells(e.column, is_share=is_share) for e in model.levels(term) if e.column}
        reference = model.reference(term)
        if reference and reference.column is None:
            own = {reference.words: _of_reference(values, term.names, precision_of_smd)} | own
        rows.append(Row(model.title(term), own.pop("", [""] * 6), "heading"))
        rows += (Row(words, each, "indented") for words, each in own.items())
    sizes = [
        numbers.count(round(size), step_at(values, "effective_n", group))
        for group, size in values["effective_n"].items()
    ]
    treated = values["n_treated"]
    counts = [*map(analysis.group_count, (values["n"] - treated, treated)), "", *sizes, ""]
    treatment = analysis.formula.others[0]
    title = analysis.named(
        f"{analysis.labels.title(treatment)}: balance before and after weighting"
    )
    unit = "rows" if analysis.has_repeated_rows else "patients"
    constant = " A column that varies within neither group has no SMD." * (
        "balance/smd_before" in values.get("why_missing", {})
    )
    table = Table(
        title,
        ["Characteristic", *[*analysis.labels.levels(treatment), "SMD"] * 2],
        [Row(unit.capitalize(), counts, "heading"), *rows],
        [Span("Before weighting", 3), Span("After weighting", 3)],
        [
            f"Figures are means or percentages. After weighting, the number of {unit} is the "
            f"effective one.{constant} SMD, standardised mean difference."
        ],
    )
    charts, words = analysis.outcome.charts, estimand_words(analysis.task)
    figures = [Figure(title, relabelled(charts["balance"], column_words(analysis)))]
    if "scores" in charts:
        groups = dict(zip(("control", "treated"), analysis.labels.levels(treatment), strict=True))
        overlap = analysis.named(
            f"{analysis.labels.title(treatment)}: overlap of the groups' scores"
        )
        figures.append(Figure(overlap, relabelled(charts["scores"], groups), [_ABOUT_SCORES]))
    trim = f" A chance of a patient's own treatment below {values['trim']:g} counted as that."
    text = (
        f"From the propensity scores we made {words.weights} for {words.effect}."
        f"{trim * bool(values['trim'])} We judged balance by standardised mean differences, "
        "each over the groups' pooled standard deviation before weighting."
    )
    return ReportPart([analysis.name], [table, *figures], [Paragraph("", text)])


def _of_reference(values: Mapping[str, Any], others: Sequence[str], precision: float) -> list[str]:
    """The cells of a factor's first level, whose share is what its other levels leave."""
    balance = values["balance"]
    if set(others) & set(balance["hidden"]):
        return [WITHHELD] * 6
    places, treated = [*map(balance["terms"].index, others)], values["n_treated"]

    def shares(when: str) -> list[float]:
        keys = (f"control_{when}", f"treated_{when}")
        return [max(1 - sum(balance[key][at] for at in places), 0) for key in keys]

    sizes = zip(shares("before"), (values["n"] - treated, treated), strict=True)
    deviation = math.sqrt(sum(share * (1 - share) * n / max(n - 1, 1) for share, n in sizes) / 2)
    found = []
    for when in ("before", "after"):
        step = step_at(values, "balance", f"control_{when}", places[0])
        control, own = shares(when)
        found += [f"{numbers.percent(each, precision=step)}%" for each in (control, own)]
        found.append(numbers.fixed((own - control) / deviation, 2, precision) if deviation else "")
    return found


def _absolute(analysis: Analysis) -> ReportPart:
    model, labels, risks = Model(analysis), analysis.labels, analysis.values["risks"]
    at_means = terms_at_their_means(analysis.task, analysis.outcome)
    fixed = [f"{model.title(term)} at its mean" for term in model.design.terms[at_means]]
    fixed += ["an offset of zero"] * bool(model.design.offsets)
    words, by = {risks[0]["label"]: "One imagined patient" if fixed else "Any patient"}, ""
    if at_means.start:
        variable = model.design.terms[0].parts[0].variable
        codes, by = variable.levels or ("0", "1"), labels.title(variable)
        named = zip(codes, labels.levels(variable), strict=True)
        words = {f"{variable.label} = {code}": each for code, each in named}
    time = labels.title(analysis.formula.others[0])
    why_no_intervals = why_no_band_in(analysis, "risks")
    keys = ("risk",) if why_no_intervals else ("risk", "lower", "upper")
    cell = "{}" if why_no_intervals else "{} ({} to {})"
    # The sites cut rounded risks to the digits that mean something, which may be whole percents.
    every = (100 * risk for each in risks for key in keys for risk in each[key])
    is_whole = is_rounded(analysis.values) and all(abs(e - round(e)) < 1e-9 for e in every)
    rows = []
    for at, when in enumerate(risks[0]["time"]):
        shown = (
            [numbers.percent(each[key][at], precision=0.01 * is_whole) for key in keys]
            for each in risks
        )
        rows.append(Row(numbers.short(when), [cell.format(*each) for each in shown]))
    whose = f" for one patient at the means of the {'other ' * bool(by)}terms" * bool(fixed)
    title = analysis.named(f"{model.outcome}: predicted risk{whose}")
    note = (
        f"Each risk is predicted for one imagined patient, with: {'; '.join(fixed)}. It is not the "
        "risk of a group's patients, whose own values differ."
    ) * bool(fixed)
    header = [time, *(words[each["label"]] for each in risks)]
    spans = [Span(f"{by} of the imagined patient" if fixed else by, len(risks))] * bool(by)
    unit = "%" if why_no_intervals else "% (95% CI)"
    notes = [f"{note} {why_no_intervals or _CI}".strip()]
    table = Table(f"{title}, {unit}", header, rows, spans, notes)
    chart = replace(
        relabelled(analysis.outcome.charts["risks"], words), x_label=time, y_label="Predicted risk"
    )
    bands = why_no_intervals or "Bands are 95% confidence intervals."
    figure = Figure(title, chart, [f"{bands} {note}".strip()])
    how = "" if why_no_intervals else ", with intervals by the delta method"
    text = f"Risks are those of the fitted parametric model{how}."
    return ReportPart([analysis.name], [table, figure], [Paragraph("", f"{text} {note}".strip())])


def why_no_band_in(analysis: Analysis, chart_name: str) -> str:
    """Empty if that chart has its band, or if there is no such chart."""
    chart = analysis.outcome.charts.get(chart_name)
    is_lacking = chart is not None and chart.series[0].low is None
    return why_no_band(analysis.values, analysis.task) if is_lacking else ""
