import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import Logit
from statsmodels.regression.linear_model import OLS

import sitefit

TERMS = ["(Intercept)", "age", "sexM", "stageII", "stageIII", "log(marker)"]


def design(rows):
    columns = [rows.age, rows.sex == "M", rows.stage == "II", rows.stage == "III"]
    return np.column_stack([np.ones(len(rows)), *columns, np.log(rows.marker)]).astype(float)


@pytest.mark.parametrize(
    ("name", "model", "outcome"), [("logistic", Logit, "response"), ("linear", OLS, "time")]
)
def test_equals_statsmodels_on_the_pooled_rows(fits, pooled, name, model, outcome):
    """One has normal intervals, and the other Student's."""
    ours, theirs = fits[name], model(pooled[outcome].to_numpy(), design(pooled)).fit(disp=False)
    assert ours.n == 550
    for view in ("params", "bse", "tvalues", "pvalues"):
        assert list(getattr(ours, view).index) == TERMS
        assert_allclose(getattr(ours, view), getattr(theirs, view), rtol=1e-6)
    assert_allclose(ours.conf_int()[["lower", "upper"]], theirs.conf_int(), rtol=1e-6)
    assert_allclose(ours.conf_int(alpha=0.2), theirs.conf_int(0.2), rtol=1e-6)
    assert_allclose(ours.cov_params().loc[TERMS, TERMS], theirs.cov_params(), rtol=1e-6)
    assert_allclose(ours.predict(pooled), theirs.predict(design(pooled)), rtol=1e-6)


def test_an_aliased_term_is_nan_in_every_view(fits):
    fit, term = fits["aliased"], "I(2 * age)"
    table = fit.tables["coefficients"]
    for view in (fit.params, fit.bse, fit.pvalues, fit.conf_int()["upper"], table["coef"]):
        assert view.dtype == float
        assert list(view.index[view.isna()]) == [term]
    assert fit.cov_params()[term].isna().all()
    assert any(term in warning for warning in fit.warnings)
    assert fit.history["loglik"].iloc[-1] == pytest.approx(fit.to_dict()["loglik"])


@pytest.mark.parametrize("alpha", [0, 1, 95, float("nan"), "0.05"])
def test_refuses_an_alpha_that_is_no_probability(fits, alpha):
    with pytest.raises(sitefit.SetupError, match="between 0 and 1"):
        fits["linear"].conf_int(alpha)


def test_predictions_keep_the_index_and_missing_values(fits):
    rows = pd.DataFrame(
        {
            "age": pd.array([50, None, 70], dtype="Int64"),
            "sex": pd.Categorical(["M", "F", "F"]),
            "stage": ["III", "I", None],
            "marker": [1.0, 2.0, 3.0],
        },
        index=["c", "a", "a"],
    )
    fit = fits["logistic"]
    linear = fit.predict(rows, "linear")
    assert list(linear.index) == ["c", "a", "a"]
    assert_allclose(linear, [fit.params @ [1, 50, 1, 0, 1, 0], np.nan, np.nan])
    assert fit.predict(rows[:0]).empty


def test_several_predictions_come_as_a_frame(fits, pooled):
    scores = fits["svd"].predict(pooled)
    assert_allclose(np.linalg.norm(scores, axis=0), fits["svd"].to_dict()["d"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.assign(stage=["I", "IV", "II"]), 'row 1, column "stage": "IV" is not'),
        (lambda rows: rows.assign(age=[50, 60, "old"]), 'row 2, column "age": "old"'),
        (lambda rows: rows.drop(columns="marker"), 'no column "marker"'),
        (lambda rows: pd.concat([rows, rows.age], axis=1), '2 columns called "age"'),
        (lambda rows: rows.to_numpy(), "needs a pandas DataFrame"),
    ],
)
def test_predict_refuses_rows_that_do_not_fit_the_study(fits, pooled, change, words):
    with pytest.raises(sitefit.SitefitError, match=words):
        fits["logistic"].predict(change(pooled[:3]))


