"""The one way out for a result: each of its numbers passes through `release`.

The threat. A result with every digit says far more than a paper prints. The inverse of a model's
covariance matrix holds a sum over patients for every two columns. The last digits of its estimates
are equations for the same sums. The decimals of a Poisson likelihood spell out how often each count
occurs.

An example. A logistic model has the terms age, sex and smoker, and only one woman smokes. The sum
for the two columns sex and smoker is then over that woman alone. It is her weight in the fit, from
which the coefficients give her exact age.

The check. In a rounded plan, no covariance matrix leaves, and every other number is rounded as
`steps` says. In a study with every digit, the rules decide what must be held back, and record that
in a `Withheld`. A method declares the kind of each key of its result, such as a count or a standard
error. `release` drops or rounds each number according to its kind, and refuses a key that has none.
The method then builds its tables, charts and sentences from the released numbers alone, so they can
show nothing more.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sitefit_policies import rounding
from sitefit_policies.result_kinds import (
    LIKELIHOODS,
    ByName,
    Declared,
    Kind,
    Kinds,
    Scaled,
    Values,
    is_model,
)
from sitefit_policies.scope import Scope
from sitefit_policies.steps import (
    COARSENESS_OF_FOLLOW_UPS,
    COARSENESS_OF_INTERIM_RUNS,
    NumberInResult,
    Steps,
)
from sitefit_policies.withheld import Withheld

_HISTORY_KINDS: Kinds = {
    "iteration": Kind.SETTING,
    "step": Kind.SETTING,
    "penalties": Kind.SETTING,  # how many of a lasso's are still being fitted
    "residual": Kind.SPREAD,
    "loglik": Kind.LIKELIHOOD,
    "distance": Kind.LIKELIHOOD,  # its square is twice the gain that the next step expects
}
_NEED_A_SPREAD = (Kind.MEAN, Kind.MEAN_FOLLOW_UP, Kind.QUANTILE, Kind.LEVEL_OF_STEP_CURVE)
_EQUATIONS_FOR_COVARIANCES = (Kind.WALD_TEST, Kind.ERROR_OF_COMBINATION)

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
REASONS_IF_ROUNDED = {
    "cov": (
        "A rounded result has no covariance matrix, because sums over very few patients could "
        "follow from it. It has a joint test of each term with several columns in `term_tests`, "
        "and the first term's effect in each subgroup of an interaction in `subgroup_effects`. For "
        "another contrast, add the option `contrasts` to the analysis. For the matrix "
        'itself, ask the stewards to approve a plan with digits = "all".'
    ),
    "digits": (
        "This result is rounded more coarsely than usual, and so is its main estimate, because "
        "finer digits could give away the values of very few patients. That happens if an earlier "
        "model of this outcome has nearly the same patients. To avoid it, narrow the plan's "
        "`where` to the patients who have every variable. Under a profile that does not allow the "
        "lighter rules, a rare pair of levels has the same effect."
    ),
}


class UndeclaredKeyError(ValueError):
    """A fault in a method's code. The message never quotes a value."""


