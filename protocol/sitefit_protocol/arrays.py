"""Queries between NumPy and the wire, bit for bit."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.messages import Array, WireQuery

# Sites on different processors derive the same query only to within rounding.
_RELATIVE_TOLERANCE = 1e-6


def to_wire(step: str, arrays: Mapping[str, NDArray[np.float64]], size: int) -> WireQuery:
    exact = {name: np.asarray(array, dtype="<f8") for name, array in arrays.items()}
    return WireQuery(step, {name: Array(a.shape, a.tobytes()) for name, a in exact.items()}, size)


def from_wire(array: Array) -> NDArray[np.float64]:
    return np.frombuffer(array.data, dtype="<f8").reshape(array.shape)


def agree(one: WireQuery, other: WireQuery) -> bool:
    if (one.step, one.size, one.arrays.keys()) != (other.step, other.size, other.arrays.keys()):
        return False
    return all(_close(array, other.arrays[name]) for name, array in one.arrays.items())


def _close(one: Array, other: Array) -> bool:
    if one == other or one.shape != other.shape:
        return one == other
    a, b = from_wire(one), from_wire(other)
    with np.errstate(all="ignore"):
        gap = np.max(np.abs(a - b))
        return bool(np.isfinite(gap) and gap <= _RELATIVE_TOLERANCE * np.max(np.abs(a)))
