"""One patient's value, from results that are added and subtracted."""

import numpy as np
import pytest

import sitefit
from sitefit._lab.sites import Consortium, consortium
from sitefit_protocol.rosters import Roster
from sitefit_runtime.calls import Terms
from support import undefended_host as defences
from support.fitting import patients
from support.plans import analysis, cut, members, plan, summary
from support.sites import add_frames, approved, proposed, run
from support.undefended_host import host_for

pytestmark = [pytest.mark.beside_every_method, pytest.mark.usefixtures("quick_rounds")]

SECRET = 3.217
ROWS = patients(0, 600).assign(age=lambda rows: rows.age.round() + 0.5)
ROWS.loc[450, ["age", "marker"]] = 60, SECRET  # the only patient who is exactly 60
FRAMES = cut(ROWS, 200, 200)


@pytest.fixture
def waivers(is_defended):
    return {} if is_defended else {"difference": "To show what it is for"}


def total(results, name):
    """Of the first variable. NaN if it was refused."""
    found = results[name].to_dict() if name in results else {"n": np.nan, "mean": [0]}
    return found["n"] * found["mean"][0]


def require(is_defended, guess, *results, rule="difference"):
    assert (guess == pytest.approx(SECRET, abs=1e-6)) != is_defended
    codes = {error.code for each in results for error in each.errors.values()}
    assert codes == ({rule} if is_defended else set())


THREE = {
    "all": summary("marker"),
    "young": summary("marker", "age < 60"),
    "old": summary("marker", "age > 60"),
}


def test_among_three_analyses(is_defended, waivers):
    with members(FRAMES) as parties:
        found = run(parties, approved(parties, plan(THREE), waivers=waivers))
    require(is_defended, total(found, "all") - total(found, "young") - total(found, "old"), found)


def test_among_five_that_no_three_give_away(is_defended, waivers):
    wheres = [
        *('sex == "F"', 'sex == "M"', "age < 60"),
        *("age > 60 & treated == 1", "age > 60 & treated == 0"),
    ]
    analyses = {f"a{n}": summary("marker", where) for n, where in enumerate(wheres)}
    with members(FRAMES) as parties:
        found = run(parties, approved(parties, plan(analyses), waivers=waivers))
    require(is_defended, np.dot([total(found, n) for n in analyses], [1, 1, -1, -1, -1]), found)


@pytest.mark.parametrize("how", ["an amendment", "another plan", "another name"])
def test_across_plans(how, is_defended, waivers):
    """The later plan lacks the earlier analyses."""
    with members(FRAMES) as parties:
        first = approved(parties, plan({n: THREE[n] for n in ("all", "young")}), waivers=waivers)
        before = run(parties, first)
        later, source = plan({"old": THREE["old"]}, title="Later"), "data"
        if how == "an amendment":
            later = later._amending(first.id)
        elif how == "another name":
            parties.at_each_site(lambda site: site.steward.withdraw(first.id))
            add_frames(parties, {n: rows[::-1] for n, rows in FRAMES.items()}, source := "copy")
        after = run(parties, approved(parties, later, source, waivers=waivers))
    guess = total(before, "all") - total(before, "young") - total(after, "old")
    require(is_defended, guess, before, after)


@pytest.mark.may_refuse("cell")  # the site of one patient stops those with site effects
@pytest.mark.parametrize("order", [1, -1], ids=["gains", "loses"])
def test_across_a_roster_that_changes_by_a_small_site(order, is_defended, waivers):
    frames = cut(ROWS.drop(index=450), 300) | {"tiny": ROWS.loc[[450]]}
    totals, codes = {}, []
    with consortium(frames) as everyone:
        add_frames(everyone, frames)
        for size in (2, 3)[::order]:
            parties = Consortium(everyone.master, list(everyone.sites.values())[:size])
            parties.confirm_roster()
            try:
                found = run(parties, approved(parties, plan({"a": THREE["all"]}), waivers=waivers))
                totals[size] = total(found, "a")
                codes += [error.code for error in found.errors.values()]
            except sitefit.DataError as error:  # no steward can approve it
                totals[size] = np.nan
                codes.append(error.code)
    assert (totals[3] - totals[2] == pytest.approx(SECRET)) != is_defended
    assert codes == ["difference"] * is_defended


def with_own_site(rows):
    """The investigator holds site a, where twenty patients are 60 too."""
    rows = rows.copy()
    rows.loc[:19, "age"] = 60
    return cut(rows, 200, 200), rows.marker[:20].sum()


