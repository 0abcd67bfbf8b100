"""The ladder of steps, and rounding that every site does alike.

Steps come from the ladder 1, 2, 5, 10, 20 and so on, so that a step tells little by itself. Where
it matters that no step is much finer than was intended, the ladder has more rungs in between.

Sites with unlike processors get numbers that differ in their last bits, and they must all sign the
same result. Real results often lie exactly on a tie, as 0.125 does between 0.12 and 0.13. Each
boundary is therefore moved a little, to a place where no simple fraction or root lies.
"""

import math
from collections.abc import Sequence
from decimal import Decimal

_OFF_THE_TIE = 1.2345678e-4
RUNGS = (1, 2, 5, 10, 20)
CLOSE_RUNGS = (1, 1.5, 2, 3, 4, 5, 6, 8, 10, 20)


def step_near(size: float) -> float:
    """The step of the ladder whose ratio to `size` is closest to 1. Zero for a size of zero."""
    if not size:
        return 0.0
    return min(_steps_around(size), key=lambda step: abs(math.log(step / size) - _OFF_THE_TIE))


def step_of_at_least(size: float) -> float:
    return min(step for step in _steps_around(size) if step >= size * (1 - _OFF_THE_TIE))


def step_of_at_most(size: float, rungs: Sequence[float] = RUNGS) -> float:
    fitting = (step for step in _steps_around(size, rungs) if step <= size * (1 + _OFF_THE_TIE))
    return max(fitting, default=size)


def last_digit(size: float) -> float:
    """The place of the last digit worth printing, of a number that is good to about `size`."""
    return float(f"1e{math.floor(math.log10(size) + _OFF_THE_TIE)}")


def to_step(number: float, step: float) -> float:
    """The nearest multiple, as the float that prints shortest: 0.3 and not 0.30000000000000004."""
    multiple = math.floor(abs(number) / step + 0.5 + _OFF_THE_TIE)
    return math.copysign(float(multiple * Decimal(repr(step))), number) + 0.0  # no negative zero


def _steps_around(size: float, rungs: Sequence[float] = RUNGS) -> list[float]:
    power = max(math.floor(math.log10(size)), -300)
    return [float(f"{rung}e{power}") for rung in rungs]
