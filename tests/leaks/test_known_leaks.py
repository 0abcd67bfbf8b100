"""Ordinary plans whose exact results would give one patient away, on sites in memory.

Each kind of leak is tried with several methods, and beside data on which nothing needs hiding.
"""

import pandas as pd
import pytest

from leaks import scenarios
from leaks.scenarios import EVENT, GAP, NOBODY, PAIR, PLANTED, at_three_sites, model, plan
from sitefit import Study
from support.plans import analysis, summary, table
from support.sites_in_memory import Refusal, SitesInMemory


def patients(plant=NOBODY):
    return scenarios.patients(plant, size=300)


def sites_with(rows):
    return SitesInMemory(at_three_sites(rows).values())


def run(rows, analyses, **more):
    return sites_with(rows).run(plan(analyses, **more))


def withheld_in(fit):
    return set(fit.outcome.values.get("withheld", ()))


WEIGHTED_CURVE = {"times": [20, 30], "propensity": "who"}
PAIRS = {
    "logistic": model("died ~ treated + dialysis + age", "binomial"),
    "linear": model("score ~ treated + dialysis + age"),
    "risk difference": model("died ~ treated + dialysis + age", robust=True),
    "rate": model("died ~ treated + dialysis + age + offset(log(time))", "poisson"),
    "cox": analysis("cox", "Surv(time, died) ~ treated + dialysis + age"),
    "weibull": analysis("parametric-survival", "Surv(time, died) ~ treated + dialysis + age"),
}


@pytest.mark.parametrize("name", PAIRS)
def test_two_terms_that_share_one_patient_cost_the_covariance_matrix(name):
    fit = run(patients(PAIR), {"model": PAIRS[name]})["model"]
    assert not isinstance(fit, Refusal), str(fit)
    assert "cov" not in fit.outcome.values
    assert "cov" in withheld_in(fit)
    assert len(fit["se"]) == len(fit["coef"])


@pytest.mark.parametrize("name", PAIRS)
def test_two_terms_that_share_many_patients_keep_it(name):
    fit = run(patients(), {"model": PAIRS[name]})["model"]
    assert withheld_in(fit) == set()


def test_what_uses_a_rounded_model_is_rounded_too_or_else_refused():
    analyses = {
        "who": analysis("propensity", "died ~ treated + dialysis + age"),
        "weighted": model("score ~ died", propensity="who"),
        "curve": analysis("survival-curve", "Surv(time, treated) ~ I(died == 1)", **WEIGHTED_CURVE),
    }
    found = run(patients(PAIR), analyses)
    assert "digits" in withheld_in(found["who"]) & withheld_in(found["weighted"])
    assert "Drop a term of `who`" in str(found["curve"])
    found = run(patients(), analyses)
    assert [withheld_in(each) for each in found.values()] == [set()] * 3


def test_a_lasso_has_no_errors_to_round_by_and_is_refused():
    lasso = analysis("lasso", "died ~ treated + dialysis + age", family="binomial", n_lambdas=4)
    assert "cell (treated:dialysis)" in str(run(patients(PAIR), {"lasso": lasso})["lasso"])


BY_ARM = table("age + score", by="treated == 1")
WITH_DIALYSIS = model("score ~ treated + age + dialysis")


def means_by_arm(fit):
    return [group["variables"]["age"]["mean"] for group in fit["groups"][1:]]


def test_a_model_after_a_table_is_rounded_if_one_patient_of_an_arm_lacks_a_value():
    found = run(patients(GAP), {"table": BY_ARM, "model": WITH_DIALYSIS})
    assert None not in means_by_arm(found["table"])
    assert {"cov", "digits"} <= withheld_in(found["model"])


def test_a_table_after_that_model_leaves_out_the_arms_means():
    found = run(patients(GAP), {"model": WITH_DIALYSIS, "table": BY_ARM})
    assert withheld_in(found["model"]) == set()
    assert means_by_arm(found["table"]) == [None, None]
    assert found["table"]["groups"][0]["variables"]["age"]["mean"] is not None


def test_a_mean_that_can_hold_nothing_back_is_refused_and_names_the_earlier_result():
    analyses = {"adjusted": WITH_DIALYSIS, "mean": summary("age", "treated == 1")}
    refusal = run(patients(GAP), analyses, title="Blood pressure")["mean"]
    assert refusal.rule == "difference"
    assert '`adjusted` (score ~ treated + age + dialysis) in "Blood pressure"' in str(refusal)


def test_nothing_is_withheld_where_many_in_each_arm_lack_the_value():
    rows = patients()
    rows.loc[:17, "dialysis"] = None
    found = run(rows, {"table": BY_ARM, "model": WITH_DIALYSIS})
    assert withheld_in(found["table"]) == withheld_in(found["model"]) == set()


