"""Runs a method's two halves over flat vectors, which is all that masks and messages know."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import msgspec
import numpy as np

from sitefit_methods.interface import Answer, Arrays, Floats, Place, Query, SiteHalf
from sitefit_methods.method import Method
from sitefit_methods.regression import without_covariance
from sitefit_methods.reporting import FOR_DISPLAY, HOW_ROUNDED, IS_INTERIM
from sitefit_policies.facts.loads import among_clusters
from sitefit_policies.release import release
from sitefit_policies.result_kinds import Kind, Values
from sitefit_policies.rules.hiding.small_counts import is_dropped_count_hidden
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import NOTHING_WITHHELD, Withheld
from sitefit_protocol import limits
from sitefit_protocol.errors import FitError
from sitefit_protocol.facts import QueryFacts
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.own_results import OwnResult

ROW_COUNTS = ("n", "n_dropped", "n_dropped_withheld")
_PATIENTS = "n_patients"
_ROW_COUNT_KINDS = {
    **dict.fromkeys(("n", "n_dropped", _PATIENTS), Kind.SIZE),
    "n_dropped_is_exact": Kind.SETTING,
}


def counts_of(method: Method) -> tuple[str, ...]:
    """The counts that the first round adds to every method's sums."""
    return (*ROW_COUNTS, _PATIENTS) if method.task.patient else ROW_COUNTS


class Solver:
    """One run's solver half. `query` is what to ask next, until `outcome` is set."""

    # Both are read only when the solver finishes, so they may be set after the first round.
    withheld: Withheld = NOTHING_WITHHELD
    keeps_likelihood_path: bool = True  # if not, the history has only each iteration and its step

    def __init__(self, method: Method) -> None:
        self._method = method
        self._steps = method.solve()
        self._row_counts: dict[str, int] = {}
        self._rounds = 0
        self.outcome: Outcome | None = None
        # Beside a rounded outcome: for the weights or scores of a later analysis in the same run.
        self.exact_coefficients: list[float | None] | None = None
        self._resume(None)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.query.shapes.values())

    def advance(self, totals: Floats | None) -> None:
        """Take the sum of all shares, or None if a site said "too far"."""
        sums = None if totals is None else _split(totals, self.query)
        if sums is not None and not self._row_counts:
            self._row_counts = {n: round(float(sums[n])) for n in counts_of(self._method)}
        self._resume(sums)

    def end_early(self) -> bool:
        """A budget is spent. Returns whether the rounds so far give an outcome all the same.

        They do if they show that no optimum exists, since the steps towards infinity vary too much
        in number for any budget to be sure of them. They also do if the query is optional.
        """
        is_optional = self.query.is_optional
        with suppress(FitError):
            while self.outcome is None:
                self.advance(None)
        if self.outcome is None:
            return False
        if not (is_optional or self.outcome.values.get("diverging")):
            return False
        warnings = [*self.outcome.warnings, "A site's budget ended the fit before its last steps."]
        self.outcome = msgspec.structs.replace(self.outcome, warnings=warnings)
        return True

    def for_steward(self, half: SiteHalf) -> OwnResult | None:
        """Once there is an outcome. It must never leave the site."""
        assert self.outcome is not None
        return self._method.for_steward(half, self.outcome.values)

    def _resume(self, sums: Arrays | None) -> None:
        try:
            with np.errstate(all="ignore"):
                query = self._steps.send(sums)
        except StopIteration as finished:
            self.outcome = self._released_outcome(finished.value)
            return
        except np.linalg.LinAlgError:
            raise FitError(
                "The pooled sums are numerically singular.", "Simplify or rescale the model."
            ) from None
        counts = {} if self._row_counts else dict.fromkeys(counts_of(self._method), ())
        self.query: Query = replace(query, shapes={**query.shapes, **counts})
        self._rounds += 1
        if self._rounds > limits.ROUNDS or self.size > limits.SHARE_NUMBERS:
            raise FitError(
                f"The fit needs more than {limits.ROUNDS} rounds or "
                f"{limits.SHARE_NUMBERS:,} numbers in a round.",
                "Simplify the model.",
            )

    def _released_outcome(self, found: Values) -> Outcome:
        n, dropped, withheld = (self._row_counts[name] for name in ROW_COUNTS)
        counts = {"n": n, "n_dropped": dropped, "n_dropped_is_exact": not withheld}
        if self._method.task.patient:
            counts[_PATIENTS] = self._row_counts[_PATIENTS]
        method, scope, design = self._method, self._method.scope, self._method.formula.design
        kinds, main_columns = {**_ROW_COUNT_KINDS, **method.declaration.result}, []
        for addition in method.additions:
            with np.errstate(all="ignore"):
                found = addition.completed(found)
        if scope.is_rounded:
            self.exact_coefficients = found.get("coef")
        if scope.is_rounded and "cov" in found and design and design.terms:
            with np.errstate(all="ignore"):
                found = found | without_covariance.values_of(found, design, method.task)
            kinds |= without_covariance.KINDS
            labels = without_covariance.term_labels(found["terms"], design)
            main_columns = [label == design.terms[0].label for label in labels]
        released = release(
            counts | found,
            kinds,
            self.withheld,
            scope,
            main_columns=main_columns,
            keeps_likelihood_path=self.keeps_likelihood_path,
        )

        history = released.pop("history")
        with np.errstate(all="ignore"):
            outcome = method.present(released)
            if design and "term_tests" in released:
                outcome = without_covariance.added_to(outcome, released, design)
            for addition in method.additions:
                outcome = addition.added_to(outcome)
        values = {key: released[key] for key in counts} | outcome.values
        outcome = msgspec.structs.replace(outcome, values=values, history=history)
        return _with_what_was_held_back(outcome, released, scope)


