"""Where the site's data come from."""

import re
import tomllib
from pathlib import PurePosixPath
from typing import Any

from aiohttp import web

from sitefit_console.page_request import PageRequest
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source
from sitefit_protocol.text import settings_from
from sitefit_runtime.calls import SourceRecord

_KINDS = {
    "file": "File",
    "redcap": "REDCap",
    "redcap-export": "REDCap export",
    "sql": "SQL",
    "i2b2": "i2b2",
    "omop": "OMOP",
}


def show(request: PageRequest) -> web.Response:
    return request.page("sources", sources=request.steward.sources(), kinds=_KINDS)


def add(request: PageRequest) -> web.Response:
    added = add_from_form(request)
    return request.go("/sources", f"The source {added.name} is added. Test it to see its fields.")


def test(request: PageRequest) -> web.Response:
    name = request.form["source"]
    return request.page("source_test", name=name, catalogue=request.steward.test_source(name))


def remove(request: PageRequest) -> web.Response:
    name = request.form["source"]
    request.steward.remove_source(name)
    return request.go("/sources", f"The source {name} is removed, with its upload or secret.")


def add_from_form(request: PageRequest) -> SourceRecord:
    form, steward = request.form, request.steward
    upload, name, settings = form.files.get("file"), form["name"], _settings(form["settings"])
    if upload:
        name = name or re.sub(r"[^\w.-]+", "-", PurePosixPath(upload.name).stem).strip(".-")[:64]
        source = Source(location=upload.name, content=upload.content, settings=settings)
    elif form["location"]:
        secret = form.exact("secret")
        source = Source(
            kind=form["kind"], location=form["location"], settings=settings, secret=secret
        )
    else:
        raise SetupError("No data were given.", "Choose a file, or say where the source is.")
    if not form["replace"] and any(each.name == name for each in steward.sources()):
        raise SetupError(
            f"There is already a source {name}.",
            "Tick “Replace” if these are newer data of that source. Otherwise use another name.",
        )
    hours = form.number("refresh_hours", "The refresh interval")
    return steward.add_source(name, source, hours, replace=bool(form["replace"]))


def _settings(text: str) -> dict[str, Any]:
    """TOML, or the looser KEY=VALUE lines that `--set` takes."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        pairs = [line.partition("=") for line in text.splitlines() if line.strip()]
        if not all(name.strip() and equals for name, equals, _ in pairs):
            raise SetupError(
                f"The settings are not understood: {error}.", "Write NAME = VALUE on each line."
            ) from None
        return settings_from(f"{name}={value.strip()}" for name, _, value in pairs)
