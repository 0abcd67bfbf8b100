"""Proportional hazards with one baseline for all sites, which is constant between some breaks.

A Cox model with one baseline would need sums over each event's risk set, and those give single
patients away to the partners. With a few breaks, this model comes close to it.
"""

import dataclasses
import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.linalg

from sitefit_methods.catalogue.mixed.components import (
    COMPONENT_KINDS,
    Components,
    components_table,
    components_warnings,
    with_intervals,
)
from sitefit_methods.catalogue.mixed.groups import Fitted, enough_sites, sites_may_be_solved_for
from sitefit_methods.catalogue.parametric_survival.options import Options, effects_of
from sitefit_methods.catalogue.parametric_survival.piecewise_rows import POINTS, PiecewiseModel
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Effort, Floats, Table
from sitefit_methods.options import require_plan
from sitefit_methods.queries import SolverSteps
from sitefit_methods.regression import newton, references, variances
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
from sitefit_methods.regression.method import for_review, with_special_groups
from sitefit_methods.regression.newton import Newton, Point
from sitefit_methods.regression.row_likelihood import Fit, RowLikelihood
from sitefit_methods.reporting import FOR_DISPLAY, provenance
from sitefit_policies.declaration import Declaration, Division, SiteTotals
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol.errors import FitError, StudyError
from sitefit_protocol.numerals import spell_number
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

MOST_BREAKS = 24
_FIRST_ROOT = 0.3
_LATENT_VARIANCE = math.pi**2 / 6  # of a log cumulative hazard, for the intraclass correlation


