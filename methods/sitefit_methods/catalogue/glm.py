"""Generalised linear models, by Fisher scoring from the pooled intercept-only fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.frame import Flags, Frame
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import (
    Answer,
    Arrays,
    Effort,
    Floats,
    Place,
    Query,
    SiteHalf,
    Solving,
    Summed,
    Table,
)
from sitefit_methods.options import Iterations, read_options
from sitefit_methods.outline import Block, Outline, Plannable
from sitefit_methods.queries import ask
from sitefit_methods.regression import newton, references
from sitefit_methods.regression.estimates import INTERCEPT, Estimates, chi_square, tests_table
from sitefit_methods.regression.families import FamilyName, LinkName, family_named
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.glm_scoring import Scoring
from sitefit_methods.regression.newton import Optimum, Point
from sitefit_methods.reporting import plain, provenance
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Need
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_RATIOS = {
    ("binomial", "logit"): "odds ratio",
    ("binomial", "log"): "risk ratio",
    ("binomial", "cloglog"): "hazard ratio",
    ("poisson", "log"): "rate ratio",
    ("gamma", "log"): "mean ratio",
    ("gaussian", "log"): "mean ratio",
}


class Options(Record, frozen=True):
    family: FamilyName = "gaussian"
    link: LinkName | None = None
    weights: str = ""
    robust: bool | None = None  # by default, on for cluster()
    site_intercepts: bool = False
    max_iterations: Iterations = 25


class Glm(Plannable):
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
family = "binomial"  # or gaussian, poisson, gamma, quasibinomial, quasipoisson
# link = "probit"
# weights = "w"
# robust = true
# site_intercepts = true  # reveals each site's own rate
"""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.options = options = read_options(task, Options)
        self._family = family_named(options.family, options.link)
        others = [f"site[{name}]" for name in task.sites[1:] if options.site_intercepts]
        self.model = GlmModel(
            task,
            options.weights,
            self._family,
            specials=("cluster", "offset"),
            site_intercepts=len(others),
        )
        design = self.model.design
        if options.site_intercepts and not design.intercept:
            refuse(PLACE, "there is no intercept", "Keep it, or drop the option site_intercepts.")
        self.needs = self.model.selection.needs
        self._terms = [INTERCEPT] * design.intercept + others + design.names
        self.columns = tuple(self._terms)
        self._robust = bool(design.cluster) if options.robust is None else options.robust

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
            f"Once, for the robust variance: {size} summed products of scores.": self._robust,
        }
        return tuple(line for line, applies in lines.items() if applies)

    def cautions(self) -> tuple[str, ...]:
        caution = (
            "An intercept for each site reveals site-level rates: this site's own size, mean "
            "outcome and mean of each column become known to the investigator and all sites."
        )
        return (caution,) if self.options.site_intercepts else ()

    def effort(self) -> Effort:
        effort = Scoring(self.model, self.options.max_iterations).effort()
        meat = algebra.triangle(len(self._terms)) * self._robust
        return replace(effort, once=effort.once + meat)

    def outline(self) -> Outline:
        width = len(self._terms)
        return self.model.outline(width + algebra.triangle(width) + 3, gives_table=True)

    def events(self, frame: Frame) -> dict[str, Flags]:
        return self.model.events(frame)

    def blocks(self, frame: Frame, place: Place) -> list[Block]:
        return [self.model.block(frame)]

    def summed(self, table: Table) -> Summed:
        return self.model.summed(table)

    def site(self, table: Table, place: Place) -> SiteHalf:
        return _SiteHalf(self.model, table, place)

    def solve(self) -> Solving:
        scoring = Scoring(self.model, self.options.max_iterations)
        start, optimum = yield from scoring.run()
        covariance = optimum.covariance()
        df_resid = round(float(scoring.totals["n"])) - int(optimum.kept.sum())
        dispersion = 1.0
        if self._family.has_dispersion:
            dispersion = optimum.last.pearson / df_resid if df_resid > 0 else np.nan
        if self._robust:
            arrays = {"coefficients": optimum.coefficients, "centre": scoring.centre}
            shapes = {"meat": (algebra.triangle(len(self._terms)),)}
            sums = yield from ask(Query("robust", shapes, arrays))
            covariance = algebra.sandwich(covariance, sums["meat"])
        else:
            covariance *= dispersion
        estimates = self._estimates(scoring, start, optimum, covariance)
        if self._family.has_dispersion and not self._robust:
            estimates = replace(estimates, df_resid=df_resid)
        return self._outcome(scoring.totals, start, optimum, estimates, dispersion)

    def _estimates(
        self, scoring: Scoring, start: Point, optimum: Optimum, covariance: Floats
    ) -> Estimates:
        slopes, totals = slice(self.model.intercepts, None), scoring.totals
        uncentre = np.eye(len(self._terms))
        uncentre[0, slopes] -= scoring.centre
        spreads = np.sqrt(np.diag(start.information))
        return Estimates(
            self._terms,
            uncentre @ optimum.coefficients,
            uncentre @ covariance @ uncentre.T,
            optimum.kept,
            newton.diverging(uncentre @ optimum.drift, spreads, self.model.design.intercept),
            optimum.converged,
            ratio=_RATIOS.get(
                (self._family.name.removeprefix("quasi"), self._family.link.name), ""
            ),
            replaced=references.by_shares(
                self.model.design, optimum.kept[slopes], totals["sums"] / totals["weight"]
            ),
        )

    def _outcome(
        self,
        totals: Arrays,
        start: Point,
        optimum: Optimum,
        estimates: Estimates,
        dispersion: float,
    ) -> Outcome:
        family, rank = self._family, int(optimum.kept.sum())
        rows, constant, weight = (float(totals[key]) for key in ("n", "constant", "weight"))
        deviance = -2 * optimum.loglik
        null_deviance = -2 * start.loglik if self.model.design.intercept else np.nan
        loglik = np.nan if family.is_quasi else family.loglik(deviance, constant, rows, weight)
        gain = float(np.divide(null_deviance - deviance, dispersion))
        tests = {"likelihood ratio": chi_square(gain, rank - 1)} if self.model.intercepts else {}
        values = estimates.values() | {
            "family": family.name,
            "link": family.link.name,
            "deviance": plain(deviance),
            "null_deviance": plain(null_deviance),
            "dispersion": plain(dispersion),
            "loglik": plain(loglik),
            "aic": plain(2 * (rank + family.has_dispersion - loglik)),
            "robust": self._robust,
            "tests": tests,
        }
        if family.name in ("binomial", "poisson") and not self.options.weights:
            values["n_events"] = round(float(totals["outcome"]))
        title = f"{family.name.title()} regression, {family.link.name} link"
        tables = {"coefficients": estimates.table(title)}
        if tests:
            tables["tests"] = tests_table("Test against the null model", "test", tests)
        headline = [f"Deviance {deviance:.6g} on {round(rows) - rank:,} degrees of freedom"]
        headline += [f"Dispersion {dispersion:.6g}"] * family.has_dispersion
        headline += ["Robust errors. The likelihood-ratio test ignores that."] * self._robust
        return Outcome(
            values=values,
            tables=tables,
            headline=headline,
            warnings=estimates.warnings(),
            charts={"forest": estimates.forest(title)},
            history=optimum.history,
            methods_text=(
                f"We fitted the generalised linear model {self.task.formula} ({family.name} "
                f"family, {family.link.name} link)"
                f"{f', with weights {self.options.weights}' * bool(self.options.weights)}"
                f"{', with an intercept for each site' * self.options.site_intercepts}"
                f"{', with robust (sandwich) standard errors' * self._robust}. "
                + provenance(self.task, rows)
            ),
        )

    def predictors(self) -> tuple[Need, ...]:
        return self.model.prediction.needs

    def predict(self, values: Mapping[str, Any], table: Table, kind: str | None) -> Arrays:
        return self.model.predict(values, table, kind)


class _SiteHalf(SiteHalf):
    def __init__(self, model: GlmModel, table: Table, place: Place) -> None:
        self._rows, census = model.load(table, place)
        self.facts, self.used = census.facts(), census.frame.used
        self._totals = self._rows.totals() | {
            "sums": self._rows.sample.sums(),
            "constant": np.array(self._rows.constant()),
        }

    def answer(self, query: Query) -> Answer:
        rows = self._rows
        if query.step == "totals":
            if "products" in query.shapes:
                return Answer(self._totals | {"products": algebra.pack(rows.products())})
            return Answer(self._totals)
        coefficients, centre = query.arrays["coefficients"], query.arrays["centre"]
        if query.step == "robust":
            return rows.robust(coefficients, centre)
        found = rows.at(coefficients, centre)
        if query.step == "intercept":
            assert found.information is not None
            found = found._replace(score=found.score[:1], information=found.information[:1, :1])
        return Answer(found.packed(), found.facts)


METHOD = Glm
