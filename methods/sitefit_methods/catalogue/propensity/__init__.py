"""A logistic model of who was treated. Its weights can serve a later analysis of the plan.

site     the sums for the balance of the two groups
balance  that part of the result
overlap  the plot of the two groups' scores
"""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from msgspec import structs

from sitefit_methods import form_fields
from sitefit_methods.catalogue import glm
from sitefit_methods.catalogue.propensity import overlap
from sitefit_methods.catalogue.propensity.balance import (
    BALANCE_KINDS,
    Balance,
    balance_chart,
    balance_table,
    balance_warnings,
    with_differences,
)
from sitefit_methods.catalogue.propensity.site import BalanceHalf, cell_count, numbers_of
from sitefit_methods.declaring import each_alone, patients_of
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.syntax import refuse
from sitefit_methods.interface import Arrays, Effort, Floats, Place, Query, SiteHalf, Solving, Table
from sitefit_methods.method import Method
from sitefit_methods.options import Iterations, read_options, require_plan
from sitefit_methods.queries import SolverSteps, ask
from sitefit_methods.regression.estimands import WORDS, Estimand
from sitefit_methods.regression.glm_scoring import Scoring
from sitefit_methods.regression.method import for_review
from sitefit_methods.regression.method import with_special_groups as with_special_groups
from sitefit_methods.regression.newton import Optimum
from sitefit_methods.reporting import FOR_DISPLAY, HIDDEN_NOTE, floats
from sitefit_methods.wording import (
    FACTORS,
    MEAN_PREDICTIONS,
    Heading,
    InR,
    OptionField,
    RegressionWords,
    Wording,
    WorkbenchForm,
)
from sitefit_policies.declaration import Declaration, Sums
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import FitError, StudyError
from sitefit_protocol.facts import Purpose
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

# Results with close trims could be subtracted, and would differ by one patient's weight.
_TRIMS = (0, 0.01, 0.025, 0.05, 0.1)
_NUMBERS_PER_COLUMN = 5  # four means and a deviation


class Options(Record, frozen=True):
    trim: float = 0.0  # a smaller chance of a patient's own treatment counts as this
    max_iterations: Iterations = 25
    estimand: Estimand = "all"  # the patients whom a weighted analysis is about


