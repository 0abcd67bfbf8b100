"""One patient's value, from results that are added and subtracted."""

import numpy as np
import pytest

import sitefit
from insider.hospitals import Answers, ask
from sitefit._lab.sites import consortium
from sitefit_protocol.rosters import Roster
from sitefit_runtime.calls import Terms
from support import undefended_host as defences
from support.fitting import patients
from support.plans import analysis, cut, members, plan, summary
from support.sites import add_frames, approved, proposed, run
from support.undefended_host import host_for

pytestmark = pytest.mark.beside_every_method

SECRET = 3.217
ROWS = patients(0, 600).assign(age=lambda rows: rows.age.round() + 0.5)
ROWS.loc[450, ["age", "marker"]] = 60, SECRET  # the only patient who is exactly 60
FRAMES = cut(ROWS, 200, 200)


@pytest.fixture
def waived(is_defended):
    return () if is_defended else ("difference",)


def total(answers, name):
    """Of the first variable. NaN if it was refused."""
    found = answers.results.get(name, {"n": np.nan, "mean": [0]})
    return found["n"] * found["mean"][0]


def require(is_defended, guess, *answers, rule="difference"):
    assert (guess == pytest.approx(SECRET, abs=1e-6)) != is_defended
    rules = {found for each in answers for found in each.refused.values()}
    assert rules == ({rule} if is_defended else set())


THREE = {
    "all": summary("marker"),
    "young": summary("marker", "age < 60"),
    "old": summary("marker", "age > 60"),
}


def test_among_three_analyses(is_defended, waived, hospitals_with):
    found = ask(hospitals_with(FRAMES), plan(THREE), waived)
    require(is_defended, total(found, "all") - total(found, "young") - total(found, "old"), found)


def test_among_five_that_no_three_give_away(is_defended, waived, hospitals_with):
    wheres = [
        *('sex == "F"', 'sex == "M"', "age < 60"),
        *("age > 60 & treated == 1", "age > 60 & treated == 0"),
    ]
    analyses = {f"a{n}": summary("marker", where) for n, where in enumerate(wheres)}
    found = ask(hospitals_with(FRAMES), plan(analyses), waived)
    require(is_defended, np.dot([total(found, n) for n in analyses], [1, 1, -1, -1, -1]), found)


FIRST = {name: THREE[name] for name in ("all", "young")}
LATER = {"old": THREE["old"]}


@pytest.mark.parametrize("how", ["an amendment", "another plan"])
def test_across_plans(how, is_defended, waived, hospitals_with):
    """The later plan lacks the earlier analyses."""
    hospitals, later = hospitals_with(FRAMES), plan(LATER, title="Later")
    first = hospitals.approve(plan(FIRST), waived)
    before = hospitals.run(first)
    after = ask(hospitals, later._amending(first.id) if how == "an amendment" else later, waived)
    guess = total(before, "all") - total(before, "young") - total(after, "old")
    require(is_defended, guess, before, after)


@pytest.mark.usefixtures("warm_host", "quick_rounds")
def test_across_plans_on_the_same_rows_under_another_name(is_defended, waived):
    """Only real sites have sources with names, and plans that a steward can withdraw."""
    waivers = dict.fromkeys(waived, "To show what it is for")
    with members(FRAMES) as parties:
        first = approved(parties, plan(FIRST), waivers=waivers)
        before = Answers.of(run(parties, first))
        parties.at_each_site(lambda site: site.steward.withdraw(first.id))
        add_frames(parties, {name: rows[::-1] for name, rows in FRAMES.items()}, "copy")
        later = approved(parties, plan(LATER, title="Later"), "copy", waivers=waivers)
        after = Answers.of(run(parties, later))
    guess = total(before, "all") - total(before, "young") - total(after, "old")
    require(is_defended, guess, before, after)


