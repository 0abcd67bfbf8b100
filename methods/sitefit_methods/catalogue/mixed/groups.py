"""A site's rows in the order of their groups, and how the random part is written.

A group's random effects are b = Λ·u, where u is standard normal and Λ is lower triangular. The fit
moves Λ's entries, here called the roots. A random slope is for its column less the pooled mean,
over the pooled deviation, which gives the same model and better steps.
"""

from typing import NamedTuple

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.formula.design import Design, RandomTerm
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Floats
from sitefit_methods.regression.glm_model import GlmRows

# Beside a plain model, the result gives a weighted sum of each site's totals times themselves. That
# pins one site's down unless there are as many sites as columns, and these more: one for the
# outcome, two for what the sizes and the total tell, the investigator's own, and one to spare.
_SPARE_SITES = 5


def enough_sites(design: Design) -> int:
    """For a random effect of sites. With fewer, each site's rows must be a cell of their own."""
    return len(design.names) + _SPARE_SITES


def sites_may_be_solved_for(design: Design) -> str:
    """The steward's caution about a random effect of sites."""
    return (
        "With a random effect for sites, a partner that tampered could work out this site's own "
        f"totals. With fewer than {enough_sites(design)} sites the investigator may too, so each "
        "site then needs a cell's worth of patients, or none."
    )


def lower_triangle(roots: Floats) -> Floats:
    return np.tril(algebra.unpack(roots))


class Columns(NamedTuple):
    fixed: Floats  # starting with the intercept's
    random: Floats


class Groups:
    def __init__(self, rows: GlmRows, term: RandomTerm) -> None:
        clusters = rows.sample.clusters
        codes = np.zeros(len(rows.y), dtype=np.intp) if clusters is None else clusters
        order = np.argsort(codes, kind="stable")
        self.rows, self.codes, self._slope = rows.subset(order), codes[order], term.slope
        self._starts = np.flatnonzero(np.diff(self.codes, prepend=-1))
        self.count = len(self._starts)
        offset = self.rows.sample.offset
        self.offset = np.zeros(len(order)) if offset is None else offset

    def sums(self, values: Floats) -> Floats:
        """Within each group, along the last axis."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def totals(self) -> Arrays:
        rows, sample, squares = self.rows, self.rows.sample, 0.0
        if self._slope is not None:
            column = sample.matrix[self._slope] + sample.centres[self._slope]
            squares = float(sample.weights_or_ones() @ column**2)
        more = {"constant": rows.constant(), "groups": float(self.count), "squares": squares}
        y = rows.y - self.offset
        means = (self.sums(y) / self.sums(np.ones(len(y))))[self.codes]
        more |= {"between": float(means @ means), "within": float((y - means) @ (y - means))}
        return rows.totals() | {"sums": sample.sums()} | {k: np.array(v) for k, v in more.items()}

    def columns(self, given: Arrays) -> Columns:
        sample = self.rows.sample
        centred = sample.matrix + (sample.centres - given["centre"])[:, None]
        fixed = np.vstack([np.ones(len(self.codes)), centred])
        if self._slope is None:
            return Columns(fixed, fixed[:1])
        return Columns(fixed, np.array([fixed[0], centred[self._slope] / given["spread"]]))


class Fitted(NamedTuple):
    """What either kind of fit finds. The coefficients are for the centred columns."""

    coefficients: Floats
    covariance: Floats
    kept: Flags
    drift: Floats
    spreads: Floats
    roots: Floats
    log_sigma: float  # of the residuals, which the roots are relative to; else 0
    root_covariance: Floats  # of the roots and then `log_sigma`
    loglik: float
