"""Jinja, set up so that whatever is put in a page stays text."""

import json
import re
import time
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup, escape

from sitefit_gateway import wording
from sitefit_gateway.console import vocabulary
from sitefit_gateway.console.watch.detectors import NEARLY_SPENT
from sitefit_gateway.console.web.chart import bar_chart
from sitefit_protocol.encoding import printable
from sitefit_protocol.text import cell_text, time_text

_FIELDS_FOR_FLAGS = (
    (r"--map VARIABLE=COLUMN", "“Column in the source”"),
    (r"--map VARIABLE=(\S+?)(?=\.?(\s|$))", r"the column `\1`"),
    (r"--set (\w\S*?)(?=[.,]?(\s|$))", r"the source's setting `\1`"),
    (r"--secret\b", "“Token or password”"),
    (r"--kind\b", "“Kind”"),
)
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))


def render(template: str, **values: Any) -> str:
    return _environment.get_template(f"{template}.html").render(values)


def _visible(value: object) -> object:
    """Escaping leaves direction marks alone, and they could make a title read as another."""
    if isinstance(value, str) and not isinstance(value, Markup) and not value.isprintable():
        return "\n".join(map(printable, value.splitlines()))
    return value


def _with_code(text: object) -> Markup:
    """Messages put commands and names in backticks."""
    pieces = str(_visible(str(text))).split("`")
    if len(pieces) % 2 == 0:
        return escape("`".join(pieces))
    code = Markup("<code>{}</code>")
    return Markup().join(code.format(p) if n % 2 else p for n, p in enumerate(pieces))


def _advice(text: str) -> Markup:
    """Sources word their advice for the command line. Here the same things are fields."""
    for flag, field in _FIELDS_FOR_FLAGS:
        text = re.sub(flag, field, text)
    return _with_code(text)


def _details(detail: str) -> str:
    """An act's details are JSON, and a request's are plain text."""
    try:
        pairs = json.loads(detail).items()
    except (ValueError, AttributeError, RecursionError):
        return detail
    return "; ".join(f"{name}: {v if isinstance(v, str) else _json(v)}" for name, v in pairs)


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _relative(seconds: float) -> str:
    gap = seconds - time.time()
    for unit, length in _UNITS:
        if abs(gap) >= length:
            amount = _counted(round(abs(gap) / length), unit)
            return f"in {amount}" if gap > 0 else f"{amount} ago"
    return "within a minute" if gap > 1 else "just now"


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:,.1f} s"


def _url(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in ("", None)}
    return f"{path}?{urlencode(given)}" if given else path


_environment = jinja2.Environment(
    loader=jinja2.PackageLoader("sitefit_gateway.console"),
    autoescape=True,
    finalize=_visible,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_environment.filters.update(
    action=vocabulary.action_text,
    advice=_advice,
    cell=cell_text,
    counted=_counted,
    day=lambda seconds: f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d}",
    details=_details,
    duration=_duration,
    json=_json,
    number="{:,}".format,
    reason=vocabulary.reason_text,
    relative=_relative,
    time=time_text,
    with_code=_with_code,
)
_environment.globals.update(
    NEARLY_SPENT=NEARLY_SPENT, bar_chart=bar_chart, url=_url, wording=wording
)
