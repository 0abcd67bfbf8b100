"""Proportional-odds regression, for an outcome whose levels have an order."""

from itertools import pairwise

import numpy as np
from scipy import special

from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.options import read_options
from sitefit_methods.regression import newton, references
from sitefit_methods.regression.categories import OrdinalModel
from sitefit_methods.regression.estimates import Estimates, chi_square, tests_table
from sitefit_methods.regression.row_likelihood import Fit, RowLikelihood, RowOptions
from sitefit_methods.reporting import grid, plain, provenance
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task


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

    model: OrdinalModel

    def __init__(self, task: Task) -> None:
        options, model = read_options(task, RowOptions), OrdinalModel(task)
        levels = len(model.levels)
        width = levels - 1 + len(model.design.names)
        super().__init__(task, model, options, width, {"levels": (levels,)})

    def releases(self) -> tuple[str, ...]:
        first = "Once: the number of rows in each level of the outcome, and each column's total."
        return (first, *super().releases())

    def starting(self, totals: Arrays) -> tuple[Floats, Arrays]:
        self.model.present(counts := totals["levels"])
        thresholds = special.logit(np.cumsum(counts[counts > 0])[:-1] / counts.sum())
        return np.pad(thresholds, (0, len(self.columns))), {"present": np.sign(counts)}

    def is_possible(self, coefficients: Floats, given: Arrays) -> bool:
        return bool((np.diff(coefficients[: -len(self.columns)]) > 0).all())

    def outcome(self, fit: Fit) -> Outcome:
        design, optimum, centre = self.model.design, fit.optimum, fit.given["centre"]
        values, warnings = self.model.about_levels(fit.totals["levels"])
        names = [f"{low}|{high}" for low, high in pairwise(values["levels"])]
        slopes = slice(len(names), None)
        kept = optimum.kept[slopes]
        estimates = Estimates(
            design.names,
            optimum.coefficients[slopes],
            fit.covariance[slopes, slopes],
            kept,
            newton.diverging(optimum.drift[slopes], fit.spreads[slopes]),
            optimum.converged,
            ratio="odds ratio",
            replaced=references.by_shares(design, kept, centre),
            unsettled=optimum.unsettled([*names, *design.names]),
        )
        uncentre = np.hstack([np.eye(len(names)), np.tile(centre, (len(names), 1))])
        thresholds = {
            "estimate": plain(uncentre @ optimum.coefficients),
            "se": plain(np.sqrt(np.diag(uncentre @ fit.covariance @ uncentre.T))),
        }
        tests = {"Wald": estimates.wald_test(kept)}
        if not (self.robust or design.offsets):  # only then is the start the null model
            gain = 2 * (optimum.loglik - fit.start.loglik)
            tests["likelihood ratio"] = chi_square(gain, int(kept.sum()))
        return Outcome(
            values=estimates.values()
            | values
            | {
                "thresholds": {"names": names, **thresholds},
                "loglik": optimum.loglik,
                "aic": 2 * (int(optimum.kept.sum()) - optimum.loglik),
                "robust": self.robust,
                "tests": tests,
            },
            tables={
                "coefficients": estimates.table("Proportional-odds regression"),
                "thresholds": grid("Thresholds, as log odds", "levels", names, thresholds),
                "tests": tests_table("Tests against the null model", "test", tests),
            },
            headline=[f"An odds ratio above 1 means a higher level of {self.model.label}"],
            warnings=warnings + estimates.warnings(design),
            charts={"forest": estimates.forest("Odds ratios of a higher level")},
            history=optimum.history,
            methods_text=(
                f"We fitted the proportional-odds model {self.task.formula}"
                f"{', with robust (sandwich) standard errors' * self.robust}. "
                + provenance(self.task, float(fit.totals["n"]))
            ),
        )


METHOD = Ordinal