def test_what_a_method_lacks_is_an_error_that_says_what_it_has(fits, pooled):
    with pytest.raises(sitefit.SetupError, match=r"no coefficients.*components, loadings"):
        _ = fits["svd"].params
    with pytest.raises(sitefit.SetupError, match=r"no confidence intervals.*plots: path"):
        fits["lasso"].conf_int()
    with pytest.raises(sitefit.SetupError, match=r"no plot 'forest'.*scree, loadings"):
        fits["svd"].plot("forest")
    with pytest.raises(sitefit.SetupError, match="no plot"):
        fits["count"].plot()
    with pytest.raises(sitefit.StudyError, match="no predictions"):
        fits["count"].predict(pooled)
    assert hasattr(fits["lasso"], "params") and not hasattr(fits["lasso"], "bse")


def test_the_summary_reads_the_same_printed_at_a_prompt_and_in_a_notebook(fits):
    summary = fits["logistic"].summary()
    assert repr(summary) == str(summary)
    for shown in (str(summary), summary._repr_html_(), fits["logistic"]._repr_html_()):
        assert "The logistic study" in shown and "550 used" in shown
        assert f"{fits['logistic'].params['stageIII']:.5g}" in shown


def test_a_saved_result_comes_back_exactly(fits, pooled, tmp_path):
    for fit in fits.values():
        fit.save(tmp_path / "result.json")
        back = sitefit.Result.load(tmp_path / "result.json")
        assert (back.to_dict(), back.summary()) == (fit.to_dict(), fit.summary())
        assert back.history.equals(fit.history)
        assert (back.study.id, back.receipts) == (fit.study_id, fit.receipts)
        assert {receipt["site"] for receipt in back.receipts} == {"north", "river"}
    fits["lasso"].save(tmp_path / "result.json")
    back = sitefit.Result.load(tmp_path / "result.json")
    assert back.predict(pooled).equals(fits["lasso"].predict(pooled))


def test_changing_a_view_leaves_the_result_alone(fits):
    fit = fits["linear"]
    before = json.dumps(fit.to_dict()), fit.summary()
    fit.to_dict()["coef"][0] = 0
    params, table = fit.params, fit.tables["coefficients"]
    params.iloc[0] = table.iloc[0, 0] = 0
    assert (json.dumps(fit.to_dict()), fit.summary()) == before


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda saved: saved.update(version=3), "format version 3"),
        (lambda saved: saved["study"].update(formula="time ~ age"), "not the one that its id"),
        (lambda saved: saved["outcome"]["values"].pop("n"), "row counts"),
        (lambda saved: saved["outcome"]["tables"]["coefficients"]["rows"].pop(), "its labels"),
    ],
)
def test_refuses_a_damaged_file(fits, tmp_path, damage, words):
    path = tmp_path / "result.json"
    fits["linear"].save(path)
    saved = json.loads(path.read_text())
    damage(saved)
    path.write_text(json.dumps(saved))
    with pytest.raises(sitefit.SetupError, match=words):
        sitefit.Result.load(path)


def test_predicting_loads_none_of_a_sites_code(fits, tmp_path):
    fits["logistic"].save(tmp_path / "fit.json")
    script = (
        "import sys, pandas, sitefit\n"
        "row = pandas.DataFrame([dict(age=60, sex='F', stage='II', marker=2.0)])\n"
        "assert 0 < sitefit.Result.load(sys.argv[1]).predict(row)[0] < 1\n"
        "print(*{name.partition('.')[0] for name in sys.modules if name.startswith('sitefit_')})\n"
        "assert 'sitefit._lab' not in sys.modules"
    )
    said = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit.json"], text=True)
    # The methods declare their results in the policies' types, which do no I/O.
    loaded = {name.removeprefix("sitefit_") for name in said.split()}
    assert loaded == {"methods", "policies", "protocol", "sources"}
