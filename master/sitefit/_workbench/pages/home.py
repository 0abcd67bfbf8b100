"""The home page, which on first use asks for the investigator's name."""

from aiohttp import web

from sitefit._master import CARD_FILE, Master
from sitefit._workbench.bench import BENCH, download, form_of, go_to, page, uploads
from sitefit_protocol import limits
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError


async def show(request: web.Request) -> web.Response:
    bench = request.app[BENCH]
    if not bench.has_master:
        return page("welcome.html", home=bench.home, name="", error=None)
    entries, problems = bench.shelf.entries()
    return page(
        "home.html", master=bench.master.card, home=bench.home, entries=entries, problems=problems
    )


async def create_master(request: web.Request) -> web.Response:
    home = request.app[BENCH].home
    name = (await form_of(request)).get("name", "").strip()
    try:
        Master.create(name, home)
    except SetupError as error:
        return page("welcome.html", status=400, home=home, name=name, error=error)
    return go_to("/")


async def master_card(request: web.Request) -> web.Response:
    return download(CARD_FILE, to_json(request.app[BENCH].master.card), "application/json")


async def open_study(request: web.Request) -> web.Response:
    """Take in a study file that was written elsewhere."""
    async for _, content in uploads(request, limits.STUDY_BYTES):
        entry = request.app[BENCH].shelf.add(content)
        return go_to(f"/studies/{entry.key}")
    raise SetupError("No file was chosen.", "Choose a study.toml.")
