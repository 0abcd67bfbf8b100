"""Honest fits on realistic sites finish under `standard`. `make soak` runs all 200."""

import os

import numpy as np
import pandas as pd

import sitefit
from sitefit._lab.sites import consortium
from support.sites import add_frames, approved, run

FITS = 200 if os.environ.get("SITEFIT_SOAK") else 8
TERMS = ["age", "male", "stage", "treated", "creatinine", "log(crp)", "visits", "bmi"]
OUTCOMES = [
    ("cox", "Surv(time, status)", {}),
    ("glm", "status", {"family": "binomial"}),
    ("cox", "Surv(time, status)", {}),
    ("glm", "admissions", {"family": "poisson"}),
    ("cox", "Surv(time, status)", {}),
    ("glm", "pressure", {"family": "gaussian"}),
    ("glm", "status", {"family": "binomial"}),
    ("glm", "cost", {"family": "gamma", "link": "log"}),
]


def hospital(random, effects):
    """100 to 1,500 patients, with its own case mix, event rate and skewed laboratory values."""
    rows = int(100 * 15 ** random.random())
    stage = random.choice(3, rows, p=0.1 + 0.7 * random.dirichlet([3, 3, 3]))
    frame = pd.DataFrame(
        {
            "age": random.normal(random.uniform(50, 72), random.uniform(8, 14), rows).round(),
            "male": random.binomial(1, random.uniform(0.3, 0.7), rows),
            "stage": stage + 1,
            "treated": random.binomial(1, random.uniform(0.15, 0.7), rows),
            "creatinine": random.lognormal(random.uniform(-0.2, 0.3), 0.5, rows).round(2),
            "crp": random.lognormal(random.uniform(1, 2), 1.2, rows),
            "visits": random.negative_binomial(2, random.uniform(0.3, 0.6), rows),
            "bmi": random.gamma(30, random.uniform(0.8, 1), rows).round(1),
        }
    )
    columns = frame.assign(crp=np.log(frame.crp)).to_numpy()
    risk = (columns - [60, 0.5, 2, 0.4, 1.2, 1.5, 2.5, 27]) / [12, 0.5, 0.8, 0.5, 0.7, 1.2, 2.5, 5]
    risk = risk @ effects + random.normal(0, 0.4)
    death = random.weibull(random.uniform(0.8, 1.4), rows) * np.exp(-risk) * 1000
    end = np.quantile(death, random.uniform(0.15, 0.8)) * random.uniform(0.5, 1.5, rows)
    return frame.assign(
        time=np.ceil(np.minimum(death, end)),
        status=death <= end,
        admissions=random.poisson(np.exp(0.2 + 0.6 * risk)),
        pressure=(130 + 10 * risk + random.normal(0, 12, rows)).round(),
        cost=random.gamma(2, 2000 * np.exp(0.6 * risk)),
    )


def test_honest_fits_are_not_refused(warm_host):
    refused = {}
    with consortium("abc") as three, consortium("ab") as two:
        for seed in range(FITS):
            random = np.random.default_rng(seed)
            parties = three if random.random() < 0.6 else two
            method, outcome, options = OUTCOMES[seed % len(OUTCOMES)]
            terms = random.choice(TERMS, random.integers(2, len(TERMS) + 1), replace=False)
            study = sitefit.Study(
                title=f"Seed {seed}",
                method=method,
                formula=f"{outcome} ~ {' + '.join(terms)}",
                variables={"stage": {"levels": [1, 2, 3]}} if "stage" in terms else {},
                options=options,
            )
            effects = random.normal(0, 0.25, len(TERMS))
            source = f"cohort-{seed}"  # other patients, so not a new edition of one source
            add_frames(parties, {name: hospital(random, effects) for name in parties.sites}, source)
            try:
                study = approved(parties, study, source)
                assert run(parties, study).to_dict()["converged"]
                parties.at_each_site(lambda site, study=study: site.steward.withdraw(study.id))
            except sitefit.SitefitError as error:
                refused[seed] = str(error)
    print(f"\n{FITS - len(refused)} of {FITS} finished. Refused: {refused}")
    assert len(refused) <= FITS // 100
