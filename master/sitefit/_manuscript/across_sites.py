"""How the sites differ: a benchmark, and random-effects summaries of their own estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import Figure, Paragraph, ReportPart, Row, Table
from sitefit._manuscript.estimates import Model
from sitefit._manuscript.labels import capitalised
from sitefit._manuscript.others import column_words, relabelled
from sitefit._shown.precision import step_at
from sitefit_methods.addition import NO_ESTIMATE, reasons_in
from sitefit_methods.catalogue import benchmark
from sitefit_methods.regression import site_spread

_ABOUT_SPREAD = (
    "The prediction interval is where the true value of a new site is expected to lie. No site's "
    "own estimate left it. CI, confidence interval; SD, standard deviation."
)


def effect_parts(model: Model) -> list[ReportPart]:
    """For the option `effect_by_site`."""
    analysis = model.analysis
    if "effect_by_site" not in analysis.values:
        return []
    title = analysis.named(f"{model.outcome}: {model.measure}s across the sites")
    exhibits = spread(analysis, "effect_by_site", title, is_ratio=model.is_ratio)
    text = (
        "Each site estimated that effect for itself, with the other terms at their pooled values. "
        f"We summed those up {site_spread.IN_WORDS}."
    )
    return [ReportPart([analysis.name], exhibits, [Paragraph("", text)])]


def spread(analysis: Analysis, key: str, title: str, *, is_ratio: bool) -> list[Table | Figure]:
    """Of the summaries under that key of the result."""
    records = analysis.values[key]
    words = column_words(analysis) if analysis.wording.regression else {}
    names = {
        e["of"]: words.get(e["of"], capitalised(e["of"].removeprefix("the "))) for e in records
    }
    rows = [
        Row(
            names[each["of"]], _cells(each, step_at(analysis.values, key, at, "estimate"), is_ratio)
        )
        for at, each in enumerate(records)
    ]
    header = ["", "Sites", "Mean\n(95% CI)", "95% prediction\ninterval", "SD", "I²", "p"]
    notes = [*reasons_in(records), *["The SD between sites is of the logarithm."] * is_ratio]
    exhibits: list[Table | Figure] = [
        Table(title, header, rows, notes=[" ".join([*notes, _ABOUT_SPREAD])])
    ]
    if chart := analysis.outcome.charts.get(key):
        labels = {
            str(x): names[of] + str(x).removeprefix(of)
            for x in chart.series[0].x
            for of in names
            if str(x).startswith(f"{of}, ")
        }
        note = "The mean has its 95% confidence interval, and a new site its prediction interval."
        exhibits.append(Figure(title, relabelled(chart, labels), [note]))
    return exhibits


def _cells(record: Mapping[str, Any], step: float, is_ratio: bool) -> list[str]:
    if NO_ESTIMATE in record:
        return ["", "Not estimable", "", "", "", ""]

    def text(interval: str) -> str:
        three = np.array(
            [record[k] for k in ("estimate", f"{interval}_lower", f"{interval}_upper")]
        )
        three, steps = (
            (np.exp(three), np.exp(three) * step) if is_ratio else (three, np.full(3, step))
        )
        return numbers.estimate(three.tolist(), is_ratio=is_ratio, precisions=steps.tolist())

    return [
        str(record["sites"]),
        text("estimate"),
        text("new_site").partition("(")[2].removesuffix(")"),
        numbers.fixed(record["sd"], numbers.decimals_for(10 * record["estimate_se"]), step),
        f"{record['i_squared']:.0%}",
        numbers.p_value(record["p"]),
    ]


def benchmark_part(analysis: Analysis) -> ReportPart:
    values, outcome, score = analysis.values, Model(analysis).outcome, score_in_words(analysis)
    expected = numbers.fixed(values["expected_events"], 1, step_at(values, "expected_events"))
    figures = {
        "Sites": str(values["sites"]),
        "Events, observed / expected": f"{analysis.events_text} / {expected}",
    }
    title, findings = analysis.heading(f"{outcome}: spread between the sites"), []
    if values["dispersion"] is not None:
        dispersion = numbers.fixed(values["dispersion"], 2, step_at(values, "dispersion"))
        above, below = values["sites_above"], values["sites_below"]
        figures |= {"Dispersion": dispersion, "p": numbers.p_value(values["p"])}
        figures |= {"Sites above the 99.8% limits": str(above), "Sites below them": str(below)}
        said = (
            f"Of {values['sites']} sites, {above} lay above the 99.8% limits and {below} below. "
            f"The dispersion was {dispersion}, where chance alone gives 1."
        )
        findings.append((analysis.name, Paragraph(title, said)))
    notes = [
        f"Expected events are from {score}. The dispersion is 1 if the sites differ only by "
        "chance.",
        *analysis.outcome.warnings,
        benchmark.WHAT_IT_MEANS,
    ]
    rows = [Row(name, [text]) for name, text in figures.items()]
    exhibits: list[Table | Figure] = [
        Table(title, ["", analysis.size], rows, notes=[" ".join(notes)])
    ]
    exhibits += [_named_sites(analysis, outcome)] if "named_sites" in values else []
    exhibits += (
        Figure(analysis.named(f"{outcome}: {chart.title.lower()}"), relabelled(chart, {}))
        for chart in analysis.outcome.charts.values()
    )
    text = f"We took each patient's risk from {score}. {benchmark.IN_WORDS}{analysis.about_rows()}"
    return ReportPart([analysis.name], exhibits, [Paragraph("", text)], findings)


def _named_sites(analysis: Analysis, outcome: str) -> Table:
    def cells(site: Mapping[str, Any]) -> list[str]:
        three = [site[key] for key in ("ratio", "ratio_lower", "ratio_upper")]
        ratio = "" if None in three else "{:g} ({:g} to {:g})".format(*three)
        return [*(numbers.count(round(site[k])) for k in ("n", "observed", "expected")), ratio]

    rows = [Row(each["site"], cells(each)) for each in analysis.values["named_sites"]]
    header = ["Site", "Patients", "Observed", "Expected", "Observed / expected (95% CI)"]
    title = analysis.named(f"{outcome}: events at the named sites")
    return Table(title, header, rows, notes=["CI, confidence interval."])


def score_in_words(analysis: Analysis) -> str:
    """For a benchmark or a validation."""
    if earlier := analysis.task.earlier:
        return f"the model “{analysis.labels.analysis(earlier.name)}”"
    return f"the score {analysis.labels.title(analysis.formula.covariates[0])}"
