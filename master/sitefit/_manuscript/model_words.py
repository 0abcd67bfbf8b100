"""The sentences about a regression: its name, its methods, and the remarks under its table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.estimates import Model
from sitefit._shown.precision import step_at
from sitefit_methods.formula.design import Term
from sitefit_methods.registry import method_for
from sitefit_methods.regression import estimands
from sitefit_methods.regression.earlier import estimand_of
from sitefit_methods.wording import RegressionWords
from sitefit_protocol.study import Task

_REMARKED_ON = (  # the statistics that the remarks under a table give, if they have a value
    *("ph_test", "ph_test/GLOBAL", "concordance", "heterogeneity"),
    *("random", "correlation", "icc", "theta", "comparison"),
)


def own_words(model: Model) -> RegressionWords:
    words = model.analysis.wording.regression
    assert words is not None
    return words


def regression(model: Model) -> str:
    name = own_words(model).name
    return name if isinstance(name, str) else name(model.analysis.values)


def qualifiers(model: Model) -> list[str]:
    """What sets its estimates apart from a plain model's of the same outcome."""
    options = model.analysis.task.options
    found = {
        model.name: model.level,
        "weighted": options.get("propensity"),
        "with imputation": options.get("impute"),
        "with random effects": model.design.random,
    }
    return [words for words, applies in found.items() if applies]


def stratification(model: Model) -> str:
    """As in "stratified by site and Stage", or empty. Each site is a hazard model's stratum."""
    task, title = model.analysis.task, model.analysis.labels.title
    is_by_site = own_words(model).is_hazard_model and len(task.sites) > 1
    strata = ["site"] * is_by_site + [*map(title, model.design.strata)]
    return f"stratified by {_listed_titles(strata)}" * bool(strata)


def is_univariable(model: Model) -> bool:
    """Whether it allows for nothing but its one term, and whatever its method always does."""
    design, options = model.design, model.analysis.task.options
    allows_for_more = design.strata or options.get("site_intercepts") or options.get("weights")
    return len(design.terms) == 1 and not (allows_for_more or qualifiers(model))


def adjustment(model: Model, others: Sequence[Term]) -> str:
    """All that its estimate allows for, as in "adjusted for Age; stratified by site".

    `others` are its terms apart from those whose estimates are shown.
    """
    options, labels = model.analysis.task.options, model.analysis.labels
    weights = options.get("weights") and labels.condition(options["weights"])
    group = _group(model) if model.design.random else ""
    earlier = model.analysis.task.earlier
    effect = estimand_words(earlier).effect if earlier and options.get("propensity") else ""
    found = {
        f"adjusted for {_listed_titles([*map(model.title, others)])}": others,
        stratification(model): stratification(model),
        "with an intercept for each site": options.get("site_intercepts"),
        f"with a random effect for each {group}": group,
        f"weighted by {weights}": weights,
        f"weighted by the propensity score, for {effect}": effect,
        "with imputation": options.get("impute"),
    }
    return "; ".join(words for words, applies in found.items() if applies) or "unadjusted"


def _listed_titles(titles: Sequence[str]) -> str:
    """A unit goes in brackets, since "Age, years and Sex" would read as three variables."""
    return numbers.listed([re.sub(r", (\S+)$", r" (\1)", each) for each in titles])


def weighting(analysis: Analysis) -> str:
    """For an analysis with the option `propensity`."""
    assert analysis.task.earlier is not None
    earlier = method_for(analysis.task.earlier)
    formula, title = earlier.formula, analysis.labels.title
    terms = "; ".join(map(title, formula.covariates))
    trim = earlier.task.options.get("trim")
    words, trimmed = estimand_words(earlier.task), f"; trimmed at {trim:g}" if trim else ""
    return (
        f"{words.weights} for {title(formula.others[0])} (from: {terms}{trimmed}), which give "
        f"{words.effect}"
    )


def estimand_words(propensity_model: Task) -> estimands.Words:
    return estimands.WORDS[estimand_of(propensity_model)]


def methods(model: Model) -> str:
    analysis, design = model.analysis, model.design
    options, values, labels = analysis.task.options, analysis.values, analysis.labels
    stratified = f" {stratification(model)}".rstrip()
    how = list(_particulars(model))
    text = f"We estimated {model.measure}s by {regression(model)}{stratified}"
    text += f", with {numbers.listed(how)}." if how else "."
    is_timed = own_words(model).censors_other_events
    is_student = values["df_resid"] is not None or "df" in values
    time = "log time" if options.get("ph_test") == "log" else "time"
    how_to_read = own_words(model).how_to_read
    how_to_read = how_to_read if isinstance(how_to_read, str) else how_to_read(values)
    sentences = {
        "Any other event was treated as censoring, so the hazards are cause-specific.": (
            is_timed and labels.censors_other_events(model.status)
        ),
        how_to_read: bool(how_to_read),
        "Each term is adjusted for the others that are shown with it.": len(design.terms) > 1,
        f"We imputed missing values {values.get('imputations')} times, by chained equations over "
        f"all sites with the outcome{' and its cumulative hazard' * is_timed} among the "
        "predictors, and pooled the fits by Rubin's rules.": "imputations" in values,
        "We fitted the propensity model again in each imputed set.": (
            "imputations" in values and "propensity" in options
        ),
        f"Intervals and p-values are Wald's{', from the t distribution' * is_student}.": True,
        f"We tested proportional hazards by a score test against {time}.": "ph_test" in values,
        "We tested for heterogeneity between sites by a score test.": "heterogeneity" in values,
        "We compared it with the smaller model on the same rows, by "
        f"{_test_of_comparison(values)}.": "comparison" in values,
    }
    return (
        " ".join([text, *(s for s, applies in sentences.items() if applies)])
        + analysis.about_rows()
    )


