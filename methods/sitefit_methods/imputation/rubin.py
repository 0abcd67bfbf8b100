"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999), as `mice::pool`."""

from collections.abc import Sequence

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_methods.regression.estimates import FittedEstimates
from sitefit_policies.result_kinds import Values


def pooled(values: Sequence[Values], complete_df: float) -> tuple[FittedEstimates, Floats, Floats]:
    """With each term's degrees of freedom, and its fraction of missing information."""
    count = len(values)
    terms = values[0]["terms"]
    coefficients = np.array([each["coef"] for each in values], dtype=float)
    kept = np.isfinite(coefficients).all(axis=0)
    within = np.mean(np.array([each["cov"] for each in values], dtype=float), axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(coefficients, rowvar=False))
    total = within + between
    share = np.diag(between) / np.diag(total)
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    df = 1 / (share**2 / (count - 1) + 1 / observed)
    estimates = FittedEstimates(
        terms,
        coefficients.mean(axis=0),
        total,
        kept,
        np.isin(terms, [term for each in values for term in each["diverging"]]),
        all(each["converged"] for each in values),
    )
    return estimates, df, share + (1 - share) * 2 / (df + 3)
