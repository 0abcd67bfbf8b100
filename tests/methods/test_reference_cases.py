"""The reference cases, under the standard rules and budget, judged by their own checker."""

import json
import runpy

import pandas as pd
import pytest

from sitefit_protocol.errors import SitefitError
from sitefit_protocol.study import parse_study
from support.fitting import fit
from support.needs import ROOT, shared

CASES = sorted({path.parent.name for path in ROOT.parent.glob("shared/cases/*/site-*.csv")})
MOST_ROUNDS = {"paper-cox": 6, "paper-svd": 3, "glm-gaussian": 2, "lasso-gaussian": 2}


@pytest.mark.parametrize("name", CASES or ["paper-cox"])
def test_case(name):
    case = shared(f"cases/{name}")
    expected = json.loads((case / "expected.json").read_text())
    spec = parse_study((case / "study.toml").read_bytes())
    frames = [pd.read_csv(path) for path in sorted(case.glob("*.csv"))]
    if "error" in expected:
        with pytest.raises(SitefitError) as raised:
            fit(spec, frames)
        assert all(word in str(raised.value).lower() for word in expected["error"])
        return
    result = fit(spec, frames)
    differences = runpy.run_path(str(shared("check-cases")))["differences"]
    assert list(differences(result.outcome.values, expected)) == []
    assert result.rounds <= MOST_ROUNDS.get(name, 12)
    assert not result.refusals
    json.dumps(result.outcome.values, allow_nan=False)
