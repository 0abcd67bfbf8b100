"""Each method's wording, by the method's name."""

from sitefit_methods import form_fields
from sitefit_methods.wording import (
    CURVE_OF_EVENTS,
    FACTORS,
    HAZARD_PREDICTIONS,
    LEVEL_PREDICTIONS,
    MEAN_PREDICTIONS,
    MODEL_OF_OUTCOME,
    MODEL_OF_TIME,
    NUMBERS,
    Heading,
    InR,
    OptionField,
    PredictionTypes,
    RegressionWords,
    Values,
    Wording,
    WorkbenchForm,
    unknown_method,
)
from sitefit_protocol.facts import Purpose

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
    return _USUAL_NAMES.get((family, link), general)


def _name_by_distribution(values: Values) -> str:
    return f"{values['distribution'].replace('weibull', 'Weibull')} regression"


def _prediction_types(values: Values) -> PredictionTypes:
    return HAZARD_PREDICTIONS if values["family"] == "cox" else MEAN_PREDICTIONS


_WORDINGS = {
    "table": Wording(
        title="Baseline table",
        purpose=Purpose("a table that describes the patients", "tables that describe the patients"),
        form=WorkbenchForm(
            about="A paper's Table 1, overall and by group.",
            heading=Heading.DESCRIBE,
            position=1,
            terms="listed",
            options=(
                form_fields.BY,
                OptionField("quartiles", "Give quartiles", "tick", is_on=True, is_usual=True),
            ),
        ),
        report="baseline table",
        in_r=InR(result="data frame", uses_contrasts=False),
    ),
    "count": Wording(
        title="Count",
        purpose=Purpose("a count of patients", "counts of patients"),
        form=WorkbenchForm(
            about="How many patients there are.",
            heading=Heading.DESCRIBE,
            position=2,
            terms="",
            takes_formula=False,
            options=(),
        ),
        report="patient flow",
        in_r=InR(result="data frame", uses_contrasts=False),
    ),
    "summary": Wording(
        title="Means and counts",
        purpose=Purpose("a summary of the patients", "summaries of the patients"),
        form=WorkbenchForm(
            about="Over the patients who have every variable.",
            heading=Heading.DESCRIBE,
            position=3,
            terms="listed",
            options=(form_fields.BY,),
        ),
        report="own tables",
        in_r=InR(result="data frame", uses_contrasts=False),
    ),
    "survival-curve": Wording(
        title="Survival curves",
        purpose=CURVE_OF_EVENTS,
        form=WorkbenchForm(
            about="Kaplan-Meier curves, with a log-rank test.",
            heading=Heading.TIME_TO_EVENT,
            position=1,
            time="needed",
            outcome=("event",),
            outcome_label="Event",
            terms="groups",
            options=(
                OptionField(
                    "estimator",
                    "Curve",
                    "choice",
                    blank="On a grid of times",
                    choices={"exact": "Exact", "actuarial": "Actuarial, on a grid"},
                    is_usual=True,
                    preset_if_pooled="exact",
                ),
                form_fields.times("An exact curve needs none."),
                form_fields.PROPENSITY,
                form_fields.INTERVALS,
            ),
        ),
        report="curves",
        in_r=InR(result="data frame", uses_contrasts=False),
    ),
    "cox": Wording(
        title="Cox regression",
        purpose=MODEL_OF_TIME,
        form=WorkbenchForm(
            about="Hazard ratios, with a baseline hazard for each site.",
            heading=Heading.TIME_TO_EVENT,
            position=2,
            time="needed",
            outcome=("event",),
            outcome_label="Event",
            specials=("strata", "cluster"),
            terms="model",
            options=(
                OptionField(
                    "ph_test",
                    "Test proportional hazards",
                    "choice",
                    blank="No",
                    choices={"log": "Against log time", "identity": "Against time"},
                    is_usual=True,
                ),
                form_fields.IMPUTE,
                form_fields.PROPENSITY,
                OptionField(
                    "heterogeneity", "Test an effect by site", "variable", kinds=NUMBERS + FACTORS
                ),
                form_fields.TIES,
                form_fields.WEIGHTS,
                form_fields.ROBUST,
                form_fields.ITERATIONS,
                OptionField("concordance", "Give Harrell's concordance", "tick"),
            ),
        ),
        report=RegressionWords(
            name="Cox regression", is_hazard_model=True, censors_other_events=True
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=HAZARD_PREDICTIONS),
    ),
    "cumulative-incidence": Wording(
        title="Cumulative incidence",
        purpose=CURVE_OF_EVENTS,
        form=WorkbenchForm(
            about="Curves of one event, where others compete with it.",
            heading=Heading.TIME_TO_EVENT,
            position=3,
            time="needed",
            outcome=FACTORS,
            outcome_label="How follow-up ended",
            terms="groups",
            options=(
                form_fields.CAUSE,
                form_fields.times("For a whole curve, give none."),
                form_fields.choice("estimator", "Curve", "The usual one", "exact"),
                form_fields.INTERVALS,
            ),
        ),
        report="curves",
        in_r=InR(result="data frame", uses_contrasts=False),
        has_competing_events=True,
    ),
    "fine-gray": Wording(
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
            options=(form_fields.CAUSE, form_fields.ITERATIONS),
        ),
        report=RegressionWords(
            name="Fine-Gray regression",
            how_to_read="All other events were competing risks.",
            is_hazard_model=True,
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=HAZARD_PREDICTIONS),
        has_competing_events=True,
    ),
    "parametric-survival": Wording(
        title="Parametric survival",
        purpose=MODEL_OF_TIME,
        form=WorkbenchForm(
            about="Time ratios, and absolute risks by chosen times.",
            heading=Heading.TIME_TO_EVENT,
            position=5,
            time="needed",
            outcome=("event",),
            outcome_label="Event",
            specials=("cluster",),
            terms="model",
            options=(
                form_fields.choice(
                    "distribution",
                    "Distribution",
                    "weibull",
                    "log-normal",
                    "log-logistic",
                    is_usual=True,
                ),
                form_fields.times("It gives the risk by each."),
                form_fields.ROBUST,
                form_fields.ITERATIONS,
            ),
        ),
        report=RegressionWords(
            name=_name_by_distribution,
            particulars=("one baseline for all sites",),
            how_to_read="A time ratio above 1 means a longer time to the event.",
            censors_other_events=True,
        ),
        in_r=InR(
            result="model",
            uses_contrasts=True,
            predictions={"risk": "risk", "median": "median", "lp": "linear"},
        ),
        predicts_by_time=True,
    ),
    "glm": Wording(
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
            ),
        ),
        report=RegressionWords(name=name_by_family),
        in_r=InR(result="model", uses_contrasts=True, predictions=MEAN_PREDICTIONS),
        fit_gives=("risk score",),
    ),
    "mixed": Wording(
        title="Mixed model",
        purpose=MODEL_OF_OUTCOME,
        form=WorkbenchForm(
            about="With a random intercept for each site or patient.",
            heading=Heading.OTHER_OUTCOMES,
            position=2,
            outcome=FACTORS + NUMBERS,
            specials=("random",),
            terms="model",
            options=(
                form_fields.family(),
                OptionField(
                    "reml", "REML", "choice", blank="If linear", choices=form_fields.YES_NO
                ),
                form_fields.ITERATIONS,
            ),
        ),
        report=RegressionWords(name=lambda values: f"mixed {name_by_family(values)}"),
        in_r=InR(result="model", uses_contrasts=True, predictions=MEAN_PREDICTIONS),
        fit_gives=("risk score",),
    ),
    "ordinal": Wording(
        title="Ordinal regression",
        purpose=MODEL_OF_OUTCOME,
        form=WorkbenchForm(
            about="For an outcome whose levels are in order.",
            heading=Heading.OTHER_OUTCOMES,
            position=3,
            outcome=("categories",),
            specials=("cluster",),
            terms="model",
            options=(form_fields.ROBUST, form_fields.ITERATIONS),
        ),
        report=RegressionWords(
            name="proportional-odds regression",
            how_to_read="An odds ratio above 1 means a higher level.",
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=LEVEL_PREDICTIONS),
    ),
    "multinomial": Wording(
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
            name="multinomial logistic regression", has_model_for_each_level=True
        ),
        in_r=InR(result="model", uses_contrasts=True, predictions=LEVEL_PREDICTIONS),
    ),
    "propensity": Wording(
        title="Propensity model",
        purpose=Purpose("a model of who was treated", "models of who was treated"),
        form=WorkbenchForm(
            about="Who was treated. Later analyses can use its weights.",
            heading=Heading.MORE,
            position=1,
            outcome=FACTORS,
            outcome_label="Treatment",
            terms="listed",
            options=(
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
    ),
    "validation": Wording(
        title="Validation of a risk score",
        purpose=Purpose("a test of a model's predictions", "tests of models' predictions"),
        form=WorkbenchForm(
            about="How well a logistic model of the plan, or a written score, predicts.",
            heading=Heading.MORE,
            position=2,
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
    ),
    "lasso": Wording(
        title="Lasso",
        purpose=MODEL_OF_OUTCOME,
        form=WorkbenchForm(
            about="A penalised regression that chooses among many variables.",
            heading=Heading.MORE,
            position=3,
            time="optional",
            outcome=FACTORS + NUMBERS,
            terms="listed",
            options=(
                form_fields.family("cox"),
                form_fields.choice(
                    "select", "Choose the penalty by", "bic", "cv", "cv-1se", is_usual=True
                ),
                OptionField(
                    "alpha", "Alpha", "number", "1 is the lasso, and 0 is ridge regression."
                ),
                OptionField("lambdas", "Your own penalties", "numbers"),
                OptionField("n_lambdas", "Number of penalties", "number"),
                OptionField("lambda_min_ratio", "Smallest penalty over largest", "number"),
                OptionField("folds", "Folds", "number"),
                form_fields.WEIGHTS,
                form_fields.TIES,
                form_fields.ITERATIONS,
            ),
        ),
        report="own tables",
        in_r=InR(result="model", uses_contrasts=True, predictions=_prediction_types),
        fit_gives=("risk score",),
    ),
    "svd": Wording(
        title="Principal components",
        purpose=Purpose(
            "a search for patterns among variables", "searches for patterns among variables"
        ),
        form=WorkbenchForm(
            about="A singular value decomposition of many variables.",
            heading=Heading.MORE,
            position=4,
            terms="listed",
            options=(
                OptionField("rank", "Components", "number", is_usual=True),
                OptionField("center", "Subtract the means", "tick", is_usual=True, preset=True),
                OptionField("scale", "Divide by the deviations", "tick", is_usual=True),
                form_fields.choice(
                    "algorithm", "Algorithm", "To suit the width", "products", "krylov"
                ),
                form_fields.ITERATIONS,
            ),
        ),
        report="own tables",
        in_r=InR(
            result="model",
            uses_contrasts=False,
            predictions={"scores": ""},
            not_in_glance=("scale",),  # it is of the columns, and not of a distribution
        ),
    ),
}


def wording_of(method: str) -> Wording:
    return _WORDINGS.get(method) or unknown_method(method)
