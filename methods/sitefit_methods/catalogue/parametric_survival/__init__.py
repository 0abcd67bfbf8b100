"""Weibull, exponential, log-normal and log-logistic regression, with one baseline for all sites.

options         the options of these and of the piecewise model
piecewise       the piecewise exponential model, which gives hazard ratios and may have a frailty
piecewise_rows  its likelihood on one site's rows
"""

import dataclasses
from typing import Any

import numpy as np

from sitefit_methods import form_fields
from sitefit_methods.catalogue.parametric_survival.options import Options, effects_of
from sitefit_methods.catalogue.parametric_survival.piecewise import Piecewise
from sitefit_methods.formula.frame import Flags
from sitefit_methods.formula.syntax import Name
from sitefit_methods.interface import Arrays, Floats, Table
from sitefit_methods.method import Method
from sitefit_methods.options import read_options
from sitefit_methods.regression import newton, references
from sitefit_methods.regression.cox_model import require_events
from sitefit_methods.regression.estimates import (
    ESTIMATE_DISPLAY_KINDS,
    ESTIMATE_KINDS,
    INTERCEPT,
    LIKELIHOOD_RATIO,
    MODEL_TEST_KINDS,
    MODEL_WALD_KINDS,
    Estimates,
    FittedEstimates,
    tests_table,
    with_aic,
    with_tests,
)
from sitefit_methods.regression.lifetimes import LifetimeModel
from sitefit_methods.regression.method import with_special_groups
from sitefit_methods.regression.row_likelihood import Fit, RowLikelihood
from sitefit_methods.reporting import (
    FOR_DISPLAY,
    Z_95,
    errors_between,
    floats,
    grid,
    is_rounded,
    plain,
    provenance,
    to_precision,
)
from sitefit_methods.wording import (
    MODEL_OF_TIME,
    Heading,
    InR,
    OptionField,
    RegressionWords,
    Wording,
    WorkbenchForm,
)
from sitefit_policies.declaration import EVERYONE, Columns, Declaration, Sums
from sitefit_policies.facts.rows import within
from sitefit_policies.result_kinds import Kind, Kinds, Scaled, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol.errors import FitError, StudyError
from sitefit_protocol.outcome import Chart, Outcome, Series
from sitefit_protocol.study import Task

_AVERAGE = "average patient"
_CHART_POINTS = 50
_BAND_AT = np.array([-3.0, -1.0, 1.0])  # values of z that span the usual risks
_SOON = 1e-300
_FEW_CENSORED = "Only a patient or two are censored. Use a Cox model, or a `where` without them."


def _name_by_distribution(values: Values) -> str:
    spelt = {"weibull": "Weibull", "piecewise": "piecewise exponential"}
    return f"{spelt.get(values['distribution'], values['distribution'])} regression"


def _how_to_read(values: Values) -> str:
    is_of_hazards = values["distribution"] == "piecewise"
    return "" if is_of_hazards else "A time ratio above 1 means a longer time to the event."


