"""How well a risk score predicts a yes/no outcome: a published one, or an earlier analysis's.

ranks        the area under the ROC curve
calibration  its intercept, slope and curve
"""

import math
from functools import cached_property

import numpy as np
from msgspec.structs import replace
from scipy import special

from sitefit_methods import registry
from sitefit_methods.catalogue.validation import calibration, ranks
from sitefit_methods.declaring import Formula
from sitefit_methods.formula.design import PLACE
from sitefit_methods.formula.frame import Flags as Flags
from sitefit_methods.formula.frame import Frame as Frame
from sitefit_methods.formula.syntax import refuse, spell
from sitefit_methods.interface import Answer, Effort, Place, Query, SiteHalf, Solving, Table
from sitefit_methods.method import Method
from sitefit_methods.options import read_options, require_pooled
from sitefit_methods.queries import ask
from sitefit_methods.r_options import in_own_words
from sitefit_methods.regression.earlier import linear_predictor
from sitefit_methods.regression.families import family_named
from sitefit_methods.regression.glm_model import GlmModel
from sitefit_methods.regression.newton import derivative_shapes
from sitefit_methods.reporting import (
    FOR_DISPLAY,
    Z_95,
    floats,
    grid,
    plain,
    provenance,
    steps_at,
    to_precision,
)
from sitefit_methods.wording import Heading, InR, OptionField, Wording, WorkbenchForm
from sitefit_policies.declaration import EVERYONE, NO_SPECIAL_GROUPS, AsFollowUp, Declaration, Sums
from sitefit_policies.result_kinds import Kind, Kinds, Values
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import FitError, StudyError
from sitefit_protocol.facts import Purpose
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Task

_TOTALS: dict[str, tuple[int, ...]] = {"events": (), "scores": (2,), "expected": (), "errors": (2,)}
_NUMBERS = 22  # five measures with their errors, the curve with its covariance, and its range
_MEASURES = {
    "auc": "Area under the ROC curve",
    "brier": "Brier score",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
}


class Options(Record, frozen=True):
    model: str = ""  # the name of an earlier analysis


