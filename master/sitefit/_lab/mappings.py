"""A dry run's mapping: a steward's TOML file, or a dict of the same shape."""

import os
import tomllib
from collections.abc import Mapping
from typing import Any, TypeAlias

import msgspec

from sitefit import _files
from sitefit._plain import plain
from sitefit_protocol.encoding import decode_text
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import ColumnRule

GivenMapping: TypeAlias = Mapping[str, Mapping[str, Any]] | str | os.PathLike[str] | None


def read_mapping(given: GivenMapping) -> dict[str, ColumnRule]:
    if given is None:
        return {}
    if isinstance(given, str | os.PathLike):
        name = os.fspath(given)
        try:
            rules = tomllib.loads(decode_text(_files.read(given)))
        except (ValueError, RecursionError) as error:
            raise SetupError(f"{name} is not valid TOML: {error}.", "Correct it.") from None
    elif isinstance(given, Mapping):
        name, rules = "The mapping", plain(given)
    else:
        raise SetupError(
            "The mapping is not a dict or a path.", 'Pass {"VARIABLE": {"column": "NAME"}, ...}.'
        )
    return {str(variable): _rule(name, variable, rule) for variable, rule in rules.items()}


def _rule(name: str, variable: object, rule: object) -> ColumnRule:
    if isinstance(rule, dict) and isinstance(rule.get("recode"), dict):
        recode = {_code(old): _code(new) for old, new in rule["recode"].items()}
        if len(recode) < len(rule["recode"]):
            raise SetupError(f"{name} recodes one value of {variable!r} twice.", "Keep one.")
        rule = rule | {"recode": recode}
    try:
        return msgspec.convert(rule, ColumnRule)
    except msgspec.ValidationError as error:
        raise SetupError(
            f"{name} has no valid rule for {variable!r}: {error}.",
            f"A rule is a table with some of: {', '.join(ColumnRule.__struct_fields__)}.",
        ) from None


def _code(value: object) -> object:
    """In Python one writes {1: "male", 9: None}, where a site wants text."""
    if value is None or value != value:
        return ""
    return str(value) if isinstance(value, int | float) else value
