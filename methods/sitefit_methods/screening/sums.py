"""One round of a screening."""

from collections.abc import Generator, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sitefit_methods.interface import Floats
from sitefit_protocol.facts import DataFacts

_T = TypeVar("_T")
_POWER = 6


class Ask(NamedTuple):
    step: str
    values: Floats  # this site's share
    facts: tuple[DataFacts, ...] = ()  # from earlier rounds; they are judged before it leaves


Asking: TypeAlias = Generator[Ask, Floats, _T]
Sums: TypeAlias = dict[Hashable, Floats]


class Summed(NamedTuple):
    own: Sums
    total: Sums
    rest: Sums  # of the other sites


class Rounds:
    def __init__(self) -> None:
        self.facts: list[DataFacts] = []  # found since the last round

    def add_up(self, step: str, arrays: Mapping[Any, ArrayLike]) -> Asking[Summed]:
        """With nothing to add, there is no round."""
        own = {key: np.asarray(array, dtype=float) for key, array in arrays.items()}
        if not own:
            return Summed({}, {}, {})
        values = np.concatenate([array.ravel() for array in own.values()])
        totals = yield Ask(step, values, self.take_facts())
        parts = np.split(totals, np.cumsum([array.size for array in own.values()])[:-1])
        total = {key: part.reshape(own[key].shape) for key, part in zip(own, parts, strict=True)}
        return Summed(own, total, {key: total[key] - own[key] for key in own})

    def take_facts(self) -> tuple[DataFacts, ...]:
        facts, self.facts = self.facts, []
        return tuple(facts)


def with_powers(counts: ArrayLike) -> Floats:
    """Counts, and a high power of them, whose total shows roughly the largest site's part."""
    return np.array([counts, np.asarray(counts, dtype=float) ** _POWER])


def beyond_largest(total: Floats) -> Floats:
    """From a total of `with_powers`: a lower bound on the count without any one site.

    Where one site has them all, it is that site's count: whoever holds its rows knows them anyway.
    """
    counts, powers = total
    rest = counts - np.floor(powers ** (1 / _POWER) * (1 + 1e-12))
    return np.asarray(np.where(rest > 0, rest, counts))