class Validation(Method):
    name = "validation"
    revision = 1
    about = "Discrimination and calibration of a risk score, or of an earlier logistic model."
    example = """\
version = 3
title = "A published score for response"
disclosure = "pooled"  # this method needs it

[variables]
response = { label = "1 = responded" }

[analyses.published]
method = "validation"
formula = "response ~ I(-2.5 + 0.03 * age + 0.5 * treated)"  # the right side is the log odds
# Or, with no formula, a logistic model of the plan: options = { model = "NAME" }
"""
    wording = Wording(
        title="Validation of a risk score",
        purpose=Purpose("a test of a model's predictions", "tests of models' predictions"),
        form=WorkbenchForm(
            about="How well a logistic model of the plan, or a written score, predicts.",
            heading=Heading.MORE,
            position=2,
            is_offered_as_follow_up=False,
            terms="",
            options=(
                OptionField(
                    "model",
                    "The model to validate",
                    "analysis",
                    blank="A score, written as a formula",
                    uses="risk score",
                    is_usual=True,
                ),
            ),
        ),
        report="risk score",
        in_r=InR(result="model", uses_contrasts=True),
    )

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._earlier = read_options(task, Options).model
        require_pooled(task, "A validation", "its sites share how the patients' scores rank")
        self.model = _of_earlier(task) if self._earlier else _as_written(task)
        if len(self.model.outcome) > 1:
            refuse(PLACE, "the outcome is not yes or no for each row", "Do not use cbind().")
        self.columns = tuple(self.model.design.names)

    def releases(self) -> tuple[str, ...]:
        return (
            "Once: the number of events, and the totals of the score, the predicted risk, the "
            "squared error, and of the squares of the first and the last.",
            "In each round of three small logistic fits: up to 10 sums over all rows.",
            "In 5 to 60 rounds: how many patients with each outcome score below some thresholds.",
        )

    def cautions(self) -> tuple[str, ...]:
        return (
            "The sites' workers see how the patients with and without the event rank by their "
            "score, pooled over all sites. The investigator sees only the measures and a curve.",
        )

    def effort(self) -> Effort:
        steps = sum(math.prod(s) for width in (1, 2, 3) for s in derivative_shapes(width).values())
        once = sum(map(math.prod, _TOTALS.values()))
        return Effort(once=once, step=steps, step_names=("calibration",), usual_steps=5)

    @cached_property
    def formula(self) -> Formula:
        return self.model.formula

    def declare(self, table: Table) -> Declaration:
        model = self.model
        rows, frame = model.formula.read(table)
        events, block = model.events(frame), model.block(frame)
        with_square = np.vstack([block.matrix[0] ** 2, block.matrix])  # for the calibration curve
        # The middle of that curve.
        mean_score = Sums([EVERYONE], rows.terms, Route.PRINTED, is_hidden_by_rounding=True)
        return Declaration(
            rows=rows,
            events=events,
            sums=[*model.sums(rows, events, Route.WEIGHTED_IN_COVARIANCE), mean_score],
            blocks=[block._replace(labels=[block.labels[0], *block.labels], matrix=with_square)],
            blocks_of_own_fit=lambda: (),
            special_groups=NO_SPECIAL_GROUPS,
            hides=None,
            is_sums_over_cells=False,
            logarithms_summed=(),
            shares_patient_values=True,
            as_follow_up=AsFollowUp(needs_review="a validation", needs_precedent=""),
            size=model.size(_NUMBERS),
            result=self._result_kinds(),
        )

    def site(self, table: Table, place: Place) -> SiteHalf:
        return _SiteHalf(self.model, table, place)

    def solve(self) -> Solving:
        totals = yield from ask(Query("totals", _TOTALS))
        rows, events = float(totals["n"]), float(totals["events"])
        if not 0 < events < rows:
            cause = f"The outcome {self.model.outcome[0].label} is the same at every site and row."
            raise FitError(cause, "Check it, and `where`.", code="no-events")
        mean, squares = (totals["scores"] / rows).tolist()
        deviation = math.sqrt(squares - mean**2) if squares - mean**2 > 1e-13 * squares else 0.0
        is_exact = ranks.is_same_everywhere(self.model.design.variables[0].node)
        sizes = np.array([rows - events, events])
        area = yield from ranks.area(mean, deviation, sizes, is_exact=is_exact)
        calibrated = yield from calibration.fits(mean, events / rows)

        brier, fourth = totals["errors"] / rows
        measures = {
            "auc": np.array([area.value, area.se]),
            "brier": np.array([brier, np.sqrt(max(fourth - brier**2, 0) / (rows - 1))]),
            **{f"calibration_{key}": each for key, each in calibrated.estimates().items()},
        }
        if not deviation:
            measures["calibration_slope"] = np.full(2, np.nan)
        estimates, errors = np.array([measures[key] for key in _MEASURES]).T
        return {
            "n_events": round(events),
            "expected_events": float(totals["expected"]),
            FOR_DISPLAY: {
                "estimate": plain(estimates),
                "se": plain(errors),
                "doubt_of_area": float(area.doubt),
                "curve": calibrated.plotted_curve(deviation),
            },
        }

    def _result_kinds(self) -> Kinds:
        return {
            "n_events": Kind.COUNT,
            "expected_events": Kind.EXPECTED_COUNT,
            FOR_DISPLAY: {
                "estimate": Kind.MODEL_SUMMARY,
                "se": Kind.STANDARD_ERROR,
                "doubt_of_area": Kind.SPREAD,
                "curve": calibration.CURVE_KINDS,
            },
        }

    def present(self, values: Values) -> Outcome:
        measured = values[FOR_DISPLAY]
        estimates, errors = floats(measured["estimate"]), floats(measured["se"])
        curve, doubt = measured["curve"], measured["doubt_of_area"]
        ends = estimates + np.array([[-Z_95], [Z_95]]) * errors
        ends[:, :2] = ends[:, :2].clip(0, 1)
        steps = steps_at(values, FOR_DISPLAY, "estimate")
        ends = to_precision(ends, steps)
        columns = {"estimate": estimates, "lower 95%": ends[0], "upper 95%": ends[1], "se": errors}
        events, expected = values["n_events"], values["expected_events"]
        reported = dict(zip(_MEASURES, plain(estimates), strict=True)) | {
            "intervals": dict(zip(_MEASURES, plain(ends.T), strict=True)),
            "n_events": events,
            "expected_events": expected,
        }
        if steps:
            reported["rounding"] = values["rounding"] | dict(zip(_MEASURES, steps, strict=True))
        score = self.model.design.labels[0]
        warnings = [
            f"There is no {_MEASURES[key].lower()}: {score} does not vary, parts the outcomes "
            "completely, or fits some site too badly. Check that it is the log odds."
            for key in _MEASURES
            if reported[key] is None
        ]
        rough = f"So many scores are close that the area is known only to within {doubt:.1g}."
        warnings += [rough] * (doubt > ranks.ERROR)
        is_own = self.task.earlier and self.task.earlier.filters == self.task.filters
        own = "These are the rows that it was fitted to, so it will do worse on new patients."
        return Outcome(
            values=reported,
            tables={
                "measures": grid(
                    "Discrimination and calibration",
                    "measure",
                    list(_MEASURES.values()),
                    {name: plain(each) for name, each in columns.items()},
                )
            },
            headline=[f"{events:,} events, where {expected:,.{0 if steps else 1}f} were predicted."]
            + [own] * bool(is_own),
            warnings=warnings,
            charts={"calibration": calibration.calibration_chart(curve, 0.001 if steps else None)}
            if curve
            else {},
            methods_text=(
                f"We validated {score if self._earlier else 'the score ' + score} as the "
                "log odds of "
                f"{self.model.outcome[0].label}, by the area under the ROC curve with DeLong's "
                "interval, the Brier score, the calibration slope, and the calibration intercept "
                "with the slope fixed at 1. The calibration curve is a logistic model of the score "
                f"and its square. {provenance(self.task, values['n'])}"
            ),
        )