class ParametricSurvival(RowLikelihood):
    name = "parametric-survival"
    revision = 1
    about = "Weibull, log-normal or log-logistic survival regression, which gives absolute risks."
    example = """\
title = "Risk of death by treatment"
method = "parametric-survival"
formula = "Surv(time, status) ~ treated + age"  # also: cluster(id), offset(x)

[options]
distribution = "weibull"  # or "exponential", "log-normal", "log-logistic"
times = [365, 730]  # optional: the absolute risk by then, for each level of the first term
# effects = "treated"  # standardised risks by those times, in place of that
# For hazard ratios: distribution = "piecewise" and breaks = [365, 730]. A plan's formula may then
# have a frailty, as (1 | site()).
"""
    wording = Wording(
        title="Parametric survival",
        purpose=MODEL_OF_TIME,
        form=WorkbenchForm(
            about="One baseline for all sites: time or hazard ratios, and absolute risks.",
            heading=Heading.TIME_TO_EVENT,
            position=5,
            time="needed",
            outcome=("event",),
            outcome_label="Event",
            specials=("cluster", "frailty"),
            terms="model",
            options=(
                form_fields.choice(
                    "distribution",
                    "Distribution",
                    "weibull",
                    "exponential",
                    "log-normal",
                    "log-logistic",
                    "piecewise",
                    is_usual=True,
                ),
                OptionField(
                    "breaks",
                    "Breaks of a piecewise hazard",
                    "numbers",
                    "The times at which it may change, such as 365, 730.",
                    is_usual=True,
                ),
                form_fields.times("It gives the risk by each."),
                form_fields.EFFECTS,
                form_fields.ROBUST,
                form_fields.ITERATIONS,
                *form_fields.ADDITIONS,
            ),
        ),
        report=RegressionWords(
            name=_name_by_distribution,
            particulars=("one baseline for all sites",),
            how_to_read=_how_to_read,
            censors_other_events=True,
            tests_of_plans=(LIKELIHOOD_RATIO,),
        ),
        in_r=InR(
            result="model",
            uses_contrasts=True,
            predictions={"risk": "risk", "median": "median", "lp": "linear"},
        ),
        fit_gives=("risk score", "comparison"),
        predicts_by_time=True,
    )

    model: LifetimeModel
    _coefficients_after_slopes = 1

    @classmethod
    def of(cls, task: Task) -> Method:
        options = read_options(task, Options)
        return Piecewise(task, options) if options.distribution == "piecewise" else cls(task)

    def __init__(self, task: Task) -> None:
        self.options = options = read_options(task, Options)
        assert options.distribution != "piecewise"
        if options.breaks:
            advice = 'Give distribution = "piecewise", or drop it.'
            raise StudyError("The option `breaks` is only for a piecewise model.", advice)
        model = LifetimeModel(task, options.distribution, options.times)
        totals = {"events": (), "logs": (2,), "not_yes_no": ()}
        super().__init__(task, model, options, len(model.design.names) + 2, totals)
        self.effects = effects_of(options, model, task, self._width)
        # Without `effects`, the `times` give the risks of one patient with each column at its mean.
        self._has_profiles = bool(options.times and not options.effects)
        self._take_additions(options, [INTERCEPT, *model.design.names])

    def releases(self) -> tuple[str, ...]:
        first = (
            "Once: the number of events; the totals of each column, of log time and of its "
            "square; and whether the first column is only 0 and 1."
        )
        return (first, *super().releases())

    def declare(self, table: Table) -> Declaration:
        declared, _ = self._declared_with_frame(table)
        # With hardly any censored rows, the result is a plain model's of log time, less those rows.
        censored = within("the censored rows", ~declared.events[0].flags, "Censored")
        numbers = declared.size.numbers + self._has_profiles  # one mix of the columns' means
        declared = dataclasses.replace(
            declared, is_sums_over_cells=False, size=declared.size._replace(numbers=numbers)
        )
        if self._has_profiles:  # the risks are those of a patient with each column at its mean
            means = Sums([EVERYONE], declared.rows.terms, Route.PLAIN_IN_COVARIANCE)
            declared = dataclasses.replace(declared, sums=[*declared.sums, means])
        return with_special_groups(
            declared,
            counted=[censored._replace(remedy=_FEW_CENSORED)],
            with_idle_rows=None if self.scope.is_follow_up else self._with_idle_rows,
        )

    def _with_idle_rows(self, given: Columns) -> Columns:
        """Those that are censored at time 0."""
        columns, (time, status) = dict(given), self.model.outcome
        if not isinstance(time.node, Name):
            return columns
        is_idle = (time.evaluate(columns) == 0) & (status.evaluate(columns) == 0)
        return columns | {time.node.name: np.where(is_idle, _SOON, columns[time.node.name])}

    def starting(self, totals: Arrays) -> tuple[Floats, Arrays]:
        require_events(totals)
        mean, squares = totals["logs"] / totals["n"]
        if squares - mean**2 <= 1e-12 * squares and self._has_scale:
            cause = f"The time {self.model.outcome[0].label} is the same at every site and row."
            raise FitError(cause, "Check it, and `where`.")
        share = min(float(totals["events"] / totals["n"]), 0.5)
        # A narrower start than the times' own spread can put all the weight on the latest row.
        precision = min(1.0, (squares - mean**2) ** -0.5) if self._has_scale else 1.0
        start = np.r_[
            -self.model.distribution.quantile(share), [0.0] * len(self.columns), precision
        ]
        return start, {"log_centre": np.array(mean)}

    @property
    def _has_scale(self) -> bool:
        return self.model.distribution.has_scale

    def is_possible(self, coefficients: Floats, given: Arrays) -> bool:
        return bool(coefficients[-1] > 0)

    def fitted_in_null_model(self, size: int) -> Flags:
        """The intercept, which comes first, and the scale, which comes last."""
        return np.isin(np.arange(size), (0, size - 1))

    def values_of(self, fit: Fit) -> Values:
        design, optimum, centre = self.model.design, fit.optimum, fit.given["centre"]
        terms, scale = [INTERCEPT, *design.names], 1 / float(optimum.coefficients[-1])
        uncentre = np.eye(len(terms))
        uncentre[0, 1:] = -centre
        coefficients = uncentre @ optimum.coefficients[:-1] * scale
        by_fitted = np.column_stack([uncentre, -coefficients]) * scale
        coefficients[0] += fit.given["log_centre"]
        estimates = FittedEstimates(
            terms,
            coefficients,
            by_fitted @ fit.covariance @ by_fitted.T,
            optimum.kept[:-1],
            newton.diverging(by_fitted @ optimum.drift, fit.spreads[:-1], True),
            optimum.converged,
            replaced=references.by_shares(design, optimum.kept[1:-1], centre),
            unsettled=optimum.unsettled([*terms, "the scale"]),
        )
        has_risks = self._has_profiles and optimum.converged
        profiles = self._profiles(fit).items() if has_risks else ()
        for_display = {
            "parameters": int(optimum.kept.sum()),
            "profiles": [_profile(fit, label, columns) for label, columns in profiles],
        }
        tests = {"Wald": estimates.wald_test(np.arange(len(terms)) > 0)}
        tests |= self._likelihood_ratio(fit, int(optimum.kept[1:-1].sum()))
        return estimates.values(**for_display) | {
            "distribution": self.options.distribution,
            "scale": scale,
            "scale_se": plain(float(np.sqrt(fit.covariance[-1, -1])) * scale**2),
            "log_scale_se": plain(float(np.sqrt(fit.covariance[-1, -1])) * scale),
            "n_events": round(float(fit.totals["events"])),
            "loglik": optimum.loglik,
            "robust": self.robust,
            "tests": tests,
        }

    def _result_kinds(self) -> Kinds:
        return {
            **ESTIMATE_KINDS,
            "distribution": Kind.SETTING,
            "scale": Scaled(Kind.MODEL_SUMMARY, "scale_se") if self._has_scale else Kind.SETTING,
            "scale_se": Kind.SCALE,
            "log_scale_se": Kind.ERROR_OF_SPREAD,
            "n_events": Kind.COUNT,
            "loglik": Kind.LIKELIHOOD_WITH_DISPERSION if self._has_scale else Kind.LIKELIHOOD,
            "tests": {"Wald": MODEL_WALD_KINDS, LIKELIHOOD_RATIO: MODEL_TEST_KINDS},
            FOR_DISPLAY: {
                **ESTIMATE_DISPLAY_KINDS,
                "parameters": Kind.SETTING,
                "profiles": {
                    "label": Kind.SETTING,
                    "log_time": Kind.ESTIMATE,
                    "se": Kind.SCALE,
                    "band": Kind.BAND,
                },
            },
        }

    def present(self, values: Values) -> Outcome:
        estimates, design = Estimates(values, "time ratio"), self.model.design
        values = with_tests(with_aic(estimates.values(), values[FOR_DISPLAY]["parameters"]))
        name, events, scale = self.options.distribution, values["n_events"], values["scale"]
        tested = "Tests" if len(values["tests"]) > 1 else "Test"
        tables = {
            "coefficients": estimates.table(f"{name.capitalize()} regression"),
            "tests": tests_table(f"{tested} against the null model", "test", values["tests"]),
        }
        charts = {"forest": estimates.forest("Time ratios")}
        if values[FOR_DISPLAY]["profiles"]:
            risks = self._risks(values, np.array(self.options.times))
            no_limits = [None] * len(self.options.times)
            values["risks"] = [
                {
                    "label": e.label,
                    "time": e.x,
                    "risk": e.y,
                    "lower": e.low or no_limits,
                    "upper": e.high or no_limits,
                }
                for e in risks
            ]
            columns = {
                key: [each for risk in values["risks"] for each in risk[key]]
                for key in ("time", "risk", "lower", "upper")
            }
            title = "Absolute risk, with every other column at its mean"
            tables["risks"] = grid(title, "group", [e.label for e in risks for _ in e.x], columns)
            times = np.unique(np.linspace(0, self.options.times[-1], _CHART_POINTS + 1)[1:])
            charts["risks"] = Chart(
                kind="lines",
                title=title,
                x_label=self.model.outcome[0].label,
                y_label="risk",
                series=self._risks(values, times),
            )
        low, high = scale * np.exp(np.array([-Z_95, Z_95]) * floats(values["log_scale_se"]))
        shown = ".3g" if is_rounded(values) else ".4g"
        of_scale = f"; scale {scale:.4g} (95% interval {low:{shown}} to {high:{shown}})"
        return Outcome(
            values=values,
            tables=tables,
            headline=[
                f"{events:,} events" + of_scale * self._has_scale,
                "A time ratio above 1 means a longer time to the event",
                *self._caveats_on_tests(values),
            ],
            warnings=estimates.warnings(design),
            charts=charts,
            methods_text=(
                f"We fitted the accelerated failure time model {self.task.formula}, with "
                f"{'an' if name == 'exponential' else 'a'} {name.replace('weibull', 'Weibull')} "
                "distribution and one baseline for all sites"
                f"{', and robust (sandwich) standard errors' * self.robust}. There were "
                f"{events:,} events. " + provenance(self.task, values["n"])
            ),
        )

    def _risks(self, values: Values, times: Floats) -> list[Series]:
        def risk(z: Floats) -> Any:
            # Time 0 has no logarithm. Under each distribution, the risk by then is exactly 0.
            risks = np.where(times > 0, self.model.distribution.risk(z), 0)
            return plain(
                to_precision(risks, max(0.001, 3 / values["n"])) if is_rounded(values) else risks
            )

        found = []
        for profile in values[FOR_DISPLAY]["profiles"]:
            z = (np.log(times) - floats(profile["log_time"])) / values["scale"]
            low = high = None
            if "band" in profile:
                margin = Z_95 * errors_between(_BAND_AT, floats(profile["band"]), z)
                low, high = risk(z - margin), risk(z + margin)
            label = profile["label"]
            found.append(Series(label=label, x=plain(times), y=risk(z), low=low, high=high))
        return found

    def _profiles(self, fit: Fit) -> Arrays:
        """Columns less their means: for each level of the first term, if it stands alone."""
        design, centre = self.model.design, fit.given["centre"]
        if design.terms and len(design.terms[0].parts) == 1:
            first, *others = design.terms
            variable = first.parts[0].variable
            is_yes_no = variable.kind == "number" and not fit.totals["not_yes_no"]
            levels = ("0", "1") if is_yes_no else variable.levels * variable.is_categorical
            inputs = {
                name for term in others for part in term.parts for name in part.variable.inputs
            }
            if levels and inputs.isdisjoint(variable.inputs):
                means = centre[: first.width]
                coded = np.pad(
                    np.eye(len(levels))[:, 1:] - means, ((0, 0), (0, len(centre) - len(means)))
                )
                shares = np.r_[1 - means.sum(), means]
                return {
                    f"{variable.label} = {level}": columns
                    for level, columns, share in zip(levels, coded, shares, strict=True)
                    if share > 1e-9
                }
        return {_AVERAGE: np.zeros(len(centre))}


def _profile(fit: Fit, label: str, columns: Floats) -> Values:
    """The numbers that the risks of a patient with these centred columns follow from.

    The risk by a time is a function of z = (log(time) - log_time) / scale. The variance of z
    is a quadratic in z, so "band" has its standard error at three points.
    """
    coefficients, covariance = fit.optimum.coefficients, fit.covariance
    scale = 1 / coefficients[-1]
    centred = np.r_[1, columns] @ coefficients[:-1] * scale
    at_zero = np.r_[-1, -columns, centred]  # the derivatives of z by the coefficients, at z = 0
    band = [
        scale**2 * covariance[-1, -1],
        2 * scale * at_zero @ covariance[-1],
        at_zero @ covariance @ at_zero,
    ]
    return {
        "label": label,
        "log_time": plain(centred + fit.given["log_centre"]),
        "se": plain(scale * np.sqrt(band[-1])),
        "band": plain(np.sqrt(np.polyval(band, _BAND_AT))),
    }


METHOD = ParametricSurvival
