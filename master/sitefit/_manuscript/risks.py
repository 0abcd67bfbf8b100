"""What is made of predicted risks: the groups' balance, absolute risks, and a validation."""

from msgspec.structs import replace

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import WITHHELD, Figure, Paragraph, Part, Row, Span, Table
from sitefit._manuscript.estimates import Model
from sitefit._manuscript.others import column_words, relabelled
from sitefit._shown.captions import terms_at_their_means
from sitefit._shown.precision import step_at
from sitefit._shown.reasons import why_no_band
from sitefit_methods.reporting import is_rounded

_CI = "CI, confidence interval."


def part(analysis: Analysis) -> Part | None:
    makers = {"balance": _balance, "risks": _absolute, "auc": _validation}
    return next((make(analysis) for key, make in makers.items() if key in analysis.values), None)


def _balance(analysis: Analysis) -> Part:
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
    figure = Figure(title, relabelled(analysis.outcome.charts["balance"], column_words(analysis)))
    trim = f" A chance of a patient's own treatment below {values['trim']:g} counted as that."
    text = (
        "From the propensity scores we made stabilised inverse-probability weights for the average "
        f"effect.{trim * bool(values['trim'])} We judged balance by standardised mean differences, "
        "each over the groups' pooled standard deviation before weighting."
    )
    return Part([analysis.name], [table, figure], [Paragraph("", text)])


def _absolute(analysis: Analysis) -> Part:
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
    why_no_intervals = _why_no_band(analysis, "risks")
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
    return Part([analysis.name], [table, figure], [Paragraph("", f"{text} {note}".strip())])


def _validation(analysis: Analysis) -> Part:
    values, grid, earlier = (
        analysis.values,
        analysis.outcome.tables["measures"],
        analysis.task.earlier,
    )
    found = {
        name: "Not estimable"
        if row[0] is None
        else _measure([values[key], *values["intervals"][key]], step_at(values, key))
        for name, row, key in zip(grid.index, grid.rows, values["intervals"], strict=True)
    }
    rows = [Row(name, [text]) for name, text in found.items()]
    expected = numbers.fixed(values["expected_events"], 1, step_at(values, "expected_events"))
    events = f"{analysis.events_text} / {expected}"
    rows.append(Row("Events, observed / predicted", [events]))
    outcome = Model(analysis).outcome
    if earlier:
        score = f"the model “{analysis.labels.analysis(earlier.name)}”"
    else:
        score = f"the score {analysis.labels.title(analysis.formula.covariates[0])}"
    is_own = earlier is not None and earlier.filters == analysis.task.filters
    own = "The model was fitted to these same patients, so the figures are optimistic. " * is_own
    title = analysis.heading(f"{outcome}: performance of {score if earlier else 'a risk score'}")
    header = ["Measure", f"Estimate (95% CI)\n{analysis.size}"]
    exhibits: list[Table | Figure] = [
        Table(title, header, rows, notes=[*_reasons(analysis), own + _CI])
    ]
    note = (
        "The curve is a logistic model of the log odds and their square, over two standard "
        "deviations on each side of their mean. "
    ) + (_why_no_band(analysis, "calibration") or "The band is its 95% confidence interval.")
    exhibits += (
        Figure(f"{title}: calibration", relabelled(each, {}), [note])
        for each in analysis.outcome.charts.values()
    )
    text = (
        f"We validated {score}, as log odds, by the area under the ROC curve with "
        "DeLong's interval, "
        "the Brier score, the calibration slope, and the calibration intercept with the slope "
        f"fixed at 1.{analysis.about_rows()}"
    )
    area = f"Area under the ROC curve {found[grid.index[0]]} ({analysis.size})."
    return Part(
        [analysis.name], exhibits, [Paragraph("", text)], [(analysis.name, Paragraph(title, area))]
    )


def _reasons(analysis: Analysis) -> list[str]:
    return [*dict.fromkeys(analysis.values.get("why_missing", {}).values())]


def _why_no_band(analysis: Analysis, chart_name: str) -> str:
    """Empty if that chart has its band, or if there is no such chart."""
    chart = analysis.outcome.charts.get(chart_name)
    is_lacking = chart is not None and chart.series[0].low is None
    return why_no_band(analysis.values, analysis.task) if is_lacking else ""


def _measure(three: list[float], step: float) -> str:
    has_interval = None not in three and three[1] < three[2]
    if not has_interval:
        return numbers.short(three[0])
    return numbers.estimate(three, is_ratio=False, precisions=[step] * 3)
