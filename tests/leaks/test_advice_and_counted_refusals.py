"""Advice on a withheld part works, and only a small refresh's refusal goes uncounted."""

import pytest

from leaks.scenarios import EVENT, GAP, PAIR, model, patients, plan
from sitefit_policies.rules.suspension import Suspension
from sitefit_policies.scope import Scope, StudyKind
from support.plans import summary, table
from support.sites_in_memory import SitesInMemory

BY_ARM = table("age + score", by="treated == 1")
ADVISED = {
    "a level is rare within another term's": (
        PAIR,
        {"model": model("score ~ treated + dialysis + age")},
        "within a level of another term",
        model("score ~ treated + age"),
    ),
    "a level is rare among the events": (
        EVENT,
        {"model": model("died ~ treated + age + score", "binomial", robust=True)},
        "rare among the patients with an event",
        model("died ~ age + score", "binomial", robust=True),
    ),
    "a few patients lack a term": (
        GAP,
        {"table": BY_ARM, "model": model("score ~ treated + dialysis + age")},
        "drop any term that a few patients lack",
        model("score ~ treated + age"),
    ),
    "an earlier analysis has nearly the same events": (
        EVENT,
        {"all": model("died ~ age"), "model": model("died ~ age + score", where="treated == 0")},
        "use its subgroup",
        model("died ~ age + score"),
    ),
}


@pytest.mark.parametrize("case", ADVISED)
def test_following_the_advice_gives_the_whole_result(case):
    plant, analyses, advice, changed = ADVISED[case]
    sites = SitesInMemory([patients(plant, size=300)])
    reasons = " ".join(sites.run(plan(analyses))["model"]["withheld"].values())
    assert advice in reasons
    assert "merge" not in reasons, "Each of these terms has just two levels."
    assert "withheld" not in sites.run(plan({"changed": changed}))["changed"].outcome.values


def is_counted(refusal):
    assert refusal.rule == "difference"
    return Suspension(after_refusals=20).counts(refusal.objections, Scope(StudyKind.POOLED_PLAN))


def one_patient_gone(rows):
    return rows[1:]


def one_value_corrected(rows):
    return rows.assign(age=rows.age + (rows.index == 5))


def refusal_after(refreshed):
    rows, study = patients().assign(record=lambda rows: rows.index), plan({"mean": summary("age")})
    sites = SitesInMemory([rows])
    sites.run(study)
    sites.sites[0].rows = refreshed(rows)
    return sites.check(study, "mean")


@pytest.mark.parametrize("refreshed", [one_patient_gone, one_value_corrected])
def test_a_refusal_after_a_small_refresh_is_not_counted(refreshed):
    assert not is_counted(refusal_after(refreshed))


def test_a_probe_is_counted_even_if_its_refusal_quotes_the_words_of_a_small_refresh():
    words = refusal_after(one_value_corrected).objections[0].remedy

    # A refusal for missing values spells out the incomplete variable, which the plan names.
    rows = patients()
    rows[words] = rows.weight.where(rows.index != 5)
    probe = plan({"mean": summary("age"), "probe": summary(f"age + `{words}`")})
    refusal = SitesInMemory([rows]).run(probe)["probe"]
    assert any(words in each.remedy for each in refusal.objections)
    assert is_counted(refusal)
