"""A power that is dropped because its variable is far from zero gets advice to centre it."""

import numpy as np
import pytest

from support import models
from support.fitting import fit, patients, split, study

CUBIC = "year + I(year^2) + I(year^3)"
SURV = "Surv(time, status)"


def with_years(rows):
    return rows.assign(year=np.random.default_rng(0).integers(2008, 2014, len(rows)))


def advice(result):
    return [each for each in result.outcome.warnings if "centre" in each]


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("cox", f"{SURV} ~ {{}}", {}),
        ("cox", f"{SURV} ~ {{}}", {"impute": 2}),
        ("glm", "cost ~ {}", {}),
        ("glm", "response ~ {}", {"family": "binomial", "site_intercepts": True}),
        ("mixed", "cost ~ {} + (1 | site())", {}),
        ("fine-gray", f"{SURV} ~ {{}}", {}),
        ("parametric-survival", f"{SURV} ~ {{}}", {}),
        ("ordinal", "stage ~ {}", {}),
        ("multinomial", "stage ~ {}", {}),
        ("propensity", "treated ~ {}", {}),
    ],
)
def test_every_regression_gives_the_advice_and_following_it_works(method, formula, options):
    rows = with_years(models.centres(seed=1, sites=4))
    lost = models.fitted(rows, method, formula.format(CUBIC), **options)
    assert {name.split(":")[-1] for name in lost["aliased"]} == {"I(year^3)"}
    (given,) = advice(lost)
    assert "I(year^3)" in given and "centre year" in given
    centred = formula.format(CUBIC.replace("(year^", "((year - 2010)^"))
    saved = models.fitted(rows, method, centred, **options)
    assert saved["aliased"] == advice(saved) == []


@pytest.mark.parametrize(
    ("terms", "is_advised"),
    [
        ("poly(year, 3, raw = TRUE)", True),
        ("I(year^3) + I(year^2) + year", True),
        ("year + I(year * year) + year:I(year^2)", True),
        (f"({CUBIC}) * sex", True),
        ("age + I(age^2) + I(2 * age)", False),
        ("age + I(age^2) + I(age^2/100)", False),
        ("age + w + I(age + w)", False),
        ("log(age) + log(age^2)", False),
        ("sex:stage", False),
        ("factor(treated, 0:2) * I(age^2)", False),
    ],
)
def test_what_centring_cannot_save_gets_no_advice(terms, is_advised):
    result = fit(study("glm", f"cost ~ {terms}"), split(with_years(patients(1, 600))), policy=None)
    assert result["aliased"]
    assert bool(advice(result)) == is_advised
