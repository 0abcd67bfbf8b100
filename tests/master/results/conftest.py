import matplotlib
import pandas as pd
import pytest

import sitefit
from sitefit._lab.synthetic import patients
from support.sites import LEVELS

matplotlib.use("agg")


@pytest.fixture(scope="package")
def frames():
    return {"north": patients(300, 1), "river": patients(250, 2)}


@pytest.fixture(scope="package")
def pooled(frames):
    return pd.concat(frames.values(), ignore_index=True)


@pytest.fixture(scope="package")
def fits(warm_host, frames):
    """One fit on real sites for each shape of result."""
    terms = "age + sex + stage + log(marker)"
    studies = {
        "logistic": ("glm", f"response ~ {terms}", {"family": "binomial"}),
        "linear": ("glm", f"time ~ {terms}", {"family": "gaussian"}),
        "aliased": ("cox", "Surv(time, status) ~ age + I(2 * age) + sex + stage", {}),
        "lasso": ("lasso", f"time ~ {terms}", {"family": "gaussian"}),
        "svd": ("svd", "~ age + time + marker", {"rank": 2}),
        "curve": ("survival-curve", "Surv(time, status) ~ sex", {"times": [300, 600, 1000]}),
        "count": ("count", "", {}),
    }
    return {
        name: sitefit.dry_run(
            sitefit.Study(
                title=f"The {name} study",
                method=method,
                formula=formula,
                variables={key: each for key, each in LEVELS.items() if key in formula},
                options=options,
            ),
            frames,
        )
        for name, (method, formula, options) in studies.items()
    }
