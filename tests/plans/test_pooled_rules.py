"""Each rule refuses on the pooled rows, names its term, and gives a remedy that works."""

import re
from pathlib import Path

import numpy as np
import pytest

import sitefit
from sitefit._blocking import wait_for
from sitefit._plans import screen
from sitefit_runtime.calls import Terms
from sitefit_runtime.profiles import built_in_text
from support.fitting import LEVELS, patients
from support.plans import (
    allowing_every_digit,
    analysis,
    cox,
    cut,
    logistic,
    members,
    plan,
    rules_of,
    summary,
)
from support.sites import approved, cox_study, proposed, run


def awkward():
    rows = patients(0, 600)
    place = np.arange(600)
    return rows.assign(
        grade=np.where(np.isin(place, [100, 400]), "rare", np.where(place % 2, "low", "high")),
        seldom=np.isin(place, [100, 400]) * 1,
        typo=np.where(place == 100, 1e5, rows.cost),
        harm=np.where(rows.sex == "F", np.isin(place, place[rows.sex == "F"][[0, -1]]), place % 2)
        * 1,
        local=np.where(place < 3, rows.age, 0),
        here=np.isin(place, [*range(3, 100), 400]) * 1,
        gap=np.where(place == 100, np.nan, rows.w),
    )


VARIABLES = LEVELS | {"grade": {"levels": ["low", "high", "rare"]}}
REFUSED = {  # each with its rule and term, and the same after the remedy
    "few": (cox("age", "age > 86"), "rows", "", cox("age", "age > 70")),
    "events": (analysis("cox", "Surv(time, seldom) ~ age"), "events", "seldom", cox("age")),
    "level": (cox("age + grade"), "cell", "grade", cox('age + I(grade == "low")')),
    "two-valued": (cox("age + seldom"), "cell", "seldom", cox("age + treated")),
    "outlier": (logistic("typo"), "leverage", "typo", logistic("log(typo)")),
    "within": (
        analysis("glm", "harm ~ sex", family="binomial"),
        *("cell", "sex"),
        analysis("glm", "harm ~ stage", family="binomial"),
    ),
    "wide": (
        analysis("glm", "cost ~ age + w + marker + stage * sex + time + visits", "age > 79"),
        *("columns", ""),
        analysis("glm", "cost ~ w", "age > 75"),
    ),
    "sites": (logistic("age + site()"), "cell", "site()", logistic("age")),
    "intercepts": (logistic("w", site_intercepts=True), "rows", "site_intercepts", logistic("w")),
    "one site's": (logistic("w + local"), "cell", "local", logistic("w + age")),
    "without one": (summary("here"), "cell", "here", summary("treated")),
}


def dry(analyses, rows, **more):
    named = {re.sub(r"\W", "_", name): each for name, each in analyses.items()}
    return sitefit.dry_run(plan(named, variables=VARIABLES, **more), cut(rows, 1, 2, 300))


@pytest.mark.usefixtures("quick_rounds")
def test_a_dry_run_shows_every_refusal_at_once_and_the_remedies_work(warm_host):
    results = dry({name: each[0] for name, each in REFUSED.items()} | {"fine": cox("w")}, awkward())
    assert list(results) == ["fine"]
    for error, (_, rule, term, _) in zip(results.errors.values(), REFUSED.values(), strict=True):
        assert (error.code, error.site) == (rule, ""), error
        assert f"Rule `{rule}`" in error.cause and term in error.cause and error.next_step
        assert not re.search(r"\d", str(error)), "it holds no count"
    assert rules_of(dry({name: each[3] for name, each in REFUSED.items()}, awkward())) == {}


@pytest.mark.usefixtures("quick_rounds")
def test_the_remedy_for_missing_values_names_a_cohort_that_passes(warm_host):
    analyses = {"unadjusted": cox("age"), "adjusted": cox("age + gap")}
    error = dry(analyses, awkward()).errors["adjusted"]
    assert error.code == "difference" and "unadjusted" in error.cause
    (cohort,) = re.findall(r"`where` by `(.*?)`", error.next_step)
    results = dry(analyses, awkward(), where=cohort)
    assert [each.to_dict()["n"] for each in results.values()] == [599, 599]


@pytest.mark.usefixtures("quick_rounds")
def test_a_bare_count_is_compared_by_its_filters_only(warm_host):
    assert rules_of(dry({"all": analysis("count"), "a": cox("gap")}, awkward())) == {}
    analyses = {"all": analysis("count"), "known": analysis("count", where="age > 30.1")}
    assert rules_of(dry(analyses, awkward())) == {"known": "difference"}


