"""Finds the k-th smallest of the pooled values from counts alone.

Each round asks how many values lie at or below a few thresholds, and narrows a bracket around each
wanted rank. No value is ever summed. The answer is the roundest number in the last bracket, so
values that were recorded with few digits come out exactly.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sitefit_methods.formula.syntax import Brackets, Call, Chain, Name, Node, Unary, names_in

_LARGEST = 2e22  # beyond any value that a site accepts
_ZERO = 1e-30  # a smaller size is not told from zero
_OF_SPREAD = 5e-4
_OF_SIZE = 1e-4
_OF_SIZE_ALONE = 1e-6  # if the spread is not known
_FIXED_ROUNDS = 4  # each cuts a bracket in four, and the first is about 2.3 deviations wide


def is_one_measure(node: Node | None) -> bool:
    """Whether a term may have quantiles. It may if made from one variable, or from `a - b`.

    A quantile is one patient's value. That of `1000 * age + weight` would spell out two of them.
    """
    match node:
        case Chain(Name(), (("-", Name()),)) | Call("pmin" | "pmax", (Name(), Name()), ()):
            return True
        case Brackets(inner) | Unary(_, inner):
            parts = [inner]
        case Chain(first, rest):
            parts = [first, *(each for _, each in rest)]
        case Call(_, arguments, named):
            parts = [*arguments, *(each for _, each in named)]
        case _:
            return True
    varying = [each for each in parts if any(names_in(each))]
    return len(set(names_in(node))) == 1 or (len(varying) == 1 and is_one_measure(varying[0]))


@dataclass
class _Bracket:
    """The value is above `low`, and at most `high`."""

    low: float
    high: float


class Search:
    """For some ranks, counted from 1, of one set of values."""

    def __init__(
        self, ranks: Iterable[int], count: int, mean: float, sd: float, *, is_whole: bool
    ) -> None:
        """`mean` and `sd` may be NaN, which costs a few rounds."""
        self._sd, self._is_whole = sd, is_whole
        self._brackets = {rank: self._first(rank, count, mean, sd) for rank in ranks}

    def thresholds(self) -> list[float]:
        """To ask about next. There are none once every rank is found."""
        unsettled = (each for each in self._brackets.values() if not self._is_settled(each))
        return sorted({threshold for each in unsettled for threshold in self._inside(each)})

    def narrow(self, threshold: float, at_or_below: float) -> None:
        for rank, bracket in self._brackets.items():
            if at_or_below >= rank:
                bracket.high = min(bracket.high, threshold)
            else:
                bracket.low = max(bracket.low, threshold)

    def bounds(self, rank: int) -> tuple[float, float]:
        return self._brackets[rank].low, self._brackets[rank].high

    def value(self, rank: int) -> float:
        """NaN until it is found."""
        bracket = self._brackets[rank]
        if not self._is_settled(bracket):
            return math.nan
        return bracket.high if self._is_whole else roundest(bracket.low, bracket.high)

    def _first(self, rank: int, count: int, mean: float, sd: float) -> _Bracket:
        if math.isnan(sd):
            return _Bracket(-_LARGEST, _LARGEST)
        # Cantelli's inequality, with room for rounding.
        room = 1e-6 * sd + 1e-12 * abs(mean) + _ZERO
        low = mean - sd * math.sqrt((count - rank) / rank) - room
        high = mean + sd * math.sqrt((rank - 1) / (count - rank + 1)) + room
        return (
            _Bracket(math.floor(low), math.floor(high)) if self._is_whole else _Bracket(low, high)
        )

    def _is_settled(self, bracket: _Bracket) -> bool:
        size = max(abs(bracket.low), abs(bracket.high))
        width = size * _OF_SIZE_ALONE
        if not math.isnan(self._sd):
            width = min(size * _OF_SIZE, self._sd * _OF_SPREAD)
        finest = 1 if self._is_whole else 2 * _ZERO
        is_fine = bracket.high - bracket.low <= max(finest, 4e-12 * size)
        return is_fine or (not self._is_whole and bracket.high - bracket.low <= width)

    def _inside(self, bracket: _Bracket) -> list[float]:
        low, high = bracket.low, bracket.high
        nearest = 1 if self._is_whole else _ZERO
        if low < -nearest and high >= 0:  # many patients may have exactly zero
            return [-nearest, 0.0][: 1 + (high > 0)]
        if low < 0 < high:
            return [0.0]
        small, large = sorted(max(abs(end), nearest) for end in (low, high))
        if math.isnan(self._sd) and large > 100 * small:
            first, last = math.frexp(small)[1], math.frexp(large)[1]
            powers = ((2 * first + last) // 3, (first + 2 * last) // 3)
            return [math.copysign(math.ldexp(1, power), low + high) for power in powers]
        thirds = [low + (high - low) * part / 3 for part in (1, 2)]
        return [max(math.floor(each), low + 1) for each in thirds] if self._is_whole else thirds


class SearchOfFixedLength(Search):
    """For a rounded result. It finds each quartile to a hundredth of the standard deviation.

    It always takes the same number of rounds, with the same number of thresholds in each. The
    master sees both, and they would otherwise tell how close together the values lie.
    """

    def __init__(self, ranks: Sequence[int], count: int, mean: float, sd: float) -> None:
        super().__init__(ranks, count, mean, sd, is_whole=False)
        self._ranks, self._rounds_left = ranks, _FIXED_ROUNDS

    def thresholds(self) -> list[float]:
        if not self._rounds_left:
            return []
        self._rounds_left -= 1
        brackets = (self._brackets[rank] for rank in self._ranks)
        return [e.low + (e.high - e.low) * part / 4 for e in brackets for part in (1, 2, 3)]

    def _is_settled(self, bracket: _Bracket) -> bool:
        return not self._rounds_left


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above `low`, and at most `high`."""
    middle = (low + high) / 2
    for digits in range(-23, 48):
        for near in (round(middle, digits), round(high, digits)):
            if low < near <= high:
                return near + 0.0
    return high
