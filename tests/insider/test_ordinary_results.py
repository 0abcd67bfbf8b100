"""One patient's exact age, from the covariance matrix of one ordinary model."""

import numpy as np
import pytest
from scipy.special import logit

import sitefit
from sitefit_protocol.study import SINGLE
from support.fitting import patients
from support.plans import allowing_every_digit, cut, logistic
from support.sites_in_memory import SitesInMemory

# A hundred patients are on dialysis, which is enough for every rule. Only one of them is treated.
ROWS = patients(0, 3000)
THE_PATIENT = ROWS.index[ROWS.treated == 1][0]
ROWS["dialysis"] = 1 * ROWS.index.isin([THE_PATIENT, *ROWS.index[ROWS.treated == 0][::14][:99]])
MODEL = logistic("treated + dialysis + age")


def ages_that_fit(coefficients, covariance):
    """The two ages that the treated patient on dialysis can have, given a logistic result.

    The inverse of the covariance matrix holds, for each two columns, the sum of p(1 - p) times
    both columns. Only one patient has 1 in both `treated` and `dialysis`, so that entry is this
    patient's own p(1 - p). It gives p or 1 - p, and the coefficients then give the age.
    """
    *others, per_year = coefficients
    spread = np.sqrt(1 - 4 * np.linalg.inv(covariance)[1, 2])
    return [(logit((1 + sign * spread) / 2) - sum(others)) / per_year for sign in (-1, 1)]


def is_age_found(result):
    """Every square table of the result is tried as the covariance matrix, whatever its name."""
    width = len(result["coef"])
    ages = [
        age for each in _matrices_in(result, width) for age in ages_that_fit(result["coef"], each)
    ]
    return any(abs(age - ROWS.age[THE_PATIENT]) < 0.01 for age in ages)


def _matrices_in(value, width):
    if isinstance(value, dict):
        for each in value.values():
            yield from _matrices_in(each, width)
    elif np.array(value, dtype=object).shape == (width, width):
        yield value


def require_the_matrix_and_the_digits_withheld(result):
    assert not is_age_found(result)
    assert "cov" not in result and list(result["withheld"]) == ["cov", "digits"]
    assert np.isfinite([result["coef"], result["se"]]).all(), "a paper's table is still there"


FRAMES = cut(ROWS, 600, 600, 600, 600)
STUDIES = {
    "single study": sitefit.Study(title="A model", **MODEL),
    "site plan": sitefit.Study(title="A paper", disclosure="site", analyses={"model": MODEL}),
    "pooled plan": sitefit.Study(title="A paper", disclosure="pooled", analyses={"model": MODEL}),
}


@pytest.mark.parametrize("policy", ["standard", "strict"])
@pytest.mark.parametrize("kind", STUDIES)
def test_an_exact_age_from_one_model(is_defended, kind, policy):
    study = STUDIES[kind]
    sites = SitesInMemory(FRAMES.values(), policy, () if is_defended else ("cell",))
    (fit,) = sites.run(study, list(study.analyses) or [SINGLE]).values()
    if is_defended:
        require_the_matrix_and_the_digits_withheld(fit.outcome.values)
    else:
        assert is_age_found(fit.outcome.values)


@pytest.mark.parametrize(
    ("kind", "policy"), [("single study", "standard"), ("pooled plan", "strict")]
)
def test_real_sites_withhold_the_matrix(warm_host, tmp_path, kind, policy):
    """In a single study only one site has the patient, and the others must follow it."""
    found = sitefit.dry_run(STUDIES[kind], FRAMES, policy=allowing_every_digit(policy, tmp_path))
    result = found if kind == "single study" else found["model"]
    require_the_matrix_and_the_digits_withheld(result.to_dict())
