"""One round of a screening, in which the sites add up some arrays.

Code that needs a total is a generator. It yields this site's `Share`, and is sent the total. So the
same code runs between hospitals, in one process for a test, and for one site by itself.
"""

from collections.abc import Generator, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sitefit_policies.arrays import Floats
from sitefit_policies.facts.records import RowFact
from sitefit_policies.scope import View

_T = TypeVar("_T")
_POWER = 6


class Share(NamedTuple):
    step: str
    values: Floats
    facts: tuple[RowFact, ...]  # from earlier rounds. The share leaves only if they pass the rules


Adding: TypeAlias = Generator[Share, Floats, _T]
Arrays: TypeAlias = dict[Hashable, Floats]


class Added(NamedTuple):
    own: Arrays
    total: Arrays
    rest: Arrays  # of the other sites

    def seen_from(self, view: View) -> Arrays:
        return self.rest if view is View.WITHOUT_ONE_SITE else self.total


class Rounds:
    def __init__(self) -> None:
        self.facts: list[RowFact] = []  # found since the last round

    def add_up(self, step: str, arrays: Mapping[Any, ArrayLike]) -> Adding[Added]:
        """With nothing to add, there is no round."""
        own = {key: np.asarray(array, dtype=float) for key, array in arrays.items()}
        if not own:
            return Added({}, {}, {})
        values = np.concatenate([array.ravel() for array in own.values()])
        totals = yield Share(step, values, self.take_facts())
        parts = np.split(totals, np.cumsum([array.size for array in own.values()])[:-1])
        total = {key: part.reshape(own[key].shape) for key, part in zip(own, parts, strict=True)}
        return Added(own, total, {key: total[key] - own[key] for key in own})

    def take_facts(self) -> tuple[RowFact, ...]:
        facts, self.facts = self.facts, []
        return tuple(facts)


def side_by_side(*tasks: Adding[Any]) -> Adding[list[Any]]:
    """Lets tasks that do not depend on each other share their rounds. Returns what each returns."""
    results: list[Any] = [None] * len(tasks)
    totals: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        shares: dict[int, Share] = {}
        for number, total in totals.items():
            try:
                shares[number] = tasks[number].send(total)
            except StopIteration as finished:
                results[number] = finished.value
        if not shares:
            return results
        steps, values, facts = zip(*shares.values(), strict=True)
        added = yield Share(steps[0], np.concatenate(values), sum(facts, ()))
        ends = np.cumsum([len(each) for each in values])
        totals = dict(zip(shares, np.split(added, ends[:-1]), strict=True))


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
