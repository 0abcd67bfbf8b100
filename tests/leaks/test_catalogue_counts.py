"""What 200 counts of a catalogue tell about one patient. `pytest -s` prints the manual's figures.

The target is the only woman of 47 in stage III, and the attacker wants to know whether she has HIV.
Each attack is tried in both cases, under 1,000 secrets of the site. The filters, the noise and the
rounding are the site's own code. Only the rounds between the sites are left out.
"""

from functools import cache

import numpy as np
import pytest

from sitefit import Study
from sitefit._lab.synthetic import patients
from sitefit_methods import feasibility
from sitefit_policies.rules import noisy_counts
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.encoding import to_json
from sitefit_worker.vault import Vault, _KeyFile
from support import fitting
from support.sites import LEVELS

SECRETS = 1_000
VARIABLES = {"age": {}, "marker": {}, "hiv": {"levels": ["no", "yes"]}, **LEVELS}
CATALOGUE = Study(title="A registry", version=3, variables=VARIABLES)._spec
HER_GROUP = 'sex == "F" & stage == "III" & hiv == "yes"'


def in_many_forms(where, number):
    """Every marker is above -1, so these filters all pick the same patients."""
    limits = [digits * 10**power for power in range(3) for digits in range(10, 100)]
    return tuple(f"{where} & marker > -{limit}" for limit in limits[:number])


WITH_HER = in_many_forms(f"{HER_GROUP} & age >= 47", 200)
WITHOUT_HER = in_many_forms(f"{HER_GROUP} & age > 47", 100)
ONLY_HER = in_many_forms(f"{HER_GROUP} & age == 47", 200)


@cache
def table(has_hiv):
    rows = patients(2_000, 0)
    rows["hiv"] = np.where(np.random.default_rng(1).random(len(rows)) < 0.3, "yes", "no")
    rows.loc[rows.age == 47, "age"] = 48
    rows.loc[0, ["age", "sex", "stage", "hiv"]] = [47, "F", "III", "yes" if has_hiv else "no"]
    return fitting.table(rows, feasibility.describe(CATALOGUE).needs)


@cache
def meaning(where):
    return feasibility.meanings_of(CATALOGUE, CountRequest(where=where, missing=()))[0]


@cache
def vaults():
    random = np.random.default_rng(2)
    return [Vault(to_json(_KeyFile(key=random.bytes(32)))) for _ in range(SECRETS)]


@cache
def noise(key):
    return np.array([noisy_counts.with_noise(0, vault.digest(key)) for vault in vaults()])


@cache
def exact(filters, has_hiv):
    return np.array(feasibility.count(CATALOGUE, table(has_hiv), [*map(meaning, filters)]))


def answers(filters, has_hiv, sites=1, is_keyed_to_the_set=False):
    """A row for each secret. "Under 20" is 10. The other sites add no patients, and their noise."""
    counts = exact(filters, has_hiv)
    keys = [feasibility.spelling_of(meaning(each)) for each in filters]
    if is_keyed_to_the_set:  # here the sets are nested, so their sizes tell them apart
        keys = [b"%d" % size for size in counts]
    own = np.array([*map(noise, keys)]).T
    noisy = counts + sum(np.roll(own, site, axis=0) for site in range(sites))
    distinct, places = np.unique(noisy, return_inverse=True)
    shown = np.array([noisy_counts.as_shown(each) or 10 for each in distinct.tolist()])
    return shown[places].reshape(noisy.shape)


def success(score):
    """How often the guess is right, with the threshold that suits the attacker best."""
    no, yes = np.sort(score(False)), np.sort(score(True))
    cuts = np.concatenate([no, yes])
    return 0.5 + (no.searchsorted(cuts, "right") - yes.searchsorted(cuts, "right")).max() / (
        2 * SECRETS
    )


def knowing_the_others(**how):
    return success(lambda has_hiv: answers(WITH_HER, has_hiv, **how).mean(axis=1))


def subtracting(**how):
    def score(has_hiv):
        one, other = (answers(each, has_hiv, **how) for each in (WITH_HER[:100], WITHOUT_HER))
        return (one - other).mean(axis=1)

    return success(score)


def isolating(**how):
    return success(lambda has_hiv: answers(ONLY_HER, has_hiv, **how).mean(axis=1))


def comparing(**how):
    """Counts the pairs of filters, with her and without her, whose answers differ."""

    def score(has_hiv):
        one, other = (answers(each, has_hiv, **how) for each in (WITH_HER[:100], WITHOUT_HER))
        return (one != other).sum(axis=1)

    return success(score)


def test_the_attacks_are_aimed_at_one_patient():
    assert set(exact(WITH_HER, True) - exact(WITH_HER, False)) == {1}
    assert set(exact(ONLY_HER, True)) == {1} and set(exact(ONLY_HER, False)) == {0}
    assert set(exact(WITHOUT_HER, True)) == set(exact(WITH_HER, False))
    assert exact(WITHOUT_HER, True)[0] > 50, "or “under 20” would help the site"


@pytest.mark.parametrize(
    ("attack", "sites", "least", "most"),
    [
        (knowing_the_others, 1, 0.77, noisy_counts.best_guess(200) + 0.02),
        (knowing_the_others, 3, 0.66, 0.72),
        (subtracting, 1, 0.63, 0.69),
        (subtracting, 3, 0.57, 0.63),
        (isolating, 1, 0.59, 0.66),
        (comparing, 1, 0.50, 0.54),
    ],
)
def test_200_counts_leave_one_patients_diagnosis_in_doubt(attack, sites, least, most):
    found = attack(sites=sites)
    print(f"{attack.__name__}, under the noise of {sites} sites: right in {found:.1%}")
    assert least <= found <= most


def test_noise_that_is_keyed_to_the_set_would_give_the_diagnosis_away():
    """That is why the site keys it to the filter. One pair is enough for most patients."""
    found = comparing(is_keyed_to_the_set=True)
    print(f"comparing one pair, if the noise were keyed to the set: right in {found:.1%}")
    assert found > 0.8


@pytest.mark.parametrize("sites", [1, 3, 20])
def test_the_stated_margin_covers_95_in_100_totals_with_no_bias(sites):
    filters = tuple(f"age > {age}" for age in range(40, 70))
    errors = answers(filters, True, sites) - exact(filters, True)
    assert 0.93 < np.mean(abs(errors) <= noisy_counts.margin(sites)) < 0.97
    assert abs(errors.mean()) < 0.5 * sites**0.5
