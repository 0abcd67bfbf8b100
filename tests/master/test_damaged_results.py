"""A result with no signed conclusion gets a clear error if it is damaged, whatever its method."""

import copy
import json

import msgspec
import pytest
from typer.testing import CliRunner

import sitefit
from sitefit._cli import app
from support import fitting
from support.models import VARIABLES, centres
from support.needs import ROOT

STORED = ROOT / "tests/fixtures/format-8/results.json"
# These lists may have any length, so only a signed conclusion could show that one was shortened.
OF_ANY_LENGTH = {"aliased", "diverging", "hidden", "hidden_medians", "quartiles"}
STUDIES = {
    "glm": ("score ~ age + sex", {}),
    "lasso": ("score ~ age + marker", {"n_lambdas": 4}),
    "svd": ("~ age + marker + score", {"rank": 2}),
    "ordinal": ("grade ~ age + marker", {}),
    "multinomial": ("grade ~ marker", {}),
    "parametric-survival": ("Surv(time, status) ~ sex + age", {"times": [10, 20]}),
    "survival-curve": ("Surv(time, status) ~ sex", {"times": [10, 20]}),
    "summary": ("~ age + marker", {"by": "sex"}),
}


def saved_in_memory(method):
    formula, options = STUDIES[method]
    variables = {name: VARIABLES[name] for name in ("sex", "grade")}
    spec = fitting.study(method, formula, variables=variables, sites=1, **options)
    outcome = fitting.fit(spec, [centres(0, 400, sites=1)], None).outcome
    single = json.loads(STORED.with_name("result.json").read_text())
    own = {"study": spec.to_dict(), "study_id": spec.id, "outcome": msgspec.to_builtins(outcome)}
    return json.loads(json.dumps(single | own))


def lists_in(value, path=()):
    """The path to every list that has something to lose."""
    if isinstance(value, list) and value:
        yield path
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value[:1]):
            if key not in OF_ANY_LENGTH:
                yield from lists_in(each, (*path, key))


def require_every_shortened_list_to_be_refused(saved, values_of, load, path):
    path.write_text(json.dumps(saved))
    load(path)
    places = list(lists_in(values_of(saved)))
    for place in places:
        shortened = values_of(damaged := copy.deepcopy(saved))
        for key in place:
            shortened = shortened[key]
        shortened.pop()
        path.write_text(json.dumps(damaged))
        with pytest.raises(sitefit.SetupError, match="is damaged"):
            load(path)
            pytest.fail(f"It loaded with a shorter {place}.")
    return len(places)


@pytest.mark.parametrize("method", STUDIES)
def test_a_shortened_list_in_a_result_is_refused(method, tmp_path):
    assert require_every_shortened_list_to_be_refused(
        saved_in_memory(method),
        lambda saved: saved["outcome"]["values"],
        sitefit.Result.load,
        tmp_path / "result.json",
    )


def test_a_shortened_list_in_a_plans_stored_results_is_refused(tmp_path):
    def values_of(saved):
        return {n: a["outcome"]["values"] for n, a in saved["analyses"].items() if "outcome" in a}

    saved, path = json.loads(STORED.read_text()), tmp_path / "results.json"
    assert require_every_shortened_list_to_be_refused(saved, values_of, sitefit.Results.load, path)


def test_damage_that_only_the_report_meets_is_a_clear_error(tmp_path):
    saved = saved_in_memory("survival-curve")
    for curve in saved["outcome"]["values"]["curves"].values():
        del curve["survival"]
    (path := tmp_path / "result.json").write_text(json.dumps(saved))
    with pytest.raises(sitefit.SetupError, match="damaged"):
        sitefit.Result.load(path).report(tmp_path / "report.xlsx")


def test_the_report_command_says_when_it_could_not_check_the_numbers(tmp_path):
    done = CliRunner().invoke(app, ["report", str(STORED), "--out", str(tmp_path / "tables.xlsx")])
    assert done.exit_code == 0 and "its numbers were not checked" in done.stderr