def release(
    values: Values,
    kinds: Kinds,
    withheld: Withheld,
    scope: Scope,
    *,
    main_columns: Sequence[bool] = (),
    keeps_likelihood_path: bool = True,
) -> Values:
    """Return what may leave of `values`, which has the number of rows as "n".

    "history", if it is there, has a record for each iteration and needs no declaration.
    `main_columns` says which entries of "coef" belong to the model's first term.

    Three keys may be added. "withheld" has the reason for each part that is held back. "rounding"
    has the shape of the result itself, with the step of each number that is rounded. "interim" is
    true in the result of an interim run.
    """
    kinds = {**kinds, "history": _HISTORY_KINDS}

    # 1. Every key has a declared kind. Otherwise nothing leaves.
    present = _kinds_in(values, kinds, "")

    # 2. Of what the rules hold back, only the parts that this result has apply to it.
    is_coarse = withheld.digits and (
        is_model(kinds) or (scope.is_rounded and Kind.MODEL_SUMMARY in present)
    )
    rounds_all = scope.is_rounded or is_coarse
    rounds_likelihoods = withheld.likelihood_decimals and not present.isdisjoint(LIKELIHOODS)
    dropped = {Kind.SCALE}
    if withheld.covariance or withheld.digits:
        dropped |= {Kind.COVARIANCE, Kind.BAND}
    elif scope.is_rounded:
        dropped |= {Kind.COVARIANCE}
    lacks_covariance = not present.isdisjoint(dropped - {Kind.SCALE})

    # 3. The likelihood at each iteration is a total like any other, and rounding would not hide it:
    #    many rounded values that close in on one limit give that limit away.
    kept_in_history = set(_HISTORY_KINDS)
    if scope.is_rounded or not keeps_likelihood_path:
        kept_in_history = {"iteration", "step"}
    elif rounds_all or rounds_likelihoods:
        kept_in_history -= {"loglik", "distance"}
    history = [
        {key: cell for key, cell in row.items() if key in kept_in_history}
        for row in values.get("history", ())
    ]

    # 4. Each number is dropped, or rounded as its kind requires. A coarse result counts its events
    #    in place of its rows, since a patient with a rare event moves an estimate further.
    rows, is_one_of_many = max(values["n"], 1), scope.is_follow_up or withheld.is_interim
    coarseness = COARSENESS_OF_INTERIM_RUNS if withheld.is_interim else COARSENESS_OF_FOLLOW_UPS
    steps = Steps(
        rows=rows,
        patients=min(rows, values.get("n_events") or rows) if is_coarse else rows,
        coarseness=coarseness if scope.is_rounded and is_one_of_many else 1,
        has_finer_steps=not (is_coarse or is_one_of_many),
        is_interim=withheld.is_interim,
    )
    walk = _Rounding(steps, dropped, rounds_all, lacks_covariance, rounds_likelihoods)
    rounded = walk.record(values | {"history": history}, kinds, main_columns)

    # 5. The result says which steps were used, what was held back, and why.
    parts = {"cov": lacks_covariance, "digits": is_coarse}
    if scope.is_rounded:
        reasons = {part: REASONS_IF_ROUNDED[part] for part in parts if parts[part]}
    else:
        parts["likelihood_decimals"] = rounds_likelihoods
        reasons = {part: REASONS[part] for part in parts if parts[part]}
    released: Values = rounded.value | ({"rounding": rounded.steps or {}} if rounds_all else {})
    released |= {"interim": True} if withheld.is_interim else {}
    return released | ({"withheld": reasons} if reasons else {})


def was_rounded(released: Values) -> bool:
    """Whether the rules withheld the digits that such a result would otherwise have."""
    return "digits" in released.get("withheld", ())


def _kinds_in(value: Any, declared: Declared, place: str) -> set[Kind]:
    """The kinds that occur in `value`. Raises UndeclaredKeyError if a part of it has none."""
    kind = declared.kind if isinstance(declared, Scaled) else declared
    if isinstance(declared, Scaled) and kind in _NEED_A_SPREAD and not declared.spread:
        raise UndeclaredKeyError(
            f"The result's {place} cannot be rounded without its spread. Declare it as Scaled."
        )
    if isinstance(value, list | tuple):
        if isinstance(kind, Kind) and not any(isinstance(e, list | dict) for e in value):
            return {kind}
        return {found for each in value for found in _kinds_in(each, declared, place)}
    if isinstance(kind, Kind) and not isinstance(value, dict):
        return {kind}
    if value is None:
        return set()
    if isinstance(kind, Kind) or not isinstance(value, dict):
        raise UndeclaredKeyError(f"The result's {place} does not have the declared shape.")
    found = set[Kind]()
    for key, each in value.items():
        inner = f"{place}.{key}".removeprefix(".")
        if not isinstance(kind, ByName) and key not in kind:
            raise UndeclaredKeyError(
                f"The result's {inner} has no declared kind, so the result cannot be released. "
                "Add that key to the `result` of the method's declaration."
            )
        found |= _kinds_in(each, _declared_for(key, kind), inner)
    return found


