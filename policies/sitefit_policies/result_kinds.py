"""How a method says what each key of its result is. `release` lets out no key that has no kind."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

Values = dict[str, Any]


class Kind(Enum):
    """The module `steps` says how finely each kind is rounded."""

    SETTING = auto()  # a name, a flag, a number from the study, or a round time that a rule chose
    COUNT = auto()  # of the patients in some group. It is exact, except in an interim result
    FROM_COUNTS = (
        auto()
    )  # a share or a p-value that follows from such counts, and is exact if they are
    SIZE = auto()  # the rows used, the missing values, or degrees of freedom. It is always exact
    EXPECTED_COUNT = auto()  # a total of chances, or degrees of freedom that need not be whole
    ESTIMATE = auto()  # its standard error is the key "se" of the same record, unless it is Scaled
    # An estimate that describes the whole model, and that a paper prints to two digits, such as
    # the area under a ROC curve or the spread of a random effect. It has a standard error too.
    MODEL_SUMMARY = auto()
    RATIO = auto()  # of two risks or means, which a paper prints to two significant digits
    STANDARD_ERROR = auto()
    # The standard error of something that several coefficients make together, such as a contrast.
    # It is an equation for their covariances.
    ERROR_OF_COMBINATION = auto()
    ERROR_OF_SPREAD = auto()  # the standard error of a scale, which a few extreme patients set
    BAND = auto()  # standard errors along a curve, from which covariances could be worked out
    SPREAD = auto()  # a dispersion, or another positive number that is known to some per cent
    COVARIANCE = auto()  # a covariance matrix, or numbers from which one follows
    TEST = auto()  # a chi-squared statistic
    WALD_TEST = auto()  # one that is an equation for the covariances, given the estimates
    LIKELIHOOD = auto()  # a log-likelihood, or a deviance or criterion that has no unit
    LIKELIHOOD_WITH_DISPERSION = auto()  # about -n/2 times the log of a fitted dispersion
    DEVIANCE_WITH_DISPERSION = auto()  # about n times a fitted dispersion, and in its unit
    DEVIANCE_PER_ROW = auto()
    DEVIATION = auto()  # the standard deviation of a variable
    # The next three must be Scaled, by the variable's standard deviation or by one event's worth.
    MEAN = auto()
    QUANTILE = auto()
    LEVEL_OF_STEP_CURVE = auto()
    # It is Scaled like a mean, and is rounded in every study. If all patients but one are followed
    # to the same time, its digits would give that one's time.
    MEAN_FOLLOW_UP = auto()
    CHANCE = auto()  # such as survival at a time that was asked for, or a concordance
    SCALE = auto()  # it only sets the steps of other keys, and never leaves


LIKELIHOODS = (
    Kind.LIKELIHOOD,
    Kind.LIKELIHOOD_WITH_DISPERSION,
    Kind.DEVIANCE_WITH_DISPERSION,
    Kind.DEVIANCE_PER_ROW,
)


@dataclass(frozen=True)
class Scaled:
    """A number whose step depends on other keys of the same record.

    Those keys have the same shape as this one, or are single numbers. For example, a table's means
    are `Scaled(Kind.MEAN, spread="sds", patients="recorded")`.
    """

    kind: Kind
    spread: str = ""  # the key of its standard error, or of the variable's standard deviation
    patients: str = ""  # the key of the number of rows behind it, unless those are all the rows
    # It is a list that changes little from one entry to the next, as along a lasso's penalties.
    is_path: bool = False
    path_length: int = 1  # likewise, where each entry of the path is a record of its own
    # It is a test of a model against the null model, and so nearly repeats the model's estimates.
    # Its `spread` is then the key of its degrees of freedom.
    restates_estimates: bool = False


@dataclass(frozen=True)
class ByName:
    """A record whose keys are names from the study, such as its groups. All entries are alike."""

    each: "Declared"


# A list needs no declaration of its own: what is declared for it holds for each of its entries.
Declared = Kind | Scaled | ByName | Mapping[str, "Declared"]
Kinds = Mapping[str, Declared]


def is_model(kinds: Kinds) -> bool:
    """Whether the result has coefficients with standard errors."""
    return "coef" in kinds and "se" in kinds


def has_kind(declared: Declared, kind: Kind) -> bool:
    match declared:
        case Kind():
            return declared is kind
        case Scaled():
            return declared.kind is kind
        case ByName():
            return has_kind(declared.each, kind)
    return any(has_kind(each, kind) for each in declared.values())