def _test_of_comparison(values: Mapping[str, Any]) -> str:
    is_wald = values.get("comparison", {}).get("test") == "Wald"
    return "Wald's test" if is_wald else "the likelihood-ratio test"


def _particulars(model: Model) -> Iterator[str]:
    analysis, design = model.analysis, model.design
    options, values, labels = analysis.task.options, analysis.values, analysis.labels
    if own_words(model).is_hazard_model:
        yield f"{str(options.get('ties', 'efron')).title()}'s method for ties"
        yield from ["patients at risk only after their start time"] * (model.spans > 1)
    yield from own_words(model).particulars
    if breaks := options.get("breaks"):
        time = labels.title(analysis.formula.others[model.spans - 1])
        times = numbers.listed([numbers.time_text(each, time) for each in breaks])
        yield f"a constant hazard between breaks at {times}"
    yield from ["an exchangeable working correlation"] * ("working_correlation" in values)
    yield from ["an intercept for each site"] * bool(options.get("site_intercepts"))
    if design.random and "reml" not in values:
        yield "a log-normal frailty for each site (by maximum likelihood with adaptive quadrature)"
    elif design.random:
        slope = f" and a random slope of {_slope(model)}" if _slope(model) else ""
        way = "restricted " * values["reml"] + "maximum likelihood"
        way += " with adaptive quadrature" * (values["family"] != "gaussian")
        yield f"a random intercept{slope} for each {_group(model)} (by {way})"
    yield from (f"{labels.title(each)} as an offset" for each in design.offsets)
    if options.get("weights"):
        yield f"rows weighted by {labels.condition(options['weights'])}"
    if options.get("propensity"):
        yield weighting(analysis)
    if values["robust"]:
        clusters = f" clustered by {labels.title(design.cluster)}" if design.cluster else ""
        yield f"robust (sandwich) standard errors{clusters}"


def _group(model: Model) -> str:
    assert model.design.random is not None
    group = model.design.random.group
    if group.inputs == (model.analysis.task.patient,):
        return "patient"
    return "site" if model.design.random.is_by_site else model.analysis.labels.title(group)


def _slope(model: Model) -> str:
    design = model.design
    column = design.random and design.random.slope
    return "".join(
        model.title(t)
        for t, span in zip(design.terms, design.spans().values(), strict=True)
        if column in span
    )


def remarks(model: Model, which: str) -> Iterator[str]:
    """`which` names the model, if its table has several."""
    values, task = model.analysis.values, model.analysis.task
    if task.earlier and task.options.get("propensity"):
        yield f"Weighted{which} for {estimand_words(task.earlier).effect}."
    if p := model.analysis.p_phrase("ph_test", "GLOBAL"):
        yield f"Global test of proportional hazards{which}, {p}."
    if p := model.analysis.p_phrase("comparison"):
        test = values["comparison"]
        smaller = model.analysis.labels.analysis(test["against"])
        how = f"by {_test_of_comparison(values)} on {test['df']} df"
        yield f"Against the smaller model “{smaller}”{which}, {how}, {p}."
    if values.get("concordance") is not None:
        yield f"Concordance within sites{which}, {values['concordance']:.2f}."
    if p := model.analysis.p_phrase("heterogeneity"):
        test = values["heterogeneity"]
        term = next(each for each in model.design.terms if each.label == test["term"])
        yield (
            f"Heterogeneity of {model.title(term)} between sites{which}, "
            f"I² = {test['i_squared']:.0%}, {p}."
        )
    if "random" in values:
        names = [f"SD of the intercept by {_group(model)}"]
        names += [f"SD of the slope of {_slope(model)}"] * bool(_slope(model)) + ["residual SD"]
        found = {
            name: each | {"estimate": each["sd"], "step": step_at(values, "random", at, "sd")}
            for at, (name, each) in enumerate(zip(names, values["random"], strict=False))
        }
        for name, key in (("their correlation", "correlation"), ("intraclass correlation", "icc")):
            if key in values:
                found[name] = values[key] | {"step": step_at(values, key, "estimate")}
        found = dict(sorted(found.items(), key=lambda each: each[0].startswith(("res", "intra"))))
        listed = "; ".join(f"{name} {_with_interval(each)}" for name, each in found.items())
        yield f"Random effects{which}, with 95% CI: {listed}."
    if values.get("working_correlation") is not None:
        correlation = numbers.short(values["working_correlation"])
        yield f"By generalised estimating equations{which}, with a correlation of {correlation}."
    if values.get("imputed"):
        most = max(each or 0 for each in values["fmi"])
        yield f"The fraction of missing information{which} is at most {most:.0%}."
    for key in ("theta", "scale"):
        if values.get(key) is not None and values.get("distribution") != "exponential":
            yield f"{key.capitalize()}{which}, {numbers.short(values[key])}."
    for part, why in values.get("withheld", {}).items():
        # No table of a rounded plan needs the covariance matrix, so its absence is worth no remark.
        if not (part == "cov" and model.analysis.task.is_rounded):
            yield f"{why.removesuffix('.')}{which}.".replace("`", "")
    reasons = (values.get("why_missing", {}).get(key) for key in _REMARKED_ON)
    yield from (f"{why.removesuffix('.')}{which}." for why in dict.fromkeys(filter(None, reasons)))


def _with_interval(found: Mapping[str, Any]) -> str:
    three = [found[key] for key in ("estimate", "lower", "upper")]
    if None not in three and three[1] < three[2]:
        return numbers.estimate(three, is_ratio=three[1] > 0, precisions=[found["step"]] * 3)
    return "not estimable" if three[0] is None else numbers.short(three[0])
