"""Advice for a power or product that was dropped because its variable may lie far from zero.

It rests on the study and on which columns were dropped, and on no sum. So it tells nothing that the
result does not, and every site words it alike.
"""

from collections.abc import Sequence

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import Design, Term
from sitefit_methods.formula.expressions import Expression
from sitefit_methods.formula.frame import Flags
from sitefit_methods.formula.syntax import (
    Brackets,
    Call,
    Chain,
    Constant,
    Name,
    Node,
    Unary,
    names_in,
    parts_of,
    spell,
)
from sitefit_methods.interface import Arrays

_CURVED = 2  # the degree that stands for any above 1
_ROWS_PER_COLUMN = 20


def advice(design: Design, kept: Flags) -> list[str]:
    """`kept` is of the design's columns."""
    degrees = {term.label: _degree_of(term) for term in design.terms}
    terms = [term for term in design.terms if degrees[term.label] is not None]
    curved = {n for term in terms if (degrees[term.label] or 0) >= _CURVED for n in _numbers(term)}
    spans, suspects = design.spans(), list[Term]()
    for term in terms:
        # One level's column alone is more likely lost for want of rows.
        has_levels = any(part.variable.is_categorical for part in term.parts)
        lost = ~kept[spans[term.label]]
        if (lost.all() if has_levels else lost.any()) and curved.intersection(_numbers(term)):
            suspects.append(term)
    if not suspects:
        return []
    dropped = {name for name, is_kept in zip(design.names, kept, strict=True) if not is_kept}
    saved = dropped & _apart_near_zero(terms)
    names = [name for term in suspects for name in term.names if name in saved]
    if not names:
        return []
    used = (n for term in suspects if saved.intersection(term.names) for n in _numbers(term))
    variables = [spell(Name(name)) for name in dict.fromkeys(used) if name in curved]
    return [
        f"Centring may save {', '.join(names)}. Powers and products of a number that is far from "
        f"zero, as a calendar year is, are nearly collinear. To centre {' and '.join(variables)}, "
        f"subtract a typical value in every term, as in I(({variables[0]} - 2010)^2) for a year."
    ]


def _apart_near_zero(terms: Sequence[Term]) -> set[str]:
    """The columns that are no mix of earlier ones, on made-up rows around zero."""
    names = [name for term in terms for name in term.names]
    rows, random = _ROWS_PER_COLUMN * len(names), np.random.RandomState(0)
    columns = {name: random.uniform(-1, 1, rows) for term in terms for name in _numbers(term)}
    variables = {part.variable.label: part.variable for term in terms for part in term.parts}
    with np.errstate(all="ignore"):
        values: Arrays = {
            label: random.randint(len(each.levels), size=rows).astype(float)
            if each.is_categorical
            else each.evaluate(columns)
            for label, each in variables.items()
        }
        made = (term.columns(values[part.variable.label] for part in term.parts) for term in terms)
        matrix = np.array([column for each in made for column in each], dtype=float)
        algebra.centre_in_place(matrix)
        is_apart = algebra.independent_columns(np.nan_to_num(algebra.gram(matrix)))
    return {name for name, flag in zip(names, is_apart, strict=True) if flag}


def _measured(term: Term) -> list[Expression]:
    return [part.variable for part in term.parts if not part.variable.is_categorical]


def _numbers(term: Term) -> list[str]:
    return [name for each in _measured(term) for name in each.inputs]


def _degree_of(term: Term) -> int | None:
    return _summed([_degree(each.node) for each in _measured(term)])


def _summed(degrees: Sequence[int | None]) -> int | None:
    return None if None in degrees else sum(each or 0 for each in degrees)


def _degree(node: Node | None) -> int | None:
    """As a polynomial in its variables; None if it is not one."""
    if node is not None and not any(names_in(node)):
        return 0
    match node:
        case Name():
            return 1
        case Brackets() | Unary("-" | "+", _) | Call("I" | "scale"):
            return _summed([*map(_degree, parts_of(node))])
        case Call("poly"):
            return _summed([*map(_degree, parts_of(node)), _CURVED])
        case Chain(first, (("^", Constant(float(power))),)) if power.is_integer():
            degree = _degree(first)
            return degree and degree * min(int(power), _CURVED)
        case Chain(_, rest) if rest[0][0] in ("+", "-"):
            degrees = [*map(_degree, parts_of(node))]
            return None if None in degrees else max(each or 0 for each in degrees)
        case Chain(_, rest) if rest[0][0] in ("*", "/"):
            divides = any(sign == "/" and any(names_in(each)) for sign, each in rest)
            return None if divides else _summed([*map(_degree, parts_of(node))])
    return None
