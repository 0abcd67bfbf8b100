"""A catalogue's pages: counting patients under a filter, and starting a plan from it."""

from aiohttp import web

from sitefit._counts import checked_request, count_at_sites
from sitefit._workbench.builder import conditions
from sitefit._workbench.builder.draft import Draft
from sitefit._workbench.builder.fields import Problems, ticked
from sitefit._workbench.state import WORKBENCH, study_of
from sitefit._workbench.stored_studies import StoredStudy, new_key
from sitefit._workbench.web_io import form_of, go_to, page
from sitefit._workbench.wording import in_pages
from sitefit_methods import feasibility
from sitefit_protocol.errors import SitefitError, StudyError

_COUNTS_KEPT = 50


async def count(request: web.Request) -> web.Response:
    """The form stays filled in, since the next question is usually much like the last."""
    workbench, stored = request.app[WORKBENCH], _catalogue_of(request)
    form = await form_of(request) if request.method == "POST" else {}
    catalogue, draft = stored.study, Draft.of(stored.study._spec, {})
    problems, error, found = Problems(), None, None
    where = conditions.read(draft, form, problems)
    if request.method == "POST" and not problems:
        try:
            asked = checked_request(catalogue, where, ticked(form, "term"))
            found = await count_at_sites(catalogue, workbench.master, asked)
        except StudyError as mistake:
            problems["analysis"] = in_pages(mistake)
        except SitefitError as refusal:
            error = refusal
    earlier = workbench.counts.get(catalogue.id, [])
    if found:
        earlier = [each for each in earlier if each.where != found.where][: _COUNTS_KEPT - 1]
        workbench.counts[catalogue.id] = [found, *earlier]
    return page(
        "count.html",
        status=400 if problems or error else 200,
        stored=stored,
        study=catalogue._spec,
        form=form,
        problems=problems,
        error=error,
        tests=conditions.offered(draft),
        rows=conditions.rows(form),
        labels={n: draft.declared(n).label or n for n in feasibility.countable(catalogue._spec)},
        ticked=ticked(form, "term"),
        found=found,
        earlier=earlier,
    )


async def start_plan(request: web.Request) -> web.Response:
    """The draft has the catalogue's variables and sites. A count's filter narrows its cohort."""
    stored, key = _catalogue_of(request), new_key()
    where = checked_request(stored.study, (await form_of(request)).get("where", ""), ()).where
    about = stored.study._head_of_plan(where)
    draft = Draft.of(stored.study._spec, stored.codes).with_about(**about, title="", description="")
    workbench = request.app[WORKBENCH]
    workbench.drafts.keep(key, draft)
    if own := workbench.files.get(stored.key):
        workbench.hold(key, own)
    return go_to(f"/drafts/{key}/about")


def _catalogue_of(request: web.Request) -> StoredStudy:
    stored = study_of(request)
    if not stored.study._spec.is_catalogue:
        raise web.HTTPNotFound
    return stored
