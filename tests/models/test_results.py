"""The models' results in an investigator's hands: intervals, predictions, plots and the report."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sitefit
from sitefit._manuscript import numbers
from sitefit._manuscript.assembly import assemble
from support import every_method
from support.models import centres
from support.plans import analysis, cut, plan, rules_of

ROWS = every_method.with_columns(centres(10, 1200).drop(columns="site"))
ROWS["rare"] = (
    (ROWS.chosen == 0) & (ROWS.index % 9 == 0) | (ROWS.index == ROWS.chosen.idxmax())
) * 1
VARIABLES = every_method.VARIABLES | {
    "age": {"label": "Age", "unit": "years"},
    "chosen": {"label": "1 = operated"},
    "cause": {"label": "0 = censored, 1 = relapse, 2 = death, 3 = transplant"},
    "time": {"label": "Days"},
}
ANALYSES = every_method.ANALYSES | {
    "slopes": analysis("mixed", "score ~ age + (age | site())"),
    "hiding": analysis("propensity", "chosen ~ age + rare"),
}


@pytest.fixture(scope="module")
def results(warm_host):
    found = sitefit.dry_run(plan(ANALYSES, variables=VARIABLES), cut(ROWS, 400, 400))
    assert rules_of(found) == {}
    return found


@pytest.fixture(scope="module")
def report(results):
    return assemble(results._saved)


def table_titled(report, words):
    return next(each for each in report.tables if words in each.title)


def cell(results, name, term):
    result = results[name]
    three = [result.params[term], *result.conf_int().loc[term]]
    return numbers.estimate(np.exp(three), is_ratio=True)


def test_every_result_is_saved_plotted_and_reported(results, tmp_path):
    results.save(tmp_path / "results.json")
    loaded = sitefit.Results.load(tmp_path / "results.json")
    assert loaded.to_dict() == results.to_dict()
    for name in ("report.html", "report.docx", "report.xlsx"):
        loaded.report(tmp_path / name)
    assert "intraclass correlation" in (tmp_path / "report.html").read_text()
    plots = {"each_propensity": "balance", "each_score": "calibration", "each_parametric": "risks"}
    for name, plot in plots.items():
        assert len(loaded[name].plot(plot).lines) >= 2


def test_intervals_after_imputation_use_each_terms_own_degrees_of_freedom(results):
    result = results["each_imputed_glm"]
    shown = result.tables["coefficients"][["lower 95%", "upper 95%"]]
    assert_allclose(np.exp(result.conf_int()), shown)
    assert len(set(result.to_dict()["df"])) == 3


def test_predictions(results):
    new = ROWS.head(3).assign(age=[40, np.nan, 80])
    fit = results["each_parametric"]
    linear = fit.predict(new, "linear").to_numpy()[:, None]
    risks = fit.predict(new, times=[30, 7.5])
    assert list(risks) == ["7.5", "30"]
    assert_allclose(
        risks, 1 - np.exp(-(([7.5, 30] / np.exp(linear)) ** (1 / fit.to_dict()["scale"])))
    )
    assert fit.predict(new).name == "20"
    for name in ("each_mixed", "each_propensity", "each_imputed_glm", "each_counts"):
        assert (results[name].predict(new.dropna(), "response") > 0).all()
    for result, times in ((fit, [-1]), (fit, "soon"), (results["each_cox"], [1])):
        with pytest.raises(sitefit.SetupError, match="times"):
            result.predict(new, times=times)


def test_the_report_has_each_models_own_numbers_under_its_own_name(results, report):
    levels = table_titled(report, "multinomial")
    assert [each.text.split("\n")[0] for each in levels.spans] == [
        f"{level} against none" for level in ("mild", "bad", "worst")
    ]
    assert levels.rows[0].cells[4] == cell(results, "each_multinomial", "worst:marker")
    gray = table_titled(report, "Relapse: subdistribution hazard ratios from Fine-Gray")
    assert gray.rows[0].cells[0] == cell(results, "each_fine_gray", "age")
    cells = [text for table in report.tables for row in table.rows for text in row.cells]
    for name, term in (
        ("each_imputed_cox", "gappy"),
        ("each_ordinal", "age"),
        ("each_parametric", "sexM"),
    ):
        assert cell(results, name, term) in cells


def test_the_report_says_how_each_was_fitted(report):
    methods = " ".join(each.text for each in report.methods)
    for words in (
        "a random intercept and a random slope of Age, years for each site",
        "imputed missing values 3 times",
        "weights for Operated",
        "a robust variance",
        "negative binomial regression",
        "competing risks",
    ):
        assert words in methods
    leads = " ".join(each.lead for each in report.findings)
    assert "weighted" in leads and "with imputation" in leads


def test_a_hidden_term_is_withheld_from_the_balance_everywhere(results, report):
    result = results["hiding"]
    assert set(result.tables["balance"].loc["rare"]) == {"hidden"}
    assert result.to_dict()["balance"]["treated_before"][1] is None
    *_, table = (each for each in report.tables if "balance" in each.title)
    assert table.rows[-1].cells == [numbers.count(None)] * 6