def _with_what_was_held_back(outcome: Outcome, released: Values, scope: Scope) -> Outcome:
    """The keys that `release` adds come last, and what was only for display is left out."""
    added = (FOR_DISPLAY, "interim", "rounding", "withheld")
    values = {key: each for key, each in outcome.values.items() if key not in added}
    values |= {"interim": True} if "interim" in released else {}
    if "rounding" in released:  # a method that arranges its values anew does so for the steps too
        steps = outcome.values.get("rounding") or released["rounding"]
        values["rounding"] = {key: each for key, each in steps.items() if key in values}
    reasons = released.get("withheld", {})
    values |= {"withheld": reasons} if reasons else {}
    # That a rounded result has no covariance matrix is no news. Asking for one gives the reason.
    said = [text for part, text in reasons.items() if not (scope.is_rounded and part == "cov")]
    is_told = scope.is_rounded and bool(values["rounding"])
    return msgspec.structs.replace(
        outcome,
        values=values,
        headline=[*outcome.headline, *said, *[IS_INTERIM] * ("interim" in released)],
        methods_text=outcome.methods_text + f" {HOW_ROUNDED}" * is_told,
    )


class NoRows(SiteHalf):
    """A site that has no row for an analysis takes part with zeros."""

    def __init__(self, rows: int, dropped: int) -> None:
        self.used = np.zeros(rows, dtype=bool)
        self.dropped = dropped

    def answer(self, query: Query) -> Answer:
        return Answer({name: np.zeros(shape) for name, shape in query.shapes.items()})


def share(half: SiteHalf, place: Place, query: Query) -> tuple[Floats, QueryFacts]:
    """One site's answer as a vector, in the order and shapes that the query declares."""
    with np.errstate(all="ignore"):
        answer = half.answer(query)
    is_hidden = is_dropped_count_hidden(half.dropped, place.smallest_cell, place.scope)
    counts = (half.rows_used, 0 if is_hidden else half.dropped, is_hidden, half.patients)
    named = zip((*ROW_COUNTS, _PATIENTS), counts, strict=True)
    arrays = answer.arrays | {name: np.array(count, dtype=float) for name, count in named}
    for name, shape in query.shapes.items():
        if np.shape(arrays[name]) != shape:
            raise ValueError(f"the site half gave {name} an undeclared shape")
    facts = among_clusters(answer.facts, half.clusters, place.scope)
    return np.concatenate([np.ravel(arrays[name]) for name in query.shapes]), facts


def fit_in_memory(method: Method, sites: Sequence[tuple[SiteHalf, Place]]) -> Outcome:
    """Fit rows that the caller already holds, with no masks and no rules. It hides nothing."""
    solver = Solver(method)
    while solver.outcome is None:
        answer_in_memory(solver, sites)
    return solver.outcome


def answer_in_memory(solver: Solver, sites: Sequence[tuple[SiteHalf, Place]]) -> None:
    with np.errstate(all="ignore"):
        totals = np.sum([share(half, place, solver.query)[0] for half, place in sites], axis=0)
    solver.advance(totals if np.isfinite(totals).all() else None)


def _split(totals: Floats, query: Query) -> Arrays:
    ends = np.cumsum([math.prod(shape) for shape in query.shapes.values()])
    parts = np.split(totals.copy(), ends[:-1])
    return {
        name: part.reshape(shape)
        for (name, shape), part in zip(query.shapes.items(), parts, strict=True)
    }
