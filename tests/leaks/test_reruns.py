"""A rerun is compared with the last run alone where that is enough, and loses no refusal by it."""

import os
from collections import Counter

import numpy as np
import pytest

from leaks.scenarios import model, patients, plan
from sitefit_policies.history import reruns
from support.plans import summary, table
from support.sites_in_memory import Refusal, SitesInMemory

SEEDS = 100 if os.environ.get("SITEFIT_SOAK") else 5
FIRST = 240  # patients in the first month
MEAN = plan({"mean": summary("age")})


class Registry:
    """Three sites whose patients come, go and are corrected between runs."""

    def __init__(self, *, has_ids=True):
        self.everyone = patients(size=3000).assign(record=lambda rows: rows.index)
        self.present, self.last_added, self._next = list(range(FIRST)), [], FIRST
        self._has_ids = has_ids
        self.sites = SitesInMemory([None] * 3, waived=["allowance"])

    def add(self, count):
        self.last_added = list(range(self._next, self._next + count))
        self.present, self._next = self.present + self.last_added, self._next + count

    def remove(self, rows):
        self.present = [each for each in self.present if each not in set(rows)]

    def refresh(self):
        rows = self.everyone.loc[self.present]
        rows = rows if self._has_ids else rows.drop(columns="record")
        for place, site in enumerate(self.sites.sites):
            site.rows = rows[rows.index % 3 == place]
        return self.sites

    def run(self, study=MEAN):
        return self.refresh().run(study)

    def after_months(self, months, study=MEAN):
        for month in range(months):
            self.add(60 * bool(month))
            assert not any(isinstance(each, Refusal) for each in self.run(study).values())
        return self


def traffic(sites):
    """What one site sent in the last screening."""
    requests = [request for each in sites.rounds for request in each.values()]
    return {
        "rounds": len(sites.rounds),
        "numbers": sum(len(each.values) for each in requests),
        "notes": sum(len(each.note) for each in requests),
    }


@pytest.mark.parametrize(
    ("has_ids", "new_deaths"), [(True, 0), (False, 0), (True, 6)], ids=["ids", "no ids", "deaths"]
)
def test_a_monthly_run_sends_no_more_in_the_fifth_month_than_in_the_third(has_ids, new_deaths):
    study = plan(
        {
            "baseline": table("age + score", by="treated == 1"),
            "linear": model("score ~ treated + age"),
            "on_dialysis": model("died ~ age", "binomial", "dialysis == 1"),
        }
    )
    registry, sent = Registry(has_ids=has_ids), {}
    for month in range(1, 6):
        registry.add(240)
        registry.everyone.loc[range(40 * month, 40 * month + new_deaths), "died"] = 1
        registry.refresh().check_together(study)
        sent[month] = traffic(registry.sites)
        assert not any(isinstance(each, Refusal) for each in registry.run(study).values())
    assert sent[5] == sent[3]
    assert sent[5]["rounds"] == sent[2]["rounds"]


@pytest.mark.parametrize("has_ids", [True, False])
def test_removing_all_but_one_of_last_months_patients_is_refused(has_ids):
    registry = Registry(has_ids=has_ids).after_months(3)
    registry.remove(registry.last_added[1:])
    assert registry.run()["mean"].rule == "difference"


@pytest.mark.parametrize(
    ("added", "is_refused"),
    [([], True), (range(1001, 1121, 2), True), (range(1000, 1120), False)],
    ids=["nobody is added", "only controls are", "both arms are"],
)
def test_removing_an_earlier_months_patients_but_one_needs_fresh_ones_alike(added, is_refused):
    """No two runs are alike. But the fourth is nearly the first and the third, less the second."""
    study = plan({"treated": summary("age", "treated == 1")})
    registry = Registry().after_months(2, study)
    of_second_month = registry.last_added
    registry.add(60)
    registry.run(study)
    registry.remove(of_second_month[1:])
    registry.present += added
    assert isinstance(registry.run(study)["treated"], Refusal) == is_refused


def test_undoing_all_but_one_of_last_months_corrections_is_refused():
    registry = Registry().after_months(2)
    as_entered = registry.everyone.age.copy()
    registry.everyone.loc[:29, "age"] += 1
    assert not isinstance(registry.run()["mean"], Refusal)
    registry.everyone.loc[1:29, "age"] = as_entered[1:30]
    assert registry.run()["mean"].rule == "difference"


