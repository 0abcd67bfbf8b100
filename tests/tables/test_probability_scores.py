"""A validation never passes a probability off as log odds, and its advice works."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sitefit
from support.plans import analysis, cut, plan
from tables.in_memory import results_of

RANDOM = np.random.default_rng(4)
RISK = RANDOM.beta(2, 4, 600).round(2).clip(0.02, 0.98)
ROWS = pd.DataFrame(
    {
        "died": (RANDOM.uniform(size=600) < RISK).astype(int),
        "logit": special.logit(RISK),
        "alive": 1 - RISK,
        "points": np.rint(10 * RISK),
        "positive": (RISK > 0.4).astype(int),
    }
    | dict.fromkeys(("risk", "undeclared", "share"), RISK)
    | dict.fromkeys(("percent", "per_cent", "hundredths"), 100 * RISK)
)
VARIABLES = {
    "risk": {"range": [0, 1]},
    "share": {"unit": "proportion"},
    "percent": {"range": [0, 100]},
    "per_cent": {"unit": "%"},
}
DECLARED = ["risk", "share", "percent", "per_cent", "I(percent / 100)", "plogis(logit)"]
EVIDENT = ["undeclared", "hundredths", "I(1 - alive)", "I(1 / (1 + exp(-logit)))"]


def validations(scores, **options):
    analyses = {
        f"s{at}": analysis("validation", f"died ~ {s}", **options) for at, s in enumerate(scores)
    }
    return plan(analyses, variables=VARIABLES)


@pytest.fixture(scope="module")
def on_sites(warm_host):
    study = validations([*DECLARED, *EVIDENT, "qlogis(risk)"])
    return sitefit.dry_run(study, cut(ROWS, 300)).to_dict()["analyses"]


@pytest.mark.parametrize(("at", "score"), list(enumerate(DECLARED + EVIDENT)))
def test_it_is_refused_with_advice_that_gives_the_brier_score(on_sites, at, score):
    refusal = on_sites[f"s{at}"].get("refused", {})
    assert refusal.get("rule") == "not-log-odds"
    assert ("The study says" in refusal["message"]) == (score in DECLARED)
    scale = re.search(r'Give the option scale = "(.*?)"', refusal["message"])[1]
    found = results_of(validations([score], scale=scale), ROWS)["s0"]
    assert found.to_dict()["brier"] == pytest.approx(np.mean((ROWS.died - RISK) ** 2))
    assert found.warnings == ()


def test_a_sound_analysis_runs_beside_the_refused_ones(on_sites):
    assert [*on_sites.values()][-1]["expected_events"] == pytest.approx(RISK.sum())


def test_a_saved_result_of_a_probability_still_opens_and_warns(tmp_path):
    results_of(validations(["risk"]), ROWS).save(tmp_path / "saved.json")
    (warning,) = sitefit.Results.load(tmp_path / "saved.json")["s0"].warnings
    assert "Do not use the Brier score" in warning and 'scale = "probability"' in warning


@pytest.mark.parametrize("score", ["points", "positive"])
def test_a_score_of_another_kind_is_doubted(score):
    warning = " ".join(results_of(validations([score]), ROWS)["s0"].warnings)
    assert f"Check that {score} is the log odds" in warning and "`model`" in warning


@pytest.mark.parametrize("score", ["logit", "I(-2.5 + 5 * risk)", "qlogis(plogis(risk))"])
def test_log_odds_are_not_doubted(score):
    assert results_of(validations([score]), ROWS)["s0"].warnings == ()
