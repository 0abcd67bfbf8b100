"""Leaks that need a site to leave or refresh, or the last digits that a master really receives.

Each test first works the patient's value out from what pooling gives, so it is known that the
result which the sites refuse or round would have given it away.
"""

import itertools

import numpy as np
import pytest
from scipy.special import gammaln, xlogy

from leaks.scenarios import at_three_sites, model, patients, plan
from sitefit._blocking import wait_for
from sitefit._lab.sites import Consortium
from sitefit._plans import screen
from sitefit_protocol.errors import SiteRefused
from sitefit_runtime.profiles import built_in_text
from support.plans import in_memory, members, rules_of, summary, table
from support.sites import approved, run, upload

pytestmark = pytest.mark.usefixtures("warm_host")


def with_deviations(at_the_last_site):
    rows = patients(size=900).assign(deviated=0)
    rows.loc[[*range(0, 60, 3), *range(1, 60, 3)], "deviated"] = 1
    rows.loc[range(2, 2 + 3 * at_the_last_site, 3), "deviated"] = 1
    return at_three_sites(rows)


def without_the_last_site(parties):
    staying = Consortium(parties.master, [parties.sites["a"], parties.sites["b"]])
    staying.confirm_roster("Two sites")
    return staying


MAIN_AND_PER_PROTOCOL = plan(
    {"main": summary("score"), "per_protocol": summary("score", "deviated == 0")}
)


def test_a_large_site_with_one_deviation_cannot_be_subtracted_by_leaving():
    frames = with_deviations(at_the_last_site=1)

    def total_of_those_who_deviated(sites):
        chosen = {name: frames[name] for name in sites}
        main, kept = (in_memory(MAIN_AND_PER_PROTOCOL, n, chosen) for n in ("main", "per_protocol"))
        return main["n"] * main["mean"][0] - kept["n"] * kept["mean"][0]

    given_away = total_of_those_who_deviated("abc") - total_of_those_who_deviated("ab")
    assert given_away == pytest.approx(frames["c"].score.iloc[0])

    with members(frames) as parties:
        assert rules_of(run(parties, approved(parties, MAIN_AND_PER_PROTOCOL))) == {}
        staying = without_the_last_site(parties)
        again = run(staying, approved(staying, MAIN_AND_PER_PROTOCOL))
    assert rules_of(again) == {"main": "difference", "per_protocol": "difference"}
    assert "Keep the sites as they were" in str(again.errors["main"])


def test_a_site_whose_rows_would_pass_alone_is_free_to_leave():
    with members(with_deviations(at_the_last_site=20)) as parties:
        assert rules_of(run(parties, approved(parties, MAIN_AND_PER_PROTOCOL))) == {}
        staying = without_the_last_site(parties)
        again = run(staying, approved(staying, MAIN_AND_PER_PROTOCOL))
    assert rules_of(again) == {}
    assert again["main"].n == 600


def histograms_that_fit(result, *, within):
    """Every count of patients with 0 to 4 stays that the result's totals and likelihood allow."""
    n, total = result["n"], round(result["n"] * np.exp(result["coef"][0]))
    mean, stays = total / n, np.arange(5)
    larger = np.array([*itertools.product(range(n // 3), range(n // 10), range(n // 30))])
    ones = total - larger @ stays[2:]
    counts = np.column_stack([n - ones - larger.sum(axis=1), ones, larger])
    likelihood = counts @ (xlogy(stays, mean) - mean - gammaln(stays + 1))
    deviance = 2 * counts @ xlogy(stays, stays / mean)
    fits = np.maximum(abs(likelihood - result["loglik"]), abs(deviance - result["deviance"]))
    return counts[(fits <= within) & (counts >= 0).all(axis=1)].tolist()


def test_a_poisson_models_likelihood_does_not_spell_out_the_outcomes_histogram():
    histogram = [140, 100, 45, 14, 1]
    stays = np.random.default_rng(1).permutation(np.repeat(np.arange(5), histogram))
    frames = at_three_sites(patients(size=300).assign(stays=stays))
    study = plan({"stays": model("stays ~ 1", "poisson")})
    assert histograms_that_fit(in_memory(study, "stays", frames), within=1e-8) == [histogram]

    with members(frames) as parties:
        released = run(parties, approved(parties, study))["stays"].to_dict()
    assert all(released[key] % 1 == 0 for key in ("loglik", "deviance", "null_deviance", "aic"))
    possible = histograms_that_fit(released, within=0.5)
    assert histogram in possible
    assert len({each[4] for each in possible}) >= 5, "It is not known how many stayed four times."


@pytest.mark.parametrize("has_record_ids", [True, False])
def test_a_hidden_count_stays_hidden_after_a_site_refreshes_another_column(has_record_ids):
    rows = patients(size=300).assign(record=lambda rows: rows.index, grade="low")
    rows.loc[range(100, 118), "grade"], rows.loc[[200, 201], "grade"] = "middle", "high"
    frames, settings = at_three_sites(rows), {"id": "record"} if has_record_ids else {}
    count = {"middle": summary("age", 'grade == "middle"')}

    with members(frames) as parties:
        for name, site in parties.sites.items():
            upload(site, frames[name], **settings)
        first = run(parties, approved(parties, plan({"t": table("grade")})))
        shown = first["t"].to_dict()["groups"][0]["variables"]["grade"]["counts"]
        assert shown == [280, None, None]

        upload(parties.sites["a"], frames["a"].assign(weight=frames["a"].weight + 1), **settings)
        later = plan(count | {"other": summary("weight")})
        results = run(parties, approved(parties, later))
    assert rules_of(results) == {"middle": "difference"}
    assert "hides a small count" in str(results.errors["middle"])


def suspending_after_two_refusals(folder):
    profile = built_in_text("standard").replace("after_refusals = 20", "after_refusals = 2")
    (folder / "wary.toml").write_text(profile)
    return {"policy": str(folder / "wary.toml")}


def test_a_refresh_of_one_patient_suspends_no_plan(tmp_path):
    frames = at_three_sites(patients(size=300))
    study = plan({name: summary(name) for name in ("age", "weight", "time")})
    with members(frames, suspending_after_two_refusals(tmp_path)) as parties:
        study = approved(parties, study)
        assert rules_of(run(parties, study)) == {}
        upload(parties.sites["a"], frames["a"][1:])
        assert parties.sites["a"].steward.refresh(study.id).outcome == "refreshed"
        for _ in range(2):
            found = wait_for(screen(study, parties.master))
            assert [each.code for each in found.values()] == ["difference"] * 3


def test_refusals_by_check_count_towards_suspension(tmp_path):
    """That `age > 70` is refused beside `age >= 70` tells that a patient or two is exactly 70."""
    rows = patients(size=600).assign(age=lambda rows: rows.age.round() + 0.5)
    rows.loc[:2, "age"] = [60, 65, 70]
    asked = {f"from_{age}": summary("weight", f"age >= {age}") for age in (60, 65, 70)}
    probes = {f"over_{age}": summary("weight", f"age > {age}") for age in (60, 65, 70)}

    with members(at_three_sites(rows), suspending_after_two_refusals(tmp_path)) as parties:
        study = approved(parties, plan(asked | probes))
        assert rules_of(run(parties, study, only=asked)) == {}

        def check(name):
            return wait_for(screen(study, parties.master, only=[name]))[name]

        assert check("over_60").code == check("over_65").code == "difference"
        with pytest.raises(SiteRefused, match="suspended"):
            check("over_70")
