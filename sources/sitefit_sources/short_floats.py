"""A float of fewer than 8 bytes means the shortest decimal that would be stored so.

Widened as it is, 5.7 becomes 5.699999809, and falls on the wrong side of `>= 5.7`.
"""

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitefit_sources.table import Values


def shortest_decimals(narrow: NDArray[np.floating[Any]]) -> Values:
    distinct, places = np.unique(narrow, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[places]


def before_truncation(values: Values, size: int, *, is_ibm: bool) -> Values:
    """SAS shortens a number by dropping its last bytes. Transport files hold IBM's format."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([_restored(value, size, is_ibm) for value in distinct.tolist()])[places]


def _restored(value: float, size: int, is_ibm: bool) -> float:
    if not (value and math.isfinite(value)):
        return value
    exponent = math.frexp(value)[1]
    # IBM's exponent counts in fours, and takes one byte. IEEE's takes 12 bits, and hides one.
    last_bit = -(-exponent // 4) * 4 - 8 * (size - 1) if is_ibm else exponent - (8 * size - 11)
    low = abs(value)
    # A whole number is meant as it stands: SAS users choose short lengths to hold those.
    for digits in () if low.is_integer() else range(1, 17):
        # From its repr, as the double nearest to a short decimal may lie just above it.
        rounded = float(Context(digits, ROUND_CEILING).plus(Decimal(repr(low))))
        if rounded < low + math.ldexp(1, last_bit):
            return math.copysign(rounded, value)
    return value
