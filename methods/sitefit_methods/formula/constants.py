"""Works out lists of values, such as `c(0, 2) * 365` or `seq(0, 90, by = 10)`.

Each list's length is checked before the list is made.
"""

import math
from typing import NoReturn

import numpy as np

from sitefit_methods.formula import arguments, operations
from sitefit_methods.formula.syntax import (
    Brackets,
    Call,
    Chain,
    Constant,
    Node,
    Unary,
    refuse,
    spell,
)
from sitefit_protocol import limits

Value = float | bool | str

_FUZZ = 1e-10  # of a step, by which R lets a sequence overshoot its end
_COUNTS = range(1, limits.LEVELS + 1)
_EXACT = ("+", "-", "*", "/")  # every processor gives these the same last digit


def values(node: Node, place: str) -> list[Value]:
    match node:
        case Constant(value):
            return [value]
        case Brackets(inner):
            return values(inner, place)
        case Unary("-" | "+" as sign, operand):
            return [-each if sign == "-" else each for each in _numbers(operand, place)]
        case Chain(first, ((":", last),)):
            return [*_stepped(number(first, place), number(last, place), None, place)]
        case Chain(_, rest) if rest[0][0] in _EXACT:
            return [*_arithmetic(node, place)]
        case Call("c", parts, named) if not (parts and named):
            found: list[Value] = []
            for part in (*parts, *(each for _, each in named)):
                found += values(part, place)
                _check_length(len(found), place)
            return found
        case Call("seq"):
            return [*_sequence(node, place)]
        case Call("seq_len"):
            length = arguments.bind(node, place, "length.out")["length.out"]
            return [*_stepped(1, _count(length, place), None, place)]
        case Call("rev"):
            return values(arguments.bind(node, place, "x")["x"], place)[::-1]
        case Call("rep"):
            return _repeated(node, place)
    return _refuse(node, place)


def number(node: Node, place: str) -> float:
    found = _numbers(node, place)
    if len(found) != 1 or not math.isfinite(found[0]):
        refuse(place, f"{spell(node)} must be one finite number")
    return found[0]


def increasing(node: Node, place: str) -> list[float]:
    found = values(node, place)
    numbers = {each for each in found if isinstance(each, float) and not math.isnan(each)}
    if len(numbers) < len(found):
        refuse(place, f"{spell(node)} must be distinct numbers")
    return sorted(numbers)


def _numbers(node: Node, place: str) -> list[float]:
    found = values(node, place)
    numbers = [each for each in found if isinstance(each, float)]
    return numbers if len(numbers) == len(found) else _refuse(node, place)


def _arithmetic(node: Chain, place: str) -> list[float]:
    result = np.array(_numbers(node.first, place))
    for operator, operand in node.rest:
        other = np.array(_numbers(operand, place))
        if len(result) != len(other) and 1 not in (len(result), len(other)):
            _refuse(node, place)
        with np.errstate(all="ignore"):
            result = operations.ARITHMETIC[operator](result, other)
    if not np.isfinite(result).all():
        refuse(place, f"{spell(node)} is not finite", "Put Inf outside the arithmetic.")
    return [float(each) for each in result]


def _sequence(call: Call, place: str) -> list[float]:
    bound = arguments.bind(call, place, "from", "to", "by", "length.out", required=0)
    length = _count(bound.pop("length.out"), place) if "length.out" in bound else 0
    given = {name: number(each, place) for name, each in bound.items()}
    start, end, step = given.get("from", 1.0), given.get("to"), given.get("by")
    if end is not None and not length:
        return _stepped(start, end, step, place)
    if end is None and length:
        return [start + i * (1 if step is None else step) for i in range(length)]
    if end is not None and length > 1 and step is None and "from" in given:
        return [*(start + i * ((end - start) / (length - 1)) for i in range(length - 1)), end]
    return refuse(place, f"{spell(call)} is not a sequence", "Write seq(0, 90, by = 10).")


def _stepped(start: float, end: float, step: float | None, place: str) -> list[float]:
    """With no step, as `start:end`."""
    if step is None:
        _check_length(steps := abs(end - start) + _FUZZ, place, more=1)
        return [start + math.copysign(i, end - start) for i in range(int(steps) + 1)]
    if not step or (steps := (end - start) / step) < 0:
        refuse(place, "the step of seq() does not lead to its end")
    _check_length(steps + _FUZZ, place, more=1)
    within = min if step > 0 else max
    return [within(start + i * step, end) for i in range(int(steps + _FUZZ) + 1)]


def _repeated(call: Call, place: str) -> list[Value]:
    by_each = [each for name, each in call.named if name == "each"]
    others = tuple(each for each in call.named if each[0] != "each")
    bound = arguments.bind(Call("rep", call.arguments, others), place, "x", "times")
    found, each = values(bound["x"], place), _count(by_each[0], place) if by_each else 1
    _check_length(len(found) * each, place)
    found = [value for value in found for _ in range(each)]
    given = values(bound.get("times", Constant(1.0)), place)
    times = [_count(Constant(count), place) for count in given]
    if len(times) == 1:
        _check_length(len(found) * times[0], place)
        return found * times[0]
    if len(times) != len(found):
        _refuse(call, place)
    _check_length(sum(times), place)
    return [value for value, count in zip(found, times, strict=True) for _ in range(count)]


def _count(node: Node, place: str) -> int:
    return arguments.whole(node, place, _COUNTS, "a list's length")


def _check_length(length: float, place: str, more: int = 0) -> None:
    if not length + more < limits.LEVELS + 1:
        refuse(place, f"a list has more than {limits.LEVELS} values")


def _refuse(node: Node, place: str) -> NoReturn:
    refuse(place, f"{spell(node)} is not a list of values", "Write it as c(1, 2, 3).")
