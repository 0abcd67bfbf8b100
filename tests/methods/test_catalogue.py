"""What holds for every method, and for the one that the docs tell how to add."""

import json
import pickle
import subprocess
import sys

import msgspec
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sitefit
from sitefit._lab.synthetic import hospitals
from sitefit_methods import registry
from sitefit_protocol.errors import StudyError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import parse_study
from support import new_method, plans, screening
from support.fitting import findings, fit, method_of, patients, site, split, study, table

ROWS = patients(seed=10, rows=600)


def example(name):
    return parse_study(registry.method_named(name).example.encode())


SINGLE_STUDIES = [name for name in registry.methods() if not example(name).is_plan]


@pytest.mark.parametrize("name", sorted(registry.methods().keys() - SINGLE_STUDIES))
def test_each_example_of_a_plan_runs_under_the_standard_rules(name):
    plan = sitefit.Study._of(example(name))
    for analysis in plan.analyses:
        assert screening.outcome(plan, analysis, hospitals().values())["n"] == 1000


@pytest.mark.parametrize("name", SINGLE_STUDIES)
def test_each_example_runs_under_the_standard_rules(name):
    spec = example(name)
    for frames in (split(ROWS), [*hospitals().values()]):
        outcome = fit(spec, frames).outcome
        assert msgspec.json.decode(msgspec.json.encode(outcome), type=Outcome) == outcome
        assert outcome == fit(spec, frames).outcome
        json.dumps(outcome.values, allow_nan=False)
        assert outcome.tables
        complete = "complete " * (name != "table")
        assert f"{outcome.values['n']:,} {complete}rows" in outcome.methods_text
    assert len(registry.describe(method_of(spec)).releases) > 1


def test_no_fit_imports_a_module_or_warns():
    """The sandbox allows neither. A new interpreter, because the tests have imported so much."""
    specs = [*map(example, SINGLE_STUDIES)]
    specs += [
        study("cox", "Surv(start, time, status) ~ age + I(2 * age) + strata(sex) + cluster(id)"),
        study("glm", "cost ~ ns(age, knots = 60, Boundary.knots = c(40, 80)) * sex", robust=True),
        study("lasso", "Surv(time, status) ~ age + w", family="cox", select="cv", folds=3),
        study("svd", "~ age + w + cost", algorithm="krylov"),
    ]
    work = [(spec.to_dict(), table(ROWS, method_of(spec).needs)) for spec in specs]
    script = """
import pickle, sys
import numpy as np
from sitefit_methods import interface, registry, rounds
from sitefit_policies.scope import Scope, StudyKind
from sitefit_protocol.study import study_from_dict
registry.methods()
work = pickle.load(sys.stdin.buffer)
before, place = set(sys.modules), interface.Place(0, 3, Scope(StudyKind.SINGLE_STUDY))
for spec, table in work:
    method = registry.method_for(study_from_dict(spec).task())
    with np.errstate(all="ignore"):
        half = method.site(table, place)
    rounds.fit_in_memory(method, [(half, place)])
print(sorted(set(sys.modules) - before), {"pandas", "scipy.stats", "scipy.optimize"} & before)
"""
    command = [sys.executable, "-W", "error", "-c", script]
    done = subprocess.run(command, input=pickle.dumps(work), capture_output=True)
    assert (done.stdout.strip(), done.stderr) == (b"[] set()", b"")


@pytest.mark.parametrize(
    ("method", "outcome", "options", "kind"),
    [
        ("cox", "Surv(time, status)", {}, "risk"),
        ("glm", "visits", {"family": "poisson"}, "response"),
        ("lasso", "visits", {"family": "poisson"}, "response"),
    ],
)
def test_predictions(method, outcome, options, kind):
    spec = study(method, f"{outcome} ~ age + sex + offset(log(w))", where="age > 50", **options)
    values, method = fit(spec, split(ROWS)).outcome.values, method_of(spec)
    new = ROWS[["age", "sex", "w"]].head(3).assign(age=[20, np.nan, 70])
    *intercept, age, male = values["coef"]
    expected = new.w * np.exp(sum(intercept) + age * new.age + male * (new.sex == "M"))
    assert_allclose(method.predict(values, table(new, method.predictors()), kind)[kind], expected)
    with pytest.raises(StudyError, match=kind):
        method.predict(values, table(new, method.predictors()), "other")


def test_the_documented_new_method(tmp_path, monkeypatch, request):
    new_method.install(tmp_path, monkeypatch, request)
    spec = example("correlation")
    expected = ROWS[["age", "time"]].assign(marker=np.log(ROWS.marker)).corr()
    assert_allclose(fit(spec, split(ROWS))["correlation"], expected)
    pooled = plans.plan({"all": plans.analysis("correlation", spec.formula)})
    assert_allclose(screening.outcome(pooled, "all", split(ROWS, 3))["correlation"], expected)

    isolating, numbered = "~ age + I(age + (cost == 1))", ROWS.assign(cost=ROWS.index)
    assert "leverage" in findings(site(method_of(spec.replace(formula=isolating)), numbered))
    pooled = plans.plan({"one": plans.analysis("correlation", isolating)})
    assert screening.objections(pooled, "one", split(numbered, 3))[0].rule == "leverage"
