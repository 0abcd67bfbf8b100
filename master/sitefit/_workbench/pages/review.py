"""The builder's last page: a trial on one's own file, what hospitals will see, and saving."""

import asyncio

from aiohttp import web
from msgspec.structs import replace

from sitefit._documents.rendering import study_text
from sitefit._lab import trial as lab
from sitefit._study import Study
from sitefit._workbench import suggestions
from sitefit._workbench.builder.draft import Draft, definition
from sitefit._workbench.own_files import Trial
from sitefit._workbench.pages.build import draft_page
from sitefit._workbench.state import WORKBENCH, draft_of
from sitefit._workbench.stored_studies import StoredStudy
from sitefit._workbench.web_io import form_of, go_to
from sitefit_methods.plans import describe
from sitefit_protocol import limits
from sitefit_protocol.errors import SetupError, SitefitError, StudyError


async def show(request: web.Request) -> web.Response:
    return await asyncio.to_thread(_review_page, request)


async def trial(request: web.Request) -> web.Response:
    workbench, key, draft = request.app[WORKBENCH], request.match_info["key"], draft_of(request)
    form = await form_of(request)
    waived = [field.removeprefix("waive-") for field in form if field.startswith("waive-")]
    if (own := workbench.files.get(key)) is None:
        return go_to(f"/drafts/{key}/file")
    try:
        results = await asyncio.to_thread(lab.try_plan, draft.study(), own, draft.mapping(), waived)
        workbench.trials[key] = Trial(draft, waived, results=results)
    except SitefitError as error:
        error.site = ""
        workbench.trials[key] = Trial(draft, waived, error=error)
    return go_to(f"/drafts/{key}/review#trial")


async def save(request: web.Request) -> web.Response:
    workbench, key, draft = request.app[WORKBENCH], request.match_info["key"], draft_of(request)
    if _lacking(request, draft):
        return go_to(f"/drafts/{key}/review")
    try:
        study = draft.study()
        text = study_text(study._spec).encode()
        if len(text) > limits.STUDY_BYTES:
            raise StudyError("The plan is too large for a site to take.", "Leave some of it out.")
        if stored := workbench.studies.find(key):
            stored.revise(_in_place_of(stored, draft, study), draft.codes)
        else:
            workbench.studies.add(text, key, is_new=True, codes=draft.codes)
    except SitefitError as error:
        return _review_page(request, error)
    workbench.drafts.remove(key)
    workbench.trials.pop(key, None)
    return go_to(f"/studies/{key}")


async def discard(request: web.Request) -> web.Response:
    workbench, key = request.app[WORKBENCH], request.match_info["key"]
    workbench.drafts.remove(key)
    workbench.trials.pop(key, None)
    workbench.files.pop(key, None)
    return go_to(f"/studies/{key}" if workbench.studies.find(key) else "/")


def _in_place_of(stored: StoredStudy, draft: Draft, study: Study) -> Study:
    """With the sites and follow-ups that the stored plan has by now."""
    old = stored.study._spec
    if definition(old) != draft.base:
        raise SetupError(
            "The plan's file has changed since this draft was begun.",
            "Discard the draft and edit the plan again, so that neither change is lost unseen.",
        )
    if definition(study._spec) == draft.base and list(old.variables) == list(draft.variables):
        return stored.study
    follow_ups = {n: each for n, each in old.follow_ups.items() if n not in draft.analyses}
    parties = {"master": old.master, "sites": old.sites}
    analyses = {  # to give an analysis a follow-up's name is to promote that follow-up
        name: replace(each, was_follow_up=True)
        if name in old.follow_ups and draft.plan_version >= 3
        else each
        for name, each in study._spec.analyses.items()
    }
    changes = {"analyses": analyses, "follow_ups": follow_ups, "amends": stored.to_amend}
    try:
        return Study._of(study._spec.replace(**parties, **changes))
    except StudyError as error:
        error.next_step = "Remove that follow-up on the plan's page, or add it here by that name."
        raise


def _lacking(request: web.Request, draft: Draft) -> dict[str, str]:
    """What must be done before the plan can be saved, by the page on which to do it."""
    lacking = {}
    if not draft.text("title"):
        lacking["about"] = "Give the plan its title, purpose and contact."
    if not (draft.analyses or (draft.may_be_catalogue and "catalogue" in request.query)):
        lacking["analyses"] = "Add at least one analysis."
    elif faults := draft.faults():
        lacking["analyses"] = f"Correct these analyses: {', '.join(faults)}."
    return lacking


def _review_page(request: web.Request, error: SitefitError | None = None) -> web.Response:
    workbench, key, draft = request.app[WORKBENCH], request.match_info["key"], draft_of(request)
    if lacking := _lacking(request, draft):
        return draft_page(request, "draft_review.html", lacking=lacking, error=error)
    study, own, stored = draft.spec(), workbench.files.get(key), workbench.studies.find(key)
    tried = workbench.trials.get(key) if draft.analyses else None
    tried = tried if tried and tried.draft == draft else None
    errors = [*tried.results.errors.values()] if tried and tried.results is not None else []
    description = describe(study)
    read = {need.name for each in description.analyses.values() for need in each.needs}
    return draft_page(
        request,
        "draft_review.html",
        lacking={},
        error=error,
        study=study,
        needs=description.needs,
        cautions=description.cautions,
        unused=[name for name in study.variables if name not in {*read, study.patient}],
        is_amendment=bool(stored and stored.to_amend),
        own_values=suggestions.own_values(study, own) if own else [],
        tried=tried,
        trial_site=lab.SITE,
        rules=[rule for each in errors for rule in lab.failed_rules(each)],
    )
