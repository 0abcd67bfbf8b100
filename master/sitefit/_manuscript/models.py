"""Regressions as tables. Models of one outcome and one subgroup stand side by side."""

from collections.abc import Iterator, Sequence

from sitefit._manuscript import model_words, numbers
from sitefit._manuscript.analyses import with_names
from sitefit._manuscript.document import (
    Effect,
    Figure,
    Forest,
    Paragraph,
    ReportPart,
    Row,
    Span,
    Table,
)
from sitefit._manuscript.estimates import Level, Model
from sitefit_methods.formula.design import Term
from sitefit_methods.regression.estimates import INTERCEPT

_MOST_COLUMNS = 2  # of models, beside each other on a page
# These options have exhibits of their own.
_NOT_IN_TABLES = {"effects", "times", "contrasts", "shape", "effect_by_site"}

_Column = list[Model]  # one model, or several of one term each


def parts(models: Sequence[Model]) -> Iterator[ReportPart]:
    alike: dict[object, list[Model]] = {}
    for model in without_repeats(models):
        # Beside an interaction, a term's estimate means something else.
        apart = model.analysis.name * _has_interaction(model)
        alike.setdefault((model.kind, model.analysis.subgroup, apart), []).append(model)
    for group in alike.values():
        columns = _columns(group)
        most = _MOST_COLUMNS + bool(group[0].level)  # one model's levels belong together
        for start in range(0, len(columns), most):
            yield _part(columns[start : start + most])


def without_repeats(models: Sequence[Model]) -> list[Model]:
    """An analysis may repeat an earlier model only to ask for its `effects`, say."""
    distinct: dict[object, Model] = {}
    for model in models:
        task, values = model.analysis.task, model.analysis.values
        options = sorted((k, repr(v)) for k, v in task.options.items() if k not in _NOT_IN_TABLES)
        key = (model.kind, model.level, task.formula, task.filters, *options, repr(values["coef"]))
        has_more = not _NOT_IN_TABLES.isdisjoint(task.options)
        distinct.setdefault(
            (key, model.analysis.name) if key in distinct and not has_more else key, model
        )
    return list(distinct.values())


def forest(model: Model) -> Figure:
    effects = []
    for term in model.design.terms:
        levels = model.levels(term)
        effects += [Effect(model.title(term), "heading")] * bool(levels[0].words)
        for level in levels:
            text, p = model.cells(term, level)
            interval = (
                model.interval([level.column])
                if level.column and not model.is_curve(term)
                else None
            )
            label = level.words or model.title(term)
            effects.append(
                Effect(label, "indented" if level.words else "heading", "", interval, text, p)
            )
    header = ("", "", f"{model.short} (95% CI)", "p")
    content = Forest(effects, header, model.measure.capitalize(), model.is_ratio)
    return Figure(
        model.analysis.named(f"{model.outcome}: {model.measure}s"),
        content,
        [*_not_estimable(model, ""), abbreviations(model)],
    )


def _has_interaction(model: Model) -> bool:
    return any(len(term.parts) > 1 for term in model.design.terms)


def _columns(models: list[Model]) -> list[_Column]:
    """Models of one term each share the first column, if their terms differ."""
    single: dict[str, Model] = {}
    others = []
    for model in models:
        terms = model.design.terms
        if model_words.is_univariable(model) and terms[0].label not in single:
            single[terms[0].label] = model
        else:
            others.append([model])
    return [list(single.values())] * bool(single) + others


def _part(columns: list[_Column]) -> ReportPart:
    models = [model for column in columns for model in column]
    first = models[0]
    rows: list[Row] = []
    for label in dict.fromkeys(
        term.label for c in reversed(columns) for m in c for term in m.design.terms
    ):
        holders = [
            next(((m, t) for m in c for t in m.design.terms if t.label == label), None)
            for c in columns
        ]
        rows += _rows(holders)
    if not first.design.terms and (mean := first.estimate_text([INTERCEPT])):
        cells = [mean, ""]
        rows.append(Row("Intercept", cells + ["", ""] * (len(columns) - 1), "heading"))

    title = f"{first.outcome}: {first.measure}s from {model_words.regression(first)}"
    title += ", with an interaction" * _has_interaction(first)
    analyses = [*{model.analysis.name: model.analysis for model in models}.values()]
    title = with_names(analyses, title) if analyses[1:] else first.analysis.heading(title)
    spans = [
        Span(
            "Univariable" if len(c) > 1 else f"{c[0].name}\n{c[0].size}".strip(),
            2,
        )
        for c in columns
    ]
    header = ["Characteristic", *[f"{first.short} (95% CI)", "p"] * len(columns)]
    table = Table(title, header, rows, spans, [*_notes(columns), abbreviations(first)])

    texts: dict[str, list[str]] = {}
    for model in models:
        texts.setdefault(model_words.methods(model), []).append(model.name)
    methods = [
        Paragraph(numbers.listed(names) * (len(texts) > 1), text) for text, names in texts.items()
    ]
    findings = [(model.analysis.name, each) for model in models for each in _findings(model)]
    return ReportPart([each.name for each in analyses], [table], methods, findings)


