"""A method's options as drop-downs, ticks and numbers. A drop-down's values are JSON."""

import json
import re
from collections.abc import Mapping
from typing import Any

from sitefit._workbench.builder import terms
from sitefit._workbench.builder.draft import Draft
from sitefit._workbench.builder.fields import Choices, Form, Problems, line, number_in
from sitefit_methods.registry import wording_of
from sitefit_methods.wording import OptionField, WorkbenchForm

_TYPED = ("tick", "number", "numbers")
_NUMBERS_WANTED = "Give numbers, with a comma and a space between them, as in 0.5, 1, 2."


def choices(draft: Draft, option: OptionField, before: Mapping[str, Any]) -> Choices:
    """They include whatever value it had `before`."""
    found: dict[Any, str] = dict(option.choices)
    if option.control == "variable":
        found = dict(terms.variables(draft, *option.kinds))
    elif option.control == "analysis":
        found = {
            name: name
            for name, each in draft.analyses.items()
            if option.uses in wording_of(each.method).fit_gives
        }
    elif option.control == "cause":
        for name, label in terms.labels(draft).items():
            for level in (draft.declared(name).levels or ())[1:]:
                found[level] = level if level in found else f"{label}: {level}"
    offered = {json.dumps(value): words for value, words in found.items()}
    if option.name in before:
        offered.setdefault(json.dumps(before[option.name]), str(before[option.name]))
    return offered


def fields(offer: WorkbenchForm, values: Mapping[str, Any]) -> dict[str, str]:
    return {f"option-{each.name}": _shown(each, values.get(each.name)) for each in offer.options}


def read(
    draft: Draft, offer: WorkbenchForm, form: Form, problems: Problems, before: Mapping[str, Any]
) -> dict[str, Any]:
    """An option whose field was left alone, or that has no field, stays as it was `before`."""
    values = dict(before)
    for option in offer.options:
        field = f"option-{option.name}"
        typed = line(form, field)
        if written := line(form, f"written-{option.name}"):
            values[option.name] = written
        elif typed != _shown(option, before.get(option.name)):
            values.pop(option.name, None)
            try:
                value = _value(option, typed, choices(draft, option, before))
            except ValueError as error:
                problems[field] = str(error)
            else:
                values |= {} if value is None else {option.name: value}
    return values


def _shown(option: OptionField, value: Any) -> str:
    if option.control == "tick":
        return "on" if (option.is_on if value is None else value) else ""
    if value is None:
        return ""
    if option.control not in _TYPED:
        return json.dumps(value)
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _value(option: OptionField, typed: str, offered: Choices) -> Any:
    """None to leave the option out."""
    if option.control == "tick":
        return None if bool(typed) == option.is_on else bool(typed)
    if not typed:
        return None
    if option.control == "number":
        if (number := number_in(typed)) is None:
            raise ValueError("Give a number.")
        return number
    if option.control == "numbers":  # 1,5 could be one number or two, so it is neither
        numbers = [number_in(each) for each in re.split(r"[,;]?\s+|;", typed.rstrip(",;"))]
        if None in numbers:
            raise ValueError(_NUMBERS_WANTED)
        return numbers
    if typed not in offered:
        raise ValueError("The plan no longer has that. Choose again.")
    return json.loads(typed)
