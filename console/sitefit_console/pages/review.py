"""Trying a study on a source, and approving what was tried. For stewards' eyes only."""

from dataclasses import dataclass, field

import msgspec
from aiohttp import web

from sitefit_console import revisions
from sitefit_console.page_request import PageRequest
from sitefit_console.pages import sources, studies
from sitefit_protocol.encoding import sha256
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.sources import Catalogue, ColumnRule, Mapping
from sitefit_runtime.calls import Assessment, StudyRecord, Terms
from sitefit_web.signed_in.forms import Form

_WAIVER = "waive-"
_STRIKE = "strike-"
_CONVERSIONS = ("recode", "multiply", "add", "days_from", "days_to")


@dataclass
class Review:
    """As far as a trial got."""

    source: str
    fields: dict[str, str]  # the form's values, as they are to be shown
    catalogue: Catalogue | None = None
    assessment: Assessment | None = None
    tried: str = ""  # a digest of what `assessment` is about
    problem: SitefitError | None = None
    unmatched: set[str] = field(default_factory=set)  # variables with no such column

    @property
    def has_strikes(self) -> bool:
        return any(name.startswith(_STRIKE) for name in self.fields)

    def is_converted(self, number: int) -> bool:
        return any(self.fields.get(f"{name}-{number}") for name in _CONVERSIONS)


def try_study(request: PageRequest) -> web.Response:
    record, form = studies.record_of(request), request.form
    source = sources.add_from_form(request).name if "file" in form.files else form["source"]
    remembered = _remembered(request, source)
    # Mapping fields that were filled in for another source say nothing about this one.
    is_first = form["mapped_for"] != source
    standing = revisions.standing_terms(record, list(request.studies.values()))
    fields = _opening_fields(record, standing, source, remembered) if is_first else form.fields
    review = Review(source, fields)
    try:
        review.catalogue = request.steward.test_source(source)
        terms = _terms(record, Form(review.fields), source, remembered)
        review.unmatched = _unmatched(record, terms.mapping, review.catalogue)
        review.assessment = request.steward.assess(record.id, terms)
        review.tried = _digest(record, terms)
    except SitefitError as error:
        review.problem = error
    return studies.show(request, review=review)


def approve(request: PageRequest) -> web.Response:
    record, form = studies.record_of(request), request.form
    source = form["source"]
    try:
        terms = _terms(record, form, source, _remembered(request, source))
        if form["tried"] != _digest(record, terms):
            raise SetupError(
                "The source, mapping or choice of analyses is not the one that was tried, so "
                "nothing was approved.",
                "Read the new trial below, and approve again.",
            )
        if not (form["confirmed"] or record.roster):
            raise SetupError(
                "The fingerprints are not confirmed, so nothing was approved.",
                "Compare them with the other parties, and tick the box.",
            )
        request.steward.approve(record.id, terms, accepts_exposure=bool(form["exposure"]))
    except SitefitError as error:
        request.problem = error
        return try_study(request)
    return studies.back_to_study(request, "The study is approved. Its master can run it now.")


def _remembered(request: PageRequest, source: str) -> Mapping:
    for each in request.steward.sources():
        if each.name == source:
            return each.mapping
    raise SetupError("No source is chosen.", "Choose one, or upload a file.")


def _opening_fields(
    record: StudyRecord, standing: Terms | None, source: str, remembered: Mapping
) -> dict[str, str]:
    """What the source remembers, and over that the terms now in force."""
    terms = standing or Terms(source=source)
    if terms.source != source:
        terms = Terms(source=source, struck=terms.struck, follow_ups=terms.follow_ups)
    # A waiver for one small difference says nothing about the next one.
    fields = {_WAIVER + rule: why for rule, why in terms.waivers.items() if rule != "difference"}
    fields |= {"days": f"{terms.days:g}", "budget": str(terms.budget or "")}
    fields |= {_STRIKE + name: "yes" for name in terms.struck}
    fields |= {"follow_ups": "yes" * terms.follow_ups}
    for number, need in enumerate(record.description.needs):
        rule = terms.mapping.get(need.name) or remembered.get(need.name, ColumnRule())
        fields |= {
            f"column-{number}": rule.column,
            f"recode-{number}": "\n".join(f"{old} = {new}" for old, new in rule.recode.items()),
            f"multiply-{number}": repr(rule.multiply) if rule.multiply != 1 else "",
            f"add-{number}": repr(rule.add) if rule.add else "",
            f"days_from-{number}": rule.days_from,
            f"days_to-{number}": rule.days_to,
            f"unrecorded-{number}": "yes" * (not rule.recorded),
        }
    return fields


def _terms(record: StudyRecord, form: Form, source: str, remembered: Mapping) -> Terms:
    mapping = {}
    for number, need in enumerate(record.description.needs):
        rule = _rule(form, number, need.name)
        if rule != ColumnRule() or need.name in remembered:  # an empty rule undoes a remembered one
            mapping[need.name] = rule
    waivers = {
        name.removeprefix(_WAIVER): form[name]
        for name in form.fields
        if name.startswith(_WAIVER) and form[name]
    }
    days = form.number("days", "The number of days")
    return Terms(
        source=source,
        mapping=mapping,
        waivers=waivers,
        days=Terms(source=source).days if days is None else days,
        budget=form.whole_number("budget", "The budget"),
        struck=tuple(name for name in record.study.analyses if form[_STRIKE + name]),
        follow_ups=bool(form["follow_ups"]),
    )


def _rule(form: Form, number: int, variable: str) -> ColumnRule:
    recode: dict[str, str] = {}
    for line in filter(str.strip, form[f"recode-{number}"].splitlines()):
        # With spaces around it, the sign is told from one inside a value such as ">=65".
        old, equals, new = f"{line} ".partition(" = " if " = " in f"{line} " else "=")
        if not equals or recode.setdefault(old.strip(), new.strip()) != new.strip():
            raise SetupError(
                f"The recode of {variable} is not understood at {line!r}.",
                "Write each of the source's values once, as in: female = F",
            )
    multiply = form.number(f"multiply-{number}", f"The factor for {variable}")
    return ColumnRule(
        column=form[f"column-{number}"],
        recode=recode,
        multiply=1.0 if multiply is None else multiply,
        add=form.number(f"add-{number}", f"The amount added to {variable}") or 0.0,
        days_from=form[f"days_from-{number}"],
        days_to=form[f"days_to-{number}"],
        recorded=not form[f"unrecorded-{number}"],
    )


def _unmatched(record: StudyRecord, mapping: Mapping, catalogue: Catalogue) -> set[str]:
    names = {each.name.strip().casefold() for each in catalogue.fields}
    rules = {need.name: mapping.get(need.name, ColumnRule()) for need in record.description.needs}
    return {
        variable
        for variable, rule in rules.items()
        if rule.recorded
        and not rule.days_from
        and (rule.column or variable).casefold() not in names
    }


def _digest(record: StudyRecord, terms: Terms) -> str:
    """Of all that changes what the trial shows, apart from the waivers that answer it."""
    tried = [terms.source, terms.mapping, terms.struck, terms.follow_ups, record.is_sealed]
    return sha256(msgspec.json.encode(tried))
