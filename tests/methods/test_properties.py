"""What must hold for any data: derivatives, row order, units, and the split into sites."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sitefit_methods.catalogue.lasso.site import deal_folds
from sitefit_methods.interface import Place
from sitefit_methods.regression.families import Binomial, Gamma, Gaussian, Poisson
from sitefit_policies.scope import Scope, StudyKind
from support.fitting import fit, method_of, patients, split, study, table

ROWS = patients(seed=4, rows=400)
TERMS = "age + marker + stage"
PLACE = Place(0, 3, Scope(StudyKind.SINGLE_STUDY))
REGRESSIONS = [
    ("cox", "Surv(time, status)", {}),
    ("cox", "Surv(start, time, status)", {"weights": "w"}),
    ("glm", "response", {"family": "binomial", "robust": True}),
    ("glm", "cost", {"family": "gamma", "link": "log"}),
    ("glm", "cost", {}),
    ("lasso", "response", {"family": "binomial", "lambdas": [0.01]}),
]
OUTCOMES = {Binomial: "response", Poisson: "visits", Gaussian: "cost", Gamma: "cost"}


def loaded(spec, rows=ROWS):
    method = method_of(spec)
    return method.model.rows_of(method.model.selection.frame(table(rows, method.needs)), PLACE)


def assert_derivatives(rows, point, centre, step, *, is_exact):
    here = rows.at(point, centre)
    for j, move in enumerate(np.eye(len(point)) * step):
        up, down = rows.at(point + move, centre), rows.at(point - move, centre)
        size = np.sqrt(np.diag(here.information))
        slope = (up.loglik - down.loglik) / (2 * step)
        assert here.score[j] == pytest.approx(slope, rel=1e-5, abs=1e-5 * size[j])
        if is_exact:
            curvature = (down.score - up.score) / (2 * step)
            assert_allclose((here.information[j] - curvature) / size / size[j], 0, atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("times", ["time", "start, time"])
def test_cox_derivatives(ties, times):
    formula = f"Surv({times}, status) ~ {TERMS} + strata(sex, treated) + offset(w)"
    rows = loaded(study("cox", formula, ties=ties, weights="w"))
    assert_derivatives(rows, np.array([0.02, -0.2, 0.5, 0.1]), np.zeros(4), 1e-5, is_exact=True)


@pytest.mark.parametrize(
    ("kind", "link"), [(kind, link) for kind in OUTCOMES for link in kind.links]
)
def test_glm_derivatives(kind, link):
    options = {"family": kind.__name__.lower(), "link": link, "weights": "w"}
    method = method_of(study("glm", f"{OUTCOMES[kind]} ~ {TERMS}", **options))
    rows = method.model.rows_of(method.model.selection.frame(table(ROWS, method.needs)), PLACE)
    point = method.model.start(rows.totals()) * np.array([1, 0.002, 0.01, -0.05, 0.05])
    centre, step = np.array([55, 1, 0, 0]), 1e-6 * abs(point[0])
    assert_derivatives(rows, point, centre, step, is_exact=link == kind.links[0])


@pytest.mark.parametrize(("method", "outcome", "options"), REGRESSIONS)
def test_row_order_units_and_origin_do_not_matter(method, outcome, options):
    spec, sites = study(method, f"{outcome} ~ {TERMS}", **options), split(ROWS)
    changes = [
        (1, lambda rows: rows.sample(frac=1, random_state=0)),
        (1e9, lambda rows: rows.assign(age=rows.age * 1e9)),
        (1e-9, lambda rows: rows.assign(age=rows.age * 1e-9)),
        (10, lambda rows: rows.assign(age=np.rint(rows.age * 10) + 1e12)),
    ]
    expected = fit(spec, sites)
    for factor, change in changes:
        result = fit(spec, [*map(change, sites)])
        for key in {"coef", "se"} & expected.outcome.values.keys():
            rescaled = result.array(key)[-4:] * [factor, 1, 1, 1]
            assert_allclose(rescaled, expected.array(key)[-4:], 1e-7)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "quasipoisson"])
@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_units_of_the_outcome_and_weights_do_not_matter(family, factor):
    spec = study("glm", f"cost ~ {TERMS}", family=family, weights="w")
    expected = fit(spec, split(ROWS))["statistic"][1:]
    for column in ("cost", "w"):
        result = fit(spec, split(ROWS.assign(**{column: ROWS[column] * factor})))
        assert_allclose(result["statistic"][1:], expected, 1e-6)


@pytest.mark.parametrize("sites", [1, 2, 5])
def test_any_split_gives_the_pooled_glm(sites):
    by_age = ROWS.sort_values("age")
    frames = [by_age.iloc[part] for part in np.array_split(np.arange(len(ROWS)), sites)]
    result = fit(study("glm", "response ~ age + marker", family="binomial"), frames)
    pooled = sm.Logit(ROWS.response, sm.add_constant(ROWS[["age", "marker"]])).fit(disp=False)
    assert_allclose(result["coef"], pooled.params, 1e-8)
    assert_allclose(result["cov"], pooled.cov_params(), 1e-6)
    assert_allclose(result["p"], pooled.pvalues, 1e-4)
    main = result.outcome.tables["coefficients"]
    shown = pd.DataFrame(main.rows, columns=main.columns)[["lower 95%", "upper 95%"]]
    assert_allclose(shown, np.exp(pooled.conf_int()), 1e-5)


def test_least_squares_keeps_its_digits_on_a_close_fit():
    rows = ROWS.assign(y=3 * ROWS.age + 1e-6 * ROWS.cost)
    result = fit(study("glm", "y ~ age + I(age^2) + I(age^3)"), split(rows))
    x = np.vander((rows.age - 60) / 10, 4)
    assert result["deviance"] == pytest.approx(np.linalg.lstsq(x, rows.y)[1][0], rel=1e-8)


@pytest.mark.parametrize(("family", "outcome"), [("gaussian", "cost"), ("poisson", "visits")])
def test_cross_validation_is_refitting_without_each_fold(family, outcome):
    rows, options = patients(seed=5, rows=900), {"family": family, "lambdas": [0.3, 0.1, 0.01]}
    formula = f"{outcome} ~ age + marker"
    spec = study("lasso", formula, select="cv", folds=3, **options)
    events = method_of(spec).declare(table(rows, method_of(spec).needs)).events
    folds, total = deal_folds(len(rows), events, 3, 0, PLACE.scope), 0
    for fold in (1, 2, 3):
        path = fit(study("lasso", formula, **options), [rows[folds != fold]]).array("path")
        held = rows[folds == fold]
        kind = getattr(sm.families, family.title())()
        means = kind.fitted(path @ sm.add_constant(held[["age", "marker"]]).to_numpy().T)
        total += np.array([kind.deviance(held[outcome].to_numpy(), mean) for mean in means])
    result = fit(spec, [rows])
    assert_allclose(result["criteria"]["cv"], total / len(rows), 1e-7)
    assert result["coef"] == result["path"][np.argmin(total)]


@pytest.mark.parametrize("select", ["bic", "cv-1se"])
def test_lasso_keeps_the_real_predictors(select):
    formula = "Surv(time, status) ~ age + treated + log(marker) + w + sex + strata(stage)"
    spec = study("lasso", formula, family="cox", select=select, folds=3)
    result = fit(spec, split(patients(seed=6, rows=2000)))
    assert np.sign(result["coef"][:3]).tolist() == [1, -1, 1]
    criteria = pd.DataFrame(result["criteria"])
    assert criteria.df.tolist() == np.count_nonzero(result["path"], axis=1).tolist()
    if select == "bic":
        chosen = (criteria.deviance + criteria.df * np.log(result["n_events"])).idxmin()
    else:
        best = criteria.loc[criteria.cv.idxmin()]
        chosen = criteria["lambda"][criteria.cv <= best.cv + best.cv_se].idxmax()
    assert result["coef"] == result["path"][chosen]


def test_lasso_with_an_offset_starts_where_every_slope_is_zero():
    spec = study("lasso", "response ~ age + marker + offset(w)", family="binomial")
    result = fit(spec, split(ROWS))
    null = fit(study("glm", "response ~ offset(w)", family="binomial"), [ROWS])
    assert result["path"][0] == pytest.approx([null["coef"][0], 0, 0], abs=1e-8)
    assert result["path"][0][1:] == [0, 0] != result["path"][1][1:]


def test_a_penalty_that_keeps_nothing_costs_no_round():
    result = fit(study("lasso", "response ~ age", family="binomial", lambdas=[9]), split(ROWS))
    assert (result["coef"][1], result.rounds) == (0, 2)


def test_summary_equals_pandas_even_far_from_zero():
    rows = ROWS.assign(date=np.rint(ROWS.age) + 2e9)
    result = fit(study("summary", "~ date + stage", by="sex"), split(rows, 3))
    groups = {f"sex = {sex}": group for sex, group in rows.groupby("sex")}
    for ours, group in [(result, rows), *((result["groups"][k], v) for k, v in groups.items())]:
        columns = pd.concat([group.date - 2e9, pd.get_dummies(group.stage, dtype=float)], axis=1)
        assert_allclose(ours["mean"], columns.mean() + np.array([2e9, 0, 0, 0]), 1e-14)
        assert_allclose(ours["sd"], columns.std(), 1e-8)
        assert ours["count"] == [len(group), *columns.sum()[1:]]
