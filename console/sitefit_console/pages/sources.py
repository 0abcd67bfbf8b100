"""Where the site's data come from."""

import re
import tomllib
from pathlib import PurePosixPath
from typing import Any

from aiohttp import web

from sitefit_console import source_words
from sitefit_console.page_request import PageRequest
from sitefit_console.source_words import replacement_sentences, setting_lines
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import CredentialsChoice, Source, SourceChange
from sitefit_protocol.text import settings_from
from sitefit_runtime.calls import ReplacedSource, SourceRecord
from sitefit_web.signed_in.forms import Form

_KINDS = {
    "file": "File",
    "redcap": "REDCap",
    "redcap-export": "REDCap export",
    "sql": "SQL",
    "i2b2": "i2b2",
    "omop": "OMOP",
}
_STORED_SECRET_CHOICES: dict[CredentialsChoice, str] = {
    "ask-if-moved": "Keep it, if the address stays the same",
    "keep": "Keep it, even for a new address",
    "drop": "Delete it",
}


def show(request: PageRequest, replaced: ReplacedSource | None = None) -> web.Response:
    return request.page(
        "sources",
        sources=request.steward.sources(),
        kinds=_KINDS,
        setting_lines=setting_lines,
        replaced=replaced,
        sentences=replacement_sentences(replaced) if replaced else [],
    )


def ask_replacement(request: PageRequest) -> web.Response:
    source = request.steward.source(request.parts["source"])
    return request.page(
        "source_replace",
        source=source,
        settings=setting_lines(source.settings),
        kinds=_KINDS,
        stored_secret_choices=_STORED_SECRET_CHOICES,
    )


def replace(request: PageRequest) -> web.Response:
    """The form opens with the source's settings and schedule, so it gives all that are to stay."""
    form = request.form
    upload = form.files.get("file")
    given = Source(
        kind=form["kind"],
        location=upload.name if upload else form["location"],
        content=upload.content if upload else None,
        settings=_settings(form["settings"]),
        secret=form.exact("secret"),
    )
    chosen = [each for each in _STORED_SECRET_CHOICES if each == form["stored_secret"]]
    change = SourceChange(
        given=given,
        keeps_settings="settings" not in form.fields,
        credentials=chosen[0] if chosen else "ask-if-moved",
        refresh_hours=form.number("refresh_hours", "The refresh interval"),
        keeps_schedule="refresh_hours" not in form.fields,
    )
    replaced = request.steward.replace_source(request.parts["source"], change)
    request.form = Form()  # or the forms for a new source would open with these settings
    return request.show_once("/sources", show(request, replaced))


def ask_purge(request: PageRequest) -> web.Response:
    source = request.steward.source(request.parts["source"])
    studies = {
        record.id: request.study_title(record.id)
        for record in request.studies.values()
        if record.approval and record.approval.terms.source == source.name
    }
    return request.page("source_purge", source=source, studies=studies)


def purge(request: PageRequest) -> web.Response:
    name = request.parts["source"]
    results = request.steward.purge(name, request.form["study"])
    page = request.page("source_purged", name=name, results=results, words=source_words)
    return request.show_once("/sources", page)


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
    if any(each.name == name for each in steward.sources()):
        raise SetupError(
            f"There is already a source {name}.",
            "To give it newer data or other settings, use Replace on its row under Sources. "
            "Otherwise use another name.",
        )
    hours = form.number("refresh_hours", "The refresh interval")
    return steward.add_source(name, source, hours)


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
