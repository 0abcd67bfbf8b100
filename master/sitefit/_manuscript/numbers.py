"""Numbers with the digits that journals print, less any that the sites' rounding made meaningless.

`_shown.precision` says what a number's precision is. It is 0 for an exact number.
"""

import math
import re
from collections.abc import Sequence

from sitefit._manuscript.document import WITHHELD
from sitefit._shown.precision import PValueBounds


def fixed(value: float, decimals: int, precision: float = 0) -> str:
    decimals = _within(precision, decimals)
    if not 10.0**-decimals > 1e-7 or abs(value) >= 1e12:
        return f"{round(value, decimals) if precision else value:.3g}".replace("-", "−")
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def count(value: int | None, precision: float = 0) -> str:
    return WITHHELD if value is None else "about " * (precision > 1) + f"{value:,}"


def short(value: float) -> str:
    """Four significant digits at most, but every digit of the whole part."""
    text = fixed(value, max(3 - _exponent(value), 0))
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def decimals_for(spread: float) -> int:
    """Enough to show a spread of that size with two or three digits."""
    return 0 if spread >= 100 else max(1 - _exponent(spread), 1)


def percent(part: float, *, of: float = math.inf, precision: float = 0) -> str:
    """A share that is neither none nor all is never shown as either."""
    decimals = 1 if of >= 100 and _within(100 * precision, 1) == 1 else 0
    text, least = f"{100 * part:.{decimals}f}", 10.0**-decimals
    if 0 < part < 1 and float(text) in (0, 100):
        return f"<{least:g}" if part < 0.5 else f">{100 - least:g}"
    return text


def p_value(p: float | None, bounds: PValueBounds | None = None) -> str:
    """It never rounds across 0.05. With `bounds`, a "<" or a ">" holds for the exact p-value."""
    if p is None:
        return ""
    least, most = bounds or (p, p)
    if p < 0.001:
        return f"<{max(math.ceil(1000 * most), 1) / 1000:.3f}"
    fewest = max(_within(most - least, 3 if p < 0.1 else 2), -_exponent(p), 1)
    if p > 0.99 or round(p, fewest) == 1:
        return f">{min(math.floor(least * 10**fewest) / 10**fewest, 0.99):.{fewest}f}"
    digits = next(d for d in range(fewest, 20) if (round(p, d) < 0.05) == (p < 0.05))
    return f"{p:.{digits}f}"


def p_phrase(p: float, bounds: PValueBounds | None = None) -> str:
    return p_text_as_phrase(p_value(p, bounds))


def p_text_as_phrase(text: str) -> str:
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def estimate(
    values: Sequence[float], *, is_ratio: bool, precisions: Sequence[float] = (0, 0, 0)
) -> str:
    """From the estimate and its limits, as "0.75 (0.63 to 0.88)"."""
    width = values[2] - values[1]
    if is_ratio:
        fewest = -_exponent(width / 2)
        texts = [
            fixed(v, max(fewest, min(2, 2 - _exponent(v)), 1 - _exponent(v), 0), precision)
            for v, precision in zip(values, precisions, strict=True)
        ]
    else:
        texts = [fixed(value, max(1 - _exponent(width), 0), max(precisions)) for value in values]
    return "{} ({} to {})".format(*texts)


def in_points(shares: Sequence[float], precision: float) -> str:
    """A risk or a difference of risks with its limits, in per cent, as "−1.3 (−2.6 to −0.1)"."""
    decimals = 1 if shares[2] - shares[1] > 0.004 else 2
    return "{} ({} to {})".format(
        *(fixed(100 * each, decimals, 100 * precision) for each in shares)
    )


def unit_of_time(title: str) -> str:
    """From a time's title, such as "Follow-up, days". It is empty if that names no unit."""
    unit = re.search(r"\b(hours|days|weeks|months|years)\b", title, re.I)
    return unit[1].lower() if unit else ""


def time_text(time: float, title: str) -> str:
    unit = unit_of_time(title)
    return f"{short(time)} {unit[: -1 if time == 1 else None]}" if unit else f"time {short(time)}"


def listed(words: Sequence[str]) -> str:
    return " and ".join([", ".join(words[:-1]), *words[-1:]] if len(words) > 1 else words)


def _within(precision: float, decimals: int) -> int:
    """So many decimals, or fewer if the last would be noise. -1 stands for whole tens."""
    return min(decimals, -_exponent(precision * (1 + 1e-9))) if precision else decimals


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else 0
