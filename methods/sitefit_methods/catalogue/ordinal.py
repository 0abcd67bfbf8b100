"""Proportional-odds regression, for an outcome whose levels have an order."""

from itertools import pairwise

import numpy as np
from scipy import special

from sitefit_methods import form_fields
from sitefit_methods.addition import AdditionOptions
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.options import Iterations, read_options
from sitefit_methods.regression import newton, references
from sitefit_methods.regression.categories import OrdinalModel
from sitefit_methods.regression.estimates import (
    ESTIMATE_DISPLAY_KINDS,
    ESTIMATE_KINDS,
    LIKELIHOOD_RATIO,
    MODEL_TEST_KINDS,
    MODEL_WALD_KINDS,
    Estimates,
    FittedEstimates,
    tests_table,
    with_aic,
    with_tests,
)
from sitefit_methods.regression.row_likelihood import Fit, RowLikelihood
from sitefit_methods.reporting import FOR_DISPLAY, grid, plain, provenance
from sitefit_methods.wording import (
    LEVEL_PREDICTIONS,
    MODEL_OF_OUTCOME,
    Heading,
    InR,
    RegressionWords,
    Wording,
    WorkbenchForm,
)
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


class Options(AdditionOptions, frozen=True):
    robust: bool | None = None  # by default, on for cluster()
    max_iterations: Iterations = 25


class Ordinal(RowLikelihood):
    name = "ordinal"
    revision = 1
    about = "Proportional-odds regression, for an outcome whose levels have an order."
    example = """\
title = "Stage at diagnosis"
method = "ordinal"
formula = "stage ~ age + sex + log(marker)"  # also: cluster(id), offset(x)

[variables]
stage = { levels = ["I", "II", "III"] }  # from the lowest to the highest
sex = { levels = ["F", "M"] }
"""
    wording = Wording(
        title="Ordinal regression",
        purpose=MODEL_OF_OUTCOME,
        form=WorkbenchForm(
            about="For an outcome whose levels are in order.",
            heading=Heading.OTHER_OUTCOMES,
            position=3,
            outcome=("categories",),
            specials=("cluster",),
            terms="model",
            options=(form_fields.ROBUST, form_fields.ITERATIONS, *form_fields.ADDITIONS),
        ),
        report=RegressionWords(
            name="proportional-odds regression",
            how_to_read="An odds ratio above 1 means a higher level.",
            outcome_has_levels=True,
            tests_of_plans=(LIKELIHOOD_RATIO,),
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=LEVEL_PREDICTIONS),
        fit_gives=("comparison",),
    )

    model: OrdinalModel

    def __init__(self, task: Task) -> None:
        options, model = read_options(task, Options), OrdinalModel(task)
        levels = len(model.levels)
        width = levels - 1 + len(model.design.names)
        super().__init__(task, model, options, width, {"levels": (levels,)})
        self._take_additions(options, self.columns)

    def releases(self) -> tuple[str, ...]:
        first = "Once: the number of rows in each level of the outcome, and each column's total."
        return (first, *super().releases())

    def starting(self, totals: Arrays) -> tuple[Floats, Arrays]:
        self.model.present(counts := totals["levels"])
        thresholds = special.logit(np.cumsum(counts[counts > 0])[:-1] / counts.sum())
        return np.pad(thresholds, (0, len(self.columns))), {"present": np.sign(counts)}

    def is_possible(self, coefficients: Floats, given: Arrays) -> bool:
        return bool((np.diff(coefficients[: -len(self.columns)]) > 0).all())

    def fitted_in_null_model(self, size: int) -> Flags | None:
        """The first thresholds give each level its share of the rows only if there is no offset."""
        return np.arange(size) < size - len(self.columns) if self.model.design.offsets else None

    def values_of(self, fit: Fit) -> Values:
        design, optimum, centre = self.model.design, fit.optimum, fit.given["centre"]
        values = self.model.about_levels(fit.totals["levels"])
        names = [f"{low}|{high}" for low, high in pairwise(values["levels"])]
        slopes = slice(len(names), None)
        kept = optimum.kept[slopes]
        estimates = FittedEstimates(
            design.names,
            optimum.coefficients[slopes],
            fit.covariance[slopes, slopes],
            kept,
            newton.diverging(optimum.drift[slopes], fit.spreads[slopes]),
            optimum.converged,
            replaced=references.by_shares(design, kept, centre),
            unsettled=optimum.unsettled([*names, *design.names]),
        )
        uncentre = np.hstack([np.eye(len(names)), np.tile(centre, (len(names), 1))])
        thresholds = {
            "estimate": plain(uncentre @ optimum.coefficients),
            "se": plain(np.sqrt(np.diag(uncentre @ fit.covariance @ uncentre.T))),
        }
        tests = {"Wald": estimates.wald_test(kept)} | self._likelihood_ratio(fit, int(kept.sum()))
        values |= {"thresholds": {"names": names, **thresholds}, "loglik": optimum.loglik}
        fitted = int(optimum.kept[: len(names)].sum())
        values = estimates.values(fitted_thresholds=fitted) | values
        return values | {"robust": self.robust, "tests": tests}

    def _result_kinds(self) -> Kinds:
        return {
            **ESTIMATE_KINDS,
            "levels": Kind.SETTING,
            "counts": Kind.COUNT,
            "thresholds": {
                "names": Kind.SETTING,
                "estimate": Kind.ESTIMATE,
                "se": Kind.STANDARD_ERROR,
            },
            "loglik": Kind.LIKELIHOOD,
            "tests": {"Wald": MODEL_WALD_KINDS, LIKELIHOOD_RATIO: MODEL_TEST_KINDS},
            FOR_DISPLAY: {**ESTIMATE_DISPLAY_KINDS, "fitted_thresholds": Kind.SETTING},
        }

    def present(self, values: Values) -> Outcome:
        estimates, names = Estimates(values, "odds ratio"), values["thresholds"]["names"]
        thresholds = {key: values["thresholds"][key] for key in ("estimate", "se")}
        parameters = int(estimates.kept.sum()) + values[FOR_DISPLAY]["fitted_thresholds"]
        values = with_tests(with_aic(estimates.values(), parameters))
        return Outcome(
            values=values,
            tables={
                "coefficients": estimates.table("Proportional-odds regression"),
                "thresholds": grid("Thresholds, as log odds", "levels", names, thresholds),
                "tests": tests_table("Tests against the null model", "test", values["tests"]),
            },
            headline=[
                f"An odds ratio above 1 means a higher level of {self.model.label}",
                *self._caveats_on_tests(values),
            ],
            warnings=self.model.level_warnings(values["levels"])
            + estimates.warnings(self.model.design),
            charts={"forest": estimates.forest("Odds ratios of a higher level")},
            methods_text=(
                f"We fitted the proportional-odds model {self.task.formula}"
                f"{', with robust (sandwich) standard errors' * self.robust}. "
                + provenance(self.task, values["n"])
            ),
        )


METHOD = Ordinal