class Propensity(glm.Glm):
    name = "propensity"
    revision = 1
    about = "Propensity scores, with the groups' balance. Their weights can serve later analyses."
    example = """\
version = 3
title = "Survival by treatment, weighted for who got it"
disclosure = "pooled"

[variables]
sex = { levels = ["F", "M"] }
stage = { levels = ["I", "II", "III"] }

[analyses.who]
method = "propensity"
formula = "treated ~ age + sex + stage"
# options = { trim = 0.05 }  # caps extreme weights; or 0.01, 0.025, 0.1
# options = { estimand = "treated" }  # the effect in the treated; or "overlap"

[analyses.weighted]
method = "cox"  # or glm, or a survival-curve on a grid
formula = "Surv(time, status) ~ treated"
options = { propensity = "who" }
"""
    wording = Wording(
        title="Propensity model",
        purpose=Purpose("a model of who was treated", "models of who was treated"),
        form=WorkbenchForm(
            about="Who was treated. Later analyses can use its weights.",
            heading=Heading.MORE,
            position=1,
            is_offered_as_follow_up=False,
            outcome=FACTORS,
            outcome_label="Treatment",
            terms="listed",
            options=(
                OptionField(
                    "estimand",
                    "The effect is for",
                    "choice",
                    blank="All patients",
                    choices={
                        "treated": "The treated",
                        "overlap": "Those who could have had either",
                    },
                    is_usual=True,
                ),
                OptionField(
                    "trim",
                    "Trim chances below",
                    "choice",
                    choices={each: str(each) for each in (0.01, 0.025, 0.05, 0.1)},
                    is_usual=True,
                ),
                form_fields.ITERATIONS,
            ),
        ),
        report=RegressionWords(name="the logistic propensity model", is_of_treatment=True),
        in_r=InR(
            result="model",
            uses_contrasts=True,
            predictions=MEAN_PREDICTIONS,
            not_in_glance=("n_events",),  # they are the treated
        ),
        fit_gives=("weights", "risk score"),
    )

    @classmethod
    def of(cls, task: Task) -> Method:
        return cls(task)

    def __init__(self, task: Task) -> None:
        require_plan(task, "A propensity score")
        options = read_options(task, Options)
        if options.trim not in _TRIMS:
            allowed = ", ".join(map(str, _TRIMS[1:]))
            raise StudyError(f"The option `trim` is {options.trim:g}.", f"Use one of: {allowed}.")
        if options.trim and options.estimand != "all":
            advice = 'Drop it. If some weights are extreme, use estimand = "overlap".'
            raise StudyError('The option `trim` is only for estimand = "all".', advice)
        self._words = WORDS[options.estimand]
        self._remedy = "Give trim = {}" if options.estimand == "all" else 'Use estimand = "overlap"'
        # The plot counts rows, so it would not protect a patient who has several.
        self._may_plot_scores = task.is_rounded and task.is_pooled and not task.patient
        super().__init__(
            task, glm.Options(family="binomial", max_iterations=options.max_iterations)
        )
        self._trim, design = options.trim, self.model.design
        self.model.require_intercept()
        if len(self.model.outcome) > 1 or design.offsets or not design.terms:
            problem = "a propensity model has a yes/no treatment, some terms and no offset"
            refuse(PLACE, problem, "Write it as treated ~ age + sex.")
        sizes = (math.prod(cell_count(p.variable) for p in term.parts) for term in design.terms)
        self._shapes: dict[str, dict[str, tuple[int, ...]]] = {
            "means": {"sums": (len(numbers_of(design)),)},
            "cells": {"counts": (2 * (1 + sum(sizes)),), "powers": (2, 2)},
            "small": {"small": (1 + len(design.terms),), "dominated": ()},
            "balance": {"weights": (2, 2), "sums": (3, 2, len(design.names)), "extreme": ()},
        }

    def releases(self) -> tuple[str, ...]:
        counts = (
            "the patients in each cell of each term, two powers of the weights, and "
            * self.scope.judges_sites_together
        )
        return (
            *super().releases(),
            f"Once, for each group: {counts}whether a term has a small cell or one weight "
            "dominates.",
            "Once, for each group: the totals of the weights and their squares, and of "
            "each column, "
            "its squares and its weighted values, unless its term has a small cell. Also whether "
            "any weight is extreme. No patient's weight leaves the site.",
            *["Once, for each group: the patients in each of ten bands of the score."]
            * self._may_plot_scores,
        )

    def effort(self) -> Effort:
        effort = super().effort()
        more = sum(math.prod(shape) for each in self._shapes.values() for shape in each.values())
        bands = 2 * overlap.BINS * self._may_plot_scores
        return replace(effort, once=effort.once + more, optional=effort.optional + bands)

    def declare(self, table: Table) -> Declaration:
        declared = for_review(super().declare(table), "propensity scores")
        rows, columns = declared.rows, len(self.model.design.names)
        balance = Sums(each_alone(rows.others[:1]), rows.terms, Route.OPTIONAL)
        numbers = declared.size.numbers + _NUMBERS_PER_COLUMN * columns + 2
        size = declared.size._replace(numbers=numbers)
        # The balance gives each column's mean in each group. Two columns that are made from one
        # variable could differ in one patient of a group, as age and pmin(age, 75) do if only one
        # treated patient is older.
        (block,), inputs = declared.blocks, [n for each in rows.covariates for n in each.inputs]
        events = declared.events if len(set(inputs)) < len(inputs) else ()
        groups = [block.within(each.flags)._replace(is_part=True) for each in events]
        return replace(declared, sums=[*declared.sums, balance], blocks=[block, *groups], size=size)

    def site(self, table: Table, place: Place) -> SiteHalf:
        patients = patients_of(table, self.task.patient)
        frame = self.model.selection.take(table)
        patients = None if patients is None else patients[frame.used]
        fit = self.half_of(frame.copy(), place)
        return BalanceHalf(fit, self.formula, frame, patients, place)

    def solve(self) -> Solving:
        scoring = self._scoring()
        values, optimum = yield from self._fit(scoring)
        rows, treated = (float(scoring.totals[key]) for key in ("n", "outcome"))
        values |= {"treated_share": treated / rows, "trim": self._trim}
        if not optimum.converged:
            return values
        balance = yield from self._balance(scoring, optimum, np.array([rows - treated, treated]))
        if balance is None:
            return values
        values[FOR_DISPLAY]["has_extreme_weights"] = bool(balance.sums["extreme"])
        limits = self._hiding.limits
        if self._may_plot_scores and self.scope.under(limits).has_lighter_rules:
            given = {"coefficients": optimum.coefficients, "centre": scoring.centre}
            given["share"] = np.array(treated / rows)
            values |= yield from overlap.shares(given, limits.cell)
        return values | balance.values()

    def _result_kinds(self) -> Kinds:
        return {
            **super()._result_kinds(),
            **BALANCE_KINDS,
            "scores": overlap.KINDS,
            "treated_share": Kind.FROM_COUNTS,
            "trim": Kind.SETTING,
            FOR_DISPLAY: {**glm.DISPLAY_KINDS, "has_extreme_weights": Kind.SETTING},
        }

    def present(self, values: Values) -> Outcome:
        values = with_differences(values) if "balance" in values else values
        outcome = super().present(values)
        leader = self._leader(outcome.values)
        if not values["converged"]:
            apart = ", ".join(values["diverging"])
            cause = f"The groups do not overlap in: {apart}." if apart else "It did not converge."
            return _without_weights(outcome, cause, "Drop or coarsen a term, or narrow `where`.")
        if "balance" not in values:
            cause = f"One patient's weight would dominate a group, through {leader}."
            return _without_weights(
                outcome, cause, f"{self._remedy.format(0.1)}, or narrow `where`."
            )
        balance, treated, worth = values["balance"], values["n_events"], values["effective_n"]
        sizes = (
            f"{treated:,} treated and {values['n'] - treated:,} controls; after weighting they are "
            f"worth {floats(worth['treated']):,.0f} and {floats(worth['control']):,.0f}"
        )
        is_extreme = values[FOR_DISPLAY]["has_extreme_weights"]
        return structs.replace(
            outcome,
            values=outcome.values | {"no_weights": ""},
            tables={
                "coefficients": outcome.tables["coefficients"],
                "balance": balance_table(balance),
            },
            headline=[sizes] + [HIDDEN_NOTE] * bool(balance["hidden"]),
            warnings=outcome.warnings
            + balance_warnings(balance, leader, self._remedy.format(0.05) * is_extreme),
            charts={"balance": balance_chart(balance), **outcome.charts}
            | ({"scores": overlap.chart(values["scores"])} if "scores" in values else {}),
        )

    def _balance(
        self, scoring: Scoring, optimum: Optimum, sizes: Floats
    ) -> SolverSteps[Balance | None]:
        design, shapes = self.model.design, self._shapes
        given: Arrays = {"coefficients": optimum.coefficients, "centre": scoring.centre}
        given |= {"trim": np.array(self._trim), "share": np.array(sizes[1] / sizes.sum())}
        means = np.zeros(0)
        if numbers_of(design):
            means = (yield from ask(Query("means", shapes["means"])))["sums"] / sizes.sum()
        cut = given | {"means": means}
        if self.scope.judges_sites_together:
            cut |= yield from ask(Query("cells", shapes["cells"], cut))
        doubts = yield from ask(Query("small", shapes["small"], cut))
        if doubts["dominated"]:
            return None
        few_trimmed, *is_small = doubts["small"]
        if few_trimmed:
            raise FitError(
                "The option `trim` would change the weights of only a patient or two in a group, "
                "which would give their values away.",
                "Use a larger or smaller `trim`, or none.",
            )
        hidden = list(compress(design.spans(), is_small))
        shown = ~np.isin(design.labels, hidden)
        given["shown"] = shown.astype(float)
        sums = yield Query("balance", shapes["balance"], given)
        return None if sums is None else Balance(design.names, shown, scoring.centre, sizes, sums)

    def title(self) -> str:
        return "Propensity model"

    def _leader(self, values: dict[str, Any]) -> str:
        sizes = [abs(each or 0) for each in values["statistic"][1:]]
        return self.model.design.labels[int(np.argmax(sizes))]

    def in_words(self, values: Values) -> str:
        trimmed = f" A chance of a patient's own treatment below {self._trim:g} counted as that."
        return (
            f"We estimated propensity scores by the logistic model {self.task.formula}, and from "
            f"them {self._words.weights} for {self._words.effect}."
            f"{trimmed * bool(self._trim)} We judged balance by standardised mean differences. "
        )


def _without_weights(outcome: Outcome, cause: str, remedy: str) -> Outcome:
    return structs.replace(
        outcome,
        values=outcome.values | {"no_weights": cause},
        warnings=[*outcome.warnings, f"There are no weights and no balance. {cause} {remedy}"],
    )


METHOD = Propensity
