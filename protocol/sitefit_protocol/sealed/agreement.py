"""Whether two sites' conclusions are the same, but for their processors' rounding."""

from typing import Any

import msgspec

from sitefit_protocol.sealed.messages import Conclusion

_RELATIVE = 1e-6
_RESIDUE = 1e-9  # of the largest number beside it: what rounding leaves in place of a zero


def agree(one: Conclusion, other: Conclusion) -> bool:
    return one == other or _same(msgspec.to_builtins(one), msgspec.to_builtins(other), 0.0)


def values_agree(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """The same test, for the `values` of two outcomes alone."""
    return _same(one, other, 0.0)


def _same(one: Any, other: Any, scale: float) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return abs(one - other) <= _RELATIVE * abs(one) + _RESIDUE * scale
    if isinstance(one, dict) and isinstance(other, dict):
        return list(one) == list(other) and _same([*one.values()], [*other.values()], scale)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        scale = max((abs(each) for each in one if isinstance(each, float)), default=scale)
        return len(one) == len(other) and all(map(_same, one, other, [scale] * len(one)))
    return type(one) is type(other) and bool(one == other)
