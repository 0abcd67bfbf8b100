"""A pooled plan is compared with a single study or `site` plan as with one total over its sites."""

import numpy as np
import pytest

from leaks.scenarios import EVENT, NOBODY, VARIABLES, model, patients, plan
from sitefit import Study
from support.plans import analysis, summary, table
from support.sites_in_memory import Refusal, SitesInMemory

PER_SITE = 120


def split(rows):
    return [rows[start : start + PER_SITE] for start in range(0, len(rows), PER_SITE)]


def numbered(sites, plant=NOBODY):
    return patients(plant, size=sites * PER_SITE).assign(number=lambda rows: rows.index)


def released_alone(sites, definition, kind="site"):
    study = plan({"first": definition}, "site")
    if kind == "single study":
        study = Study(title="A study", variables=VARIABLES, **definition)
    (result,) = sites.run(study).values()
    assert not isinstance(result, Refusal), str(result)
    return sites


def pooled(sites, definition):
    return sites.check(plan({"later": definition}), "later")


def numbers_sent(sites):
    return sum(len(request.values) for each in sites.rounds for request in each.values())


@pytest.mark.parametrize("kind", ["single study", "site"])
def test_among_fifty_sites_a_pooled_plan_may_follow_and_a_small_difference_is_refused(kind):
    linear = "score ~ treated + dialysis + died + age"
    sites = released_alone(SitesInMemory(split(numbered(50))), model(linear), kind)
    assert pooled(sites, model(linear)) is None
    refusal = pooled(sites, summary("age", "number != 5000"))
    assert refusal.rule == "difference"
    assert "Adding and subtracting" in str(refusal)


def test_the_comparison_is_no_larger_among_more_sites_that_each_lack_other_values():
    def sent_among(count):
        rows = numbered(count)
        for site, name in zip(range(count), ["age", "weight", "time"] * count, strict=False):
            rows.loc[PER_SITE * site : PER_SITE * site + 9, name] = np.nan
        linear = "score ~ treated + age + weight + time"
        sites = released_alone(SitesInMemory(split(rows)), model(linear))
        assert pooled(sites, model(linear, where="number > 100")) is None
        return numbers_sent(sites)

    assert sent_among(9) == sent_among(3)


def test_a_tables_variable_is_compared_although_only_some_sites_lack_it():
    rows = numbered(4)
    rows.loc[:9, "weight"] = np.nan
    rows.loc[300, "time"] = np.nan
    sites = released_alone(SitesInMemory(split(rows)), table("age + weight"))
    assert pooled(sites, summary("weight + time")).rule == "difference"


def test_one_corrected_value_is_noticed_after_a_site_plan():
    sites = released_alone(SitesInMemory(split(numbered(3))), summary("age"))
    first = sites.sites[0]
    first.rows = first.rows.assign(age=first.rows.age + (first.rows.number == 5))
    assert "only a few values" in str(pooled(sites, summary("age")))


@pytest.mark.parametrize(("first", "second"), [("site", "pooled"), ("pooled", "site")])
def test_counts_of_events_are_compared_between_site_and_pooled_plans(first, second):
    sites = SitesInMemory(split(numbered(3, EVENT)))
    everyone, controls = (model("died ~ age", "binomial", each) for each in ("", "treated == 0"))
    assert not isinstance(sites.run(plan({"all": everyone}, first))["all"], Refusal)
    assert sites.check(plan({"controls": controls}, second), "controls").rule == "difference"


def test_a_total_over_one_sites_old_rows_and_anothers_new_rows_is_still_compared():
    frames = [each.assign(record=each.index) for each in split(numbered(3))]
    sites = SitesInMemory([each[:80] for each in frames])
    released_alone(sites, summary("age"))
    for site, rows in zip(sites.sites, frames, strict=True):
        site.rows = rows
        released_alone(sites, summary("age"))
    # These are the rows of the second of the four runs, less one patient.
    as_then = "number != 7 & (number < 200 | (number >= 240 & number < 320))"
    assert pooled(sites, summary("age", as_then)).rule == "difference"


def test_an_arm_is_compared_where_each_site_has_only_one_arm():
    rows = numbered(4).assign(treated=lambda rows: rows.index // PER_SITE % 2)
    sites = released_alone(SitesInMemory(split(rows)), model("score ~ treated + age"))
    assert pooled(sites, summary("age", "treated == 1")) is None
    assert pooled(sites, summary("age", "treated == 1 & number != 130")).rule == "difference"


def test_a_total_that_some_of_the_sites_repeated_by_themselves_is_still_compared():
    sites = released_alone(SitesInMemory(split(numbered(4))), summary("age"))
    everyone, sites.sites = sites.sites, sites.sites[:2]
    again = sites.run(plan({"first": summary("age"), "size": analysis("count")}, "site"))
    assert not any(isinstance(each, Refusal) for each in again.values())
    sites.sites = everyone
    refusal = pooled(sites, summary("age", "number < 240 & number != 7"))
    assert "`first`" in str(refusal)
