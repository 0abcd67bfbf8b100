"""The documents' templates, filters and style sheet."""

import base64
import re
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from sitefit._curves.plot import CurvePlot, plots_of
from sitefit._legend import legend
from sitefit._shown import shown_outcome, shown_result
from sitefit_protocol.advice import COMMAND_LINE, Wording
from sitefit_protocol.outcome import Chart
from sitefit_protocol.study import StudySpec
from sitefit_protocol.text import rows_text
from sitefit_web import rendering
from sitefit_web.look import BASE_STYLESHEET


def environment(*packages: str, wording: Wording = COMMAND_LINE) -> jinja2.Environment:
    """These packages' templates, which may use the documents' templates and filters too."""
    made = rendering.environment(*packages, __package__, wording=wording)
    made.filters |= {
        "data_url": _data_url,
        "drawn": _drawn,
        "exact": exact_text,
        "legend": legend,
        "plots_of": plots_of,
        "rows_text": rows_text,
        "shown": shown_outcome,
        "shown_result": shown_result,
        "study_text": study_text,
    }
    return made


def document(template: str, **values: Any) -> str:
    return _documents().get_template(template).render(stylesheet=stylesheet(), **values)


@cache
def stylesheet() -> str:
    sheets = (BASE_STYLESHEET, files(__package__) / "extra.css")
    return "\n".join(sheet.read_text(encoding="utf-8") for sheet in sheets)


def study_text(study: StudySpec) -> str:
    """The study file, with each list on one line. No string in it spans lines."""
    opened = re.sub(r"\[\n +", "[", study.to_toml())
    return re.sub(r",\n +", ", ", re.sub(r",\n *\]", "]", opened))


def exact_text(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


@cache
def _documents() -> jinja2.Environment:
    return environment()


def _data_url(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _drawn(chart: Chart | CurvePlot) -> str:
    from sitefit._plots import svg

    return _data_url(svg(chart), "image/svg+xml")
