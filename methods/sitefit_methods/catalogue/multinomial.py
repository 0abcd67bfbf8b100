"""Multinomial logistic regression: each level of the outcome against the first."""

import dataclasses

import numpy as np

from sitefit_methods import form_fields
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_methods.options import Iterations, read_options
from sitefit_methods.regression import newton, references
from sitefit_methods.regression.categories import MultinomialModel
from sitefit_methods.regression.estimates import (
    ESTIMATE_DISPLAY_KINDS,
    ESTIMATE_KINDS,
    INTERCEPT,
    LIKELIHOOD_RATIO,
    MODEL_TEST_KINDS,
    WALD_TEST_KINDS,
    Estimates,
    FittedEstimates,
    tests_table,
    with_aic,
    with_tests,
)
from sitefit_methods.regression.row_likelihood import Fit, RowLikelihood
from sitefit_methods.reporting import FOR_DISPLAY, provenance
from sitefit_methods.wording import (
    LEVEL_PREDICTIONS,
    MODEL_OF_OUTCOME,
    Heading,
    InR,
    RegressionWords,
    Wording,
    WorkbenchForm,
)
from sitefit_policies.declaration import Declaration
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol.encoding import Record
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_MOST_COEFFICIENTS = 500


class Options(Record, frozen=True):
    robust: bool | None = None  # by default, on for cluster()
    max_iterations: Iterations = 25


class Multinomial(RowLikelihood):
    name = "multinomial"
    revision = 1
    about = "Multinomial logistic regression, for an outcome whose levels have no order."
    example = """\
title = "Stage at diagnosis"
method = "multinomial"
formula = "stage ~ age + sex"  # also: cluster(id)

[variables]
stage = { levels = ["I", "II", "III"] }  # each level is compared with the first
sex = { levels = ["F", "M"] }
"""
    wording = Wording(
        title="Multinomial regression",
        purpose=MODEL_OF_OUTCOME,
        form=WorkbenchForm(
            about="For an outcome with several levels in no order.",
            heading=Heading.OTHER_OUTCOMES,
            position=4,
            outcome=("categories",),
            specials=("cluster",),
            terms="model",
            options=(form_fields.ROBUST, form_fields.ITERATIONS),
        ),
        report=RegressionWords(
            name="multinomial logistic regression",
            outcome_has_levels=True,
            tests_of_plans=(LIKELIHOOD_RATIO,),
            has_model_for_each_level=True,
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=LEVEL_PREDICTIONS),
    )

    model: MultinomialModel

    def __init__(self, task: Task) -> None:
        options, model = read_options(task, Options), MultinomialModel(task)
        self._names, levels = [INTERCEPT, *model.design.names], len(model.levels)
        if (width := (levels - 1) * len(self._names)) > _MOST_COEFFICIENTS:
            problem = f"there are more than {_MOST_COEFFICIENTS} coefficients over all levels"
            refuse(PLACE, problem, "Merge levels, or drop terms.")
        super().__init__(task, model, options, width, {"levels": (levels,)})

    def releases(self) -> tuple[str, ...]:
        first = "Once: the number of rows in each level of the outcome, and each column's total."
        return (first, *super().releases())

    def declare(self, table: Table) -> Declaration:
        declared, columns = super().declare(table), len(self.columns) * (len(self.model.levels) - 1)
        return dataclasses.replace(declared, size=declared.size._replace(columns=columns))

    def starting(self, totals: Arrays) -> tuple[Floats, Arrays]:
        self.model.present(counts := totals["levels"])
        first, *others = counts[counts > 0]
        start = np.pad(np.log(np.c_[others] / first), ((0, 0), (0, len(self.columns))))
        return start.ravel(), {"present": np.sign(counts)}

    def values_of(self, fit: Fit) -> Values:
        design, optimum, centre = self.model.design, fit.optimum, fit.given["centre"]
        values = self.model.about_levels(fit.totals["levels"])
        compared = values["levels"][1:]
        terms = [f"{level}:{name}" for level in compared for name in self._names]
        one = np.eye(len(self._names))
        one[0, 1:] = -centre
        uncentre = np.kron(np.eye(len(compared)), one)
        is_slope = np.tile(np.arange(len(one)) > 0, len(compared))
        replaced = references.by_shares(design, optimum.kept[1 : len(one)], centre)
        estimates = FittedEstimates(
            terms,
            uncentre @ optimum.coefficients,
            uncentre @ fit.covariance @ uncentre.T,
            optimum.kept,
            newton.diverging(uncentre @ optimum.drift, fit.spreads, ~is_slope),
            optimum.converged,
            replaced=replaced,
            unsettled=optimum.unsettled(terms),
        )
        labels = np.tile(["", *design.labels], len(compared))
        tests = {term.label: estimates.wald_test(labels == term.label) for term in design.terms}
        tests |= self._likelihood_ratio(fit, int((optimum.kept & is_slope).sum()))
        fitted = {"loglik": optimum.loglik, "robust": self.robust, "tests": tests}
        return estimates.values() | values | fitted

    def _result_kinds(self) -> Kinds:
        terms = {term.label: WALD_TEST_KINDS for term in self.model.design.terms}
        return {
            **ESTIMATE_KINDS,
            "levels": Kind.SETTING,
            "counts": Kind.COUNT,
            "loglik": Kind.LIKELIHOOD,
            "tests": {**terms, LIKELIHOOD_RATIO: MODEL_TEST_KINDS},
            FOR_DISPLAY: ESTIMATE_DISPLAY_KINDS,
        }

    def present(self, values: Values) -> Outcome:
        estimates = Estimates(values, "odds ratio")
        values = with_tests(with_aic(estimates.values(), int(estimates.kept.sum())))
        reference, *compared = values["levels"]
        is_slope = np.tile(np.arange(len(self._names)) > 0, len(compared))
        title = "Wald's test of each term over all levels, and a test of the whole model"
        return Outcome(
            values=values,
            tables={
                "coefficients": estimates.table("Multinomial logistic regression"),
                "tests": tests_table(title, "test", values["tests"]),
            },
            headline=[
                f"Each level of {self.model.label} is compared with {reference}",
                *self._caveats_on_tests(values),
            ],
            warnings=self.model.level_warnings(values["levels"])
            + estimates.warnings(self.model.design),
            charts={"forest": estimates.forest(f"Odds ratios against {reference}", is_slope)},
            methods_text=(
                f"We fitted the multinomial logistic model {self.task.formula}, with {reference} "
                f"as the reference{' and robust (sandwich) standard errors' * self.robust}. "
                + provenance(self.task, values["n"])
            ),
        )


METHOD = Multinomial
