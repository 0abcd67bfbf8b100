"""A million rows over four sites, beside the same fit on the pooled rows."""

import statistics
import warnings
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from lifelines import CoxPHFitter
from measure import (
    COX,
    ROWS,
    TERMS,
    Figure,
    cohort,
    faster,
    in_r,
    names,
    peak_bytes,
    require_same,
    seconds,
    site_files,
    timed,
)

import sitefit

REPEATS = 3
LOGISTIC = sitefit.Study(
    title="Logistic", method="glm", formula=f"y ~ {TERMS}", options={"family": "binomial"}
)
LASSO = sitefit.Study(
    title="Lasso",
    method="lasso",
    formula=f"y ~ {TERMS}",
    options={"family": "binomial", "lambdas": [0.02, 0.01, 0.005, 0.002, 0.001]},
)
SVD = sitefit.Study(
    title="SVD",
    method="svd",
    formula="~ " + " + ".join(names(50)),
    options={"rank": 5, "center": False, "scale": False},
)


class Fitted(NamedTuple):
    approval: float
    run: float
    peak_bytes: int
    values: dict

    def labelled(self, work):
        return f"{work} (rounds: {self.values['rounds']}; approval: {seconds(self.approval)})"


def fitted(study, files):
    """The first run on newly approved sites. The median of several such."""
    tries = []
    for _ in range(REPEATS):
        with timed() as whole, sitefit.local_sites(study, files) as lab:
            with timed() as run:
                values = lab.run(progress=False).to_dict()
            (pid,) = lab._parties.sites["site0"].steward.health().compute_pids
            peak = peak_bytes(pid)
        tries.append((whole.seconds - run.seconds, run.seconds, peak))
    return Fitted(*map(statistics.median, zip(*tries, strict=True)), values)


def figures(folder):
    frame = cohort(ROWS, 20)
    files = site_files(frame, folder / "tall")
    r = in_r("peers.R", *files.values())
    cox = fitted(COX, files)
    yield from _cox(cox, frame, r)
    yield from _memory(cox, folder)
    yield from _logistic(frame, files, r)
    yield from _svd(folder)


def _cox(cox, frame, r):
    require_same(cox.values["coef"], r["coxph_coef"], 1e-8, "coxph")
    yield faster(cox.labelled("Cox, 1,000,000 × 20"), cox.run, "`coxph`", r["coxph"], 40)
    yield faster("the same", cox.run, "`coxph.fit`", r["coxph_fit"], 1)

    pooled = frame.drop(columns="y").assign(site=np.arange(ROWS) % 4)
    with timed() as peer, warnings.catch_warnings(action="ignore"):
        theirs = CoxPHFitter().fit(pooled, "time", "status", strata="site")
    require_same(cox.values["coef"], theirs.params_, 1e-5, "lifelines")
    yield faster("the same", cox.run, "lifelines", peer.seconds, 1)


def _memory(cox, folder):
    idle = fitted(COX, site_files(cohort(2_000, 20), folder / "idle")).peak_bytes
    above, matrix = (cox.peak_bytes - idle) / 1e6, ROWS / 4 * 20 * 8 / 1e6
    yield Figure(
        "Cox, a compute process's peak above idle",
        f"{above:.0f} MB",
        f"design matrix {matrix:.0f} MB",
        f"{above / matrix:.1f}×",
        "at most 3×",
        above <= 3 * matrix,
    )


def _logistic(frame, files, r):
    logistic = fitted(LOGISTIC, files)
    require_same(logistic.values["coef"], r["glm_coef"], 1e-8, "glm")
    yield faster(logistic.labelled("Logistic, 1,000,000 × 20"), logistic.run, "`glm`", r["glm"], 10)
    design = sm.add_constant(frame[names(20)].to_numpy())
    with timed() as peer:
        theirs = sm.Logit(frame.y.to_numpy(), design).fit(disp=False)
    require_same(logistic.values["coef"], theirs.params, 1e-8, "statsmodels")
    yield faster("the same", logistic.run, "statsmodels", peer.seconds)

    lasso = fitted(LASSO, files)
    require_same(lasso.values["path"], r["glmnet_path"], 1e-5, "glmnet")
    yield faster(
        lasso.labelled("Logistic lasso, five penalties"), lasso.run, "`glmnet`", r["glmnet"]
    )


def _svd(folder):
    frame = cohort(ROWS, 50)[names(50)]
    svd = fitted(SVD, site_files(frame, folder / "wide"))
    pooled = frame.to_numpy()
    with timed() as peer:
        _, values, _ = np.linalg.svd(pooled, full_matrices=False)
    require_same(svd.values["d"], values[:5], 1e-10 * values[0], "NumPy")
    yield faster(
        svd.labelled("Rank-5 SVD, 1,000,000 × 50"), svd.run, "`numpy.linalg.svd`", peer.seconds, 1
    )