def visits(missed):
    rows = patients().assign(patient=lambda rows: rows.index)
    second = rows.assign(visit="second", score=rows.score[::-1].to_numpy()).drop(index=missed)
    both = pd.concat([rows.assign(visit="first"), second])
    return SitesInMemory([both[both.patient % 3 == site] for site in range(3)])


def plan_of_visits(analyses):
    variables = {"visit": {"levels": ["first", "second"]}}
    return plan(analyses, patient="patient", variables=variables)


@pytest.mark.parametrize(("missed", "is_shown"), [([PLANTED], False), (range(12), True)])
def test_a_table_by_visit_leaves_out_only_what_is_the_same_at_both(missed, is_shown):
    fit = visits(missed).run(plan_of_visits({"t": table("age + score", by="visit")}))["t"]
    assert [each is not None for each in means_by_arm(fit)] == [is_shown] * 2
    assert all(each["variables"]["score"]["mean"] for each in fit["groups"])


def test_each_visits_own_mean_cannot_be_asked_for_in_turn():
    means = {each: summary("age", f'visit == "{each}"') for each in ("first", "second")}
    found = visits([PLANTED]).run(plan_of_visits(means))
    assert not isinstance(found["first"], Refusal)
    assert found["second"].rule == "difference"


def of_the_controls_after_everyone(rows, formula, family):
    analyses = {"all": model(formula, family), "controls": model(formula, family, "treated == 0")}
    return run(rows, analyses)["controls"]


def test_the_controls_events_cannot_be_subtracted_from_everyones():
    rate = ("died ~ age + offset(log(time))", "poisson")
    assert of_the_controls_after_everyone(patients(EVENT), *rate).rule == "difference"
    assert withheld_in(of_the_controls_after_everyone(patients(), *rate)) == set()


def test_a_linear_model_of_events_shows_no_count_and_so_is_only_rounded():
    risk = ("died ~ age", "gaussian")
    assert "digits" in withheld_in(of_the_controls_after_everyone(patients(EVENT), *risk))
    assert withheld_in(of_the_controls_after_everyone(patients(), *risk)) == set()


@pytest.mark.parametrize("disclosure", ["single study", "site", "pooled"])
def test_every_kind_of_study_takes_the_same_path(disclosure):
    definition = PAIRS["logistic"]
    rows = pd.concat([patients(PAIR)] * 2, ignore_index=True)
    if disclosure == "single study":
        study = Study(title="A study", **definition)
    else:
        study = plan({"model": definition}, disclosure)
    second_site = patients() if disclosure != "pooled" else patients(PAIR).drop(index=PLANTED)
    found = SitesInMemory([rows, second_site]).run(study)
    assert ["cov" in withheld_in(each) for each in found.values()] == [True]


def test_a_refusal_says_when_it_is_only_without_one_site_that_a_level_is_small():
    rows = patients().assign(smoker=lambda rows: 1 * rows.index.isin([*range(0, 21, 3), 1]))
    said = str(run(rows, {"model": model("score ~ smoker + age")})["model"])
    assert "not once one site is left out" in said
    assert "empty" not in said
    assert "merge" not in said.lower(), "A variable with two levels has none to merge."


def test_a_refusal_says_when_an_earlier_version_of_the_plan_is_the_cause():
    rows = patients()
    sites, second_oldest = sites_with(rows), rows.age.nlargest(2).iloc[1]
    first = plan({"mean": summary("weight")})
    sites.run(first)
    amended = plan({"mean": summary("weight", f"age <= {second_oldest}")})._spec
    first_id = first._spec.replace(sites=[site.card for site in sites.sites]).id
    refusal = sites.run(amended.replace(amends=first_id))["mean"]
    assert "An earlier version of this plan" in str(refusal)


@pytest.mark.parametrize("near", [40, 150, 260])
def test_a_waiver_of_cell_covers_an_analysis_own_cut_points_and_no_difference(near):
    rows = patients().assign(age=lambda rows: rows.index)
    cuts = model("weight ~ I(age >= 100) + I(age >= 101) + I(age >= 200) + I(age >= 201)")
    cuts["formula"] += f" + I(age >= {near})"

    def after(earlier_cut):
        sites = SitesInMemory([rows], waived=["cell", "leverage"])
        study = plan({"earlier": summary("weight", f"age >= {earlier_cut}"), "cuts": cuts})
        return sites.run(study)["cuts"]

    assert not isinstance(after(near + 20), Refusal)
    assert after(near + 2).rule == "difference"
