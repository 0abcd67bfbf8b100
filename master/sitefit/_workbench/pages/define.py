"""A single study: load one's own file, write the model, try it, and save it."""

import asyncio
import re
import secrets
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass

import tomli_w
from aiohttp import web

from sitefit._documents.rendering import study_text
from sitefit._lab.trial import RulesFailed, run_trial
from sitefit._workbench import own_files, single_form, suggestions
from sitefit._workbench.own_files import UPLOAD_BYTES
from sitefit._workbench.state import WORKBENCH, Workbench
from sitefit._workbench.web_io import form_of, page
from sitefit_methods.formula.syntax import Name, spell
from sitefit_methods.registry import describe, methods
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.study import StudySpec
from sitefit_sources.own_file import OwnColumn, OwnFile


@dataclass(frozen=True)
class _Row:
    column: OwnColumn
    spelled: str  # as a formula must write it
    missing: int
    suggestion: suggestions.Suggestion


async def show(request: web.Request) -> web.Response:
    key = request.query.get("copy", "")
    base = _copied(request.app[WORKBENCH], key)
    examples = {name: tomllib.loads(method.example) for name, method in methods().items()}
    return page(
        "define.html",
        copy=key,
        base=base,
        options=tomli_w.dumps(base.options) if base else "",
        # Some methods exist only in plans.
        methods={name: each for name, each in methods().items() if "method" in examples[name]},
        examples=examples,
        upload_bytes=UPLOAD_BYTES,
    )


async def load_data(request: web.Request) -> web.Response:
    """The body is the file itself, or is empty if the query gives a path."""
    workbench, query = request.app[WORKBENCH], request.query
    content = b"" if query.get("path", "").strip() else await _upload(request)
    own = await own_files.read(query, query.get("name", "data.csv"), content)
    rows = await asyncio.to_thread(_rows, own, _copied(workbench, query.get("copy", "")))
    workbench.files.pop(query.get("replaces", ""), None)
    key = secrets.token_hex(8)
    workbench.hold(key, own)
    return page("variables.html", key=key, own=own, rows=rows)


async def check(request: web.Request) -> web.Response:
    """As one types, which may be before there is a title or a file."""
    form = await form_of(request)
    form["title"] = form.get("title", "").strip() or "Untitled"
    own = request.app[WORKBENCH].files.get(form.get("data", ""))
    try:
        study = await asyncio.to_thread(single_form.study_from, form)
        if own:
            single_form.check_against(study, own)
    except SitefitError as error:
        has_text = any(form.get(field, "").strip() for field in ("formula", "where", "options"))
        return page("checked.html", error=error, is_begun=has_text and bool(form.get("method")))
    return page("checked.html", error=None, needs=study._method.needs)


async def trial(request: web.Request) -> web.Response:
    workbench, form = request.app[WORKBENCH], await form_of(request)
    own = workbench.files.get(form.get("data", ""))
    if own is None:
        raise SetupError("No data file is loaded.", "Choose one above; a trial runs on it.")
    study = await asyncio.to_thread(single_form.study_from, form)
    single_form.check_against(study, own)
    waived = _waived(form)
    try:
        result = await asyncio.to_thread(run_trial, study, own, waived)
    except SitefitError as error:
        error.site = ""
        rules = error.rules if isinstance(error, RulesFailed) else []
        findings = re.split(r" (?=Rule `)", error.cause)
        return page(
            "trial_failed.html",
            status=400,
            error=error,
            waived=waived,
            rules=rules,
            findings=findings,
        )
    workbench.passed_trial.append(study.id)
    return page(
        "trial.html",
        own=own,
        study=study._spec,
        outcome=result._outcome,
        description=describe(study._method),
        waived=waived,
        own_values=await asyncio.to_thread(suggestions.own_values, study._spec, own),
    )


async def save(request: web.Request) -> web.Response:
    workbench, form = request.app[WORKBENCH], await form_of(request)
    study = await asyncio.to_thread(single_form.study_from, form)
    if study.id not in workbench.passed_trial:
        raise SetupError("This study has not passed a trial as it now stands.", "Run the trial.")
    spec = study._spec
    if base := _copied(workbench, form.get("copy", "")):
        spec = spec.replace(master=base.master, sites=base.sites)
    stored = workbench.studies.add(study_text(spec).encode(), is_new=spec != base)
    return web.Response(status=201, headers={"Location": f"/studies/{stored.key}"})


def _copied(workbench: Workbench, key: str) -> StudySpec | None:
    stored = workbench.studies.find(key) if key.isalnum() and len(key) < 100 else None
    return stored.study._spec if stored and not stored.study._spec.is_plan else None


async def _upload(request: web.Request) -> bytes:
    content = bytearray()
    while (request.content_length or len(content)) <= UPLOAD_BYTES:
        if not (chunk := await request.content.readany()):
            return bytes(content)
        content += chunk
    raise own_files.too_large()


def _rows(own: OwnFile, base: StudySpec | None) -> list[_Row]:
    rows = []
    for name, column in own.columns.items():
        suggestion = suggestions.suggest(column)
        if base and name in base.variables:
            suggestion = suggestions.as_declared(suggestion, base.variables[name])
        rows.append(_Row(column, spell(Name(name)), suggestions.missing_rows(column), suggestion))
    return rows


def _waived(form: Mapping[str, str]) -> list[str]:
    return [key.removeprefix("waive-") for key in form if key.startswith("waive-")]
