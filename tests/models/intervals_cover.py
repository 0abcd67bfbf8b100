"""After imputation, 95% intervals hold the true value 93 to 97% of the time. `make soak` runs it.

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


@pytest.mark.parametrize("kind", MODELS)
def test_intervals_cover(kind):
    method = method_for(plan({"a": MODELS[kind]}, variables={})._spec.task("a"))
    covered, estimates = [], []
    for seed in range(TRIALS):
        rows, sites = trial(kind, seed), []
        for at in range(3):
            own, place = rows[at * ROWS // 3 :][: ROWS // 3], Place(at, 3, method.scope)
            sites.append((method.site(table(own, method.needs), place), place))
        found = rounds.fit_in_memory(method, sites).values
        coef, se, df = (np.array(found[key][-3:]) for key in ("coef", "se", "df"))
        covered.append(np.abs(coef - TRUTH) <= se * special.stdtrit(df, 0.975))
        estimates.append(coef)
    shares = np.mean(covered, axis=0)
    print(f"\n{kind}: covered {shares}, mean estimates {np.mean(estimates, axis=0).round(3)}")
    assert ((shares >= 0.93) & (shares <= 0.97)).all()