def _rows(holders: list[tuple[Model, Term] | None]) -> Iterator[Row]:
    """Of one term, with the model of each column that has it."""
    held = [each for each in holders if each]
    levels = [{level.words: level for level in e[0].levels(e[1])} if e else {} for e in holders]

    def cells(words: str) -> list[str]:
        found = (
            h[0].cells(h[1], own[words]) if h and words in own else ("", "")
            for h, own in zip(holders, levels, strict=True)
        )
        return [cell for pair in found for cell in pair]

    names = dict.fromkeys(words for own in levels for words in own)
    model, term = held[0]
    yield Row(model.title(term) + " (non-linear)" * model.is_curve(term), cells(""), "heading")
    yield from (Row(words, cells(words), "indented") for words in names if words)


def _notes(columns: list[_Column]) -> Iterator[str]:
    models = [model for column in columns for model in column]
    sentences = []
    if len(columns[0]) > 1:
        sizes = (f"{m.name}, of {m.title(m.design.terms[0])} ({m.size})" for m in columns[0])
        sentences.append(
            f"Each univariable estimate is from a model of its own: {'; '.join(sizes)}."
        )
    variables = (each for model in models for each in model.design.variables)
    if any(
        each.kind == "number" and not models[0].analysis.labels.is_discrete(each)
        for each in variables
    ):
        sentences.append("For a continuous variable, the estimate is per unit.")
    if any(model.is_curve(term) for model in models for term in model.design.terms):
        sentences.append("A curve has no single estimate, and its p is from Wald's joint test.")
    if any(map(_has_interaction, models)):
        sentences.append(
            "A variable that is in an interaction has its estimate at the other's "
            "reference level, or at zero."
        )
    for model in models:
        which = f" ({model.name})" * (len(models) > 1)
        if model.design.strata:  # which, unlike a term, has no row in the table
            sentences.append(f"The model{which} is {model_words.stratification(model)}.")
        sentences += model_words.remarks(model, which)
        sentences += _not_estimable(model, which)
    yield from [" ".join(sentences)] * bool(sentences)


def _not_estimable(model: Model, which: str) -> Iterator[str]:
    """Says why, for each row of a table or figure that has no estimate."""
    rows_by_reason: dict[str, list[str]] = {}
    for term in model.design.terms:
        for level in model.levels(term):
            if (
                level.column
                and level != model.reference(term)
                and not model.interval([level.column])
            ):
                row = ": ".join(filter(None, [model.title(term), level.words]))
                rows_by_reason.setdefault(model.why_not_estimable(level.column), []).append(row)
    for why, rows in rows_by_reason.items():
        yield f"Not estimable{which}, since {why}: {'; '.join(rows)}."


def abbreviations(model: Model) -> str:
    return (
        "CI, confidence interval"
        + f"; {model.short}, {model.measure}" * model.short.isupper()
        + "."
    )


def _findings(model: Model) -> Iterator[Paragraph]:
    """For its first term, which is usually the treatment."""
    is_outcome = not model.analysis.wording.is_of_treatment
    if _has_interaction(model) or not (model.design.terms and is_outcome):
        return
    term = model.design.terms[0]
    reference, levels = model.reference(term), model.levels(term)
    said = [_finding(model, term, level, reference) for level in levels if level != reference]
    if any(said) and term.parts[0].variable.kind != "basis":
        lead = model.analysis.named(", ".join([model.outcome, *model_words.qualifiers(model)]))
        how = model_words.adjustment(model, model.design.terms[1:])
        estimates = "; ".join(filter(None, said))
        yield Paragraph(lead, f"{model.title(term)}, {estimates} ({model.size}), {how}.")


def _finding(model: Model, term: Term, level: Level, reference: Level | None) -> str:
    if level.column is None or not model.interval([level.column]):
        return ""
    what = f"{level.words} against {reference.words}" if reference else level.words or "per unit"
    estimate, p = model.cells(term, level)
    short = model.short if model.short.isupper() else model.measure
    return f"{what}: {short} {estimate}" + (p and f", {numbers.p_text_as_phrase(p)}")
