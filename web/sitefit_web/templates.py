"""Jinja, set up so that whatever is put in a page stays text."""

import json
from collections.abc import Callable
from functools import partial

import jinja2
from markupsafe import Markup, escape

from sitefit_protocol.advice import COMMAND_LINE, Text, Wording, worded
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SitefitError, advice_of
from sitefit_protocol.text import cell_text, time_text


def environment(
    *packages: str, wording: Wording = COMMAND_LINE, spell_out_hidden: bool = False
) -> jinja2.Environment:
    """An environment over these packages' `templates` folders, with the shared filters.

    Args:
        wording: What these pages call the controls that advice names.
        spell_out_hidden: Show control and direction characters as escapes. HTML escaping leaves
            them alone, and they could make another party's title read as something else.
    """
    shown = _spelled_out if spell_out_hidden else str
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(package) for package in packages]),
        autoescape=True,
        finalize=_spell_out_values if spell_out_hidden else None,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    message = partial(_message, wording, shown)

    def next_step(error: SitefitError) -> Markup:
        return message(advice_of(error))

    templates.filters |= {
        "cell": cell_text,
        "counted": counted,
        "json": json_text,
        "message": message,
        "next_step": next_step,
        "time": time_text,
    }
    return templates


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def json_text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _message(wording: Wording, shown: Callable[[str], str], text: Text) -> Markup:
    """An error, note or finding. Such messages put commands and names in backticks."""
    pieces = shown(str(worded(text, wording))).split("`")
    if len(pieces) % 2 == 0:
        return escape("`".join(pieces))
    code = Markup("<code>{}</code>")
    return Markup().join(code.format(p) if n % 2 else p for n, p in enumerate(pieces))


def _spelled_out(text: str) -> str:
    return text if text.isprintable() else "\n".join(map(printable, text.splitlines()))


def _spell_out_values(value: object) -> object:
    is_plain_text = isinstance(value, str) and not isinstance(value, Markup)
    return _spelled_out(str(value)) if is_plain_text else value
