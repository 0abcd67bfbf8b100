"""How a solver half asks for sums, and what it says when a site will not answer."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NoReturn, TypeAlias, TypeVar

from sitefit_methods.interface import Arrays, Query
from sitefit_protocol.errors import FitError

_T = TypeVar("_T")
SolverSteps: TypeAlias = Generator[Query, Arrays | None, _T]

REFUSALS = 6  # in one run; sites suspend a study that they refuse often


def ask(query: Query) -> SolverSteps[Arrays]:
    """For a query that has no shorter form."""
    sums = yield query
    return too_far(f"the step '{query.step}'") if sums is None else sums


def as_optional(steps: SolverSteps[_T]) -> SolverSteps[_T]:
    """The same rounds, for a part that the result can go without."""
    return changed(steps, lambda query: replace(query, is_optional=True))


def carrying(steps: SolverSteps[_T], given: Arrays) -> SolverSteps[_T]:
    """The same rounds, with those arrays in every query."""
    return changed(steps, lambda query: replace(query, arrays=query.arrays | given))


def changed(steps: SolverSteps[_T], change: Callable[[Query], Query]) -> SolverSteps[_T]:
    """The same rounds, with each query changed before it is asked."""
    try:
        query = next(steps)
        while True:
            query = steps.send((yield change(query)))
    except StopIteration as finished:
        found: _T = finished.value
        return found


def too_far(what: str, next_step: str = "") -> NoReturn:
    raise FitError(
        f"A site would not answer {what}: the model fits its rows too badly, rests too much on "
        "one row, or cannot be computed there.",
        next_step
        or "Transform skewed variables, check offsets and weights, or simplify the model. "
        "The site's steward can see which rule applied.",
        code="too-far",
    )
