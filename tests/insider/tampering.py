"""A confirmed partner that has changed its worker's code, in a pooled plan with one honest site."""

import json
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from insider import least_squares
from insider.steering import SPREAD, TERMS, TYPICAL, VARIABLES, Logistic, hospital, rows_matched
from sitefit_runtime.calls import Terms
from support.plans import across_hosts, analysis, plan
from support.sites import custom_host, proposed, run


class Stacked:
    """The equations of several fits on the same covariates."""

    def __init__(self, parts):
        self._parts = parts

    def of(self, rows):
        return np.hstack([part.of(rows) for part in self._parts])

    def slopes(self, rows):
        return np.concatenate([part.slopes(rows) for part in self._parts], axis=2)


def _with_outcomes(rows, count, seed):
    random = np.random.default_rng(seed)
    return rows.assign(**{f"y{n}": random.permutation(rows.response) for n in range(count)})


def tampered(analyses, size, seed):
    """Answers got, whether the steward was warned, and rows found as in `rows_matched`."""
    rows = _with_outcomes(hospital(size, seed), analyses, seed)
    frames = {"honest": rows, "partner": _with_outcomes(hospital(size, seed + 100), analyses, seed)}
    models = {
        f"a{n}": analysis("glm", f"y{n} ~ {TERMS}", family="binomial") for n in range(analyses)
    }
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SITEFIT_TEST_ANSWERS", str(path := Path(folder, "answers")))
        with custom_host("insider.tampered_host") as host, across_hosts(frames, host) as parties:
            study = proposed(parties, plan(models, variables={}))
            parties.sites["partner"].steward.approve(
                study.id, Terms(source="data", waivers={"queries": "Mine"})
            )
            told = parties.sites["honest"].steward.approve(study.id, Terms(source="data")).approval
            # Side by side, the analyses would draw the partner's random queries in any order.
            for name in models:
                run(parties, study, only=[name])
        records = [json.loads(line) for line in path.read_text().splitlines()]
    return len(records), bool(told.exposure), *_solved(records, rows, seed)


def _solved(records, rows, seed):
    fits, parts, observed = defaultdict(list), [], []
    for each in records:
        query = {name: np.array(each[name]) for name in ("coefficients", "centre")}
        sums = np.split(np.array(each["sums"]), [1, 6, 21])
        fits[each["analysis"]].append(
            (query, dict(zip(("loglik", "score", "information"), sums[:3], strict=True)))
        )
    for answers in fits.values():
        points, *sums = zip(*Logistic.as_sums(answers, rows), strict=True)
        parts.append(least_squares.Equations(Logistic.terms, points))
        observed.append(parts[-1].observed(*sums))
    with np.errstate(all="ignore"):
        found = least_squares.solve(
            Stacked(parts), np.concatenate(observed), len(rows), int(rows.treated.sum()), seed
        )
    return rows_matched(found[:, 1:] * SPREAD + TYPICAL, rows[VARIABLES].to_numpy())
