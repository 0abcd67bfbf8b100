"""Arguments as people have them at hand in NumPy and pandas, turned into plain Python."""

from collections.abc import Mapping
from typing import Any

from sitefit_protocol import limits

_DEEPEST = 8  # past any valid nesting, so what lies deeper is refused as it stands


def plain(value: Any, depth: int = _DEEPEST) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, range):
        return list(value[: limits.STUDY_BYTES])  # enough to be refused, if it is endless
    if isinstance(value, Mapping) and depth:
        return {plain(key, 0): plain(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple) and depth:
        return [plain(item, depth - 1) for item in value]
    return value
