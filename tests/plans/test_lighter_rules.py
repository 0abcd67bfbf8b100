"""Honest analyses that a plan with every digit refuses, and what a rounded plan still refuses."""

import numpy as np
import pytest

from sitefit_policies.profile import parse_profile
from sitefit_runtime.profiles import built_in_text
from support.fitting import patients
from support.plans import analysis, cox, curve, cut, logistic, plan, summary, table
from support.sites_in_memory import Refusal, SitesInMemory

ROWS = patients(0, 450)
ONE_TREATED = ROWS.index[ROWS.treated == 1][0]
OTHER_TREATED = (ROWS.treated == 1) & (ROWS.index != ONE_TREATED)
LONE_GAP = ROWS.assign(marker=ROWS.marker.where(ROWS.index != ONE_TREATED))
LONE_EVENT = ROWS.assign(
    response=ROWS.response.where(~OTHER_TREATED, 0) | (ROWS.index == ONE_TREATED)
)
LONE_PAIR = ROWS.assign(
    rare=1 * (((ROWS.index % 6 == 0) & ~OTHER_TREATED) | (ROWS.index == ONE_TREATED))
)
# Only two of these patients have the event outside the first site.
EVENTS_AT_ONE_SITE = ROWS.assign(
    status=np.where(ROWS.index < 150, ROWS.status, ROWS.index % 150 == 0)
)