class Piecewise(RowLikelihood):
    name = "parametric-survival"
    revision = 1
    about = "Proportional hazards with one baseline for all sites, constant between some times."

    model: PiecewiseModel

    def __init__(self, task: Task, options: Options) -> None:
        _check(options)
        self.options, model = options, PiecewiseModel(task, options.breaks, options.times)
        self._frailty, self._intervals = model.design.random, len(model.intervals)
        self._coefficients_after_slopes = int(bool(self._frailty))
        width = self._intervals + len(model.design.names) + self._coefficients_after_slopes
        totals = {"events": (self._intervals,), "exposure": (self._intervals,), "sites": ()}
        super().__init__(task, model, options, width, totals)
        if self._frailty:
            require_plan(task, "A frailty")
        if self._frailty and (self.robust or options.effects):
            advice = "Drop them, or ask for them in an analysis without (1 | site())."
            raise StudyError("With a frailty there are no robust errors and no `effects`.", advice)
        if options.effects and len(model.outcome) > 2:
            cause = "The option `effects` averages over patients, so it takes no start time."
            raise StudyError(cause, "Write Surv(time, status), with one row for each patient.")
        model.read_at(options.breaks)
        self.effects = effects_of(options, model, task, width)
        self._terms = [*model.baselines, *model.design.names]
        self._take_additions(options, self._terms)

    def releases(self) -> tuple[str, ...]:
        first = (
            f"Once: the number of events and the total follow-up in each of {self._intervals} "
            "intervals of time, and each column's total."
        )
        return (first, *super().releases())

    def cautions(self) -> tuple[str, ...]:
        return (sites_may_be_solved_for(self.model.design),) * bool(self._frailty)

    def effort(self) -> Effort:
        effort = super().effort()
        return (
            dataclasses.replace(effort, usual_steps=12, spare_steps=10) if self._frailty else effort
        )

    def declare(self, table: Table) -> Declaration:
        declared, frame = self._declared_with_frame(table)
        model, last = self.model, self.model.interval_of(frame[self.model.outcome[-2]])
        events = Division(
            "the events in an interval of `breaks`",
            last,
            self._intervals,
            lambda row: f"Events {model.intervals[last[row]]}",
            "Use fewer breaks, so that each interval has several events.",
            known=model.has_event(frame),
        )
        declared = dataclasses.replace(declared, is_sums_over_cells=False)
        declared = with_special_groups(declared, counted=[events])
        if not self._frailty:
            return declared
        own = SiteTotals(self._frailty.group.label, enough_sites(model.design), frame.rows > 0, ())
        return for_review(with_special_groups(declared, site_totals=own), "random effects")

    def starting(self, totals: Arrays) -> tuple[Floats, Arrays]:
        for interval, events, time in zip(
            self.model.intervals, totals["events"], totals["exposure"], strict=True
        ):
            if not (events and time):
                cause = f"No site has an event in the interval {interval}, so its hazard is zero."
                raise FitError(
                    cause, "Drop that break, and check the unit of time.", code="no-events"
                )
        if self._frailty and totals["sites"] < 2:
            cause = "All rows are at one site, so the frailty has no variance."
            raise FitError(cause, "Drop (1 | site()), or add sites.")
        rest = [0.0] * len(self.columns) + [_FIRST_ROOT] * self._coefficients_after_slopes
        return np.r_[np.log(totals["events"] / totals["exposure"]), rest], {}

    def fitted_in_null_model(self, size: int) -> Flags | None:
        """Without a frailty, the start is the null model."""
        places = np.arange(size)
        return (places < self._intervals) | (places == size - 1) if self._frailty else None

    def _point(self, coefficients: Floats, sums: Arrays) -> Point:
        point = Point.of(coefficients, sums)
        if not self._frailty:
            return point
        information = variances.with_safe_steps(point.information, point.score, coefficients[-1:])
        return dataclasses.replace(point, information=information)

    def _newton(
        self, evaluate: Callable[[Floats], SolverSteps[Point | None]], start: Point
    ) -> Newton:
        within = variances.DRIFTS_WITHIN if self._frailty else math.inf
        return Newton(evaluate, start, iterations=self._iterations, drifts_within=within)

    def values_of(self, fit: Fit) -> Values:
        optimum, centre, fixed = fit.optimum, fit.given["centre"], slice(len(self._terms))
        uncentre = np.eye(len(self._terms), len(optimum.coefficients))
        is_slope = np.arange(len(self._terms)) >= self._intervals
        uncentre[np.ix_(~is_slope, np.flatnonzero(is_slope))] = -centre
        kept = optimum.kept[fixed]
        estimates = FittedEstimates(
            self._terms,
            uncentre @ optimum.coefficients,
            uncentre @ fit.covariance @ uncentre.T,
            kept,
            newton.diverging(uncentre @ optimum.drift, fit.spreads[fixed], ~is_slope),
            optimum.converged,
            replaced=references.by_shares(self.model.design, kept[is_slope], centre),
            unsettled=optimum.unsettled([*self._terms, "the frailty"]),
        )
        tests = {"Wald": estimates.wald_test(is_slope)}
        tests |= self._likelihood_ratio(fit, int(kept[is_slope].sum()))
        values = estimates.values(parameters=int(optimum.kept.sum())) | {
            "distribution": "piecewise",
            "n_events": round(float(fit.totals["events"].sum())),
            "loglik": optimum.loglik,
            "robust": self.robust,
            "tests": tests,
        }
        return values | (self._frailty_values(fit, estimates) if self._frailty else {})

    def _frailty_values(self, fit: Fit, estimates: FittedEstimates) -> Values:
        roots = fit.optimum.coefficients[-1:]
        fitted = Fitted(
            estimates.coefficients,
            estimates.covariance,
            estimates.kept,
            fit.optimum.drift[:-1],
            fit.spreads[:-1],
            roots=roots * (np.abs(roots) > variances.ZERO),
            log_sigma=0.0,
            root_covariance=scipy.linalg.block_diag(fit.covariance[-1, -1], 0),
            loglik=fit.optimum.loglik,
        )
        random = Components(fitted, "site()", None, np.eye(1), _LATENT_VARIANCE).values()
        return random | {"n_groups": round(float(fit.totals["sites"]))}

    def _result_kinds(self) -> Kinds:
        return {
            **ESTIMATE_KINDS,
            **(COMPONENT_KINDS if self._frailty else {}),
            "distribution": Kind.SETTING,
            "n_events": Kind.COUNT,
            "n_groups": Kind.SIZE,
            "loglik": Kind.LIKELIHOOD,
            "tests": {"Wald": MODEL_WALD_KINDS, LIKELIHOOD_RATIO: MODEL_TEST_KINDS},
            FOR_DISPLAY: {**ESTIMATE_DISPLAY_KINDS, "parameters": Kind.SETTING},
        }

    def present(self, values: Values) -> Outcome:
        values = with_intervals(values) if self._frailty else values
        estimates, events = Estimates(values, "hazard ratio"), values["n_events"]
        values = with_tests(with_aic(estimates.values(), values[FOR_DISPLAY]["parameters"]))
        tables = {
            "coefficients": estimates.table("Piecewise exponential regression"),
            "tests": tests_table("Tests against the null model", "test", values["tests"]),
        }
        warnings, frailty = estimates.warnings(self.model.design), ""
        if self._frailty:
            tables["random"] = components_table(values)
            warnings += components_warnings(values, "site()", None)
            frailty = f", a log-normal frailty by site (by adaptive quadrature on {POINTS} points)"
        is_slope = np.arange(len(self._terms)) >= self._intervals
        return Outcome(
            values=values,
            tables=tables,
            headline=[
                f"{events:,} events; one baseline hazard for all sites",
                "A baseline's row has the rate per unit of time, with every term at zero",
                *self._caveats_on_tests(values),
            ],
            warnings=warnings,
            charts={"forest": estimates.forest("Hazard ratios", is_slope)},
            methods_text=(
                f"We fitted the proportional-hazards model {self.task.formula}, with one baseline "
                f"hazard for all sites that was constant between the times {self.breaks_in_words}"
                f"{frailty}{', and robust (sandwich) standard errors' * self.robust}. There were "
                f"{events:,} events. " + provenance(self.task, values["n"])
            ),
        )

    @property
    def breaks_in_words(self) -> str:
        return ", ".join(map(spell_number, self.options.breaks))


def _check(options: Options) -> None:
    is_rising = all(earlier < later for earlier, later in pairwise((0, *options.breaks)))
    if not (0 < len(options.breaks) <= MOST_BREAKS and is_rising):
        raise StudyError(
            f"The option `breaks` is not a rising list of 1 to {MOST_BREAKS} times above 0.",
            'Write it as in breaks = [365, 730]. For no break, use distribution = "exponential".',
        )
