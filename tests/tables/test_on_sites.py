"""Tables and exact curves through real sites, beside other analyses."""

import numpy as np
import pytest

import sitefit
from sitefit_runtime.calls import Terms
from support import screening
from support.fitting import patients
from support.plans import analysis, cox, curve, cut, follow_up, members, plan, rules_of, table
from support.sites import approved, proposed, run

ROWS = patients(0, 600).assign(rare=lambda rows: rows.index.isin([100, 500]))
ROWS.loc[[7, 350], "marker"] = np.nan
ROWS.loc[[7, 350, 351], "cost"] = np.nan
FRAMES = cut(ROWS, 1, 2, 300)
PAPER = {
    "table": table("age + marker + cost + stage + rare", by="sex"),
    "curve": curve("sex", times=[10, 30]),
    "dense": curve(),
    "causes": analysis(
        "cumulative-incidence", "Surv(time, status * (1 + response)) ~ sex", times=[20]
    ),
    "model": cox("age + stage"),
}


def test_a_pooled_plan_gives_what_is_tested_in_memory_and_again_for_free(warm_host):
    with members(FRAMES) as parties:
        study = approved(parties, plan(PAPER))
        results, steward = run(parties, study), parties.sites["c"].steward
        assert rules_of(results) == {}
        for name in ("table", "curve", "dense", "causes"):
            assert (
                results[name]._saved.outcome
                == screening.outcome(study, name, FRAMES.values()).outcome
            )
        spent = steward.study(study.id).approval.spent
        assert run(parties, study).to_dict() == results.to_dict()
        assert steward.study(study.id).approval.spent == spent
        assert "each patient's outcome, with a time" in steward.study(study.id).approval.exposure


def test_follow_ups_are_refused_where_a_planned_table_would_hide(warm_host):
    with members(FRAMES) as parties:
        study = plan({name: PAPER[name] for name in ("table", "curve")})
        study = approved(parties, study, follow_ups=True)
        assert follow_up(parties, study, table("age + marker", by="stage")).n == 600
        assert follow_up(parties, study, table("age + rare", by="stage")).code == "cell"
        men = follow_up(parties, study, curve(where='sex == "M"', times=[10, 30]))
        assert men.n == (ROWS.sex == "M").sum()
        with pytest.raises(sitefit.StudyError, match="its own times"):
            follow_up(parties, study, curve("stage"))


@pytest.mark.parametrize("form", ["a plan", "a single study"])
def test_sites_that_are_judged_alone_hide_and_are_not_refused(form, warm_host):
    definition = table("age + stage + rare", by="sex")
    study = plan({"a": definition}, "site")
    if form == "a single study":
        study = sitefit.Study(title="T", variables=study._spec.to_dict()["variables"], **definition)
    found = sitefit.dry_run(study, cut(ROWS, 300))
    overall = (found["a"] if study.analyses else found).to_dict()["groups"][0]["variables"]
    assert (overall["age"]["median"], overall["rare"]["counts"]) == (ROWS.age.median(), [None] * 2)


def test_a_small_site_whose_budget_ends_the_search_still_gives_a_table(warm_host):
    found = sitefit.dry_run(plan({"a": table("age + w", by="sex")}, "site"), cut(ROWS, 40))["a"]
    assert found.to_dict()["groups"][0]["variables"]["w"]["mean"] == pytest.approx(ROWS.w.mean())
    assert "cut short" in found.warnings[0]


def test_a_strict_site_hides_by_its_own_limit_and_refuses_exact_curves(warm_host):
    rows = patients(1, 3000).assign(few=lambda rows: rows.index % 400 == 0)
    study = plan({"a": table("few + treated + sex"), "b": curve(times=[10])}, version=3)
    results = sitefit.dry_run(study, cut(rows, *[600] * 4), policy="strict")
    assert rules_of(results) == {"b": "exposure"}
    assert results["a"].to_dict()["groups"][0]["variables"]["few"]["counts"] == [None, None]


def test_only_a_waiver_by_every_steward_shows_a_small_count(warm_host):
    with members(FRAMES) as parties:
        study = proposed(parties, plan({"a": table("rare")}))
        for waiving, counts in (("abc", [None, None]), ("abcd", [598, 2])):
            for name, site in parties.sites.items():
                waivers = dict.fromkeys(["cell", "difference"] * (name in waiving), "A reason")
                site.steward.approve(study.id, Terms(source="data", waivers=waivers, budget=None))
                site.steward.top_up(study.id, 100, "Another run")
            (group,) = run(parties, study)["a"].to_dict()["groups"]
            assert group["variables"]["rare"]["counts"] == counts
