"""Mapping a study onto a source, trying it, and approving what was tried. For stewards' eyes only.

Each visit surveys the source, and each change keeps a draft. The trial follows only once every
variable can be read and no suggestion is left unconfirmed.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import msgspec
from aiohttp import web
from msgspec.structs import replace

from sitefit_console import revisions, waivers
from sitefit_console.mapping_form import Controls, controls_for, rule_from
from sitefit_console.page_request import PageRequest
from sitefit_console.pages import sources, studies
from sitefit_protocol import units
from sitefit_protocol.encoding import sha256
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.sources import ColumnRule, Mapping, Survey, VariableSurvey
from sitefit_runtime.calls import Assessment, StudyRecord, Terms

_WAIVER = "waive-"
_STRIKE = "strike-"
_MOST_OPTIONS = 10_000  # variables times columns, beyond which a column's name is typed


@dataclass
class Review:
    """As far as a trial got."""

    terms: Terms
    survey: Survey
    variables: list[Controls]
    kind: str  # of the source
    assessment: Assessment | None = None
    tried: str = ""  # a digest of what `assessment` is about
    problem: SitefitError | None = None
    weak_waivers: set[str] = field(default_factory=set)

    @property
    def troubled(self) -> list[Controls]:
        return [each for each in self.variables if each.found.problem]

    @property
    def suggested(self) -> list[str]:
        return [each.need.name for each in self.variables if each.found.is_suggested]

    @property
    def has_typed_columns(self) -> bool:
        """REDCap has more names than can be listed, such as `weight@baseline`."""
        is_wide = len(self.variables) * len(self.survey.fields) > _MOST_OPTIONS
        return is_wide or self.kind.startswith("redcap")


def try_study(request: PageRequest) -> web.Response:
    record, form = studies.record_of(request), request.form
    source = sources.add_from_form(request).name if "file" in form.files else form["source"]
    terms, unconfirmed = _opening_terms(request, record, source)
    # Fields that were filled in for another source say nothing about this one.
    if form["mapped_for"] == source:
        try:
            terms, unconfirmed = _terms_from(request, record)
        except SitefitError as error:
            request.problem = error
    review = _surveyed(request, record, terms, unconfirmed)
    if form["mapped_for"] or "file" in form.files:  # only to look at a mapping leaves no draft
        request.steward.keep_draft(record.id, review.terms, review.suggested)
    if not (review.troubled or review.suggested):
        _try(request, record, review)
    page = request.page(
        "review",
        record=record,
        review=review,
        source=request.steward.source(source),
        unchanged=revisions.unchanged(revisions.amended(record, request.studies.values()), record),
        unit_names=units.NAMES,
        waiver_advice=waivers.ADVICE,
    )
    # A reload would upload the file again. The study's own page offers the draft instead.
    return request.show_once(f"/studies/{record.id}", page) if "file" in form.files else page


def keep_draft(request: PageRequest) -> web.Response:
    """The page sends this by itself after each change, and stays as it is."""
    record = studies.record_of(request)
    request.steward.keep_draft(record.id, *_terms_from(request, record))
    return web.Response(status=204)


def discard_draft(request: PageRequest) -> web.Response:
    request.steward.keep_draft(studies.record_of(request).id, None)
    return studies.back_to_study(request, "The draft is thrown away.")


def approve(request: PageRequest) -> web.Response:
    record, form = studies.record_of(request), request.form
    try:
        terms, _ = _terms_from(request, record)
        if form["tried"] != _digest(record, terms):
            raise SetupError(
                "The source, mapping or choice of analyses is not the one that was tried, so "
                "nothing was approved.",
                "Read the new trial below, and approve again.",
            )
        waivers.require_reasons(terms.waivers)
        if not (form["confirmed"] or record.roster):
            raise SetupError(
                "The fingerprints are not confirmed, so nothing was approved.",
                "Compare them with the other parties, and tick the box.",
            )
        request.steward.approve(record.id, terms, studies.consent_of(request))
    except SitefitError as error:
        request.problem = error
        return try_study(request)
    if record.study.is_catalogue:
        return studies.back_to_study(request, "The catalogue is approved, and can be counted in.")
    return studies.back_to_study(request, "The study is approved. The investigator can run it now.")


def _surveyed(
    request: PageRequest, record: StudyRecord, terms: Terms, unconfirmed: Collection[str]
) -> Review:
    is_any_kept = bool(record.study.analyses.keys() - set(terms.struck))
    read = Terms(  # no slip in the other terms may hide the mapping
        source=terms.source,
        mapping=terms.mapping,
        struck=terms.struck if is_any_kept else (),
        follow_ups=terms.follow_ups,
    )
    survey, variables = request.steward.survey(record.id, read), []
    for number, need in enumerate(record.description.needs):
        if found := survey.variables.get(need.name):
            found = replace(found, is_suggested=found.is_suggested or need.name in unconfirmed)
            variables.append(controls_for(record, number, found, has_controls=True))
        elif need.name in terms.mapping and need.name not in unconfirmed:
            kept = VariableSurvey(rule=terms.mapping[need.name])
            variables.append(controls_for(record, number, kept, has_controls=False))
    kind, remembered = _kind_and_mapping(request, terms.source)
    mapping = _needed({v.need.name: v.found.rule for v in variables}, remembered)
    return Review(replace(terms, mapping=mapping), survey, variables, kind)


def _try(request: PageRequest, record: StudyRecord, review: Review) -> None:
    real = {rule: why for rule, why in review.terms.waivers.items() if waivers.is_reason(why)}
    review.weak_waivers = review.terms.waivers.keys() - real
    try:
        review.assessment = request.steward.assess(record.id, replace(review.terms, waivers=real))
        review.tried = _digest(record, review.terms)
    except SitefitError as error:
        review.problem = error


def _opening_terms(
    request: PageRequest, record: StudyRecord, source: str
) -> tuple[Terms, Collection[str]]:
    """The draft, or else the terms now in force. The worker adds what the source remembers."""
    if not source:
        raise SetupError("No source is chosen.", "Choose one, or upload a file.")
    if record.draft and record.draft.terms.source == source:
        return record.draft.terms, record.draft.unconfirmed
    terms = revisions.standing_terms(record, request.studies.values()) or Terms(source=source)
    if terms.source != source:
        return Terms(source=source, struck=terms.struck, follow_ups=terms.follow_ups), ()
    # A waiver for one small difference says nothing about the next one.
    kept = {rule: why for rule, why in terms.waivers.items() if rule != "difference"}
    return replace(terms, waivers=kept), ()


def _terms_from(request: PageRequest, record: StudyRecord) -> tuple[Terms, list[str]]:
    """Also returns the variables whose suggestion is not confirmed."""
    form, rules, unconfirmed = request.form, {}, []
    for number, need in enumerate(record.description.needs):
        if found := rule_from(form, record, number):
            rules[need.name], is_suggested = found
            unconfirmed += [need.name] * (is_suggested and not form["confirm"])
    days = form.number("days", "The number of days")
    _, remembered = _kind_and_mapping(request, form["source"])
    terms = Terms(
        source=form["source"],
        mapping=_needed(rules, remembered),
        waivers={
            name.removeprefix(_WAIVER): form[name]
            for name in form.fields
            if name.startswith(_WAIVER) and form[name]
        },
        budget=form.whole_number("budget", "The budget"),
        struck=tuple(name for name in record.study.analyses if form[_STRIKE + name]),
        follow_ups=bool(form["follow_ups"]),
        counts_per_month=form.whole_number("counts_per_month", "The number of counts a month"),
        shows_own_count=bool(form["shows_own_count"]),
    )
    return terms if days is None else replace(terms, days=days), unconfirmed


def _kind_and_mapping(request: PageRequest, source: str) -> tuple[str, Mapping]:
    listed = request.steward.sources()
    return next(((each.kind, each.mapping) for each in listed if each.name == source), ("", {}))


def _needed(rules: Mapping, remembered: Mapping) -> Mapping:
    """An empty rule is needed only to undo one that the source remembers."""
    return {name: r for name, r in rules.items() if r != ColumnRule() or name in remembered}


def _digest(record: StudyRecord, terms: Terms) -> str:
    """Of all that changes what the trial shows, apart from the waivers that answer it."""
    rules = {name: msgspec.structs.astuple(rule) for name, rule in terms.mapping.items()}
    tried = [terms.source, rules, sorted(terms.struck), terms.follow_ups, record.is_sealed]
    tried += [terms.quota, terms.shows_own_count]
    return sha256(msgspec.json.encode(tried, order="sorted"))
