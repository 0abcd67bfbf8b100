"""A screening from sums, the search for isolated patients, and the grammar of follow-ups."""

import numpy as np
import pytest

import sitefit
from sitefit_policies.facts import lattice, spread
from support import fitting
from support.plans import analysis, cox, cut, logistic, plan, summary
from support.screening import objections

ORDINARY = {
    "linear": analysis("glm", "cost ~ age + stage + treated + log(marker)", weights="w"),
    "cox": cox("age + stage + treated * sex"),
    "logistic": logistic("age + I(age^2) + sex"),
    "svd": analysis("svd", "~ age + w + cost", center=True),
    "folds": analysis("lasso", "Surv(time, status) ~ age + w", family="cox", select="cv", folds=3),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_rounding_and_small_sites_refuse_no_ordinary_analysis(name):
    study = plan(ORDINARY)
    for seed in range(25):
        random = np.random.default_rng(seed)
        rows = fitting.patients(seed, random.choice([110, 1500]))
        sizes = [*random.choice([0, 1, 2, 3, 5, 10], random.integers(0, 5)), len(rows) // 3]
        for frames in (cut(rows, *sizes).values(), [rows]):
            assert objections(study, name, frames) == [], seed


@pytest.mark.parametrize("seed", range(10))
def test_a_mix_that_isolates_a_patient_is_found_in_the_total_and_without_each_site(seed):
    random, rows = np.random.default_rng(seed), fitting.patients(seed, 300)
    victim, study = random.integers(100, 300), plan({"a": logistic("age + w + mixed")})
    rows["mixed"] = rows.age * random.normal() + rows.w + (rows.index == victim) * 0.01
    hidden = rows.assign(mixed=rows.mixed + (rows.index < 100) * random.normal(size=300))
    for each in (rows, hidden):
        (first, *_) = objections(study, "a", cut(each, 100, 100).values())
        assert first.rule == "leverage" and "mixed" in first.term


@pytest.mark.parametrize(("sets", "patients"), [(8, 110), (30, 110), (64, 600), (64, 2_000_000)])
@pytest.mark.parametrize("left", [0, 1, 2, 3])
def test_parts_that_miss_a_few_patients_of_a_whole_are_found_among_other_sets(sets, patients, left):
    for seed in range(5):
        random, classes = np.random.default_rng(seed), min(patients, 2000)
        copies = np.where(np.arange(classes) < 3, 1, patients / classes)
        members = 1.0 * (random.random((sets, classes)) < random.uniform(0.1, 0.9, (sets, 1)))
        whole, *parts = random.choice(sets, random.integers(3, min(sets // 2, 12) + 1), False)
        members[whole] = 1
        members[parts] = random.integers(0, len(parts), classes) == np.arange(len(parts))[:, None]
        members[np.ix_(parts, range(left))] = 0
        basis = spread.Basis(overlaps := (members * copies) @ members.T)
        moments = spread.fourth_moments(basis, members * np.sqrt(copies), None, copies=copies)[0]
        every = np.ones(sets, dtype=bool)
        mix = lattice.isolating(basis, overlaps, moments, most=2, old=~every, among=every)
        assert (0 if mix is None else np.count_nonzero(mix @ members)) == left % 3


def with_sites():
    study = plan({"a": cox("pmin(age, 70) + sex + stage + marker + strata(treated)", "age > 18")})
    return sitefit.Study._of(study._spec.replace(sites=fitting.study("count", sites=2).sites))


@pytest.mark.parametrize(
    "plain",
    [
        cox("log(marker) + age * sex"),
        cox(
            "pmin(age, 70) + strata(treated)",
            'stage %in% c("I", "II") & sex != "M"',
            ties="breslow",
        ),
        summary("age + stage", "age > 18", by="sex"),
        analysis("count", where='sex == "F"'),
    ],
)
def test_a_plain_follow_up_leaves_the_id_alone(plain):
    assert with_sites().add("more", **plain).id == with_sites().id


@pytest.mark.parametrize(
    "aimed",
    [
        cox("cost"),
        cox("pmin(age, 71)"),
        cox("I(age^2)"),
        cox("log(log(age))"),
        cox("age * sex * stage"),
        cox("age + strata(marker)"),
        cox("age + offset(marker)"),
        cox("age", weights="marker"),
        cox("age", "age > 19"),
        cox("age", "marker == age"),
        cox("age", 'sex == "F" | age > 18'),
        cox("age", "is.na(marker)"),
        summary("age", by="age > 60"),
        analysis("survival-curve", "Surv(time, status) ~ sex", times=[17]),
        analysis("cox", "Surv(time, status & age > 80) ~ sex"),
    ],
)
def test_no_follow_up_brings_a_number_or_a_term_of_its_own(aimed):
    with pytest.raises(sitefit.StudyError, match="cannot be a follow-up") as raised:
        with_sites().add("more", **aimed)
    assert "amendment" in raised.value.next_step
