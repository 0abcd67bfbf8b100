"""Options that a form takes as lines of text: a model's contrasts, and the steps of a flow."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from sitefit._workbench.builder.fields import number_in
from sitefit_protocol.numerals import spell_number

_CONTRAST_WANTED = (
    "Write each contrast on a line of its own, as in dose = heparinmedium - heparinlow. Put a "
    "space on each side of a + or a -, and write a weight as in 0.5 * heparinlow."
)
_STEP_WANTED = "Write each step on a line of its own, as in Outcome known: !is.na(died)."


def contrasts_text(contrasts: Mapping[str, Mapping[str, float]]) -> str:
    def term(column: str, weight: float) -> str:
        size = f"{spell_number(abs(weight))} * " * (abs(weight) != 1)
        return f"{'-' if weight < 0 else '+'} {size}{column}"

    sums = {name: " ".join(term(*each) for each in own.items()) for name, own in contrasts.items()}
    return "\n".join(f"{name} = {text.removeprefix('+ ')}" for name, text in sums.items())


def contrasts_in(text: str) -> dict[str, dict[str, float]]:
    """Raises ValueError, with words for the form."""
    found: dict[str, dict[str, float]] = {}
    for line in filter(str.strip, text.splitlines()):
        name, _, written = (each.strip() for each in line.partition("="))
        if not (name and written) or name in found:
            raise ValueError(_CONTRAST_WANTED)
        found[name] = {}
        for sign, term in _signed_terms(written.replace("−", "-")):
            size, star, column = term.partition("*")
            weight = number_in(size) if star else None
            column, weight = (term, 1) if weight is None else (column.strip(), weight)
            found[name][column] = found[name].get(column, 0) + sign * weight
    return found


def _signed_terms(text: str) -> list[tuple[int, str]]:
    """A sign within brackets belongs to a column's name, as in I(age - 60)."""
    terms, sign, start = [], 1, 0
    for match in re.finditer(r"(?:^|\s)([-+])\s", text):
        before = text[: match.start()]
        if sum(map(before.count, "([")) == sum(map(before.count, ")]")):
            terms += [(sign, text[start : match.start()].strip())] * bool(match.start())
            sign, start = -1 if match[1] == "-" else 1, match.end()
    return [*terms, (sign, text[start:].strip())]


def steps_text(steps: Sequence[Mapping[str, Any]]) -> str:
    return "\n".join(f"{each['label']}: {' '.join(each['keep'].splitlines())}" for each in steps)


def steps_in(text: str) -> list[dict[str, str]]:
    """Raises ValueError, with words for the form. The label ends at the first colon and space."""
    parts = [line.partition(": ") for line in text.splitlines() if line.strip()]
    if not all(label.strip() and keep.strip() for label, _, keep in parts):
        raise ValueError(_STEP_WANTED)
    return [{"label": label.strip(), "keep": keep.strip()} for label, _, keep in parts]
