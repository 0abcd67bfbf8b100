"""A leak that no rule stops, and the manual's duty to say so for as long as it works."""

import numpy as np
import pytest
from scipy.special import logit

import sitefit
from support.fitting import patients
from support.needs import ROOT
from support.plans import cut, logistic

# A hundred patients are on dialysis, which is enough for every rule. Only one of them is treated.
ROWS = patients(0, 3000)
THE_PATIENT = ROWS.index[ROWS.treated == 1][0]
ROWS["dialysis"] = 1 * ROWS.index.isin([THE_PATIENT, *ROWS.index[ROWS.treated == 0][::14][:99]])
MODEL = logistic("treated + dialysis + age")


def ages_that_fit(result):
    """The two ages that the treated patient on dialysis can have, given a logistic result.

    The inverse of the covariance matrix holds, for each two columns, the sum of p(1 - p) times
    both columns. Only one patient has 1 in both `treated` and `dialysis`, so that entry is this
    patient's own p(1 - p). It gives p or 1 - p, and the coefficients then give the age.
    """
    released = result.to_dict()
    *others, per_year = released["coef"]
    spread = np.sqrt(1 - 4 * np.linalg.inv(released["cov"])[1, 2])
    return [(logit((1 + sign * spread) / 2) - sum(others)) / per_year for sign in (-1, 1)]


@pytest.mark.parametrize("kind", ["single study", "pooled plan"])
def test_one_model_gives_an_exact_age_even_under_strict(warm_host, kind):
    frames = cut(ROWS, 600, 600, 600, 600)
    if kind == "single study":
        result = sitefit.dry_run(sitefit.Study(title="A model", **MODEL), frames, policy="strict")
    else:
        plan = sitefit.Study(title="A paper", disclosure="pooled", analyses={"model": MODEL})
        result = sitefit.dry_run(plan, frames, policy="strict")["model"]
    assert min(abs(age - ROWS.age[THE_PATIENT]) for age in ages_that_fit(result)) < 0.01


@pytest.mark.parametrize("page", ["README.md", "docs/threat-model.md", "docs/steward.md"])
def test_the_manual_admits_it(page):
    text = " ".join((ROOT / page).read_text().split())
    assert "patient's exact value" in text and "#what-ordinary-results-give-away" in text
