"""The compute process keeps what a plan's approval has worked out, and it changes no answer."""

import numpy as np
import pytest
from msgspec.structs import replace

from sitefit_methods.interface import Place
from sitefit_policies.history.sketches.sketches import Sketching
from sitefit_policies.scope import Scope
from sitefit_policies.screening import Thresholds
from sitefit_worker.compute import analyses as module
from support import fitting, plans

LIMITS = fitting.profile("standard").limits()
THRESHOLDS = Thresholds(LIMITS, LIMITS)
ANALYSES = {
    "table": plans.table("age + marker + stage", by="sex"),
    "cox": plans.cox("age + marker"),
    "weighted": plans.cox("age + marker", weights="w"),
    "older": plans.cox("age + marker", "age > 55"),
    "logistic": plans.logistic("age + marker + stage"),
}


def loaded():
    plan = plans.plan(ANALYSES, variables=fitting.LEVELS)
    spec = plan._spec.replace(sites=[*map(fitting.card, range(3))])
    analyses = module.Analyses(spec)
    table = fitting.table(fitting.patients(1), analyses.description.needs)
    analyses.load(table, None, Place(0, LIMITS.cell, Scope.of_study(spec)))
    return analyses


@np.errstate(all="ignore")
def prepared(analyses, name, salt=""):
    description = analyses.description.analyses[name]
    origins = {need.name: need.name for need in description.needs}
    asked = Sketching(source="", edition="", needs=description.needs, origins=origins, salt=salt)
    return analyses.prepare(description.key, THRESHOLDS, asked)


@pytest.fixture
def approved():
    analyses = loaded()
    for name in ANALYSES:
        prepared(analyses, name)
    return analyses


def is_screened_again(analyses, name, monkeypatch, thresholds=THRESHOLDS):
    key, read = analyses.description.analyses[name].key, []
    declare = analyses.methods[key].declare
    monkeypatch.setattr(analyses.methods[key], "declare", lambda t: read.append(t) or declare(t))
    analyses.screened_alone("run", key, thresholds)
    return bool(read)


def test_a_run_repeats_no_screening_of_the_approval(approved, monkeypatch):
    assert not any(is_screened_again(approved, name, monkeypatch) for name in ANALYSES)


def test_other_thresholds_are_screened_again(approved, monkeypatch):
    stricter = Thresholds(replace(LIMITS, cell=11), LIMITS)
    assert is_screened_again(approved, "table", monkeypatch, stricter)


def test_without_room_only_the_newest_screening_is_kept(monkeypatch):
    monkeypatch.setattr(module, "_KEPT_SCREENINGS_BYTES", 1)
    analyses = loaded()
    for name in ("cox", "logistic"):
        prepared(analyses, name)
    assert not is_screened_again(analyses, "logistic", monkeypatch)
    assert is_screened_again(analyses, "cox", monkeypatch)


@pytest.mark.parametrize("salt", ["", "another"])
def test_a_sketch_does_not_depend_on_the_analyses_before_it(approved, salt):
    for name in ANALYSES:
        assert prepared(approved, name, salt) == prepared(loaded(), name, salt)
