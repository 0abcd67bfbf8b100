"""The version that a plan gets when the R package asks for it. R's own tests are in r/tests."""

import pytest

from sitefit import Study, StudyError
from sitefit._r import requests
from sitefit._r.answers import Answers
from support import fitting

DEFINITION = {"title": "A paper", "analyses": {"n": {"method": "count"}}}
ALL = {"digits": "all"}


def approved(**choices):
    parties = fitting.study("count", sites=2)
    spec = Study(**DEFINITION, **choices)._spec
    return spec.replace(master=parties.master, sites=parties.sites).to_toml()


def asked_for(request_version, given, amends=None):
    said = {}
    request = requests.Plan(version=request_version, definition=DEFINITION | given, amends=amends)
    Answers(said.__setitem__).give(request)
    return said["answer"]["version"], said["answer"]["digits"]


def test_an_amendment_from_r_keeps_saying_that_an_analysis_was_a_follow_up():
    said, earlier = {}, Study._parse(approved(version=3).encode()).add("late", method="count")
    analyses = {"analyses": {"late": {"method": "count"}}}
    amends = earlier.promote("late")._spec.to_toml()
    request = requests.Plan(version=2, definition=DEFINITION | analyses, amends=amends)
    Answers(said.__setitem__).give(request)
    assert "was_follow_up = true" in said["answer"]["text"]


@pytest.mark.parametrize(
    ("request_version", "given", "earlier", "expected"),
    [
        (1, {}, None, (2, "all")),
        (1, {}, {"version": 3}, (3, "rounded")),
        (2, {}, None, (3, "rounded")),
        (2, ALL, None, (3, "all")),
        (2, {}, {"version": 2}, (2, "all")),
        (2, ALL, {"version": 2}, (2, "all")),
        (2, {"version": 3}, {"version": 2}, (3, "rounded")),
        (2, {}, {"version": 3} | ALL, (3, "all")),
        (2, {"digits": "rounded"}, {"version": 3} | ALL, (3, "rounded")),
        (2, {"version": 2}, {"version": 3} | ALL, (2, "all")),
    ],
)
def test_only_a_new_plan_of_a_new_package_is_rounded_unasked(
    request_version, given, earlier, expected
):
    assert asked_for(request_version, given, earlier and approved(**earlier)) == expected


def test_an_amendment_of_version_2_must_change_its_version_to_be_rounded():
    with pytest.raises(StudyError, match="needs version = 3"):
        asked_for(2, {"digits": "rounded"}, approved(version=2))


def test_every_mistake_of_a_rounded_plan_is_listed():
    analyses = {"one": {"method": "coxx"}, "two": {"method": "glm", "formula": "y ~ scale(x)"}}
    with pytest.raises(StudyError, match=r"(?s)one.*two"):
        asked_for(2, {"analyses": analyses})
