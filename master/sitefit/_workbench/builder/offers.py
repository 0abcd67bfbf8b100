"""Each method as the builder offers it: its name in plain words, and what its form asks."""

from dataclasses import dataclass, field
from typing import Literal

from sitefit._workbench.builder.draft import Kind
from sitefit._workbench.builder.terms import FACTORS, NUMBERS


@dataclass(frozen=True)
class Option:
    name: str
    label: str
    control: Literal["choice", "tick", "number", "numbers", "variable", "analysis", "cause"]
    hint: str = ""
    blank: str = "None"  # what leaving it out means
    choices: dict[str | bool | float, str] = field(default_factory=dict)
    kinds: tuple[Kind, ...] = ()  # of the variables that it may name
    methods: tuple[str, ...] = ()  # of the analyses that it may name
    is_on: bool = False  # a tick, by default
    is_usual: bool = False  # or it is under "More options"


@dataclass(frozen=True)
class Offer:
    title: str
    about: str
    group: str
    time: Literal["needed", "optional", ""] = ""
    outcome: tuple[Kind, ...] = ()
    outcome_label: str = "Outcome"
    terms: Literal["model", "listed", "groups", ""] = "model"
    specials: tuple[Literal["strata", "cluster", "random"], ...] = ()
    options: tuple[Option, ...] = ()


def _choice(name: str, label: str, blank: str, *values: str, is_usual: bool = False) -> Option:
    choices: dict[str | bool | float, str] = {value: value for value in values}
    return Option(name, label, "choice", blank=blank, choices=choices, is_usual=is_usual)


def _family(*more: str) -> Option:
    usual: dict[str | bool | float, str] = {
        "gaussian": "Linear (gaussian)",
        "binomial": "Logistic (binomial)",
        "poisson": "Poisson, for counts",
    }
    choices = usual | {each: each.capitalize() for each in more}
    blank = "To suit the outcome"
    return Option("family", "Model", "choice", blank=blank, choices=choices, is_usual=True)


def _times(hint: str) -> Option:
    hint = f"In the time's unit, such as 365, 730, 1095. {hint}"
    return Option("times", "At these times", "numbers", hint, is_usual=True)


_YES_NO: dict[str | bool | float, str] = {True: "Yes", False: "No"}
_BY = Option("by", "Groups to compare", "variable", kinds=FACTORS, is_usual=True)
_ITERATIONS = Option("max_iterations", "Most iterations", "number")
_WEIGHTS = Option("weights", "Weights", "variable", kinds=NUMBERS)
_ROBUST = Option("robust", "Robust variance", "choice", blank="Where needed", choices=_YES_NO)
_TIES = _choice("ties", "Tied times", "The usual way", "efron", "breslow")
_INTERVALS = _choice("conf_type", "Scale of the intervals", "The usual one", "log", "log-log")
_IMPUTE = Option("impute", "Imputations of missing values", "number", "Such as 20.", is_usual=True)
_CAUSE = Option("cause", "The event of interest", "cause", blank="The code 1", is_usual=True)
_PROPENSITY = Option(
    "propensity", "Weight by a propensity model", "analysis", methods=("propensity",), is_usual=True
)
_DESCRIBE, _SURVIVAL, _OUTCOMES, _OTHER = (
    "Describe the patients",
    "Time to an event",
    "Other outcomes",
    "More methods",
)

