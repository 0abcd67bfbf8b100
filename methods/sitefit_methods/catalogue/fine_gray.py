"""Fine and Gray's regression for one cause among competing risks."""

from msgspec.structs import replace

from sitefit_methods import form_fields
from sitefit_methods.addition import AdditionOptions
from sitefit_methods.catalogue import cox
from sitefit_methods.interface import Solving, Table
from sitefit_methods.options import Iterations, read_options
from sitefit_methods.regression.estimates import LIKELIHOOD_RATIO, ONLY_WALD_IS_ROBUST, tests_table
from sitefit_methods.regression.method import with_special_groups
from sitefit_methods.regression.status import COMPETING
from sitefit_methods.regression.subdistribution import SubdistributionModel
from sitefit_methods.wording import (
    FACTORS,
    HAZARD_PREDICTIONS,
    MODEL_OF_TIME,
    Heading,
    InR,
    RegressionWords,
    Wording,
    WorkbenchForm,
)
from sitefit_policies.declaration import Declaration
from sitefit_policies.facts.rows import within
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_COMPETING = "Competing events"
_REMEDY = "With so few of them, use a Cox model of this cause."


class Options(AdditionOptions, frozen=True):
    cause: int | str = 1
    max_iterations: Iterations = 25


class FineGray(cox.Cox):
    name = "fine-gray"
    revision = 1
    about = "Fine and Gray's regression for one cause among competing risks, stratified by site."
    example = """\
title = "Death after a response, by treatment"
method = "fine-gray"
# The status is 0 for censored, and 1, 2 and on for the causes. Here 2 is death after a response.
formula = "Surv(time, status * (1 + response)) ~ treated + age"

[options]
cause = 2
"""
    wording = Wording(
        title="Fine-Gray regression",
        purpose=MODEL_OF_TIME,
        form=WorkbenchForm(
            about="Hazard ratios of one event, where others compete with it.",
            heading=Heading.TIME_TO_EVENT,
            position=4,
            time="needed",
            outcome=FACTORS,
            outcome_label="How follow-up ended",
            specials=("strata", "cluster"),
            terms="model",
            options=(form_fields.CAUSE, form_fields.ITERATIONS, *form_fields.ADDITIONS),
        ),
        report=RegressionWords(
            name="Fine-Gray regression",
            how_to_read="All other events were competing risks.",
            is_hazard_model=True,
            tests_of_plans=(LIKELIHOOD_RATIO, "score"),
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=HAZARD_PREDICTIONS),
        fit_gives=("comparison",),
        has_competing_events=True,
    )
    ratio = "subdistribution hazard ratio"

    model: SubdistributionModel
    _title = "Fine-Gray regression"

    def __init__(self, task: Task) -> None:
        options = read_options(task, Options)
        self._cause = options.cause
        shared = {name: getattr(options, name) for name in AdditionOptions.__struct_fields__}
        robust = cox.Options(robust=True, max_iterations=options.max_iterations, **shared)
        super().__init__(task, robust, SubdistributionModel(task, options.cause))

    def declare(self, table: Table) -> Declaration:
        """This result and a Cox model's differ only by the patients with a competing event."""
        declared, frame = self._declared_with_frame(table, f"the method {self.name}")
        competing = within(_COMPETING, self.model.endings(frame) == COMPETING)
        return with_special_groups(declared, counted=[competing._replace(remedy=_REMEDY)])

    def solve(self) -> Solving:
        """A weighted likelihood is no likelihood, so of its tests only Wald's holds.

        R gives the other two all the same, and so does a plan. An older site signs only Wald's.
        """
        values = yield from super().solve()
        if self.scope.allows_older_sites:
            values["tests"] = {"Wald": values["tests"]["Wald"]}
        return values | {"cause": self._cause}

    def _result_kinds(self) -> Kinds:
        return {**super()._result_kinds(), "cause": Kind.SETTING}

    def present(self, values: Values) -> Outcome:
        outcome = super().present(values)
        events = f"{values['n_events']:,} events of cause {self._cause}"
        if not self.scope.allows_older_sites:
            return replace(outcome, headline=[events, ONLY_WALD_IS_ROBUST])
        tests = tests_table("Test against the null model", "test", outcome.values["tests"])
        return replace(outcome, tables=outcome.tables | {"tests": tests}, headline=[events])

    def _model_in_words(self, *, robust: bool) -> str:
        return (
            f"We fitted Fine and Gray's model of the subdistribution hazard of cause {self._cause} "
            f"({self.task.formula}), stratified by site, with censoring estimated within each "
            "site, Efron's method for tied times and robust (sandwich) standard errors."
        )


METHOD = FineGray