LEVEL = {"a": summary("marker", "age == 60")}
SPENDING = {"allowance": "It would stop this too, and hide the defence that is tested"}


def by_a_level(parties):
    found = run(parties, approved(parties, plan(LEVEL), waivers=SPENDING))
    return total(found, "a"), found


def by_two_filters(parties):
    analyses = {"a": summary("marker", "age >= 60"), "b": summary("marker", "age > 60")}
    found = run(parties, approved(parties, plan(analyses)))
    return total(found, "a") - total(found, "b"), found


@pytest.mark.parametrize(("way", "rule"), [(by_a_level, "rows"), (by_two_filters, "difference")])
def test_less_the_investigators_own_site(way, rule, is_defended):
    frames, own = with_own_site(ROWS)
    with (
        host_for(defences.judging_without_a_site, is_in=is_defended) as host,
        members(frames, host=host) as parties,
    ):
        guess, found = way(parties)
    require(is_defended, guess - own, found, rule=rule)


def test_less_its_own_site_through_a_mix_of_two_columns(is_defended):
    """Two measurements agree in every patient but one, and in none at the investigator's site."""
    rows = ROWS.assign(again=ROWS.cost + (ROWS.index == 450) * 50.0)
    rows.loc[:199, "again"] += np.random.default_rng(0).normal(0, 50, 200)
    with (
        host_for(defences.judging_without_a_site, is_in=is_defended) as host,
        members(cut(rows, 200, 200), host=host) as parties,
    ):
        model = plan({"a": analysis("glm", "marker ~ cost + again")})
        found, guess = run(parties, approved(parties, model)), np.nan
    if "a" in found:
        fit, own = found["a"].to_dict(), rows[:200]
        products = fit["dispersion"] * np.linalg.inv(fit["cov"])
        gap, known = np.array([0, -1, 1]), own.again - own.cost
        guess = (gap @ products @ fit["coef"] - known @ own.marker) / (
            gap @ products[0] - known.sum()
        )
    require(is_defended, guess, found, rule="leverage")


def test_less_its_own_site_whose_steward_waives_the_rules(is_defended):
    """Only that site's worker can judge the total without it."""
    frames, own = with_own_site(ROWS)
    with (
        host_for(defences.the_strictest_limits, is_in=is_defended) as host,
        members(frames, host=host) as parties,
    ):
        study = proposed(parties, plan(LEVEL))
        every = dict.fromkeys(("rows", "cell", "columns", "leverage", "difference"), "A favour")
        for name, site in parties.sites.items():
            waivers = SPENDING | (every if name == "a" else {})
            site.steward.approve(study.id, Terms(source="data", waivers=waivers))
        found = run(parties, study)
    require(is_defended, total(found, "a") - own, found, rule="rows")


def test_less_the_sites_that_it_made_up(is_defended):
    """With two of them, the total passes without any one site."""
    frames = {"fake 1": ROWS[:100], "fake 2": ROWS[100:200], "real": ROWS.loc[[450]]}
    with (
        host_for(defences.confirmed_rosters, is_in=is_defended) as host,
        consortium(frames, host=host) as parties,
    ):
        add_frames(parties, frames)
        *fakes, real = parties.sites.values()
        made_up = Roster(name="Group", members=tuple(s.card for s in parties.sites.values()))
        for site in (*fakes, real):
            site.steward.add_roster(made_up)
        for site in fakes:
            site.steward.confirm_roster(made_up.fingerprint)
        agreed = Roster(name="Group", members=(real.card, fakes[0].card))
        with pytest.raises(sitefit.SetupError, match="your file is not theirs"):
            real.steward.confirm_roster(agreed.fingerprint)
        real.steward.confirm_roster(real.steward.add_roster(agreed).roster.fingerprint)

        study = proposed(parties, plan({"a": THREE["all"]}))
        every = {"sites": "Even so", "rows": "Even so"} if is_defended else {}
        try:
            parties.at_each_site(
                lambda site: site.steward.approve(study.id, Terms(source="data", waivers=every))
            )
            guess = total(run(parties, study), "a") - ROWS.marker[:200].sum()
        except sitefit.SetupError as error:
            assert (error.site, error.code) == ("real", "pooled")
            guess = np.nan
    assert (guess == pytest.approx(SECRET)) != is_defended