OFFERS = {
    "table": Offer(
        "Baseline table",
        "A paper's Table 1, overall and by group.",
        _DESCRIBE,
        terms="listed",
        options=(_BY, Option("quartiles", "Give quartiles", "tick", is_on=True, is_usual=True)),
    ),
    "count": Offer("Count", "How many patients there are.", _DESCRIBE, terms=""),
    "summary": Offer(
        "Means and counts",
        "Over the patients who have every variable.",
        _DESCRIBE,
        terms="listed",
        options=(_BY,),
    ),
    "survival-curve": Offer(
        "Survival curves",
        "Kaplan-Meier curves, with a log-rank test.",
        _SURVIVAL,
        time="needed",
        outcome=("event",),
        outcome_label="Event",
        terms="groups",
        options=(
            Option(
                "estimator",
                "Curve",
                "choice",
                blank="On a grid of times",
                choices={"exact": "Exact", "actuarial": "Actuarial, on a grid"},
                is_usual=True,
            ),
            _times("An exact curve needs none."),
            _PROPENSITY,
            _INTERVALS,
        ),
    ),
    "cox": Offer(
        "Cox regression",
        "Hazard ratios, with a baseline hazard for each site.",
        _SURVIVAL,
        time="needed",
        outcome=("event",),
        outcome_label="Event",
        specials=("strata", "cluster"),
        options=(
            Option(
                "ph_test",
                "Test proportional hazards",
                "choice",
                blank="No",
                choices={"log": "Against log time", "identity": "Against time"},
                is_usual=True,
            ),
            _IMPUTE,
            _PROPENSITY,
            Option("heterogeneity", "Test an effect by site", "variable", kinds=NUMBERS + FACTORS),
            _TIES,
            _WEIGHTS,
            _ROBUST,
            _ITERATIONS,
            Option("concordance", "Give Harrell's concordance", "tick"),
        ),
    ),
    "cumulative-incidence": Offer(
        "Cumulative incidence",
        "Curves of one event, where others compete with it.",
        _SURVIVAL,
        time="needed",
        outcome=FACTORS,
        outcome_label="How follow-up ended",
        terms="groups",
        options=(
            _CAUSE,
            _times("For a whole curve, give none."),
            _choice("estimator", "Curve", "The usual one", "exact"),
            _INTERVALS,
        ),
    ),
    "fine-gray": Offer(
        "Fine-Gray regression",
        "Hazard ratios of one event, where others compete with it.",
        _SURVIVAL,
        time="needed",
        outcome=FACTORS,
        outcome_label="How follow-up ended",
        specials=("strata", "cluster"),
        options=(_CAUSE, _ITERATIONS),
    ),
    "parametric-survival": Offer(
        "Parametric survival",
        "Time ratios, and absolute risks by chosen times.",
        _SURVIVAL,
        time="needed",
        outcome=("event",),
        outcome_label="Event",
        specials=("cluster",),
        options=(
            _choice(
                "distribution",
                "Distribution",
                "weibull",
                "log-normal",
                "log-logistic",
                is_usual=True,
            ),
            _times("It gives the risk by each."),
            _ROBUST,
            _ITERATIONS,
        ),
    ),
    "glm": Offer(
        "Linear, logistic or Poisson regression",
        "For a number, a yes/no outcome or a count.",
        _OUTCOMES,
        outcome=FACTORS + NUMBERS,
        specials=("cluster",),
        options=(
            _family(
                "negative-binomial", "quasipoisson", "quasibinomial", "gamma", "inverse-gaussian"
            ),
            _IMPUTE,
            _PROPENSITY,
            _choice(
                *("link", "Link", "The usual one", "identity", "log", "logit", "probit"),
                *("cloglog", "cauchit", "inverse", "sqrt", "1/mu^2"),
            ),
            _WEIGHTS,
            _ROBUST,
            _ITERATIONS,
            Option("site_intercepts", "An intercept for each site", "tick"),
        ),
    ),
    "mixed": Offer(
        "Mixed model",
        "With a random intercept for each site or patient.",
        _OUTCOMES,
        outcome=FACTORS + NUMBERS,
        specials=("random",),
        options=(
            _family(),
            Option("reml", "REML", "choice", blank="If linear", choices=_YES_NO),
            _ITERATIONS,
        ),
    ),
    "ordinal": Offer(
        "Ordinal regression",
        "For an outcome whose levels are in order.",
        _OUTCOMES,
        outcome=("categories",),
        specials=("cluster",),
        options=(_ROBUST, _ITERATIONS),
    ),
    "multinomial": Offer(
        "Multinomial regression",
        "For an outcome with several levels in no order.",
        _OUTCOMES,
        outcome=("categories",),
        specials=("cluster",),
        options=(_ROBUST, _ITERATIONS),
    ),
    "propensity": Offer(
        "Propensity model",
        "Who was treated. Later analyses can use its weights.",
        _OTHER,
        outcome=FACTORS,
        outcome_label="Treatment",
        terms="listed",
        options=(
            Option(
                "trim",
                "Trim chances below",
                "choice",
                choices={each: str(each) for each in (0.01, 0.025, 0.05, 0.1)},
                is_usual=True,
            ),
            _ITERATIONS,
        ),
    ),
    "validation": Offer(
        "Validation of a risk score",
        "How well a logistic model of the plan, or a written score, predicts.",
        _OTHER,
        terms="",
        options=(
            Option(
                "model",
                "The model to validate",
                "analysis",
                blank="A score, written as a formula",
                methods=("glm", "lasso", "mixed", "propensity"),
                is_usual=True,
            ),
        ),
    ),
    "lasso": Offer(
        "Lasso",
        "A penalised regression that chooses among many variables.",
        _OTHER,
        time="optional",
        outcome=FACTORS + NUMBERS,
        terms="listed",
        options=(
            _family("cox"),
            _choice("select", "Choose the penalty by", "bic", "cv", "cv-1se", is_usual=True),
            Option("alpha", "Alpha", "number", "1 is the lasso, and 0 is ridge regression."),
            Option("lambdas", "Your own penalties", "numbers"),
            Option("n_lambdas", "Number of penalties", "number"),
            Option("lambda_min_ratio", "Smallest penalty over largest", "number"),
            Option("folds", "Folds", "number"),
            _WEIGHTS,
            _TIES,
            _ITERATIONS,
        ),
    ),
    "svd": Offer(
        "Principal components",
        "A singular value decomposition of many variables.",
        _OTHER,
        terms="listed",
        options=(
            Option("rank", "Components", "number", is_usual=True),
            Option("center", "Subtract the means", "tick", is_usual=True),
            Option("scale", "Divide by the deviations", "tick", is_usual=True),
            _choice("algorithm", "Algorithm", "To suit the width", "products", "krylov"),
            _ITERATIONS,
        ),
    ),
}


def offer_of(method: str) -> Offer:
    """A method that has no entry above can still be written as a formula."""
    return OFFERS.get(method) or Offer(method, "", _OTHER, terms="")
