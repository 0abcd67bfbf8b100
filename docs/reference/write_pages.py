"""Writes the parts of the manual that come from the code. `make manual` runs it.

A page asks for such a part with two comments, and all that stands between them is replaced:

    <!-- make manual: rule cell -->
    <!-- end -->

The first word after the colon is a key of `_WRITERS`, and any second word is that writer's
argument.
"""

import importlib
import inspect
import json
import re
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect as types
from typer.main import get_command

from sitefit._lab.synthetic import patients
from sitefit_methods import plans, registry, rounds
from sitefit_methods.interface import Place, Table
from sitefit_policies.scope import Scope
from sitefit_protocol.study import study_from_dict
from sitefit_runtime.profiles import BUILT_IN, built_in_text

_PART = re.compile(r"(<!-- make manual: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
# In a rule's docstring, a section starts with its heading at the margin. It goes on for as long as
# the lines are indented, with single blank lines between its paragraphs.
_SECTION_OF_A_RULE = re.compile(
    r"^(Threat|Examples?|Check|Not protected|Remedy)\.(.*(?:\n\n? .*)*)", re.MULTILINE
)


def pages() -> dict[Path, str]:
    """Returns the text that each reference page should have, by its path."""

    def written(part: re.Match[str]) -> str:
        writer, *arguments = part[2].split()
        return f"{part[1]}\n{_WRITERS[writer](*arguments)}\n\n{part[3]}"

    found = sorted(Path(__file__).parent.glob("*.md"))
    return {path: _PART.sub(written, path.read_text()) for path in found}


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def _as_toml(value: object) -> str:
    return f"`{json.dumps(value)}`"


# Commands


def _commands(module: str) -> str:
    command = get_command(importlib.import_module(module).app)
    return _table(["Command", "Options", "What it does"], _command_rows(command, ()))


def _command_rows(command: Any, words: tuple[str, ...]) -> Iterator[list[str]]:
    if hasattr(command, "commands"):
        for name, inner in sorted(command.commands.items()):
            yield from () if inner.hidden else _command_rows(inner, (*words, name))
        return
    names = [each.opts[0] for each in command.params if not getattr(each, "hidden", False)]
    arguments = [name.upper() for name in names if not name.startswith("-")]
    options = ", ".join(f"`{name}`" for name in names if name.startswith("-"))
    what = " ".join(inspect.cleandoc(command.help).partition("\n\n")[0].split())
    yield [f"`{' '.join([*words, *arguments])}`", options, what]


# Settings


def _settings(path: str) -> str:
    """A table of a record's fields. Its docstring must describe each one under `Attributes:`."""
    module, _, name = path.rpartition(".")
    record = getattr(importlib.import_module(module), name)
    attributes = inspect.cleandoc(record.__doc__).partition("Attributes:\n")[2]
    meanings = dict(re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", attributes, re.MULTILINE))

    def default(field: msgspec.structs.FieldInfo) -> str:
        is_table = isinstance(field.default, msgspec.Struct)
        is_empty = is_table or field.default in ("", ())
        return "needed" if field.required else "" if is_empty else _as_toml(field.default)

    rows = (
        [f"`{field.name}`", default(field), " ".join(meanings[field.name].split())]
        for field in msgspec.structs.fields(record)
    )
    return _table(["Setting", "Default", "Meaning"], rows)


# Rules


def _limits() -> str:
    standard, strict = (tomllib.loads(built_in_text(name)) for name in BUILT_IN)
    rows = (
        [f"`[{table}]`", f"`{name}`", _as_toml(value), _as_toml(strict[table][name])]
        for table, entries in standard.items()
        if isinstance(entries, dict)
        for name, value in entries.items()
    )
    return _table(["Table", "Entry", "`standard`", "`strict`"], rows)


def _rule(module: str) -> str:
    """The headed paragraphs of a rule's docstring. Its unheaded ones only point to other code."""
    text = importlib.import_module(f"sitefit_policies.rules.{module}").__doc__ or ""
    found = _SECTION_OF_A_RULE.findall(text)
    return "\n\n".join(f"**{heading}.** {_as_markdown(body)}".strip() for heading, body in found)


def _as_markdown(body: str) -> str:
    """Joins a docstring's wrapped lines, and keeps its paragraphs and lists apart."""
    blocks: list[str] = []
    is_new_block, is_in_list = True, False
    for line in body.splitlines():
        words, is_at_margin = line.strip(), not line.startswith(" " * 5)
        named = re.fullmatch(r" {4}(\S.*?) {2,}(.*)", line)  # a name and its text, in two columns
        if not words:
            is_new_block = True
        elif named or (is_at_margin and re.match(r"(\d\.|-) ", words)):
            blocks.append(f"- **{named[1]}**: {named[2]}" if named else words)
            is_new_block, is_in_list = False, True
        elif is_new_block or (is_in_list and is_at_margin):
            blocks.append(words)
            is_new_block, is_in_list = False, False
        else:
            blocks[-1] += f" {words}"
    return "\n\n".join(blocks)


# Methods


def _methods() -> str:
    parts = []
    for name, method in registry.methods().items():
        parts += [f"## {name}", method.about]
        if options := getattr(sys.modules[method.__module__], "Options", None):
            form = {field.name: field.label for field in method.wording.form.options}
            headings = ["Option", "Takes", "Default", "In the workbench"]
            parts.append(_table(headings, _option_rows(types.type_info(options), form)))
        keys = ", ".join(f"`{key}`" for key in _result_of_example(name, method.example))
        parts.append(f"**Its example's result has** {keys}.")
    return "\n\n".join(parts)


def _option_rows(record: Any, labels: Mapping[str, str]) -> Iterator[list[str]]:
    for field in sorted(record.fields, key=lambda field: field.encode_name):
        has_default = field.default not in (None, "", (), msgspec.NODEFAULT)
        yield [
            f"`{field.encode_name}`",
            _in_words(field.type),
            _as_toml(field.default) if has_default else "",
            labels.get(field.encode_name, ""),
        ]


def _in_words(kind: Any) -> str:
    match kind:
        case types.UnionType():
            given = (each for each in kind.types if not isinstance(each, types.NoneType))
            return " or ".join(map(_in_words, given))
        case types.LiteralType():
            return ", ".join(map(_as_toml, kind.values))
        case types.BoolType():
            return "`true`, `false`"
        case types.StrType():
            return "text"
        case types.IntType() | types.FloatType():
            bounds = {"from": kind.ge, "above": kind.gt, "up to": kind.le, "below": kind.lt}
            within = (f"{word} {value:g}" for word, value in bounds.items() if value is not None)
            whole = "a whole number" if isinstance(kind, types.IntType) else "a number"
            return " ".join([whole, *within])
        case types.VarTupleType() | types.ListType():
            return f"a list, each entry {_in_words(kind.item_type)}"
        case types.DictType():
            return f"a table by name, each entry {_in_words(kind.value_type)}"
        case types.StructType():
            return "a table of " + ", ".join(f"`{each.encode_name}`" for each in kind.fields)
    raise TypeError(f"The manual has no words for an option of the type {kind}.")


def _result_of_example(method_name: str, example: str) -> dict[str, Any]:
    """Fits a method's example in memory, on the made-up patients of six sites."""
    study = study_from_dict(tomllib.loads(example))
    method = next(each for each in plans.methods_of(study).values() if each.name == method_name)
    sites = []
    for position in range(6):
        rows = patients(150, position)
        for name, variable in study.variables.items():
            if variable.levels:
                rows[name] = rows[name].astype(str).map([*map(str, variable.levels)].index)
        columns = {need.name: rows[need.name].to_numpy(float) for need in method.needs}
        place = Place(position=position, smallest_cell=3, scope=Scope.of_study(study))
        sites.append((method.site(Table(len(rows), columns, position), place), place))
    return rounds.fit_in_memory(method, sites).values


_WRITERS: dict[str, Any] = {
    "commands": _commands,
    "settings": _settings,
    "limits": _limits,
    "rule": _rule,
    "methods": _methods,
}

if __name__ == "__main__":
    for page, content in pages().items():
        page.write_text(content)
