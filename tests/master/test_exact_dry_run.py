"""A dry run can show the exact numbers beside the rounded ones."""

import re

import numpy as np
import pytest

import sitefit
from support.fitting import patients
from support.plans import analysis, cox, curve, cut, logistic, plan, require_pooled_answers
from support.sites import cox_study

FRAMES = cut(patients(0, 600), 300)
ANALYSES = {
    "model": cox("treated + age"),
    "curve": curve("sex"),
    "few": analysis("count", where="age > 200"),
    "who": analysis("propensity", "treated ~ age + sex"),
    "weighted": logistic("treated", propensity="who"),
}
PLAN = plan(
    ANALYSES, version=3, variables={"sex": {"levels": ["F", "M"]}, "age": {"unit": "years"}}
)


@pytest.fixture(scope="module")
def results(warm_host):
    """The sites' own files have the age in months, under another name."""
    own = {n: rows.assign(months=12 * rows.age).drop(columns="age") for n, rows in FRAMES.items()}
    mapping = {"age": {"column": "months", "unit": "months"}}
    only = [name for name in ANALYSES if name != "who"]
    return sitefit.dry_run(PLAN, own, mapping=mapping, only=only, exact=True)


def test_the_exact_numbers_are_the_pooled_ones_and_round_to_the_released_ones(results):
    found = results.to_dict()
    assert list(found["exact"]) == ["model", "curve", "weighted"], "only those that were released"
    require_pooled_answers({"model": found["exact"]["model"]}, PLAN, FRAMES)
    for name in ("model", "weighted"):
        released, exact = found["analyses"][name], found["exact"][name]
        steps = np.array(released["rounding"]["coef"])
        assert released["coef"] == pytest.approx(np.rint(exact["coef"] / steps) * steps)
        assert released["coef"] != exact["coef"]


def test_the_summary_has_each_exact_line_under_its_rounded_one(results):
    found, compared = results.to_dict(), results.summary().partition("== Exact numbers")[2]
    rounded, exact = (found[key]["model"]["coef"][1] for key in ("analyses", "exact"))
    assert re.search(rf"^age +{rounded:.5g} .*\n  exact +{exact:.5g} ", compared, re.M)
    women = found["exact"]["curve"]["curves"][0]
    assert women["time"] == found["analyses"]["curve"]["risk_table"]["time"]
    assert re.search(rf"exact +{women['time'][1]:g} +\d+ +{women['survival'][1]:.5g} ", compared)
    assert f"{exact:.5g}" in results._repr_html_()


def test_a_saved_file_holds_only_what_the_sites_released(results, tmp_path):
    results.save(tmp_path / "results.json")
    loaded = sitefit.Results.load(tmp_path / "results.json")
    assert loaded.to_dict() == {"analyses": results.to_dict()["analyses"]}


def test_a_single_study_has_none_to_add():
    with pytest.raises(sitefit.SetupError, match="Only a plan"):
        sitefit.dry_run(cox_study(), FRAMES, exact=True)
