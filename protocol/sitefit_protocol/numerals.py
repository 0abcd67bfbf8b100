"""Numbers as R spells them, which is how terms and levels get their names."""

import math


def spell_number(number: float) -> str:
    if not math.isfinite(number):
        return "NA" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    spellings = (f"{number:.{decimals}e}" for decimals in range(17))
    scientific = next(each for each in spellings if float(each) == number)
    mantissa, exponent = scientific.split("e")
    fixed = f"{number:.{max(len(mantissa.partition('.')[2]) - int(exponent), 0)}f}"
    return fixed if len(fixed) <= len(scientific) else scientific


def as_level(number: float) -> float:
    """R tells a factor's numbers apart by their first 15 digits."""
    return float(f"{number:.15g}") + 0.0


def level_name(value: float | bool | str) -> str:
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    return value if isinstance(value, str) else spell_number(as_level(value))
