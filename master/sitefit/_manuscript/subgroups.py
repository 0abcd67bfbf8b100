"""One treatment's effect in subgroups, as a forest plot.

Its rows come from the models of one outcome that have the same first term: those of all patients,
those with a `where` of their own, and those in which that term interacts with a factor. A model
whose rows are chosen by their follow-up, as in a landmark analysis, is of no subgroup.
"""

from collections.abc import Iterator, Sequence

from sitefit._manuscript import numbers
from sitefit._manuscript.document import (
    WITHHELD,
    WITHHELD_NOTE,
    Effect,
    Figure,
    Forest,
    Paragraph,
    ReportPart,
)
from sitefit._manuscript.estimates import Interval, Level, Model
from sitefit._manuscript.labels import capitalised
from sitefit._manuscript.model_words import adjustment, qualifiers, regression
from sitefit._manuscript.models import abbreviations, without_repeats
from sitefit_methods.formula.design import Term

_WITHHELD = "Withheld"


def parts(models: Sequence[Model]) -> Iterator[ReportPart]:
    alike: dict[object, list[Model]] = {}
    for model in filter(_may_be_compared, without_repeats(models)):
        terms = model.design.terms
        # Where a reference level was replaced, the columns are not those of the other models.
        if terms and len(terms[0].parts) == 1 and "reference" not in model.analysis.values:
            alike.setdefault((model.kind, *qualifiers(model), *terms[0].names), []).append(model)
    for group in alike.values():
        first, term = group[0], group[0].design.terms[0]
        used = [each for each in group if _modifiers(each) is not None]
        has_subgroups = any(each.analysis.subgroup or _modifiers(each) for each in used)
        is_lone = len(used) == 1 and not _modifiers(used[0])
        is_basis = term.parts[0].variable.kind == "basis"
        # A number that happens to come first is seldom the treatment.
        reference = first.reference(term)
        if (
            has_subgroups
            and not (is_lone or is_basis)
            and (reference or any(map(_modifiers, used)))
        ):
            figures = [_figure(used, level) for level in first.levels(term) if level != reference]
            names = [each.analysis.name for each in used]
            yield ReportPart(names, [*figures], [Paragraph("", _methods(used))])


def _may_be_compared(model: Model) -> bool:
    is_of_outcome = not model.analysis.wording.is_of_treatment
    return is_of_outcome and model.analysis.restriction in ("none", "subgroup")


def _modifiers(model: Model) -> list[tuple[Term, Term]] | None:
    """The factor that the first term interacts with, and that interaction; or none of either.

    None if the first term has no single effect in any group, as beside an interaction with age.
    """
    treatment, *others = model.design.terms
    label = treatment.label
    crossed = [t for t in others if label in (part.variable.label for part in t.parts)]
    shares_input = (
        set(each.inputs) & set(treatment.parts[0].variable.inputs)
        for each in model.design.variables[1:]
    )
    if len(crossed) > 1 or any(shares_input):
        return None
    if not crossed:
        return []
    factor = next((t for t in others if crossed[0].label == f"{label}:{t.label}"), None)
    if factor is None or len(factor.parts) > 1 or model.reference(factor) is None:
        return None
    return [(factor, crossed[0])]


