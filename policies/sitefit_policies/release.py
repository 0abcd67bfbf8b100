"""The one way out for a result: each of its numbers passes through `release`.

The threat. A result with every digit says far more than a paper prints. The inverse of a model's
covariance matrix holds a sum over patients for every two columns. The last digits of its estimates
are equations for the same sums. The decimals of a Poisson likelihood spell out how often each count
occurs.

An example. A logistic model has the terms age, sex and smoker, and only one woman smokes. The sum
for the two columns sex and smoker is then over that woman alone. It is her weight in the fit, from
which the coefficients give her exact age.

The check. The rules decide what must be held back, and record that in a `Withheld`. A method
declares the kind of each key of its result, such as a count or a standard error. `release` drops or
rounds each number according to its kind, and refuses a key that has none. The method then builds
its tables, charts and sentences from the released numbers alone, so they can show nothing more.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from sitefit_policies import rounding
from sitefit_policies.withheld import NOTHING_WITHHELD, Withheld

Values = dict[str, Any]


class Kind(Enum):
    SETTING = auto()  # a name, a flag, or a number that comes from the study and not from the rows
    COUNT = auto()
    ESTIMATE = auto()  # its standard error, if it has one, is the key "se" of the same record
    STANDARD_ERROR = auto()
    SPREAD = auto()  # a dispersion or a standard deviation, or a ratio or limit of those
    COVARIANCE = auto()  # a covariance matrix, or numbers from which one follows
    TEST = auto()  # a chi-squared statistic
    WALD_TEST = auto()  # one that is an equation for the covariances, given the estimates
    LIKELIHOOD = auto()  # a log-likelihood, or a deviance or criterion that has no unit
    LIKELIHOOD_WITH_DISPERSION = auto()  # about -n/2 times the log of a fitted dispersion
    DEVIANCE_WITH_DISPERSION = auto()  # about n times a fitted dispersion, and in its unit
    DEVIANCE_PER_ROW = auto()
    MEAN = auto()  # also a share of the rows, or a standardised difference of means
    QUANTILE = auto()
    CURVE = auto()  # a chance, at each of several times or scores


@dataclass(frozen=True)
class ByName:
    """A record whose keys are names from the study, such as its groups. All entries are alike."""

    each: "Declared"


# A list needs no declaration of its own: what is declared for it holds for each of its entries.
Declared = Kind | ByName | Mapping[str, "Declared"]
Kinds = Mapping[str, Declared]

_HISTORY_KINDS: Kinds = {
    "iteration": Kind.SETTING,
    "step": Kind.SETTING,
    "penalties": Kind.SETTING,  # how many of a lasso's are still being fitted
    "residual": Kind.SPREAD,
    "loglik": Kind.LIKELIHOOD,
    "distance": Kind.LIKELIHOOD,  # its square is twice the gain that the next step expects
}
_LIKELIHOODS = (
    Kind.LIKELIHOOD,
    Kind.LIKELIHOOD_WITH_DISPERSION,
    Kind.DEVIANCE_WITH_DISPERSION,
    Kind.DEVIANCE_PER_ROW,
)

# What the investigator is told. No reason has a count or names a site, and none says which term is
# the cause. So the advice must work for any term, and a term with two levels has none to merge.
_DROP_A_TERM = (
    "drop a term with a level that is rare among the patients with an event, or within a level of "
    "another term"
)
REASONS = {
    "cov": (
        "The covariance matrix is withheld, with any band that would give it away, because sums "
        f"over very few patients could follow from it. To get it, {_DROP_A_TERM}."
    ),
    "digits": (
        "Estimates, standard errors and tests are rounded, because their last digits could give "
        f"away sums over very few patients. To get every digit, {_DROP_A_TERM}. If an earlier "
        "analysis has nearly the same patients or events, use its subgroup and drop any term that "
        "a few patients lack. If the weights or scores come from a rounded model, change that one."
    ),
    "likelihood_decimals": (
        "Likelihoods and deviances are rounded to whole numbers, because their decimals could tell "
        "how often each value of the outcome occurs. To compare two models, use a test in the "
        "result, or read a difference in AIC as good to about 2."
    ),
}


class UndeclaredKeyError(ValueError):
    """A fault in a method's code. The message never quotes a value."""