@pytest.mark.parametrize("disclosure", ["pooled", "site"])
@pytest.mark.usefixtures("quick_rounds")
def test_every_rule_counts_patients(disclosure, warm_host):
    """One patient at each site has all twelve rows of a level."""
    rows = patients(0, 600).assign(pid=np.arange(600) // 12, rare=np.arange(600) % 300 < 12)
    analyses = {"rare": summary("rare"), "fine": analysis("glm", "cost ~ treated + cluster(pid)")}
    for patient, refused in ((None, {}), ("pid", {"rare": "cell"})):
        study = plan(analyses, disclosure, patient=patient)
        assert rules_of(sitefit.dry_run(study, cut(rows, 300))) == refused


def test_a_site_plan_judges_each_site_alone_and_so_does_a_single_study(warm_host):
    frames = cut(awkward(), 300)
    within = REFUSED["within"][0] | {"formula": "harm ~ stage * sex"}
    frames["a"] = frames["a"].assign(harm=lambda rows: (rows.index % 2) * (rows.sex == "M"))
    frames["a"].loc[frames["a"].index[frames["a"].sex == "F"][:1], "harm"] = 1
    study = plan({"within": within, "fine": cox("age")}, "site")
    results = sitefit.dry_run(study, frames)
    assert rules_of(results) == {"within": "cell"} and "At a" in str(results.errors["within"])

    with members({"a": frames["a"]}) as parties:
        single = proposed(parties, sitefit.Study(title="Old", variables=LEVELS, **within))
        with pytest.raises(sitefit.DataError, match=r"`cell`: harm = 1 .* sex = F: 1 row"):
            parties.sites["a"].steward.approve(single.id, Terms(source="data"))


def test_check_screens_the_analyses_against_each_other_and_releases_nothing(parties):
    analyses = {"a": summary("age"), "b": summary("age", "age > 30.1"), "c": cox("w", "age > 99")}
    study = approved(parties, plan(analyses))
    verdicts = wait_for(screen(study, parties.master))
    codes = {name: error.code for name, error in verdicts.items() if error}
    assert codes == {"b": "difference", "c": "rows"}
    assert not any('"result"' in row.detail for row in parties.sites["a"].steward.log.rows())

    # So the investigator can still choose which of the two to keep.
    amended = approved(parties, plan({"b": analyses["b"]}, amends=study.id))
    assert rules_of(run(parties, amended)) == {}


def test_a_plan_is_judged_against_an_earlier_single_study(warm_host):
    with members(cut(patients(0, 600), 300)) as parties:
        run(parties, approved(parties, cox_study(formula="Surv(time, status) ~ age")))
        with pytest.raises(sitefit.DataError, match="Rule `difference`"):
            approved(parties, plan({"a": summary("age", "age > 30.1")}))


@pytest.mark.usefixtures("quick_rounds")
def test_planned_results_have_an_allowance_too(warm_host):
    powers = {f"a{n}": summary(f"I(age^{1 + n / 10})", "age > 75") for n in range(12)}
    refused = rules_of(dry(powers | {"wide": summary("marker")}, patients(0, 600)))
    assert set(refused.values()) == {"allowance"} and not {"a0", "wide"} & refused.keys()


@pytest.mark.usefixtures("quick_rounds")
def test_strict_asks_for_five_sites_and_its_own_minimums(warm_host):
    rows = patients(0, 1000).assign(four=lambda rows: (rows.index % 250 == 0) * 1)
    study = plan({"four": summary("four"), "fine": cox("age")}, version=3)
    with pytest.raises(sitefit.SetupError, match="asks for 5 sites"):
        sitefit.dry_run(study, cut(rows, 500), policy="strict")
    frames = cut(rows, 200, 200, 200, 200)
    assert rules_of(sitefit.dry_run(study, frames)) == {}
    assert rules_of(sitefit.dry_run(study, frames, policy="strict")) == {"four": "cell"}


@pytest.mark.usefixtures("quick_rounds")
def test_strict_refuses_what_a_tampering_partner_could_solve(warm_host):
    study = plan({"a": logistic("age + marker + w")}, version=3)
    for size, refused in ((100, {"a": "exposure"}), (1000, {})):
        frames = cut(patients(0, size), *[size // 5] * 4)
        assert rules_of(sitefit.dry_run(study, frames, policy="strict")) == refused


@pytest.mark.usefixtures("quick_rounds")
def test_strict_approves_no_new_plan_with_every_digit_and_keeps_an_approved_one(
    warm_host, tmp_path
):
    profile, frames = allowing_every_digit("strict", tmp_path), cut(patients(0, 900), 300, 300)
    with members(frames, {"policy": profile}) as parties:
        earlier = approved(parties, plan({"a": summary("age")}, "site"))
        Path(profile).write_text(built_in_text("strict"))
        (site := parties.sites["a"]).stop("worker")
        site.start("worker")
        found = run(parties, earlier)["a"].to_dict()
        assert found["n"] == 900 and "rounding" not in found

        analyses = {"b": summary("marker")}
        for asking in ({"version": 2}, {"version": 3, "digits": "all"}):
            study = proposed(parties, plan(analyses, "site", **asking))
            with pytest.raises(sitefit.SetupError, match="version = 3, leave out `digits`"):
                site.steward.approve(study.id, Terms(source="data"))
        as_advised = approved(parties, plan(analyses, "site", version=3))
        assert "rounding" in run(parties, as_advised)["b"].to_dict()


def test_a_profile_from_before_plans_does_not_allow_pooled_ones(warm_host, tmp_path, frames):
    text = built_in_text("standard").replace("version = 5", "version = 2")
    (tmp_path / "old.toml").write_text(
        re.sub(r"\[(pooled|open_rounds|allowance)\]\n(.+\n)+", "", text)
    )
    with pytest.raises(sitefit.SetupError, match="does not allow pooled plans"):
        sitefit.dry_run(plan({"a": cox("age")}), frames, policy=tmp_path / "old.toml")
    alone = plan({"a": cox("age")}, "site")
    assert "a" in sitefit.dry_run(alone, {"d": frames["d"]}, policy=tmp_path / "old.toml")
