"""Generalised linear models, by Fisher scoring from the pooled intercept-only fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from sitefit_methods import algebra, form_fields
from sitefit_methods.addition import AdditionOptions
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Frame
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.imputation.method import Imputable, Imputations, Imputed
from sitefit_methods.interface import Answer, Effort, Floats, Place, Query, SiteHalf, Solving, Table
from sitefit_methods.method import Method
from sitefit_methods.options import Iterations, read_options, require_plan
from sitefit_methods.queries import SolverSteps, ask
from sitefit_methods.regression import (
    cluster_sizes,
    firth,
    gee,
    newton,
    overdispersion,
    references,
    site_spread,
)
from sitefit_methods.regression.additions import effects, subgroup_counts
from sitefit_methods.regression.additions.comparison import FinishedFit
from sitefit_methods.regression.additions.effect_by_site import EffectBySite
from sitefit_methods.regression.additions.effects import Effects
from sitefit_methods.regression.additions.levels import Levels, RowsAtLevels
from sitefit_methods.regression.additions.subgroup_counts import SubgroupCounts
from sitefit_methods.regression.earlier import row_weights, weights_in_words
from sitefit_methods.regression.estimates import (
    ESTIMATE_DISPLAY_KINDS,
    ESTIMATE_KINDS,
    EVENT_KINDS,
    INTERCEPT,
    MODEL_TEST_KINDS,
    MODEL_WALD_KINDS,
    Estimates,
    FittedEstimates,
    statistic_and_df,
    tests_table,
    total_of_counts,
    with_aic,
    with_tests,
)
from sitefit_methods.regression.families import Binomial, Family, FamilyName, LinkName, family_named
from sitefit_methods.regression.glm_model import GlmModel, GlmRows
from sitefit_methods.regression.glm_scoring import Scoring
from sitefit_methods.regression.newton import Optimum, Point
from sitefit_methods.regression.overdispersion import NegativeBinomial, OverdispersedScoring
from sitefit_methods.reporting import FOR_DISPLAY, floats, plain, provenance, steps_at
from sitefit_methods.wording import (
    FACTORS,
    MEAN_PREDICTIONS,
    MODEL_OF_OUTCOME,
    NUMBERS,
    Heading,
    InR,
    OptionField,
    RegressionWords,
    Wording,
    WorkbenchForm,
)
from sitefit_policies.declaration import NO_SPECIAL_GROUPS, Declaration, Rows, SpecialGroups
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol.errors import StudyError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_RATIOS = {
    ("binomial", "logit"): "odds ratio",
    ("binomial", "log"): "risk ratio",
    ("binomial", "cloglog"): "hazard ratio",
    ("poisson", "log"): "rate ratio",
    ("negative-binomial", "log"): "rate ratio",
    ("gamma", "log"): "mean ratio",
    ("inverse-gaussian", "log"): "mean ratio",
    ("gaussian", "log"): "mean ratio",
}
_BY_FIRTH = ", by Firth's penalised likelihood"
_BY_GEE = ", by generalised estimating equations with an exchangeable working correlation"
DISPLAY_KINDS: Kinds = {
    **ESTIMATE_DISPLAY_KINDS,
    "theta": {"estimate": Kind.MODEL_SUMMARY, "se": Kind.STANDARD_ERROR},
}


class Options(AdditionOptions, frozen=True):
    family: Literal[FamilyName, "negative-binomial"] = "gaussian"
    link: LinkName | None = None
    weights: str = ""
    propensity: str = ""
    robust: bool | None = None  # by default, on for cluster() and propensity
    site_intercepts: bool = False
    impute: Imputations | None = None
    max_iterations: Iterations = 25
    effects: str = ""  # a variable
    firth: bool = False
    correlation: Literal["independence", "exchangeable"] = "independence"  # within a cluster()
    effect_by_site: str = ""  # a term


_USUAL_NAMES = {  # by family and link
    ("gaussian", "identity"): "linear regression",
    ("binomial", "logit"): "logistic regression",
    ("binomial", "log"): "log-binomial regression",
    ("binomial", "probit"): "probit regression",
    ("poisson", "log"): "Poisson regression",
    ("negative-binomial", "log"): "negative binomial regression",
}


def name_by_family(values: Values) -> str:
    """What a paper calls the generalised linear model that was fitted."""
    family, link = values["family"], values["link"]
    general = f"a generalised linear model ({family} family, {link} link)"
    name = "Firth's penalised " * ("firth" in values) + _USUAL_NAMES.get((family, link), general)
    return name + " with generalised estimating equations" * ("working_correlation" in values)


class Glm(Imputable):
    name = "glm"
    revision = 1
    about = "Generalised linear model: linear, logistic, Poisson or gamma regression."
    example = """\
