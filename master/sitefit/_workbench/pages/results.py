"""Step 3: a run as it goes, its result, and what can be downloaded."""

import asyncio

from aiohttp import web

from sitefit._documents import exports
from sitefit._manuscript import files
from sitefit._result import Result
from sitefit._saved import Saved
from sitefit._workbench.running import Running
from sitefit._workbench.state import WORKBENCH, study_of
from sitefit._workbench.web_io import download, go_to, page
from sitefit_protocol.encoding import to_json


async def start(request: web.Request) -> web.Response:
    workbench, stored = request.app[WORKBENCH], study_of(request)
    if stored.key not in workbench.runs or workbench.runs[stored.key].is_over:
        workbench.runs[stored.key] = Running(stored, workbench.master)
    return go_to(f"/studies/{stored.key}/run")


async def stop(request: web.Request) -> web.Response:
    if running := _running(request):
        await running.stop()
    return go_to(f"/studies/{request.match_info['key']}/run")


async def watch(request: web.Request) -> web.Response:
    stored, running = study_of(request), _running(request)
    if running is None:
        return go_to(f"/studies/{stored.key}")
    if running.result:
        return go_to(f"/studies/{stored.key}/results/{running.result._saved.run}")
    return page("run.html", stored=stored, running=running)


async def progress(request: web.Request) -> web.Response:
    """Empty once the run is over, which tells the page to load again."""
    running = _running(request)
    if running is None or running.is_over:
        return web.Response(status=204)
    return page("progress.html", running=running)


async def show(request: web.Request) -> web.Response:
    saved, running = _saved(request), _running(request)
    is_latest = running and running.result and running.result._saved.run == saved.run
    return await asyncio.to_thread(
        page,
        "result.html",
        stored=study_of(request),
        saved=saved,
        study=saved.spec,
        running=running if is_latest else None,
    )


async def report(request: web.Request) -> web.Response:
    html = await asyncio.to_thread(files.report, _saved(request), ".html")
    return download("report.html", html, "text/html")


async def saved(request: web.Request) -> web.Response:
    return download("result.json", to_json(_saved(request)), "application/json")


async def script(request: web.Request) -> web.Response:
    return download("repeat.py", exports.script(_saved(request).spec).encode(), "text/x-python")


async def table(request: web.Request) -> web.Response:
    tables = list(_saved(request).outcome.tables.items())
    number = int(request.match_info["number"])
    if number > len(tables):
        raise web.HTTPNotFound
    name, grid = tables[number - 1]
    return download(f"{name}.csv", exports.table_csv(grid), "text/csv")


def _running(request: web.Request) -> Running | None:
    return request.app[WORKBENCH].runs.get(request.match_info["key"])


def _saved(request: web.Request) -> Saved:
    path = study_of(request).result_path(request.match_info["run"])
    if not path.is_file():
        raise web.HTTPNotFound
    return Result.load(path)._saved