def _as_written(task: Task) -> GlmModel:
    model = GlmModel(task, None, family_named("binomial"), specials=())
    design = model.design
    if len(design.terms) != 1 or [each.kind for each in design.variables] != ["number"]:
        advice = 'Write it as y ~ I(-3 + 0.05 * age), or give options = { model = "NAME" }.'
        refuse(PLACE, "the right side is not one number, the log odds", advice)
    return model


def _of_earlier(task: Task) -> GlmModel:
    earlier, fit = registry.earlier_method(task, "model"), task.earlier_fit
    name, design = earlier.task.name, earlier.formula.design
    options = in_own_words(earlier.task.options)
    if task.formula.strip():
        raise StudyError("There is a formula beside the option `model`.", "Keep one of them.")
    is_logistic = options.get("family") == "binomial" and options.get("link", "logit") == "logit"
    is_logistic |= registry.wording_of(earlier.name).is_of_treatment  # which has no other family
    if not (is_logistic and design and design.terms and design.response) or options.get(
        "site_intercepts"
    ):
        raise StudyError(
            f"The analysis {name} is not a logistic model with some terms and one intercept.",
            'Name a glm, lasso or mixed model with family = "binomial" and the logit link.',
        )
    if fit and (fit.get("diverging") or not fit.get("converged", True)):
        cause = f"The analysis {name} did not converge, so it gives no score."
        raise FitError(cause, "Change that analysis as its warnings say.")
    score = linear_predictor(design, fit, f"the score from {earlier.task.formula}")
    alone = replace(task, formula=f"{spell(design.response)} ~ 1")
    return GlmModel(alone, None, family_named("binomial"), specials=(), unwritten=[score])


class _SiteHalf(SiteHalf):
    def __init__(self, model: GlmModel, table: Table, place: Place) -> None:
        frame = model.selection.take(table)
        self._scores = frame[model.design.variables[0]]
        self._y, self.used, self.dropped = model.rows_of(frame, place).y, frame.used, frame.dropped

    def answer(self, query: Query) -> Answer:
        scores, y = self._scores, self._y
        if query.step == "calibration":
            return calibration.answer(scores, y, query)
        if query.step == "ranks":
            return Answer({"below": ranks.counts_up_to(scores, y == 1, query.arrays["edges"])})
        risks = special.expit(scores)
        errors = (y - risks) ** 2
        totals = [
            y.sum(),
            [scores.sum(), scores @ scores],
            risks.sum(),
            [errors.sum(), errors @ errors],
        ]
        return Answer(dict(zip(_TOTALS, map(np.array, totals), strict=True)))


METHOD = Validation
