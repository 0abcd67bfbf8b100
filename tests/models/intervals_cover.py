"""Where R has no error to compare, 95% intervals must hold the truth 93 to 97% of the time.

`make soak` runs this. It covers coefficients after imputation, and standardised Cox risks.

Three sites have 150 patients each. One never recorded x. Elsewhere x and the yes/no z are missing
more often where the outcome is high, so the complete rows alone would mislead.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from sitefit_methods import rounds
from sitefit_methods.interface import Place
from sitefit_methods.registry import method_for
from support.fitting import table
from support.plans import analysis, plan

TRIALS, ROWS, SETS = 2000, 450, 10
TRUTH = np.array([0.5, -0.5, 0.3])
MODELS = {
    "linear": analysis("glm", "y ~ x + z + v", impute=SETS),
    "logistic": analysis("glm", "y ~ x + z + v", family="binomial", impute=SETS),
    "cox": analysis("cox", "Surv(time, y) ~ x + z + v", impute=SETS),
}


def trial(kind, seed):
    random = np.random.default_rng([seed, list(MODELS).index(kind)])
    v, z = random.normal(size=ROWS), random.integers(0, 2, ROWS)
    x = 0.5 * v + 0.4 * z + random.normal(0, 0.8, ROWS)
    predictor, time = TRUTH @ [x, z, v], np.zeros(ROWS)
    y = predictor + random.normal(size=ROWS)
    if kind == "logistic":
        y = (random.logistic(size=ROWS) < predictor) * 1
    elif kind == "cox":
        death, leaving = random.exponential(np.exp(-predictor)), random.uniform(0, 2, ROWS)
        time, y = np.minimum(death, leaving), (death < leaving) * 1
    lost = random.random((2, ROWS)) < special.expit(-2 + 1.2 * (y > 0.5) + 0.3 * v)
    lost[0, : ROWS // 3] = True
    x, z = np.where(lost, np.nan, [x, z])
    return pd.DataFrame({"x": x, "z": z, "v": v, "y": y, "time": time})


def fitted(method, rows):
    sites = []
    for at in range(3):
        own, place = rows[at * ROWS // 3 :][: ROWS // 3], Place(at, 3, method.scope)
        sites.append((method.site(table(own, method.needs), place), place))
    return rounds.fit_in_memory(method, sites).values


@pytest.mark.parametrize("kind", MODELS)
def test_intervals_cover(kind):
    method = method_for(plan({"a": MODELS[kind]}, variables={})._spec.task("a"))
    covered, estimates = [], []
    for seed in range(TRIALS):
        found = fitted(method, trial(kind, seed))
        coef, se, df = (np.array(found[key][-3:]) for key in ("coef", "se", "df"))
        covered.append(np.abs(coef - TRUTH) <= se * special.stdtrit(df, 0.975))
        estimates.append(coef)
    shares = np.mean(covered, axis=0)
    print(f"\n{kind}: covered {shares}, mean estimates {np.mean(estimates, axis=0).round(3)}")
    assert ((shares >= 0.93) & (shares <= 0.97)).all()


RISKS = {"plain": {}, "weighted": {"weights": "w", "robust": True}, "imputed": {"impute": 5}}


@pytest.mark.parametrize("kind", RISKS)
def test_intervals_of_standardised_risks_cover(kind):
    """Each site has its own baseline hazard. The truth is the mean risk of the trial's patients."""
    model = analysis("cox", "Surv(time, y) ~ z + x", effects="z", times=[0.5], **RISKS[kind])
    method = method_for(plan({"a": model}, variables={})._spec.task("a"))
    baseline, covered = np.repeat([0.5, 1, 1.5], ROWS // 3), []
    for seed in range(TRIALS):
        random = np.random.default_rng([seed, 9])
        x, z, w = random.normal(size=ROWS), random.integers(0, 2, ROWS), random.uniform(1, 3, ROWS)
        death = random.exponential(np.exp(0.5 * z - 0.5 * x) / baseline)
        leaving = random.uniform(0, 2, ROWS)
        rows = pd.DataFrame({"x": x, "z": z, "w": w, "time": np.minimum(death, leaving)})
        rows["y"] = (death < leaving) * 1
        rows["x"] = rows.x.mask((random.random(ROWS) < 0.2) & (kind == "imputed"))
        without, treated = (
            np.average(
                -np.expm1(-0.5 * baseline * np.exp(0.5 * x - 0.5 * level)),
                weights=w if kind == "weighted" else None,
            )
            for level in (0, 1)
        )
        found = fitted(method, rows)["effects"][1]
        truth = {"mean": treated, "difference": treated - without, "ratio": treated / without}
        covered.append([found[f"{k}_lower"] <= v <= found[f"{k}_upper"] for k, v in truth.items()])
    shares = np.mean(covered, axis=0)
    print(f"\n{kind}: the risk, the difference and the ratio were covered {shares}")
    assert ((shares >= 0.93) & (shares <= 0.97)).all()