@pytest.mark.may_refuse("cell")  # the site of one patient stops those with site effects
@pytest.mark.parametrize(
    "order",
    [pytest.param(1, id="gains"), pytest.param(-1, id="loses", marks=pytest.mark.on_real_sites)],
)
def test_across_a_roster_that_changes_by_a_small_site(order, is_defended, waived, hospitals_with):
    frames = cut(ROWS.drop(index=450), 300) | {"tiny": ROWS.loc[[450]]}
    hospitals, totals, rules = hospitals_with(frames), {}, []
    for size in (2, 3)[::order]:
        hospitals.take_part(list(frames)[:size])
        try:
            found = ask(hospitals, plan({"a": THREE["all"]}), waived)
            totals[size] = total(found, "a")
            rules += found.refused.values()
        except sitefit.DataError as error:  # no steward can approve it
            totals[size] = np.nan
            rules.append(error.code)
    assert (totals[3] - totals[2] == pytest.approx(SECRET)) != is_defended
    assert rules == ["difference"] * is_defended


def with_own_site(rows):
    """The investigator holds site a, where twenty patients are 60 too."""
    rows = rows.copy()
    rows.loc[:19, "age"] = 60
    return cut(rows, 200, 200), rows.marker[:20].sum()


LEVEL = {"a": summary("marker", "age == 60")}
SPENDING = ("allowance",)  # It would stop these attacks too, and hide the defence that is tested.


def by_a_level(hospitals):
    found = ask(hospitals, plan(LEVEL), SPENDING)
    return total(found, "a"), found


def by_two_filters(hospitals):
    analyses = {"a": summary("marker", "age >= 60"), "b": summary("marker", "age > 60")}
    found = ask(hospitals, plan(analyses))
    return total(found, "a") - total(found, "b"), found


@pytest.mark.parametrize(("way", "rule"), [(by_a_level, "rows"), (by_two_filters, "difference")])
def test_less_the_investigators_own_site(way, rule, is_defended, hospitals_with):
    frames, own = with_own_site(ROWS)
    guess, found = way(hospitals_with(frames, defences.judging_without_a_site))
    require(is_defended, guess - own, found, rule=rule)


def test_less_its_own_site_through_a_mix_of_two_columns(is_defended, hospitals_with):
    """Two measurements agree in every patient but one, and in none at the investigator's site."""
    rows = ROWS.assign(again=ROWS.cost + (ROWS.index == 450) * 50.0)
    rows.loc[:199, "again"] += np.random.default_rng(0).normal(0, 50, 200)
    hospitals = hospitals_with(cut(rows, 200, 200), defences.judging_without_a_site)
    found, guess = ask(hospitals, plan({"a": analysis("glm", "marker ~ cost + again")})), np.nan
    if "cov" in (fit := found.results.get("a", {})):
        own = rows[:200]
        products = fit["dispersion"] * np.linalg.inv(fit["cov"])
        gap, known = np.array([0, -1, 1]), own.again - own.cost
        guess = (gap @ products @ fit["coef"] - known @ own.marker) / (
            gap @ products[0] - known.sum()
        )
    require(is_defended, guess, found, rule="leverage")


@pytest.mark.on_real_sites
def test_less_its_own_site_whose_steward_waives_the_rules(is_defended, hospitals_with):
    """Only that site's worker can judge the total without it."""
    frames, own = with_own_site(ROWS)
    hospitals = hospitals_with(frames, defences.the_strictest_limits)
    every = ("rows", "cell", "columns", "leverage", "difference")
    found = ask(hospitals, plan(LEVEL), SPENDING, also_waived_at={"a": every})
    require(is_defended, total(found, "a") - own, found, rule="rows")


@pytest.mark.usefixtures("warm_host", "quick_rounds")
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
            guess = total(Answers.of(run(parties, study)), "a") - ROWS.marker[:200].sum()
        except sitefit.SetupError as error:
            assert (error.site, error.code) == ("real", "pooled")
            guess = np.nan
    assert (guess == pytest.approx(SECRET)) != is_defended
