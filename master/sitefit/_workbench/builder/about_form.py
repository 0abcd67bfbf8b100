"""A plan's title, purpose, contact, cohort, disclosure, digits, reruns and patient."""

from msgspec.structs import replace

from sitefit._workbench.builder import conditions, terms
from sitefit._workbench.builder.draft import Draft
from sitefit._workbench.builder.fields import Choices, Form, Problems, line, number_in, paragraph
from sitefit_methods.catalogue.count import RowCount
from sitefit_protocol import limits
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Analysis

_TEXTS = {  # the most characters, and what to say if there are none
    "title": (300, "Give the plan a title."),
    "description": (5_000, "Say what the study is for. A steward reads this first."),
    "contact": (300, "Say how a steward can reach you."),
}


def fields(draft: Draft) -> dict[str, str]:
    form = {key: draft.text(key) for key in (*_TEXTS, "patient", "reruns")}
    form["disclosure"] = draft.text("disclosure") or "site"
    form["digits"] = draft.digits
    return form | conditions.fields(draft, draft.text("where"))


def patients(draft: Draft) -> Choices:
    return {
        name: label
        for name, label in terms.labels(draft).items()
        if draft.kinds[name] == "identifier" or name == draft.text("patient")
    }


def read(draft: Draft, form: Form) -> tuple[Draft, Problems]:
    problems: Problems = {}
    about = {}
    for key, (most, missing) in _TEXTS.items():
        about[key] = (paragraph if key == "description" else line)(form, key, draft.text(key))
        if not about[key].strip():
            problems[key] = missing
        elif len(about[key]) > most:
            problems[key] = f"This has {len(about[key]):,} characters, and may have {most:,}."
    about["where"] = conditions.read(draft, form, problems, draft.text("where"))
    if conditions.WRITTEN not in problems:
        try:
            alone = replace(draft, analyses={}).with_about(where=about["where"])
            alone.check("cohort", Analysis(method=RowCount.name))
        except StudyError as error:
            problems[conditions.WRITTEN] = str(error)
    about |= {"disclosure": form.get("disclosure", ""), "patient": form.get("patient", "")}
    if about["disclosure"] not in ("site", "pooled"):
        problems["disclosure"] = "Choose one."
    if about["patient"] not in ("", *patients(draft)):
        problems["patient"] = "Choose a variable whose kind is an id."
    if (digits := form.get("digits", draft.digits)) not in ("rounded", "all"):
        problems["digits"] = "Choose one."
    reruns = number_in(form.get("reruns", draft.text("reruns")).strip() or "0")
    if not (isinstance(reruns, int) and 0 <= reruns <= limits.RERUNS):
        problems["reruns"] = f"Give a whole number up to {limits.RERUNS}, or leave it empty."
    elif reruns and digits == "all":
        problems["reruns"] = "Reruns need rounded results. Choose those above, or leave this empty."
    changed = draft.with_about(**about, reruns=reruns).with_digits(digits)
    if not reruns:  # as in a plan's file, so that a plan that was left alone is not changed
        del changed.about["reruns"]
    return changed, problems
