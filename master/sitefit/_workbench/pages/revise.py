"""Going on from a stored plan: editing or amending it, copying it, and its follow-ups."""

from aiohttp import web
from msgspec.structs import replace

from sitefit import _standing
from sitefit._study import Study
from sitefit._workbench.builder.analysis_form import WHOLE, AnalysisForm
from sitefit._workbench.builder.draft import Draft, definition
from sitefit._workbench.builder.fields import Problems
from sitefit._workbench.builder.offers import offers_for_follow_ups
from sitefit._workbench.pages.build import asked_for, editing
from sitefit._workbench.state import WORKBENCH, study_of
from sitefit._workbench.stored_studies import StoredStudy, new_key
from sitefit._workbench.web_io import form_of, go_to, page
from sitefit._workbench.wording import in_pages
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Analysis

_COPY = " (copy)"


async def edit(request: web.Request) -> web.Response:
    workbench, stored = request.app[WORKBENCH], _plan_of(request)
    plan = stored.study._spec
    if workbench.drafts.find(stored.key) is None:
        is_own = plan.master == workbench.master.card
        if is_own and stored.may_be_proposed and not stored.is_approved:
            # An amendment must name the revision that the sites have approved.
            stored.remember(plan.id, await _standing.status(stored.study, workbench.master))
        draft = replace(Draft.of(plan, stored.codes), base=definition(plan))
        workbench.drafts.keep(stored.key, draft)
    return go_to(f"/drafts/{stored.key}/analyses")


async def copy(request: web.Request) -> web.Response:
    """It keeps the sites. They must approve it anew, so its follow-ups become analyses."""
    workbench, stored, key = request.app[WORKBENCH], _plan_of(request), new_key()
    plan = stored.study._spec
    draft = replace(Draft.of(plan, stored.codes), analyses=plan.analyses | plan.follow_ups)
    workbench.drafts.keep(key, draft.with_about(title=plan.title[:290] + _COPY, amends=""))
    if own := workbench.files.get(stored.key):
        workbench.hold(key, own)
    return go_to(f"/drafts/{key}/about")


async def follow_up(request: web.Request) -> web.Response:
    sent = await form_of(request) if request.method == "POST" else None
    stored, problems = _plan_of(request), Problems()
    plan, old_name = stored.study._spec, request.query.get("name", "")
    if not request.query:
        return page("follow_up.html", stored=stored, editor=None, offers=offers_for_follow_ups())
    before = asked_for(request, plan.follow_ups)
    editor = AnalysisForm(Draft.of(plan, {}), before, old_name, taken=plan.follow_ups)
    if sent is not None:
        name, made, problems = editor.read(sent)
        try:
            if not problems:
                renamed = {name if n == old_name else n: a for n, a in plan.follow_ups.items()}
                return _with_follow_ups(stored, renamed | {name: made})
        except StudyError as error:
            problems[WHOLE] = in_pages(error).removeprefix(f"Analysis {name}: ")
    form = editor.fields() if sent is None else sent
    values = {"stored": stored, "form": form, "problems": problems, **editing(editor, form)}
    return page("follow_up.html", status=400 if problems else 200, **values)


async def remove_follow_up(request: web.Request) -> web.Response:
    name, stored = (await form_of(request)).get("name"), _plan_of(request)
    listed = stored.study._spec.follow_ups
    return _with_follow_ups(stored, {n: each for n, each in listed.items() if n != name})


def _with_follow_ups(stored: StoredStudy, follow_ups: dict[str, Analysis]) -> web.Response:
    stored.revise(Study._of(stored.study._spec.replace(follow_ups=follow_ups)))
    return go_to(f"/studies/{stored.key}#analyses")


def _plan_of(request: web.Request) -> StoredStudy:
    stored = study_of(request)
    if not stored.study._spec.is_plan:
        raise web.HTTPNotFound
    return stored
