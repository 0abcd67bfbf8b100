"""Each way that a fit can go wrong ends in a result or an error that names the cause."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sitefit_methods import rounds
from sitefit_methods.queries import REFUSALS
from sitefit_protocol.errors import DataError, FitError
from support.fitting import fit, method_of, patients, site, split, study

ROWS = patients(seed=7)
COX = ("cox", "Surv(time, status)", {})
LOGISTIC = ("glm", "status", {"family": "binomial"})
POISSON = ("glm", "status", {"family": "poisson"})
PROBIT = ("glm", "status", {"family": "binomial", "link": "probit"})
LINEAR = ("glm", "cost", {})
LASSO = ("lasso", "status", {"family": "binomial"})


def fitted(model, terms, frames, policy="standard", **more):
    method, outcome, options = model
    result = fit(study(method, f"{outcome} ~ {terms}", **options, **more), frames, policy)
    json.dumps(result.outcome.values, allow_nan=False)
    return result


@pytest.mark.parametrize("model", [COX, LOGISTIC, LINEAR])
def test_a_constant_or_repeated_column_is_named_and_left_out(model):
    rows = ROWS.assign(year=2020.1, none=0, both=ROWS.age * 0.3 - ROWS.treated)
    result = fitted(model, "age + year + treated + both + none", split(rows))
    assert result["aliased"] == ["year", "both", "none"]
    assert "year, both, none" in result.outcome.warnings[0]
    estimated = [value for value in result["coef"] if value is not None]
    assert_allclose(estimated, fitted(model, "age + treated", split(rows))["coef"])


def test_every_column_may_be_aliased():
    result = fitted(COX, "year", split(ROWS.assign(year=3)), ph_test="log", concordance=True)
    assert (result["coef"], result["concordance"]) == ([None], 0.5)


def test_the_lasso_leaves_constant_columns_at_zero_and_survives_repeated_ones():
    rows = ROWS.assign(year=2020.1, both=ROWS.age + 10 * ROWS.treated)
    result = fitted(LASSO, "age + year + I(2 * age) + treated + both", split(rows))
    assert result["converged"]
    assert not result.array("path")[:, 2].any()


def test_cox_cannot_estimate_what_is_constant_within_sites_or_strata():
    frames = [rows.assign(beds=100.7 * i) for i, rows in enumerate(split(ROWS))]
    result = fitted(COX, "age + beds + I(treated / 3) + strata(treated)", frames)
    assert result["aliased"] == ["beds", "I(treated/3)"]


@pytest.mark.parametrize("model", [COX, LOGISTIC, POISSON, LASSO])
def test_one_site_may_have_a_constant_column_or_no_events(model):
    first, second, third = split(ROWS, 3)
    result = fitted(
        model, "age + treated", [first, second.assign(treated=1), third.assign(status=0)]
    )
    assert result["converged"]
    assert None not in result["coef"]


def test_a_site_with_no_events_adds_nothing_to_cox():
    options = {"robust": True, "ph_test": "log", "concordance": True}
    formula = "age + strata(sex)"
    alone = fitted(COX, formula, [ROWS], **options)
    both = fitted(COX, formula, [ROWS, ROWS.assign(status=0)], **options)
    assert both.outcome.values == alone.outcome.values | {"n": 2 * len(ROWS)}


@pytest.mark.parametrize(
    "model", [COX, LOGISTIC, POISSON, LASSO, ("lasso", COX[1], {"family": "cox"})]
)
def test_no_events_anywhere(model):
    with pytest.raises(FitError) as raised:
        fitted(model, "age", split(ROWS.assign(status=0)))
    assert raised.value.code == "no-events"


@pytest.mark.parametrize("policy", ["standard", None])
@pytest.mark.parametrize("model", [COX, LOGISTIC, POISSON, PROBIT])
def test_a_level_with_no_events_is_named_as_diverging(model, policy):
    rows = ROWS.assign(status=ROWS.status * (ROWS.stage != "II"))
    result = fitted(model, "age + stage", split(rows, 3), policy)
    assert (result["diverging"], result["converged"]) == (["stageII"], False)
    assert "infinite for: stageII" in result.outcome.warnings[0]
    others = split(rows, 3)
    rest = fitted(model, "age + stage", [each[each.stage != "II"] for each in others], None)
    assert result["coef"][-3] == pytest.approx(rest["coef"][-3], rel=1e-4)


@pytest.mark.parametrize("model", [COX, LOGISTIC, POISSON, PROBIT])
def test_separation_ends_within_a_small_sites_budget(model):
    for seed in range(4):
        rows = patients(seed, rows=200)
        rows["status"] *= rows.stage != "I"
        result = fitted(model, "age + stage + treated + marker", split(rows))
        assert result["diverging"][-2:] == ["stageII", "stageIII"]
        assert result.rounds <= 13


@pytest.mark.parametrize("policy", ["standard", None])
@pytest.mark.parametrize("seed", range(5))
def test_complete_separation_is_named_even_when_sites_refuse(seed, policy):
    rows = patients(seed)
    logistic = fitted(LOGISTIC, "age + treated", split(rows.assign(status=rows.age > 60)), policy)
    cox = fitted(COX, "age + treated", split(rows.assign(time=200 - rows.age)), policy)
    for result in (logistic, cox):
        assert "age" in result["diverging"]
        assert not result["converged"]


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("has_ties", [False, True])
def test_separation_is_named_however_rounding_turns_the_last_steps(link, has_ties):
    for seed in range(16):
        rows = patients(seed)
        if has_ties:
            rows["age"] = rows.age.round()
        rows["status"] = np.where(rows.age == 60, rows.status, rows.age > 60)
        for terms in ("age", "age + treated + stage + marker"):
            result = fitted(LOGISTIC, terms, split(rows), policy=None, link=link)
            assert "age" in result["diverging"]
            assert not result["converged"]


@pytest.mark.parametrize("model", [COX, LOGISTIC, PROBIT, POISSON])
def test_nearly_aliased_columns_are_not_taken_for_separation(model):
    rows = patients(seed=3, rows=2000)
    noise = np.random.default_rng(4).normal(size=len(rows))
    rows = rows.assign(noise=noise, again=rows.age + 5e-5 * noise)
    near, apart = (fitted(model, f"age + {x}", split(rows), None) for x in ("again", "noise"))
    assert (near["converged"], near["diverging"]) == (True, [])
    assert near["coef"][-1] * 5e-5 == pytest.approx(apart["coef"][-1], abs=1e-6)


def test_a_large_finite_effect_is_not_called_infinite():
    rows = patients(seed=8, rows=4000)
    rows["status"] = np.where(rows.treated, rows.index >= 10, rows.index < 10)
    result = fitted(LOGISTIC, "treated", split(rows), policy=None)
    odds = rows.groupby("treated").status.agg(lambda y: y.sum() / (~y).sum())
    assert result["converged"]
    assert result["coef"][1] == pytest.approx(np.log(odds[1] / odds[0]), rel=1e-9)


@pytest.mark.parametrize("model", [COX, LOGISTIC, LASSO])
def test_no_convergence(model):
    result = fitted(model, "age + marker", split(ROWS), max_iterations=1)
    assert not result["converged"]
    assert "did not converge" in result.outcome.warnings[0]


@pytest.mark.parametrize("model", [COX, LOGISTIC, LASSO])
def test_too_far_shortens_the_step_and_then_gives_up(model):
    method = method_of(study(model[0], f"{model[1]} ~ age + marker", **model[2]))
    half, place, _ = site(method, ROWS)

    def run(refused):
        solver, asked = rounds.Solver(method), 0
        while solver.outcome is None:
            asked += 1
            solver.advance(None if asked in refused else rounds.share(half, place, solver.query)[0])
        return solver.outcome.values["coef"]

    assert_allclose(run({3, 4}), run(()), 1e-4)
    for refused in ({1}, range(3, 3 + REFUSALS)):
        with pytest.raises(FitError) as raised:
            run(refused)
        assert raised.value.code == "too-far"


@pytest.mark.parametrize(
    ("model", "terms", "change", "message"),
    [
        (COX, "age", {"status": 2}, r"status is not 0/1.* row 5\..*status == 2"),
        (("cox", "Surv(start, time, status)", {}), "age", {"start": 1e3}, "time is not after.*5"),
        (("cox", "Surv(start, time, status)", {}), "age", {"start": 7, "time": 7 + 1e-12}, "row 5"),
        (("cox", COX[1], {"ph_test": "log"}), "age", {"time": 0, "status": 1}, "logarithm.*row 5"),
        (COX, "age", {"age": np.inf}, "age is infinite.* row 5"),
        (COX, "age", {"time": -np.inf}, "time is infinite.* row 5"),
        (COX, "log(marker)", {"marker": 0}, r"log\(marker\) is infinite.* row 5"),
        (COX, "I(sqrt(marker) > 1)", {"marker": -1}, "undefined.* row 5"),
        (COX, "I(1 / (1 / marker))", {"marker": 0}, "undefined.* row 5"),
        (COX, "age:marker", {"age": 1e200, "marker": 1e200}, "age are too large.*Rescale"),
        (COX, "factor(treated, levels = 0:1)", {"treated": 2}, "listed level.* row 5"),
        (COX, "I(age * 1e30)", {}, "too large.*Rescale"),
        (COX, "I(age * 1e-30)", {}, "too small.*Rescale"),
        (("glm", "I(cost / 1e20)", {}), "I(age / 1e20)", {}, "too small.*Rescale"),
        (("cox", COX[1], {"weights": "w"}), "age", {"w": -1}, "weight w is negative in row 5"),
        (LOGISTIC, "age", {"status": 2}, "status is not 0 or 1 in row 5"),
        (POISSON, "age", {"status": 0.5}, "not a whole number in row 5"),
        (("glm", "cost", {"family": "gamma"}), "age", {"cost": 0}, "not positive in row 5"),
    ],
)
def test_bad_values_name_the_term_and_row(model, terms, change, message):
    rows = ROWS.astype(dict.fromkeys(change, float))
    for column, value in change.items():
        rows.loc[4, column] = value
    rows.loc[0, "age"] = np.nan  # a dropped row must not shift the row's number
    with pytest.raises(DataError, match=message):
        fitted(model, terms, [rows])


def test_a_value_outside_its_range_is_an_error_unless_where_leaves_it_out():
    rows, variables = ROWS.copy(), {"age": {"range": [0, 120]}}
    rows.loc[9, "age"] = 999
    with pytest.raises(DataError, match="age is 999, outside its range of 0 to 120, in row 10"):
        fitted(COX, "age", [rows], variables=variables)
    assert fitted(COX, "age", [rows], variables=variables, where="age < 999")["n"] == len(rows) - 1


def test_a_guarded_logarithm_is_fine():
    rows = ROWS.assign(marker=ROWS.marker * ROWS.treated)
    result = fitted(
        COX, "ifelse(marker > 0, log(marker), 0)", [rows], where="marker == 0 | log(marker) < 9"
    )
    assert result["n"] == len(rows)


def test_rows_are_dropped_and_counted_until_none_is_left():
    rows = ROWS.assign(age=ROWS.age.where(ROWS.index >= 10), w=1.0 * (ROWS.index < 280))
    result = fitted(COX, "age", [rows], weights="w")
    assert (result["n"], result["n_dropped"]) == (270, 10)
    with pytest.raises(DataError, match=r"Every row is dropped.*marker in 300"):
        fitted(COX, "age + marker", [ROWS.assign(marker=np.nan)])
    with pytest.raises(DataError, match="No row meets"):
        fitted(COX, "age", [ROWS], where="age > 500")


def test_times_that_differ_by_rounding_are_tied():
    blurred = ROWS.assign(time=(ROWS.time / 7 + ROWS.index) * 7 - 7 * ROWS.index)
    assert (blurred.time != ROWS.time).any()
    assert_allclose(
        fitted(COX, "age", [blurred])["coef"], fitted(COX, "age", [ROWS])["coef"], 1e-12
    )


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("cox", "Surv(time, status) ~ age + stage * treated"),
        ("glm", "cost ~ age + stage * treated"),
    ],
)
def test_the_level_that_replaces_an_empty_reference_is_named(method, formula):
    frames = split(patients(0, 600))
    found = fit(study(method, formula, where='stage != "I"'), frames)
    (warning,) = found.outcome.warnings
    assert "reference level I of stage has no rows" in warning and "III took its place" in warning
    assert found["reference"] == {"stage": "III"}
    turned = study(method, formula, variables={"stage": {"levels": ["III", "II"]}})
    expected = fit(turned, [rows[rows.stage != "I"] for rows in frames])
    by_term = dict(zip(found["terms"], found["coef"], strict=True))
    assert [by_term[term] for term in expected["terms"]] == pytest.approx(expected["coef"])

    other = fit(study(method, formula, where='stage != "II"'), frames).outcome
    assert "reference" not in other.values and "Not estimated: stageII," in other.warnings[0]


def test_a_glm_gives_its_events_only_where_they_are_a_count():
    rows = patients(0, 600)

    def events(formula, **options):
        return fit(study("glm", formula, **options), split(rows)).outcome.values.get("n_events")

    assert events("response ~ age", family="binomial") == rows.response.sum()
    assert events("cbind(visits, 20 - visits) ~ age", family="binomial") == rows.visits.sum()
    assert events("visits ~ age", family="poisson") == rows.visits.sum()
    assert events("visits ~ age", family="poisson", weights="w") is events("cost ~ age") is None
