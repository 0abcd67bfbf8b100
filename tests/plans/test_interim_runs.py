"""A registry's plan that runs again every month, with no steward's act."""

import numpy as np
import pytest

import sitefit
from support import every_method
from support.fitting import patients
from support.models import centres
from support.plans import cox, curve, cut, logistic, members, plan, table
from support.sites import approved, run, upload
from support.sites_in_memory import Refusal, SitesInMemory

EVERYONE = patients(0, 1800).assign(record=lambda rows: rows.index)
EVERYONE["rare"] = 1 * (np.random.default_rng(0).random(1800) < 0.04)
EVERYONE.loc[::97, "marker"] = np.nan
PAPER = {
    "baseline": table("age + sex + stage + rare + marker", by="treated == 1"),
    "curves": curve("I(treated == 1)"),
    "crude": cox("treated"),
    "adjusted": cox("treated + age + stage + rare + log(marker)"),
    "women": logistic("treated + age", 'sex == "F"'),
}


def registry(count, month=0):
    """Follow-up ends at a day that moves on each month, so earlier patients change too."""
    rows, horizon = EVERYONE[:count], 40 + 3 * month
    return rows.assign(
        time=rows.time.clip(upper=horizon), status=rows.status * (rows.time <= horizon)
    )


def in_three(rows):
    return {name: rows[rows.index % 3 == place] for place, name in enumerate("abc")}


def test_a_year_of_refreshes_needs_no_steward_and_a_second_paper_then_runs(warm_host):
    with members(in_three(registry(1300))) as parties:
        study, costs = approved(parties, plan(PAPER, version=3, reruns=12)), []
        log = parties.sites["a"].steward.log
        for month in range(13):
            rows = registry(1300 + 39 * month, month)
            for name, site in parties.sites.items() if month else ():
                upload(site, in_three(rows)[name])
                assert site.steward.refresh(study.id).outcome == "refreshed"
            before = log.head().seq
            results = run(parties, study)
            assert not results.errors, (month, results.errors)
            assert {"interim" in each.to_dict() for each in results.values()} == {month > 0}
            assert results["crude"].n == len(rows)
            logged = [*log.rows(before)]
            costs.append([sum(getattr(e, key) for e in logged) for key in ("numbers", "requests")])
        assert (np.array(costs[-1]) <= 2 * np.array(costs[0])).all()

        second = {"table": table("age + stage + cost", by="sex"), "cox": cox("sex + age + stage")}
        second = approved(parties, plan(second, title="A second paper", version=3))
        assert not run(parties, second).errors


class Registry:
    def __init__(self, analyses, *, has_ids=True, **more):
        self._study, self._has_ids = plan(analyses, **{"version": 3, "reruns": 2} | more), has_ids
        self.sites = SitesInMemory([None] * 3)

    def run(self, rows, **how):
        rows = rows if self._has_ids else rows.drop(columns="record")
        for site, own in zip(self.sites.sites, in_three(rows).values(), strict=True):
            site.rows = own
        return self.sites.run(self._study, **how)

    def stage(self, rows, **how):
        (found,) = self.run(rows, **how).values()
        if isinstance(found, Refusal):
            return f"{found.rule}: {found.objections[0].remedy[:21]}"
        is_fine = found["rounding"]["coef"][0] < found["se"][0] / 50
        assert is_fine != ("interim" in found.outcome.values)
        return "fine" if is_fine else "interim"


TOO_SOON, SPENT = "reruns: Fewer than 10 of its ", "reruns: It has had all the in"


@pytest.mark.parametrize("has_ids", [True, False])
def test_only_the_first_run_and_one_final_run_have_the_finer_steps(has_ids):
    found = Registry({"a": cox("treated + age")}, has_ids=has_ids)
    sizes = (300, 300, 309, 310, 310, 319, 330, 360)
    stages = ["fine", "fine", TOO_SOON, "interim", "interim", TOO_SOON, "interim", SPENT]
    assert [found.stage(registry(each)) for each in sizes] == stages
    assert [found.stage(registry(330), final=each) for each in (True, True, False)] == ["fine"] * 3
    assert found.stage(registry(360), final=True) == "reruns: It has had its final "


@pytest.mark.parametrize("has_ids", [True, False])
def test_patients_who_have_gone_or_changed_count_once_each(has_ids):
    rows = registry(300)
    for count, stage in ((9, TOO_SOON), (10, "interim")):
        for later in (rows[count:], rows.assign(age=rows.age + 0.03 * (rows.index < count))):
            found = Registry({"a": cox("treated + age")}, has_ids=has_ids)
            assert [found.stage(rows), found.stage(later)] == ["fine", stage]


def test_a_site_that_stopped_before_recording_the_first_run_agrees_that_the_next_is_interim():
    found = Registry({"a": cox("treated + age")})
    assert found.stage(registry(300)) == "fine"
    found.sites.sites[1].released.clear()
    assert found.stage(registry(330)) == "interim"


def test_one_new_patient_in_a_level_does_not_show_in_a_table():
    found, rows = Registry({"a": PAPER["baseline"]}), registry(600)
    found.run(rows)
    later = registry(630).assign(rare=lambda e: np.where(e.index < 600, e.rare, e.index == 600))
    result = found.run(later)["a"]
    for group, own in zip(
        result["groups"], (later, *dict([*later.groupby("treated")]).values()), strict=True
    ):
        counts = group["variables"]["rare"]["counts"]
        assert counts == [5 * round(each / 5) for each in np.bincount(own.rare)]
    assert result["groups"][0]["n"] == 630
    assert result["rounding"]["groups"][1]["variables"]["rare"]["counts"] == [5, 5]


def test_every_method_gives_an_interim_result_near_the_final_one():
    rows = every_method.with_columns(centres(0, 660).drop(columns="site"))
    study = plan(every_method.ANALYSES, variables=every_method.VARIABLES, version=3, reruns=1)
    sites = SitesInMemory(cut(rows[:600], 300).values())
    sites.run(study)
    for site, own in zip(sites.sites, (rows[:300], rows[300:]), strict=True):
        site.rows = own
    interim, final = sites.run(study), sites.run(study, final=True)
    for name, found in interim.items():
        values, finer = found.outcome.values, final[name].outcome.values
        assert values["interim"] and "interim" not in finer and values["n"] == finer["n"], name
        if values.get("n_events"):
            assert values["n_events"] % 5 == 0, name
        if "se" in values:
            gaps = np.subtract(values["coef"], finer["coef"]) / finer["se"]
            # Half of each step, which are at most 3.8 and four times 3.8 patients' worth.
            assert np.abs(gaps).max() < 9.5 / np.sqrt(values["n"]), name


def test_reruns_need_rounded_results():
    with pytest.raises(sitefit.StudyError, match="`reruns` needs rounded results"):
        plan(PAPER, version=3, digits="all", reruns=3)