title = "Response by treatment"
method = "glm"
# Also: a * b, I(age^2), offset(log(time)), cluster(id).
formula = "response ~ treated + age + sex + stage + log(marker)"

[variables]  # an unlisted variable is a number or true/false
sex = { levels = ["F", "M"] }  # the first level is the reference
stage = { levels = ["I", "II", "III"] }
age = { range = [0, 120], unit = "years" }

[options]
family = "binomial"  # or gaussian, poisson, negative-binomial, gamma, quasibinomial, quasipoisson
# link = "probit"
# weights = "w"
# robust = true
# effects = "treated"  # standardised risks, their difference and ratio, and the number needed
# firth = true  # for a logistic model with a level that has no events
# site_intercepts = true  # reveals each site's own rate
# In a plan, also: propensity = "NAME" for that analysis's weights, impute = 20, compare = "NAME",
# correlation = "exchangeable" for GEE with cluster(id), and effect_by_site = "treated".
"""
    wording = Wording(
        title="Linear, logistic or Poisson regression",
        purpose=MODEL_OF_OUTCOME,
        form=WorkbenchForm(
            about="For a number, a yes/no outcome or a count.",
            heading=Heading.OTHER_OUTCOMES,
            position=1,
            outcome=FACTORS + NUMBERS,
            specials=("cluster",),
            terms="model",
            options=(
                form_fields.family(
                    "negative-binomial",
                    "quasipoisson",
                    "quasibinomial",
                    "gamma",
                    "inverse-gaussian",
                ),
                form_fields.EFFECTS,
                form_fields.IMPUTE,
                form_fields.PROPENSITY,
                form_fields.choice(
                    *("link", "Link", "The usual one", "identity", "log", "logit", "probit"),
                    *("cloglog", "cauchit", "inverse", "sqrt", "1/mu^2"),
                ),
                form_fields.WEIGHTS,
                form_fields.ROBUST,
                form_fields.ITERATIONS,
                OptionField("site_intercepts", "An intercept for each site", "tick"),
                OptionField("firth", "Firth's penalty, for a level with no events", "tick"),
                OptionField(
                    "correlation",
                    "Working correlation in a cluster",
                    "choice",
                    choices={"exchangeable": "Exchangeable (GEE)"},
                ),
                form_fields.EFFECT_BY_SITE,
                *form_fields.ADDITIONS,
            ),
        ),
        report=RegressionWords(name=name_by_family, has_deviance=True),
        in_r=InR(result="model", uses_contrasts=True, predictions=MEAN_PREDICTIONS),
        fit_gives=("risk score", "comparison"),
    )

    model: GlmModel

    @classmethod
    def of(cls, task: Task) -> Method:
        method = cls(task)
        return ImputedGlm(method, method.options.impute) if method.options.impute else method

    def __init__(self, task: Task, options: Options | None = None) -> None:
        super().__init__(task)
        self.options = options = options or read_options(task, Options)
        self._family: Family
        self._needs_precedent = ""
        if options.family == "negative-binomial":
            self._family, self._needs_precedent = NegativeBinomial(options.link), "that family"
        else:
            self._family = family_named(options.family, options.link)
        if options.family == "inverse-gaussian":
            self._needs_precedent = "the inverse Gaussian family"
        elif isinstance(self._family, Binomial) and options.link == "identity":
            self._needs_precedent = "a binomial family with the identity link"
        self._is_overdispersed = isinstance(self._family, NegativeBinomial)
        self.ratio = _RATIOS.get(
            (self._family.name.removeprefix("quasi"), self._family.link.name), ""
        )
        others = [f"site[{name}]" for name in task.sites[1:] if options.site_intercepts]
        self.model = GlmModel(
            task,
            row_weights(task, options.weights, options.propensity),
            self._family,
            specials=("cluster", "offset"),
            site_intercepts=len(others),
        )
        design = self.model.design
        if options.site_intercepts and not design.intercept:
            refuse(PLACE, "there is no intercept", "Keep it, or drop the option site_intercepts.")
        self._terms = [INTERCEPT] * design.intercept + others + design.names
        self.columns = tuple(self._terms)
        is_called_for = bool(design.cluster or options.propensity)
        self._robust = is_called_for if options.robust is None else options.robust
        if options.firth and (self._family.name, self._family.link.name) != ("binomial", "logit"):
            advice = 'Use family = "binomial" with its usual link, or drop the option.'
            raise StudyError("The option `firth` is only for logistic regression.", advice)
        is_binomial = isinstance(self._family, Binomial)
        if options.effects:
            levels = Levels(options.effects, self.model, task)
            self.effects = Effects(levels, len(self._terms), times=None, are_risks=is_binomial)
        if not (options.impute or self.model.outcome[1:] or self.wording.is_of_treatment):
            is_yes_no = self._family.name == "binomial"
            self.subgroup_counts = SubgroupCounts.for_model(
                self.model, task, counts_events=is_yes_no
            )
        self._is_gee = options.correlation == "exchangeable"
        if self._is_gee:
            self._check_gee()
        if options.effect_by_site:
            self.effect_by_site = EffectBySite(options.effect_by_site, self.model, task)
        self._take_additions(options, self._terms)

    def _check_gee(self) -> None:
        require_plan(self.task, "A working correlation")
        if not self.model.design.cluster:
            cause = "The option `correlation` is for the rows of one cluster, and there is none."
            raise StudyError(cause, "Add a term such as cluster(id) to the formula.")
        unsuited = {
            f"the {self._family.name} family": self._family.name not in gee.FAMILIES,
            "weights": self.model.weights or self.model.outcome[1:],
            "the option `firth`": self.options.firth,
            "robust = false": not self._robust,
        }
        for what in filter(unsuited.get, unsuited):
            cause = f"An exchangeable correlation does not go with {what}."
            raise StudyError(cause, "Drop that, or the option `correlation`.")

    def releases(self) -> tuple[str, ...]:
        width = len(self._terms)
        size = algebra.triangle(width)
        pearson = ", Pearson's statistic" * self._family.has_dispersion
        lines = {
            "Once: the totals of the weights, the outcome, the offset and each column, and the "
            "constant of the log-likelihood.": True,
            f"Once: {size} summed products of columns.": not self.model.design.intercept,
            f"In each round: the deviance{pearson}, {width} first derivatives and {size} second "
            "derivatives, each summed over all rows.": True,
            "In each round: the log-likelihood's two derivatives by the overdispersion.": (
                self._is_overdispersed
            ),
            f"In each round: {width} sums over all rows for Firth's penalty.": self.options.firth,
            "In each later round: the same sums with a working correlation, and the totals of the "
            "squared residuals and of their products within clusters.": self._is_gee,
            f"Once, for the robust variance: {size} summed products of scores.": self._robust,
        }
        own = (line for line, applies in lines.items() if applies)
        return (*own, *self._releases_of_additions())

    def cautions(self) -> tuple[str, ...]:
        caution = (
            "An intercept for each site reveals site-level rates: this site's own size, mean "
            "outcome and mean of each column become known to the investigator and all sites."
        )
        return (caution,) if self.options.site_intercepts else ()

    def effort(self) -> Effort:
        effort = self._scoring().effort()
        meat = algebra.triangle(len(self._terms)) * self._robust
        step = 1 + len(self._terms) + algebra.triangle(len(self._terms)) + 1
        of_gee = sum(map(math.prod, gee.shapes(len(self._terms)).values())) * self._is_gee
        optional = effort.optional + of_gee * self.options.max_iterations
        effort = replace(effort, once=effort.once + meat, optional=optional)
        return self._with_additions(effort, effort.step or step)

    def declare(self, table: Table) -> Declaration:
        width = len(self._terms)
        # The estimates of a linear model are solved from plain totals, whatever its errors are.
        is_plain = self.model.has_equal_weights()
        return self._declared(
            table,
            numbers=width + algebra.triangle(width) + 3 + 2 * self._is_overdispersed + self._is_gee,
            result=self._result_kinds(),
            is_sums_over_cells=not self._is_gee,
            needs_precedent=self._needs_precedent or "a working correlation" * self._is_gee,
            covariance=Route.PLAIN_IN_COVARIANCE if is_plain else Route.WEIGHTED_IN_COVARIANCE,
        )[0]

    def special_groups(self, rows: Rows, frame: Frame) -> SpecialGroups:
        cluster = self.model.design.cluster
        uneven = [cluster_sizes.by_size(frame, cluster)] if cluster and self._is_gee else []
        return replace(NO_SPECIAL_GROUPS, exceptions=uneven)

    def half_of(self, frame: Frame, place: Place) -> "GlmHalf":
        at_levels = RowsAtLevels(self.effects.levels, frame) if self.effects else None
        counts = self.subgroup_counts.site_answer(frame) if self.subgroup_counts else None
        return GlmHalf(self.model.rows_of(frame, place), frame, at_levels, counts)

    def imputable_outcome(self) -> list[Expression]:
        outcome = self.model.outcome
        is_yes_no = isinstance(self._family, Binomial) and not (outcome[1:] or self.model.weights)
        return outcome * (
            self._family.name == "gaussian" or (is_yes_no and not self._family.is_quasi)
        )

    def for_the_outcome(self, frame: Frame) -> list[Floats]:
        outcome = [] if self.imputable_outcome() else self.model.outcome
        return [frame[each] for each in outcome]

    def pooled_beside_coefficients(self, fits: Sequence[Values]) -> Values:
        if self._is_overdispersed:
            thetas = np.array([each[FOR_DISPLAY]["theta"]["estimate"] or np.inf for each in fits])
            return {"theta": plain(1 / np.mean(1 / thetas))}
        if self._is_gee:
            mean = np.mean([each["working_correlation"] for each in fits])
            return {"working_correlation": plain(mean)}
        return {}

    def kinds_beside_coefficients(self) -> Kinds:
        return {"theta": Kind.SPREAD, "working_correlation": Kind.CHANCE}

    def _scoring(self) -> Scoring:
        kind = OverdispersedScoring if self._is_overdispersed else Scoring
        kind = firth.FirthScoring if self.options.firth else kind
        return kind(self.model, self.options.max_iterations)

    def solve(self) -> Solving:
        scoring = self._scoring()
        values, _ = yield from self._fit(scoring)
        # A single study must ask and sign what an older site does. Imputation pools no deviance.
        is_wanted = not (self.scope.allows_older_sites or self.options.impute)
        if is_wanted and values["null_deviance"] is None:
            values["null_deviance"] = plain((yield from scoring.null_deviance()))
        return values | (yield from self._count_subgroups())

    def _fit(self, scoring: Scoring) -> SolverSteps[tuple[Values, Optimum]]:
        start, optimum = yield from scoring.run()
        rows, working = float(scoring.totals["n"]), {}
        if self._is_gee:
            iterations = self.options.max_iterations
            optimum, correlation = yield from gee.solve(optimum, scoring.centre, rows, iterations)
            working = {"correlation": np.array(correlation)}
        covariance = optimum.covariance(portable=not self.scope.allows_older_sites)
        df_resid = round(rows) - int(optimum.kept.sum())
        dispersion = 1.0
        if self._family.has_dispersion:
            dispersion = optimum.last.pearson / df_resid if df_resid > 0 else np.nan
        if self._robust:
            arrays = {"coefficients": optimum.coefficients, "centre": scoring.centre} | working
            if isinstance(scoring, OverdispersedScoring):
                arrays["alpha"] = np.array(scoring.alpha)
            shapes = {"meat": (algebra.triangle(len(self._terms)),)}
            sums = yield from ask(Query("robust", shapes, arrays))
            covariance = algebra.sandwich(covariance, sums["meat"])
        else:
            covariance *= dispersion
        estimates = self._estimates(scoring, start, optimum, covariance)
        if self._family.has_dispersion and not self._robust:
            estimates = replace(estimates, df_resid=df_resid)
        values = self._values(scoring, start, optimum, estimates, dispersion)
        if self._is_gee:  # whose estimates maximise no likelihood
            wald = estimates.wald_test(np.arange(len(self._terms)) >= self.model.intercepts)
            values |= {"loglik": None, "tests": {"Wald": wald}}
            values["working_correlation"] = plain(working["correlation"])
        if self.effect_by_site:
            values |= yield from self.effect_by_site.summarise(
                optimum, scoring.centre, rows, dispersion
            )
        if self.effects:
            given = {"centre": scoring.centre}
            values |= yield from self.effects.standardise(given, optimum, covariance)
        if self.comparison and not (self._robust or self.options.impute):
            is_exact = self._family.is_canonical and type(scoring) is Scoring
            finished = FinishedFit(*scoring.surface, self.model.intercepts, is_exact)
            values |= yield from self.comparison.by_likelihood(finished, dispersion, scoring.totals)
        return values, optimum

    def _estimates(
        self, scoring: Scoring, start: Point, optimum: Optimum, covariance: Floats
    ) -> FittedEstimates:
        slopes, totals = slice(self.model.intercepts, None), scoring.totals
        uncentre = np.eye(len(self._terms))
        uncentre[0, slopes] -= scoring.centre
        uncentred = uncentre @ covariance @ uncentre.T
        if optimum.drift.any() and not self.scope.allows_older_sites:
            # Large terms cancel here, and each processor's BLAS would round them its own way.
            uncentred = covariance.copy()
            for view in (uncentred, uncentred.T):
                view[0] = (uncentre[0, :, None] * view).sum(axis=0)
        spreads = np.sqrt(np.diag(start.information))
        return FittedEstimates(
            self._terms,
            uncentre @ optimum.coefficients,
            uncentred,
            optimum.kept,
            newton.diverging(uncentre @ optimum.drift, spreads, self.model.design.intercept),
            optimum.converged,
            unsettled=optimum.unsettled(self._terms),
            replaced=references.by_shares(
                self.model.design, optimum.kept[slopes], totals["sums"] / totals["weight"]
            ),
        )

    def title(self) -> str:
        family = self._family
        title = f"{family.name.capitalize().replace('-', ' ')} regression, {family.link.name} link"
        return title + ", with Firth's penalty" * self.options.firth

    def _values(
        self,
        scoring: Scoring,
        start: Point,
        optimum: Optimum,
        estimates: FittedEstimates,
        dispersion: float,
    ) -> Values:
        family, rank, totals = self._family, int(optimum.kept.sum()), scoring.totals
        rows, constant, weight = (float(totals[key]) for key in ("n", "constant", "weight"))
        deviance = -2 * optimum.loglik
        # The start of a negative binomial fit has another overdispersion, so it is no null model.
        has_null = self.model.design.intercept and not self._is_overdispersed
        null_deviance = -2 * start.loglik if has_null else np.nan
        loglik = np.nan if family.is_quasi else family.loglik(deviance, constant, rows, weight)
        gain = float(np.divide(null_deviance - deviance, dispersion))
        tests = {"likelihood ratio": statistic_and_df(gain, rank - 1)} if has_null else {}
        if self.options.firth and has_null:  # its estimates do not maximise the likelihood
            tests = {"Wald": estimates.wald_test(np.arange(len(self._terms)) > 0)}
        theta = {"theta": scoring.theta()} if isinstance(scoring, OverdispersedScoring) else {}
        values = estimates.values(**theta) | {
            "family": family.name,
            "link": family.link.name,
            "deviance": plain(deviance),
            "null_deviance": plain(null_deviance),
            "dispersion": plain(dispersion),
            "loglik": plain(loglik),
            "robust": self._robust,
            "tests": tests,
            "history": optimum.history,
        }
        values |= {"firth": True} if self.options.firth else {}
        if family.name in ("binomial", "poisson") and not self.model.weights:
            values |= total_of_counts(totals, family.name)
        return values

    def _result_kinds(self) -> Kinds:
        deviance = likelihood = Kind.LIKELIHOOD
        if self._family.has_dispersion:
            deviance, likelihood = Kind.DEVIANCE_WITH_DISPERSION, Kind.LIKELIHOOD_WITH_DISPERSION
        return {
            **ESTIMATE_KINDS,
            "family": Kind.SETTING,
            "link": Kind.SETTING,
            "deviance": deviance,
            "null_deviance": deviance,
            "dispersion": Kind.SPREAD if self._family.has_dispersion else Kind.SETTING,
            "loglik": likelihood,
            "firth": Kind.SETTING,
            "working_correlation": Kind.CHANCE,
            "tests": {"likelihood ratio": MODEL_TEST_KINDS, "Wald": MODEL_WALD_KINDS},
            **EVENT_KINDS,
            FOR_DISPLAY: DISPLAY_KINDS,
        }

    def present(self, values: Values) -> Outcome:
        family, estimates = self._family, Estimates(values, self.ratio)
        rank = int(estimates.kept.sum())
        parameters = rank + (family.has_dispersion or self._is_overdispersed)
        values = with_tests(with_aic(estimates.values(), parameters))
        tables = {"coefficients": estimates.table(self.title())}
        if values["tests"]:
            tables["tests"] = tests_table("Test against the null model", "test", values["tests"])
        deviance, dispersion = floats([values["deviance"], values["dispersion"]])
        headline = [f"Deviance {deviance:.6g} on {values['n'] - rank:,} degrees of freedom"]
        headline += [f"Dispersion {dispersion:.6g}"] * family.has_dispersion
        headline += ["Robust errors. The likelihood-ratio test ignores that."] * (
            self._robust and not (self.options.firth or self._is_gee)
        )
        if self._is_gee:
            headline.append(f"Exchangeable working correlation {values['working_correlation']:.3g}")
        if self._is_overdispersed:
            theta = values[FOR_DISPLAY]["theta"]
            values |= {"theta": theta["estimate"], "theta_se": theta["se"]}
            if steps := steps_at(values, FOR_DISPLAY, "theta"):
                of_theta = {"theta": steps.get("estimate"), "theta_se": steps.get("se")}
                values["rounding"] = values["rounding"] | of_theta
            if theta["estimate"] is not None:
                headline.append(
                    f"Theta {theta['estimate']:.4g} (standard error {floats(theta['se']):.3g}): "
                    "the variance is μ + μ²/theta"
                )
        return Outcome(
            values=values,
            tables=tables,
            headline=headline,
            warnings=self.warnings(values),
            charts={"forest": estimates.forest(self.forest_title())},
            methods_text=self.in_words(values) + provenance(self.task, values["n"]),
        )

    def warnings(self, values: Values) -> list[str]:
        warnings = super().warnings(values)
        if self._is_overdispersed and values[FOR_DISPLAY]["theta"]["estimate"] is None:
            warnings.append(
                f"{self.model.outcome[0].label} shows no overdispersion, so theta is infinite and "
                'this is the Poisson model. You may report it as family = "poisson".'
            )
        return warnings

    def in_words(self, values: Values) -> str:
        return (
            f"We fitted the generalised linear model {self.task.formula} ({self._family.name} "
            f"family, {self._family.link.name} link)"
            f"{weights_in_words(self.task)}"
            f"{_BY_FIRTH * self.options.firth}{_BY_GEE * self._is_gee}"
            f"{', with an intercept for each site' * self.options.site_intercepts}"
            f"{', with robust (sandwich) standard errors' * self._robust}. "
        )


class ImputedGlm(Imputed):
    name = "glm"
    about = "Generalised linear model, with multiple imputation of missing values."


class GlmHalf(SiteHalf):
    def __init__(
        self, rows: GlmRows, frame: Frame, at_levels: RowsAtLevels | None, counts: Answer | None
    ) -> None:
        self._at_levels, self._counts = at_levels, counts
        self.rows, self.used, self.dropped = rows, frame.used, frame.dropped
        sums = {"sums": rows.sample.sums(), "constant": np.array(rows.constant())}
        self._totals = rows.totals() | sums

    def answer(self, query: Query) -> Answer:
        rows = self.rows
        if query.step == "totals":
            if "products" in query.shapes:
                return Answer(self._totals | {"products": algebra.pack(rows.products())})
            return Answer(self._totals)
        if query.step == subgroup_counts.STEP and self._counts:
            return subgroup_counts.only_as_asked(self._counts, query)
        if query.step in site_spread.STEPS:
            return site_spread.answer(rows, query)
        if "correlation" in query.arrays:
            return gee.answer(rows, query)
        if query.step == firth.STEP:
            return firth.answer(rows, query)
        if "alpha" in query.arrays:
            return overdispersion.answer(rows, query)
        coefficients, centre = query.arrays["coefficients"], query.arrays["centre"]
        if query.step == "robust":
            return rows.robust(coefficients, centre)
        if query.step == effects.STEP and self._at_levels:
            return rows.standardised(coefficients, centre, self._at_levels)
        if query.step in ("intercept", "null"):
            return rows.by_intercept(coefficients, centre)
        found = rows.at(coefficients, centre)
        return Answer(found.packed(), found.facts)


METHOD = Glm