def release(
    values: Values, kinds: Kinds, withheld: Withheld, *, keeps_likelihood_path: bool = True
) -> Values:
    """Return what may leave of `values`, which has the number of rows as "n".

    "history", if it is there, has a record for each iteration and needs no declaration. If a part
    is dropped or rounded, the key "withheld" is added, with the reason for each such part.
    """
    kinds = {**kinds, "history": _HISTORY_KINDS}

    # 1. Every key has a declared kind. Otherwise nothing leaves.
    present = _kinds_in(values, kinds, "")

    # 2. Of what the rules hold back, only the parts that this result has apply to it.
    is_model = "coef" in values and "se" in values
    applied = Withheld(
        covariance=(withheld.covariance or withheld.digits) and Kind.COVARIANCE in present,
        digits=withheld.digits and is_model,
        likelihood_decimals=withheld.likelihood_decimals and not present.isdisjoint(_LIKELIHOODS),
    )

    # 3. The likelihood at each iteration is a total like any other, and rounding would not hide it:
    #    many rounded values that close in on one limit give that limit away.
    dropped = set[str]()
    if not keeps_likelihood_path:
        dropped = _HISTORY_KINDS.keys() - {"iteration", "step"}
    elif applied.digits or applied.likelihood_decimals:
        dropped = {key for key, kind in _HISTORY_KINDS.items() if kind in _LIKELIHOODS}
    history = [
        {key: cell for key, cell in row.items() if key not in dropped}
        for row in values.get("history", ())
    ]

    # 4. A withheld covariance is dropped, and each other number is rounded as its kind requires.
    released = values | {"history": history}
    if applied != NOTHING_WITHHELD:
        steps = _Steps(applied, values["n"], rounding.patients_behind(values))
        released = steps.apply(released, kinds)

    # 5. The result says what was held back, and why.
    parts = {
        "cov": applied.covariance,
        "digits": applied.digits,
        "likelihood_decimals": applied.likelihood_decimals,
    }
    reasons = {part: REASONS[part] for part, is_withheld in parts.items() if is_withheld}
    return released | ({"withheld": reasons} if reasons else {})


def _kinds_in(value: Any, declared: Declared, place: str) -> set[Kind]:
    """The kinds that occur in `value`. Raises UndeclaredKeyError if a part of it has none."""
    if isinstance(value, list | tuple):
        if isinstance(declared, Kind) and not any(isinstance(e, list | dict) for e in value):
            return {declared}
        return {kind for each in value for kind in _kinds_in(each, declared, place)}
    if isinstance(declared, Kind) and not isinstance(value, dict):
        return {declared}
    if value is None:
        return set()
    if isinstance(declared, Kind) or not isinstance(value, dict):
        raise UndeclaredKeyError(f"The result's {place} does not have the declared shape.")
    found = set[Kind]()
    for key, each in value.items():
        inner = f"{place}.{key}".removeprefix(".")
        if not isinstance(declared, ByName) and key not in declared:
            raise UndeclaredKeyError(
                f"The result's {inner} has no declared kind, so the result cannot be released. "
                "Add that key to the method's result_kinds()."
            )
        found |= _kinds_in(each, _declared_for(key, declared), inner)
    return found


def _declared_for(key: str, record: ByName | Kinds) -> Declared:
    return record.each if isinstance(record, ByName) else record[key]


@dataclass(frozen=True)
class _Steps:
    """The step to which each number of one result is rounded."""

    withheld: Withheld
    rows: int
    patients: int  # the rows, or the events if they are fewer

    def apply(self, value: Any, declared: Declared, se: Any = None) -> Any:
        """`se` has the shape of `value`, if that is an estimate with a standard error."""
        if isinstance(value, list | tuple):
            errors = se if declared is Kind.ESTIMATE and se else [None] * len(value)
            return [self.apply(e, declared, s) for e, s in zip(value, errors, strict=True)]
        if value is None:
            return None
        if isinstance(declared, Kind):
            is_number = isinstance(value, float) and math.isfinite(value)
            step = self._step(value, declared, se) if is_number else 0
            return rounding.to_step(value, step) if step else value
        # An estimate's step comes from its rounded error, so that the step tells nothing more.
        se = self.apply(value.get("se"), Kind.STANDARD_ERROR) if "se" in _keys(declared) else None
        return {
            key: self.apply(each, _declared_for(key, declared), se)
            for key, each in value.items()
            if not (self.withheld.covariance and _declared_for(key, declared) is Kind.COVARIANCE)
        }

    def _step(self, number: float, kind: Kind, se: float | None) -> float:
        """Zero if the number leaves with every digit."""
        step = self._step_of_rounded_model(number, kind, se) if self.withheld.digits else 0.0
        if self.withheld.covariance and kind is Kind.WALD_TEST:
            return rounding.step_of_test(number)
        if self.withheld.likelihood_decimals and kind is Kind.DEVIANCE_PER_ROW:
            return rounding.step_of_at_least(1 / self.rows)
        if self.withheld.likelihood_decimals and kind in _LIKELIHOODS:
            return max(step, 1.0)
        return step

    def _step_of_rounded_model(self, number: float, kind: Kind, se: float | None) -> float:
        share = rounding.relative_precision(self.patients)
        match kind:
            case Kind.ESTIMATE if se:
                return rounding.estimate_step(se, self.patients)
            case Kind.ESTIMATE | Kind.STANDARD_ERROR | Kind.SPREAD | Kind.DEVIANCE_WITH_DISPERSION:
                return rounding.step_near(share * abs(number))
            case Kind.TEST | Kind.WALD_TEST:
                return rounding.step_of_test(number)
            case Kind.LIKELIHOOD:
                return 1.0
            case Kind.LIKELIHOOD_WITH_DISPERSION:
                return rounding.step_of_at_least(max(share * self.rows / 2, 1))
            case _:
                return 0.0


def _keys(record: ByName | Kinds) -> Kinds:
    return {} if isinstance(record, ByName) else record


def was_rounded(released: Values) -> bool:
    return "digits" in released.get("withheld", ())


def can_be_rounded(kinds: Kinds) -> bool:
    """Whether such a result is a model with standard errors, so that `Withheld.digits` applies."""
    return "coef" in kinds and "se" in kinds
