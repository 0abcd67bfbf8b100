"""Numbers with the digits that journals print."""

import math
from collections.abc import Sequence

from sitefit._manuscript.document import WITHHELD


def fixed(value: float, decimals: int) -> str:
    if not 10.0**-decimals > 1e-7 or abs(value) >= 1e12:
        return f"{value:.3g}".replace("-", "−")
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")


def count(value: int | None) -> str:
    return WITHHELD if value is None else f"{value:,}"


def short(value: float) -> str:
    """Four significant digits at most, but every digit of the whole part."""
    text = fixed(value, max(3 - _exponent(value), 0))
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def decimals_for(spread: float) -> int:
    """Enough to show a spread of that size with two or three digits."""
    return 0 if spread >= 100 else max(1 - _exponent(spread), 1)


def percent(part: float, *, of: float = math.inf) -> str:
    """A share that is neither none nor all is never shown as either."""
    decimals = 1 if of >= 100 else 0
    text, least = f"{100 * part:.{decimals}f}", 10.0**-decimals
    if 0 < part < 1 and float(text) in (0, 100):
        return f"<{least:g}" if part < 0.5 else f">{100 - least:g}"
    return text


def p_value(p: float | None) -> str:
    """It never rounds across 0.05."""
    if p is None:
        return ""
    if p < 0.001 or p > 0.99:
        return "<0.001" if p < 0.001 else ">0.99"
    digits = next(d for d in range(3 if p < 0.1 else 2, 20) if (round(p, d) < 0.05) == (p < 0.05))
    return f"{p:.{digits}f}"


def p_phrase(p: float) -> str:
    text = p_value(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def estimate(values: Sequence[float], *, is_ratio: bool) -> str:
    """From the estimate and its limits, as "0.75 (0.63 to 0.88)"."""
    width = values[2] - values[1]
    if is_ratio:
        fewest = -_exponent(width / 2)
        texts = [
            fixed(v, max(fewest, min(2, 2 - _exponent(v)), 1 - _exponent(v), 0)) for v in values
        ]
    else:
        texts = [fixed(value, max(1 - _exponent(width), 0)) for value in values]
    return "{} ({} to {})".format(*texts)


def listed(words: Sequence[str]) -> str:
    return " and ".join([", ".join(words[:-1]), *words[-1:]] if len(words) > 1 else words)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else 0