def _declared_for(key: str, record: ByName | Kinds) -> Scaled | ByName | Kinds:
    declared = record.each if isinstance(record, ByName) else record[key]
    if declared is Kind.ESTIMATE or declared is Kind.MODEL_SUMMARY:
        return Scaled(declared, spread="se")
    return Scaled(declared) if isinstance(declared, Kind) else declared


class _Rounded(NamedTuple):
    value: Any
    steps: Any  # of the same shape, or None if no part of the value is rounded


@dataclass(frozen=True)
class _Rounding:
    """Walks through a result whose keys are all declared."""

    steps: Steps
    dropped: set[Kind]
    rounds_all: bool
    # A result that otherwise has every digit may still need one of these.
    lacks_covariance: bool
    rounds_likelihoods: bool

    def record(
        self, record: Any, kinds: ByName | Kinds, main_columns: Sequence[bool] = ()
    ) -> _Rounded:
        """`record` may also be None, or a list of records."""
        if record is None:
            return _Rounded(None, None)
        if isinstance(record, list | tuple):
            return _as_lists([self.record(each, kinds) for each in record])

        def rounded(key: str) -> _Rounded:
            declared = _declared_for(key, kinds)
            if not isinstance(declared, Scaled):
                return self.record(record[key], declared)
            if not self._rounds(declared.kind):
                return _Rounded(record[key], None)
            # The step comes from the spread as it is released, so that the step tells nothing more.
            spread, patients = (
                rounded(other).value if other in record else None
                for other in (declared.spread, declared.patients)
            )
            is_main = list(main_columns) if key == "coef" and main_columns else False
            path_length = len(record[key]) if declared.is_path else declared.path_length
            return self._numbers(record[key], declared, path_length, spread, patients, is_main)

        found = {key: rounded(key) for key in record if not self._drops(_declared_for(key, kinds))}
        steps = {key: each.steps for key, each in found.items() if each.steps is not None}
        return _Rounded({key: each.value for key, each in found.items()}, steps or None)

    def _numbers(self, value: Any, declared: Scaled, path_length: int, *beside: Any) -> _Rounded:
        """`beside` has the spread, the patients and the flag of a main estimate."""
        if isinstance(value, list | tuple):
            lists = (each if isinstance(each, list) else [each] * len(value) for each in beside)
            entries = zip(value, *lists, strict=True)
            return _as_lists(
                [self._numbers(v, declared, path_length, *rest) for v, *rest in entries]
            )
        if value is None or not math.isfinite(value):
            return _Rounded(value, None)
        (spread, patients, is_main), kind = beside, declared.kind
        step = self._step(
            NumberInResult(
                value, kind, spread, patients, is_main, path_length, declared.restates_estimates
            )
        )
        if not step:
            return _Rounded(value, None)
        multiple = rounding.to_step(value, step)
        return _Rounded(round(multiple) if kind is Kind.COUNT else multiple, step)

    def _drops(self, declared: Declared) -> bool:
        return isinstance(declared, Scaled) and declared.kind in self.dropped

    def _rounds(self, kind: Kind) -> bool:
        if self.rounds_all:
            return kind not in (Kind.SETTING, Kind.SCALE)
        if kind in _EQUATIONS_FOR_COVARIANCES:
            return self.lacks_covariance
        return kind is Kind.MEAN_FOLLOW_UP or (self.rounds_likelihoods and kind in LIKELIHOODS)

    def _step(self, number: NumberInResult) -> float:
        if not (self.rounds_likelihoods and number.kind in LIKELIHOODS):
            return self.steps.of(number)
        if number.kind is Kind.DEVIANCE_PER_ROW:
            least = rounding.step_of_at_least(1 / self.steps.rows)
        else:
            least = 1.0
        return max(least, self.steps.of(number)) if self.rounds_all else least


def _as_lists(entries: list[_Rounded]) -> _Rounded:
    steps = [each.steps for each in entries]
    is_any_rounded = any(each is not None for each in steps)
    return _Rounded([each.value for each in entries], steps if is_any_rounded else None)