def test_patients_who_return_under_new_ids_are_not_taken_for_fresh_ones():
    registry = Registry().after_months(3)
    gone = registry.present[:30]
    registry.remove(gone)
    assert not isinstance(registry.run()["mean"], Refusal)
    registry.everyone.loc[gone, "record"] += 10_000
    registry.present += gone[1:]
    assert registry.run()["mean"].rule == "difference"


def test_removals_at_one_site_have_all_sites_tell_their_whole_history():
    registry = Registry().after_months(3)
    registry.remove(range(0, 30, 3))
    assert not isinstance(registry.run()["mean"], Refusal)
    steps = [each["mean"].step for each in registry.sites.rounds]
    assert steps.count("history") == 2


def change_at_random(registry, random, as_entered):
    """One month's changes, which are often nearly the reverse of an earlier month's."""
    everyone = registry.everyone
    some = random.choice(registry.present, random.choice([1, 4, 12]), replace=False)
    all_but = random.choice([0, 1, 1, 5])
    changes = ["none", "none", "remove", "take back", "correct", "undo", "die", "return"]
    match random.choice(changes):
        case "remove":
            registry.remove(some)
        case "take back":
            registry.remove(registry.last_added[all_but:])
        case "correct":
            everyone.loc[some, "age"] += 7
        case "undo":
            for name in ("age", "died"):
                corrected = everyone.index[everyone[name] != as_entered[name]][all_but:]
                everyone.loc[corrected, name] = as_entered[name][corrected]
        case "die":
            everyone.loc[[*some, *registry.last_added[all_but:][:20]], "died"] = 1
        case "return":
            gone = sorted(set(range(max(registry.present))) - set(registry.present))[all_but:]
            everyone.loc[gone, "record"] += random.choice([0, 10_000])
            registry.present += gone
    registry.add(random.choice([0, 0, 2, 9, 20, 60, 60]))


RANDOM_PLANS = [
    {"mean": summary("age"), "treated": summary("age", "treated == 1")},
    {"mean": summary("age"), "dead": summary("age", "died == 1")},
    {"linear": model("score ~ treated + age"), "older": summary("score", "age > 65")},
    {"risk": model("died ~ age"), "controls": model("died ~ age", where="treated == 0")},
    {"table": table("grade", by="treated == 1"), "mean": summary("age", 'grade == "low"')},
]


def verdicts(sites, study):
    """Whether each analysis is refused, or else what it withholds and which sites need others."""
    found, site = sites.check_together(study), sites.sites[0]

    def sites_that_may_not_leave(name):
        """A site is bound by any run of the analysis that has marked it."""
        runs = [each.release for each in (site.verdicts[name].analysis, *site.released.values())]
        return {
            marked for each in runs if each.analysis == name for marked in each.sites_needing_others
        }

    return {
        name: "refused" if isinstance(each, Refusal) else (each, sites_that_may_not_leave(name))
        for name, each in found.items()
    }


def compare_with_the_whole_history(seed, monkeypatch, months=7):
    """Returns how often the short history led to a refusal, and to a release."""
    random, seen = np.random.default_rng(seed), Counter()
    study, registry = plan(RANDOM_PLANS[seed % len(RANDOM_PLANS)]), Registry(has_ids=seed % 3 > 0)
    everyone = registry.everyone
    everyone["grade"] = random.choice(["low", "middle", "high"], len(everyone), p=[0.8, 0.19, 0.01])
    as_entered = everyone.copy()
    registry.run(study)
    for month in range(months):
        change_at_random(registry, random, as_entered)
        sites = registry.refresh()
        found, sent = verdicts(sites, study), traffic(sites)
        with monkeypatch.context() as patch:
            patch.setattr(reruns, "shortened", lambda *_: None)
            assert found == verdicts(sites, study), f"seed {seed}, month {month}"
        if sent["numbers"] < traffic(sites)["numbers"]:
            seen.update("refused" if each == "refused" else "released" for each in found.values())
        sites.run(study)
    return seen


def test_the_verdicts_are_those_of_the_whole_history(monkeypatch):
    seen = Counter()
    for seed in range(SEEDS):
        seen += compare_with_the_whole_history(seed, monkeypatch)
    assert min(seen["refused"], seen["released"]) >= SEEDS, "The short history must be put to use."