def _figure(models: list[Model], level: Level) -> Figure:
    first, term = models[0], models[0].design.terms[0]
    assert level.column is not None
    whole = [m for m in models if not (m.analysis.subgroup or _modifiers(m))]
    effects: list[Effect] = []
    for model in (*whole, *(each for each in models if each not in whole)):
        is_named = sum(_rows_shown(each) == _rows_shown(model) for each in models) > 1
        effects += _effects(model, level.column, is_named=is_named)
    has_arms, has_tests = (any(getattr(e, key) for e in effects) for key in ("by_arm", "p"))
    has_sizes = has_arms or any(each.size for each in effects)
    counted = "rows" if any(each.analysis.has_repeated_rows for each in models) else "N"
    size = (
        f"Events/{counted}" if first.analysis.events is not None else capitalised(counted)
    ) * has_sizes
    # Where patients have several rows, a `where` may choose visits and not patients.
    subset = "subset" if first.analysis.task.patient else "subgroup"
    header = (
        subset.capitalize(),
        size,
        f"{first.short} (95% CI)",
        "p for\ninteraction" * has_tests,
    )
    reference = first.reference(term)
    contrast = f"{level.words} against {reference.words}" if reference else "per unit"
    axis = f"{first.measure.capitalize()}, {contrast}"

    notes = [f"The estimates are for {first.title(term)}, {contrast}, from {regression(first)}."]
    names_by_adjustment: dict[str, list[str]] = {}
    for model in models:
        crossed = {t.label for pair in _modifiers(model) or () for t in pair}
        others = [term for term in model.design.terms[1:] if term.label not in crossed]
        names_by_adjustment.setdefault(adjustment(model, others), []).append(model.analysis.title)
    for how, names in names_by_adjustment.items():
        notes.append(f"{numbers.listed(names) or 'The model'}: {how}.")
    if any(each.text == "Not estimable" for each in effects):
        notes.append("The table of each model says why an effect is not estimable.")
    notes += dict.fromkeys(
        "The effect at a factor's other levels, and a test over more than two levels, need the "
        f"model's covariance matrix. {model.analysis.values['withheld']['cov'].replace('`', '')}"
        for model in models
        if any(e.text == _WITHHELD for e in _effects(model, level.column, is_named=False))
    )
    if first.level and any(
        "term_tests" in m.analysis.values and _has_many_groups(m) for m in models
    ):
        notes.append("A test over more than two groups is over all levels of the outcome together.")
    if any(WITHHELD in text for each in effects for text in each.by_arm):
        notes.append(WITHHELD_NOTE)
    notes.append(abbreviations(first))
    arms = (level.words, reference.words) if has_arms and reference else ()
    outcome = first.outcome + f", {first.name}" * bool(first.level)
    title = f"{outcome}: {first.measure}s in {subset}s ({first.title(term)})"
    return Figure(title, Forest(effects, header, axis, first.is_ratio, arms), [" ".join(notes)])


def _has_many_groups(model: Model) -> bool:
    return any(interaction.width > 1 for _, interaction in _modifiers(model) or ())


def _rows_shown(model: Model) -> tuple[str, ...]:
    """Two models that are alike in this need their names to tell their rows apart."""
    return model.analysis.subgroup, *(factor.label for factor, _ in _modifiers(model) or ())


def _effects(model: Model, column: str, *, is_named: bool) -> Iterator[Effect]:
    values, subgroup = model.analysis.values, model.analysis.subgroup
    size = f"{model.analysis.events_text}/" * ("n_events" in values) + f"{values['n']:,}"

    def shown(columns: list[str]) -> tuple[Interval | None, str]:
        if interval := model.interval(columns):
            return interval, model.estimate_text(columns)
        return None, _WITHHELD if model.lacks_covariance_for(columns) else "Not estimable"

    named = f", {_in_lower_case(model.analysis.title)}" * is_named
    for factor, interaction in _modifiers(model) or ():
        p = model.joint_p_text(interaction)
        title = model.title(factor) + f" ({subgroup})" * bool(subgroup) + named
        yield Effect(title, "heading", size * (not _by_arm(model, column, 0)), p=p)
        for place, each in enumerate(model.levels(factor)):
            columns = [column] + [f"{column}:{each.column}"] * bool(each.column)
            yield Effect(
                each.words, "indented", "", *shown(columns), by_arm=_by_arm(model, column, place)
            )
    if not _modifiers(model):
        label, by_arm = (subgroup or "All patients") + named, _by_arm(model, column, 0)
        yield Effect(label, "heading", size * (not by_arm), *shown([column]), by_arm=by_arm)


def _by_arm(model: Model, column: str, subgroup: int) -> tuple[str, ...]:
    """The events and patients of that column's arm and then of the reference, where given."""
    counts, term = model.analysis.values.get("subgroup_counts"), model.design.terms[0]
    if not (counts and model.reference(term)):
        return ()
    texts = []
    for arm in ([each.column for each in model.levels(term)].index(column), 0):
        events = counts["n_events"][subgroup][arm] if "n_events" in counts else None
        has_events = model.analysis.values.get("family", "binomial") == "binomial"
        texts.append(
            f"{numbers.count(events)}/" * has_events + numbers.count(counts["n"][subgroup][arm])
        )
    return tuple(texts)


def _in_lower_case(title: str) -> str:
    """For the middle of a line. A title that has capitals of its own keeps them."""
    return title.lower() if title[1:].islower() else title


def _methods(models: list[Model]) -> str:
    sentences = {
        "Estimates within a factor's levels are from the model with that interaction, which we "
        "tested by Wald's test.": any(map(_modifiers, models)),
        "A subgroup that stands alone has a model of its own.": any(
            each.analysis.subgroup and not _modifiers(each) for each in models
        ),
    }
    return " ".join(text for text, applies in sentences.items() if applies)
