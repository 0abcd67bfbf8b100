"""Made-up patients for plans whose unguarded results would give one of them away."""

import numpy as np
import pandas as pd

from support import plans

LONE = 7  # the row of the treated patient whom a test sets apart


def patients(seed=1, size=300):
    """Odd rows are treated. Rows go to three sites in turn, so each site has both arms."""
    random, row = np.random.default_rng(seed), np.arange(size)
    age, treated = random.normal(63, 10, size).round(1), row % 2
    return pd.DataFrame(
        {
            "age": age,
            "treated": treated,
            "bmi": random.normal(27, 4, size).round(1),
            "years": random.uniform(1, 4, size).round(2),
            "pressure": (100 + age / 2 - 4 * treated + random.normal(0, 12, size)).round(1),
            "died": 1 * (random.logistic(size=size) < -1 + 0.04 * (age - 63)),
        }
    )


def at_three_sites(rows):
    return {name: rows[place::3] for place, name in enumerate("abc")}


def model(formula, family="gaussian", where="", **options):
    return plans.analysis("glm", formula, where, family=family, **options)


def plan(analyses, disclosure="pooled", **more):
    return plans.plan(analyses, disclosure, **{"variables": {}} | more)
