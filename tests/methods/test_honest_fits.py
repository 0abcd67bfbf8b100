"""The per-query rules and the budget let honest work through, and stop extreme queries.

Run as a script, it prints how 200 fits of each model end, and how they end under a budget as large
as the data.
"""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from sitefit_methods.interface import Query
from sitefit_protocol.errors import SitefitError
from support.fitting import fit, method_of, patients, profile, site, study

TERMS = "age + sex + stage + treated + marker"
MODELS = {
    "cox": ("cox", "Surv(time, status)", {}),
    "logistic": ("glm", "response", {"family": "binomial"}),
    "poisson": ("glm", "visits", {"family": "poisson"}),
    "gaussian": ("glm", "pressure", {}),
    "gamma": ("glm", "cost", {"family": "gamma", "link": "log"}),
}


def hospital(random, rows):
    """With its own case mix and level of every outcome, and a skewed marker."""
    columns = {
        "age": random.normal(random.uniform(50, 70), random.uniform(7, 14), rows),
        "sex": np.where(random.random(rows) < random.uniform(0.3, 0.7), "M", "F"),
        "stage": random.choice(["I", "II", "III"], rows, p=0.15 + 0.55 * random.dirichlet([2] * 3)),
        "treated": (random.random(rows) < random.uniform(0.25, 0.75)).astype(int),
        "marker": random.lognormal(random.normal(0, 0.3), 0.8, rows),
    }
    risk = 0.03 * (columns["age"] - 60) - 0.5 * columns["treated"] + random.normal(0, 0.4)
    risk += 0.4 * np.log(columns["marker"]) + 0.6 * (columns["stage"] == "III")
    death, leaving = random.exponential(40 * np.exp(-risk)), random.uniform(0, 80, rows)
    return pd.DataFrame(
        columns
        | {
            "time": np.ceil(np.minimum(death, leaving)),
            "status": death < leaving,
            "response": random.logistic(size=rows) < risk - 0.5,
            "visits": random.poisson(10 * np.exp(risk)),
            "pressure": 130 + 12 * risk + random.normal(0, 10, rows),
            "cost": random.gamma(2, 500 * np.exp(risk)),
            "rare": random.logistic(size=rows) < 1.5 * risk - 3,
        }
    )


def endings(method, outcome, options, seeds, **how):
    spec, found = study(method, f"{outcome} ~ {TERMS}", **options), Counter()
    for seed in seeds:
        random = np.random.default_rng(seed)
        sizes = [100, *random.integers(100, 500, random.integers(1, 4))]
        try:
            result = fit(spec, [hospital(random, rows) for rows in sizes], **how)
            found["finished" if result["converged"] else "not converged"] += 1
        except SitefitError as error:
            found[error.code] += 1
    return found


@pytest.mark.parametrize("model", MODELS)
def test_honest_fits_finish(model):
    assert endings(*MODELS[model], seeds=range(8)) == {"finished": 8}


@pytest.mark.parametrize("model", MODELS)
def test_extreme_coefficients_are_refused(model):
    method, outcome, options = MODELS[model]
    rows = patients(seed=2).assign(pressure=lambda rows: rows.cost / 100)
    half, *_ = site(method_of(study(method, f"{outcome} ~ {TERMS}", **options)), rows)
    random = np.random.default_rng(3)
    for _ in range(50):
        slopes = random.normal(size=6) * 30 / [10, 0.5, 0.5, 0.5, 0.5, 1]
        coefficients = slopes if method == "cox" else np.append(0, slopes)
        arrays = {"coefficients": coefficients, "centre": np.array([60, 0.5, 0.3, 0.3, 0.5, 1])}
        with np.errstate(all="ignore"):
            facts = half.answer(Query("fit", {}, arrays)).facts
        assert profile("standard").query_refused_by(facts, ())


@pytest.mark.parametrize(("family", "events"), [("binomial", 0), ("binomial", 3), ("poisson", 0)])
def test_a_rare_outcome_does_not_make_extreme_slopes_cheap(family, events):
    rows = patients(seed=2, rows=1000).assign(y=lambda rows: rows.index < events)
    half, *_ = site(method_of(study("glm", "y ~ age + w", family=family)), rows)
    for sign in (1, -1):
        slopes = sign * np.array([1.0, 10.0])
        intercept = -1 - (rows[["age", "w"]] @ slopes).max()
        arrays = {"coefficients": np.append(intercept, slopes), "centre": np.zeros(2)}
        assert half.answer(Query("fit", {}, arrays)).facts.likelihood_drop > 1


if __name__ == "__main__":
    more = {
        "rare logistic": ("glm", "rare", {"family": "binomial"}),
        "robust poisson": ("glm", "visits", {"family": "poisson", "robust": True}),
        "robust cox": ("cox", "Surv(time, status)", {"robust": True}),
        "logistic lasso": ("lasso", "response", {"family": "binomial"}),
        "poisson lasso": ("lasso", "visits", {"family": "poisson"}),
    }
    for name, model in (MODELS | more).items():
        now, before = (endings(*model, range(200), as_first_release=each) for each in (False, True))
        print(name, dict(now), "the same" if now == before else dict(before), flush=True)
