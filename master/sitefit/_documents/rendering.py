"""Templates, which escape every value, and the stylesheet."""

import base64
import json
import re
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from sitefit_protocol.outcome import Chart
from sitefit_protocol.study import StudySpec
from sitefit_protocol.text import cell_text, rows_text, time_text


def environment(*packages: str) -> jinja2.Environment:
    """With these packages' templates, beside the documents' own."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader(
            [jinja2.PackageLoader(package) for package in (*packages, __package__)]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "cell": cell_text,
        "counted": _counted,
        "data_url": _data_url,
        "drawn": _drawn,
        "exact": exact_text,
        "rows_text": rows_text,
        "setting": lambda value: json.dumps(value, ensure_ascii=False),
        "study_text": study_text,
        "time": time_text,
    }
    return templates


def document(template: str, **values: Any) -> str:
    return _documents().get_template(template).render(stylesheet=stylesheet(), **values)


@cache
def stylesheet() -> str:
    sheets = (files("sitefit_protocol") / "look" / "base.css", files(__package__) / "extra.css")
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


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _data_url(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _drawn(chart: Chart) -> str:
    from sitefit._plots import svg

    return _data_url(svg(chart), "image/svg+xml")
