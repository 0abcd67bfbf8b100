"""Factors whose reference level has no rows, as when `where` leaves it out.

The other levels' columns then add up to a constant, so the last of them is not estimated. It has
become the reference: the others' coefficients compare them with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sitefit_methods.formula.design import Design
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Floats

_ROUNDING = 1e-9


class Replaced(NamedTuple):
    term: str
    empty: str
    level: str  # that took its place

    @property
    def column(self) -> str:
        return self.term + self.level

    @property
    def warning(self) -> str:
        return (
            f"The reference level {self.empty} of {self.term} has no rows to compare with, so "
            f"{self.level} took its place. The other levels are compared with {self.level}."
        )


def by_shares(design: Design, kept: Flags, shares: Floats) -> list[Replaced]:
    """From each column's mean."""
    return _replaced(design, kept, shares, lambda span: shares[span].sum() > 1 - _ROUNDING)


def by_information(design: Design, kept: Flags, information: Floats) -> list[Replaced]:
    """For a model that sees only how columns vary."""

    def is_constant(span: range) -> bool:
        block = information[np.ix_(span, span)]
        return bool(block.sum() < _ROUNDING * np.trace(block))

    return _replaced(design, kept, np.diag(information), is_constant)


def _replaced(
    design: Design, kept: Flags, sizes: Floats, is_whole: Callable[[range], bool]
) -> list[Replaced]:
    found = []
    for term, span in zip(design.terms, design.spans().values(), strict=True):
        if len(term.parts) == 1 and term.parts[0].first_level and kept[span].any():
            levels = term.parts[0].variable.levels
            has_rows = sizes[span] > _ROUNDING * sizes[span].max()
            dropped = np.flatnonzero(has_rows & ~kept[span])
            if len(dropped) == 1 and is_whole(span):
                found.append(Replaced(term.label, levels[0], levels[1 + dropped[0]]))
    return found
