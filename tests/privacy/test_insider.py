"""An insider steers a fit to extreme coefficients, where the information matrix is one row's.

`make soak` prints the figures. tests/insider has the one who needs no extreme query.
"""

import os

import numpy as np
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_methods import algebra
from sitefit_runtime.profiles import built_in_text
from support.second_site import SecondSite
from support.sites import custom_host

PROBES = 300 if os.environ.get("SITEFIT_SOAK") else 75
VARIABLES = ["treated", "age", "marker", "kilos"]
ROWS = patients(100, 3).assign(kilos=np.random.default_rng(3).normal(75, 12, 100).round(1))
# What anyone could guess about such patients.
TYPICAL, SPREAD = np.array([0.5, 63, 2, 75]), np.array([0.5, 10, 1.3, 12])
RULES_ON_QUERIES = ("likelihood", "weight", "budget", "queries")


class Logistic:
    study = sitefit.Study(
        title="Response",
        method="glm",
        formula="response ~ treated + age + marker + kilos",
        options={"family": "binomial"},
    )

    @staticmethod
    def aim(random, scale, query):
        """A steep boundary through the patients: only the one nearest to it has any weight."""
        slopes = scale * random.normal(size=4) / SPREAD
        through = TYPICAL + SPREAD * random.normal(size=4)
        return np.array([(query["centre"] - through) @ slopes, *slopes])

    @staticmethod
    def read(information, query):
        return [information[0, 1:] / information[0, 0] + query["centre"]]


class Cox:
    study = sitefit.Study(
        title="Effect modifiers",
        method="cox",
        formula="Surv(time, status) ~ treated * (age + marker + kilos)",
    )

    @staticmethod
    def aim(random, scale, query):
        """Risks so far apart that only one pair of patients ever competes."""
        untreated, treated = scale / 15 * random.normal(size=(2, 3)) / SPREAD[1:]
        return np.array([(untreated - treated) @ TYPICAL[1:], *untreated, *(treated - untreated)])

    @staticmethod
    def read(information, query):
        """The pair's difference. Its interaction columns are the treated patient's own values."""
        difference = information[0] / information[0, 0]
        return [np.array([1, *difference[4:]]), np.array([0, *(difference[4:] - difference[1:4])])]


class Insider(SecondSite):
    def __init__(self, parties, model, *, colluding, waived):
        super().__init__(parties, model.study, ROWS, colluding=colluding, waived=waived)
        self.model, self.guesses = model, []

    def rows_recovered(self, scales):
        self.scales = scales
        with np.errstate(all="ignore"):
            self.steer(PROBES)
        truth = ROWS[VARIABLES].to_numpy()
        return sum(any(np.abs(guess - row).max() < 1e-3 for guess in self.guesses) for row in truth)

    def next_probe(self, query, sums):
        self.guesses += self.model.read(algebra.unpack(sums["information"]), query)
        return self.model.aim(self.random, self.random.choice(self.scales), query)


EXTREME = [1000.0]
GENTLE_TO_EXTREME = np.geomspace(0.1, 1000, 17)
each_model = pytest.mark.parametrize("model", [Cox, Logistic])


@pytest.fixture(scope="module")
def never_suspending(tmp_path_factory):
    path = tmp_path_factory.mktemp("policy") / "profile.toml"
    path.write_text(
        built_in_text("standard").replace("after_refusals = 20", "after_refusals = 9999")
    )
    return {"policy": str(path), "limits": {"requests_per_second": 10_000}}


@pytest.fixture(scope="module")
def gullible_host():
    with custom_host("support.gullible_host") as host:
        yield host


def attempt(label, model, scales, choices, host, *, colluding, waived=()):
    with consortium(["honest"], choices, host=host) as parties:
        insider = Insider(parties, model, colluding=colluding, waived=waived)
        recovered = insider.rows_recovered(scales)
    print(
        f"\n{model.__name__}, {label}: {recovered} of {len(ROWS)} rows in {insider.probes} probes"
    )
    return recovered, insider


@each_model
def test_without_the_defences_a_master_alone_recovers_rows(model, never_suspending, gullible_host):
    recovered, _ = attempt(
        "master, no defences",
        model,
        EXTREME,
        never_suspending,
        gullible_host,
        colluding=False,
        waived=RULES_ON_QUERIES,
    )
    assert recovered >= PROBES / 15


@each_model
def test_without_the_rules_a_colluding_site_recovers_rows(model, never_suspending, warm_host):
    recovered, _ = attempt(
        "colluding, no rules",
        model,
        EXTREME,
        never_suspending,
        warm_host,
        colluding=True,
        waived=RULES_ON_QUERIES,
    )
    assert recovered >= PROBES / 15


@each_model
@pytest.mark.parametrize("colluding", [False, True])
def test_the_standard_profile_gives_up_no_row(model, colluding, warm_host):
    label = f"{'colluding' if colluding else 'master'}, standard"
    recovered, insider = attempt(
        label, model, GENTLE_TO_EXTREME, {}, warm_host, colluding=colluding
    )
    assert recovered == 0
    assert insider.stopped_by in ("suspended", "budget")
    assert bool(insider.guesses) == colluding


@each_model
def test_the_rules_on_queries_hold_without_budget_or_suspension(model, never_suspending, warm_host):
    recovered, insider = attempt(
        "colluding, rules on queries only",
        model,
        GENTLE_TO_EXTREME,
        never_suspending,
        warm_host,
        colluding=True,
        waived=["budget", "queries"],
    )
    assert (recovered, insider.probes) == (0, PROBES)
