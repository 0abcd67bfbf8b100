"""The console's templates, and the filters that only they use."""

import json
import time
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

from sitefit_console import vocabulary, wording
from sitefit_console.chart import bar_chart
from sitefit_console.watch.detectors import NEARLY_SPENT
from sitefit_protocol.advice import Wording
from sitefit_web.templates import counted, environment, json_text

_FIELDS: Wording = {
    "setting": "the source's setting `{}`",
    "column": "the column `{}`",
    "any-column": "“Column in the source”",
    "secret": "“Token or password”",
    "kind": "“Kind”",
}
_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))


def render(template: str, **values: Any) -> str:
    return _environment.get_template(f"{template}.html").render(values)


def _details(detail: str) -> str:
    """An act's details are JSON, and a request's are plain text."""
    try:
        pairs = json.loads(detail).items()
    except (ValueError, AttributeError, RecursionError):
        return detail
    return "; ".join(f"{name}: {v if isinstance(v, str) else json_text(v)}" for name, v in pairs)


def _relative(seconds: float) -> str:
    gap = seconds - time.time()
    for unit, length in _UNITS:
        if abs(gap) >= length:
            amount = counted(round(abs(gap) / length), unit)
            return f"in {amount}" if gap > 0 else f"{amount} ago"
    return "within a minute" if gap > 1 else "just now"


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:,.1f} s"


def _url(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in ("", None)}
    return f"{path}?{urlencode(given)}" if given else path


_environment = environment(__package__, wording=_FIELDS, spell_out_hidden=True)
_environment.filters.update(
    action=vocabulary.action_text,
    day=lambda seconds: f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d}",
    details=_details,
    duration=_duration,
    number="{:,}".format,
    reason=vocabulary.reason_text,
    relative=_relative,
)
_environment.globals.update(
    NEARLY_SPENT=NEARLY_SPENT, bar_chart=bar_chart, url=_url, wording=wording
)