def results_of(rows, analyses, *, change_sites=lambda sites: None, **more):
    sites = SitesInMemory(cut(rows, len(rows) // 3, len(rows) // 3).values())
    change_sites(sites.sites)
    return sites.run(plan(analyses, **{"version": 3} | more))


def rules_of(results):
    return {each.rule for each in results.values() if isinstance(each, Refusal)}


HONEST = {
    "a covariate that one patient lacks": (
        LONE_GAP,
        {"crude": cox("treated"), "adjusted": cox("treated + marker")},
        "difference",
    ),
    "a stratum with one treated patient": (
        LONE_PAIR,
        {"a": logistic("treated + rare + sex")},
        "cell",
    ),
    "an arm with one event": (LONE_EVENT, {"a": logistic("treated")}, "cell"),
    "few events without one site": (
        EVENTS_AT_ONE_SITE,
        {"a": analysis("glm", "status ~ age", family="binomial")},
        "events",
    ),
    "many models of few patients": (
        ROWS[:60],
        {f"a{n}": analysis("glm", f"cost ~ age + {n}") for n in ("w", "marker", "time", "start")}
        | {"table": table("age + cost", by="sex"), "spline": analysis("glm", "cost ~ age * w")},
        "allowance",
    ),
    "cross-validation with a level of 50": (
        ROWS.assign(rare=1 * ROWS.index.isin(np.random.default_rng(0).choice(450, 50, False))),
        {"a": analysis("lasso", "cost ~ age + marker + rare", select="cv", n_lambdas=5)},
        "cell",
    ),
}


@pytest.mark.parametrize("case", HONEST)
def test_a_rounded_plan_is_given_what_one_with_every_digit_is_refused(case):
    rows, analyses, rule = HONEST[case]
    assert rules_of(results_of(rows, analyses, digits="all")) == {rule}
    found = results_of(rows, analyses)
    assert rules_of(found) == set()
    assert not any("digits" in each.outcome.values.get("withheld", ()) for each in found.values())


@pytest.mark.parametrize(
    ("setting", "changed"),
    [
        ("version = 5", "version = 4"),
        ("lighter_rules = true", "lighter_rules = false"),
        ("per_number_held = 0.33\nrefuse = false", "per_number_held = 1000\nrefuse = true"),
    ],
)
def test_one_site_whose_profile_does_not_allow_them_keeps_all_rules_for_everyone(setting, changed):
    text = built_in_text("standard").replace(setting, changed)
    if changed == "version = 4":
        text = text[: text.index("[rounding]")] + text[text.index("[open_rounds]") :]

    def change_sites(sites):
        sites[1].profile = parse_profile(text)

    rows, analyses, rule = HONEST["a covariate that one patient lacks"]
    found = results_of(rows, analyses, change_sites=change_sites)
    assert found["adjusted"].rule == rule
    assert found["crude"]["rounding"]["coef"] and "cov" not in found["crude"].outcome.values


STILL_REFUSED = {
    "a level of one patient": (LONE_PAIR, {"a": logistic("treated * rare + age")}, "cell"),
    "a slope that rests on one event": (LONE_EVENT, {"a": logistic("treated * age")}, "cell"),
    "one event, by subtraction": (
        LONE_EVENT,
        {"all": logistic("age"), "controls": logistic("age", "treated == 0")},
        "difference",
    ),
    "an arm's only cost": (
        ROWS.assign(cost=ROWS.cost.where(~OTHER_TREATED, 0)),
        {"a": analysis("glm", "cost ~ treated")},
        "cell",
    ),
    "a filter that leaves one patient out": (
        ROWS,
        {"all": cox("treated"), "fewer": cox("treated", f"cost != {ROWS.cost[7]}")},
        "difference",
    ),
    "two events in all": (ROWS.assign(status=1 * (ROWS.index < 2)), {"a": cox("age")}, "events"),
    "one patient's level, from two summaries' counts": (
        LONE_GAP,
        {"all": summary("stage"), "complete": summary("stage + marker")},
        "difference",
    ),
}


@pytest.mark.parametrize("case", STILL_REFUSED)
def test_what_shows_through_any_rounding_is_still_refused(case):
    rows, analyses, rule = STILL_REFUSED[case]
    assert rules_of(results_of(rows, analyses)) == {rule}


def test_two_tables_that_differ_by_one_patient_keep_their_means_but_not_both_sets_of_counts():
    analyses = {"all": table("age + stage"), "complete": table("age + stage", "!is.na(marker)")}
    first, second = (e["groups"][0]["variables"] for e in results_of(LONE_GAP, analyses).values())
    assert first["age"]["mean"] and second["age"]["mean"]
    assert all(first["stage"]["counts"]) and second["stage"]["counts"] == [None] * 3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (analysis("glm", "cost ~ treated"), analysis("glm", "cost ~ treated + marker")),
        (
            analysis("glm", "cost ~ treated"),
            analysis("glm", "cost ~ treated", where="!is.na(marker)"),
        ),
        (cox("treated + age"), cox("treated + I(age + 0 * marker)")),
        (logistic("treated"), logistic("treated + offset(0 * marker)")),
    ],
)
def test_a_main_estimate_that_one_patient_sets_apart_from_an_earlier_one_is_coarser(first, second):
    found = results_of(LONE_GAP, {"first": first, "second": second})
    place = found["first"]["terms"].index("treated")
    steps = [each["rounding"]["coef"][place] / each["se"][place] for each in found.values()]
    assert steps[0] < 1 / 50 and steps[1] > 1 / np.sqrt(len(ROWS))
    assert "digits" in found["second"]["withheld"]


def test_it_is_coarser_beside_an_earlier_plan_with_every_digit_too():
    sites = SitesInMemory(cut(LONE_GAP, 150, 150).values())
    sites.run(plan({"a": cox("treated")}))
    found = sites.run(plan({"a": cox("treated + marker")}, version=3))
    assert "digits" in found["a"]["withheld"]


def test_events_in_a_large_group_are_not_hidden_for_the_sake_of_one_site():
    analyses = {"a": curve("sex", times=[10, 30, 60])}
    exact, rounded = (
        results_of(EVENTS_AT_ONE_SITE, analyses, digits=each)["a"]["curves"]
        for each in ("all", "rounded")
    )
    assert any(None in each["survival"] for each in exact)
    assert not any(None in each["survival"] for each in rounded)
