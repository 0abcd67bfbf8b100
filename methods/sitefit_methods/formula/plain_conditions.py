"""Reads the conditions that are about one variable and some constants, such as `age >= 75`.

Nobody reviews a follow-up, so its conditions must be of this kind. The rules then know exactly
where each one divides the patients. A condition that joins two variables by `|` is not plain, since
it could add one chosen patient to a large group.
"""

import math
from typing import NamedTuple

from sitefit_methods.formula import arguments, constants
from sitefit_methods.formula.factors import CUT_PARAMETERS
from sitefit_methods.formula.syntax import Brackets, Call, Chain, Name, Node, Unary
from sitefit_protocol.errors import StudyError

_PLACE = "a condition"
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class Comparison(NamedTuple):
    operator: str  # `%in%` is given as one "==" for each value
    value: constants.Value


class PlainCondition(NamedTuple):
    variable: str
    comparisons: tuple[Comparison, ...]  # none for `is.na(x)`

    @property
    def has_round_numbers(self) -> bool:
        """Whether each has at most two significant digits."""
        numbers = (each.value for each in self.comparisons if isinstance(each.value, float))
        return all(float(f"{each:.2g}") == each for each in numbers)


def plain_condition(node: Node) -> PlainCondition | None:
    """None unless it only compares one variable with constants, or asks whether it is missing."""
    match node:
        case Brackets(inner) | Unary("!", inner) | Call("I", (inner,), ()):
            return plain_condition(inner)
        case Name(name):  # a yes/no variable
            return PlainCondition(name, (Comparison("!=", 0.0),))
        case Call("is.na", (Name(name),), ()):
            return PlainCondition(name, ())
        case Chain(first, rest) if rest[0][0] in ("&", "|"):
            return _joined([*map(plain_condition, (first, *(part for _, part in rest)))])
        case Chain(Name(name), (("%in%", listed),)):
            return _compared(name, "==", listed)
        case Chain(Name(name), ((operator, other),)) if operator in _MIRRORED:
            return _compared(name, operator, other)
        case Chain(other, ((operator, Name(name)),)) if operator in _MIRRORED:
            return _compared(name, _MIRRORED[operator], other)
    return None


def plain_term(node: Node | None) -> PlainCondition | None:
    """The same for a factor of a term, which may also be a cut() that leaves no patient out."""
    match node:
        case Call("cut"):
            return _intervals(node)
        case None | Name() | Brackets(Name()) | Call("I", (Name(),), ()):  # these are no conditions
            return None
    return plain_condition(node)


def _joined(parts: list[PlainCondition | None]) -> PlainCondition | None:
    found = [each for each in parts if each and each.comparisons]
    if len(found) < len(parts) or len({each.variable for each in found}) > 1:
        return None
    return PlainCondition(found[0].variable, tuple(c for each in found for c in each.comparisons))


def _compared(variable: str, operator: str, listed: Node) -> PlainCondition | None:
    try:
        values = constants.values(listed, _PLACE)
    except StudyError:  # the other side is no constant
        return None
    return PlainCondition(variable, tuple(Comparison(operator, each) for each in values))


def _intervals(call: Call) -> PlainCondition | None:
    """An outer break would leave out the patients beyond it, and so tell whether there are any."""
    bound = arguments.bind(call, _PLACE, *CUT_PARAMETERS, required=2)
    lowest, *inner, highest = constants.increasing(bound["breaks"], _PLACE)
    if not (isinstance(bound["x"], Name) and lowest in (-math.inf, 0) and highest == math.inf):
        return None
    operator = "<=" if arguments.flag(bound.get("right"), _PLACE, default=True) else "<"
    return PlainCondition(bound["x"].name, tuple(Comparison(operator, each) for each in inner))
