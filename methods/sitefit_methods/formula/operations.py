"""The closed list of things that an expression can do to a column.

NaN is a missing value and follows R's logic. Infinity marks a value that cannot be computed,
such as log(0) or sqrt(-1). It spreads like NaN, so that it ends as an error, not a dropped row.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sitefit_methods.interface import Floats
from sitefit_protocol.numerals import as_level

Operation = Callable[..., Floats]


def strict(function: Callable[..., object]) -> Operation:
    """An operation that is missing, or undefined, wherever any operand is."""

    def apply(*operands: Floats) -> Floats:
        result = np.asarray(function(*operands), dtype=float)
        sound = reduce(np.logical_and, map(np.isfinite, (result, *operands)))
        if sound.all():
            return result
        missing = reduce(np.logical_or, map(np.isnan, operands))
        return np.where(sound, result, np.where(missing, np.nan, np.inf))

    return apply


def _is_true(values: Floats) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(values) & (values != 0))


def _and(left: Floats, right: Floats) -> Floats:
    return np.where((left == 0) | (right == 0), 0.0, strict(np.logical_and)(left, right))


def _or(left: Floats, right: Floats) -> Floats:
    return np.where(_is_true(left) | _is_true(right), 1.0, strict(np.logical_or)(left, right))


def choose(test: Floats, yes: Floats, no: Floats) -> Floats:
    return np.where(np.isfinite(test), np.where(test != 0, yes, no), test)


def is_missing(values: Floats) -> Floats:
    return np.asarray(np.isnan(values), dtype=float)


def is_among(values: Floats, choices: list[float]) -> Floats:
    """As in R, a missing value is not among the choices."""
    return np.where(np.isinf(values), np.inf, np.isin(values, choices))


def index_among(values: Floats, choices: list[float]) -> Floats:
    index = np.where(np.isnan(values), np.nan, np.inf)
    for position, choice in enumerate(choices):
        index[values == choice] = position
    if (unlisted := np.isinf(index) & np.isfinite(values)).any():  # perhaps only by rounding
        positions = {as_level(choice): position for position, choice in enumerate(choices)}
        distinct, which = np.unique(values[unlisted], return_inverse=True)
        found = [positions.get(as_level(each), np.inf) for each in distinct.tolist()]
        index[unlisted] = np.array(found)[which]
    return index


def looked_up(positions: Floats, table: Floats) -> Floats:
    is_known = np.isfinite(positions)
    return np.where(is_known, table[np.where(is_known, positions, 0).astype(np.intp)], positions)


def combined(*positions: Floats, sizes: list[int]) -> Floats:
    """One position for each combination of several factors' levels."""
    total = np.array(0.0)
    for each, size in zip(positions, sizes, strict=True):
        total = total * size + each
    return total


def rounded(values: Floats, digits: int) -> Floats:
    """As R: the nearer of the two decimals around each value, and of equally near ones the even."""
    size, scale = np.abs(values), 10.0**digits
    steps = np.floor(size * scale)
    low, high = steps / scale, np.ceil(size * scale) / scale
    is_low = (size - low < high - size) | ((size - low == high - size) & (steps % 2 == 0))
    return np.where(steps < 1e15, np.copysign(np.where(is_low, low, high), values), values)


def extreme(function: str, *, skips_missing: bool) -> Operation:
    """pmin or pmax."""
    pick = strict(np.minimum if function == "pmin" else np.maximum)

    def of_two(one: Floats, other: Floats) -> Floats:
        if skips_missing:
            return np.where(np.isnan(one), other, np.where(np.isnan(other), one, pick(one, other)))
        return pick(one, other)

    return lambda *operands: reduce(of_two, operands)


def interval(values: Floats, breaks: list[float], *, right: bool, closed: bool) -> Floats:
    """Which interval holds each value. As in R, a value outside them all is missing."""
    index = np.searchsorted(breaks, values, side="left" if right else "right") - 1.0
    if closed:
        end, position = (breaks[0], 0) if right else (breaks[-1], len(breaks) - 2)
        index = np.where(values == end, position, index)
    index = np.where((index < 0) | (index > len(breaks) - 2), np.nan, index)
    return np.where(np.isfinite(values), index, values)


ARITHMETIC: dict[str, Operation] = {
    "+": strict(np.add),
    "-": strict(np.subtract),
    "*": strict(np.multiply),
    "/": strict(np.divide),
    "^": strict(np.power),
    "%%": strict(np.mod),
    "%/%": strict(np.floor_divide),
}
LOGIC: dict[str, Operation] = {
    "<": strict(np.less),
    "<=": strict(np.less_equal),
    ">": strict(np.greater),
    ">=": strict(np.greater_equal),
    "==": strict(np.equal),
    "!=": strict(np.not_equal),
    "&": _and,
    "|": _or,
}
PREFIXES: dict[str, Operation] = {
    "-": strict(np.negative),
    "+": strict(np.positive),
    "!": strict(np.logical_not),
}
OF_ONE_NUMBER: dict[str, Operation] = {
    "abs": strict(np.abs),
    "as.double": strict(np.positive),
    "as.integer": strict(lambda values: np.where(abs(values) < 2**31, np.trunc(values), np.inf)),
    "as.numeric": strict(np.positive),
    "asin": strict(np.arcsin),
    "asinh": strict(np.arcsinh),
    "atan": strict(np.arctan),
    "ceiling": strict(np.ceil),
    "cos": strict(np.cos),
    "exp": strict(np.exp),
    "expm1": strict(np.expm1),
    "floor": strict(np.floor),
    "log": strict(np.log),
    "log10": strict(np.log10),
    "log1p": strict(np.log1p),
    "log2": strict(np.log2),
    "plogis": strict(special.expit),
    "qlogis": strict(special.logit),
    "round": strict(np.rint),
    "sign": strict(np.sign),
    "sin": strict(np.sin),
    "sqrt": strict(np.sqrt),
    "tanh": strict(np.tanh),
    "trunc": strict(np.trunc),
}
LOG_TO_BASE = strict(lambda values, base: np.log(values) / np.log(base))
