"""Every method, and every view of its result, when the sites withhold or round a part."""

import json
import math
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
from matplotlib.figure import Figure
from msgspec.structs import replace
from numpy.testing import assert_allclose

import sitefit
from sitefit._manuscript.assembly import assemble
from sitefit._manuscript.document import Forest
from sitefit._shown import shown_outcome
from sitefit_policies.release import REASONS
from sitefit_policies.withheld import Withheld
from sitefit_protocol.result_shapes import damage_in
from support import every_method
from support.models import centres
from support.needs import ROOT, program
from support.plans import analysis, cox, plan
from tables.in_memory import results_of

ROWS = every_method.with_columns(centres(1, 600, 2))
ANALYSES = every_method.ANALYSES | {
    "by_grade": cox("treated * grade"),
    "no_intercept": analysis("glm", "score ~ 0 + sex"),
    "far_from_zero": analysis("glm", "score ~ I(age + 2000)"),
}
STUDY = plan(ANALYSES, variables=every_method.VARIABLES)
_WITHOUT_ERRORS = ("count", "summary", "table", "lasso", "svd", "validation", "flow", "benchmark")
_CURVES = ("survival-curve", "cumulative-incidence")
MODELS = [n for n, e in STUDY._spec.analyses.items() if e.method not in _WITHOUT_ERRORS + _CURVES]


@pytest.fixture(scope="module")
def exact():
    return results_of(STUDY, ROWS)


@pytest.fixture(scope="module")
def rounded():
    return results_of(STUDY, ROWS, withheld=Withheld(digits=True, likelihood_decimals=True))


def test_an_ordinary_result_withholds_only_the_decimals_of_a_counts_likelihood(exact):
    parts = {name: [*each.to_dict().get("withheld", ())] for name, each in exact.items()}
    assert {part for each in parts.values() for part in each} == {"likelihood_decimals"}
    assert parts["each_cox"] == []
    for each in exact.values():
        assert {"for_display", "history"}.isdisjoint(each.to_dict())


@pytest.mark.parametrize("name", MODELS)
def test_a_rounded_model_is_close_and_shows_no_exact_number(exact, rounded, name):
    whole, found = exact[name], rounded[name]
    patients = min(found.n, found.to_dict().get("n_events", found.n))
    # A weighted fit also moves, because its weights come from rounded coefficients.
    reach = (5 if "weighted" in name else 1.6) / math.sqrt(patients)
    assert (abs(found.params - whole.params) <= reach * whole.bse).all()
    assert_allclose(found.bse, whole.bse, rtol=4 / patients + 0.01)

    # The share that was treated and the balance are no estimates of the model.
    outcome = msgspec.to_builtins(found._saved.outcome)
    for part in outcome["values"], outcome["tables"], outcome["charts"]:
        for key in ("balance", "effective_n", "treated_share"):
            part.pop(key, None)
    numbers = []
    json.loads(json.dumps(outcome), parse_float=lambda text: numbers.append(float(text)))
    assert [each for each in numbers if float(f"{each:.6g}") != pytest.approx(each, 1e-12, 0)] == []


@pytest.mark.parametrize("name", MODELS)
def test_a_model_gives_the_reason_for_its_covariance_and_all_else_works(rounded, name):
    found = rounded[name]
    with pytest.raises(sitefit.SetupError, match=r"is withheld.*drop a term"):
        found.cov_params()
    assert_allclose(found.conf_int().mean(axis=1), found.params, atol=1e-12)
    assert np.isfinite(found.predict(ROWS.dropna().head())).all(axis=None)
    assert REASONS["cov"] in found.summary() and REASONS["digits"] in found.summary()
    assert "no finite number" not in found.summary()
    assert damage_in(found._saved.outcome) == ""


def test_other_results_are_untouched(exact, rounded):
    for name in ("each_count", "each_summary", "each_table", "each_curve", "each_svd"):
        assert rounded[name]._saved.outcome == exact[name]._saved.outcome


def test_every_likelihood_is_whole(rounded):
    for found in rounded.values():
        values = found.to_dict()
        keys = ("loglik", "loglik_null", "aic", "deviance", "null_deviance")
        assert all((values.get(key) or 0) % 1 == 0 for key in keys)
        assert "loglik" not in found.history
    assert (rounded["each_lasso"].tables["path"][["deviance", "bic"]] % 1 == 0).all(axis=None)


def test_no_test_is_worked_out_from_rounded_likelihoods(exact, rounded):
    """The sites of a single study sign only Wald's test of this model."""
    for results, is_worked_out in ((exact, True), (rounded, False)):
        saved = results._saved
        signed, task = saved.analyses["each_fine_gray"].outcome, saved.spec.task("each_fine_gray")
        only_wald = signed.values | {"tests": {"Wald": signed.values["tests"]["Wald"]}}
        shown = shown_outcome(replace(signed, values=only_wald), task).values
        assert ("likelihood ratio" in shown["tests"]) == is_worked_out
        assert ("tests/likelihood ratio" in shown["why_missing"]) != is_worked_out


def test_bands_go_with_the_covariance(exact, rounded):
    for name, plot in (("each_parametric", "risks"), ("each_score", "calibration")):
        whole, found = (e[name]._saved.outcome.charts[plot].series[0] for e in (exact, rounded))
        assert whole.low and found.low is found.high is None
        assert_allclose(found.y, whole.y, atol=0.01)
        assert rounded[name].plot(plot, ax=Figure().subplots()).lines
    assert rounded["each_parametric"].tables["risks"][["lower", "upper"]].isna().all(axis=None)


def test_a_model_warns_if_rounding_spoils_its_predictions(exact, rounded):
    warned = [name for name, e in rounded.items() if "far from zero" in " ".join(e.warnings)]
    assert warned == ["far_from_zero"] and not exact["far_from_zero"].warnings


def test_a_saved_result_opens_whole_and_an_edit_is_still_found(rounded, tmp_path):
    rounded["each_cox"].save(path := tmp_path / "result.json")
    assert sitefit.Result.load(path).to_dict() == rounded["each_cox"].to_dict()
    outcome = sitefit.Result.load(path)._saved.outcome
    outcome.tables["coefficients"].rows[1][3] *= 1.2
    outcome.charts["forest"].series[0].high[1] *= 1.2
    assert "do not agree" in damage_in(outcome)


def test_a_report_has_each_estimate_and_the_reason_for_a_missing_subgroup():
    study = plan({"by_grade": ANALYSES["by_grade"]}, variables=every_method.VARIABLES)
    whole, report = (
        assemble(results_of(study, ROWS, withheld=Withheld(covariance=each))._saved)
        for each in (False, True)
    )
    assert report.tables[0].rows == whole.tables[0].rows
    figure, before = report.exhibits[-1], whole.exhibits[-1]
    assert isinstance(figure.content, Forest)
    texts, exact_texts = ([e.text for e in each.content.effects[1:]] for each in (figure, before))
    assert texts[0] == exact_texts[0] and set(texts[1:]) == {"Withheld"}
    assert REASONS["cov"] in figure.notes[0] and REASONS["cov"] not in before.notes[0]


def test_a_report_of_every_method_says_what_was_withheld(rounded, tmp_path):
    exhibits = assemble(rounded._saved).exhibits
    notes = {each.title: " ".join(each.notes) for each in exhibits}
    of_models = [note for title, note in notes.items() if " from " in title]
    assert of_models and all(REASONS["digits"][:-1] in note for note in of_models)
    with_bands = [n for title, n in notes.items() if "predicted risk" in title or "calib" in title]
    assert len(with_bands) == 4 and all(REASONS["cov"] in note for note in with_bands)
    rounded.report(tmp_path / "report.xlsx")


_IN_R = """
for (file in list.files(file.path(commandArgs(TRUE)[1], "R"), full.names = TRUE)) source(file)
results <- sitefit_read("results.json")
fit <- results$each_glm
reason <- tryCatch(vcov(fit), sitefit_setup_error = function(error) error$cause)
for (each in results) capture.output(print(summary(each)), glance.sitefit_result(each))
table <- tidy.sitefit_model(fit, conf.int = TRUE)
shown <- capture.output(print(summary(fit)))
found <- list(reason = reason, lower = table$conf.low, shown = shown, aic = stats::AIC(fit))
jsonlite::write_json(found, "out.json", digits = NA, auto_unbox = TRUE)
"""


def test_r_gives_the_reason_for_vcov_and_all_else_works(rounded, tmp_path, monkeypatch):
    rounded.save(tmp_path / "results.json")
    (tmp_path / "views.R").write_text(_IN_R)
    monkeypatch.setenv("SITEFIT_COMMAND", str(Path(sys.executable).with_name("sitefit")))
    command = [program("Rscript", "r-base-core"), "views.R", ROOT / "r"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found, fit = json.loads((tmp_path / "out.json").read_text()), rounded["each_glm"]
    assert found["reason"] == REASONS["cov"] and found["aic"] == fit.to_dict()["aic"]
    assert_allclose(found["lower"], fit.conf_int()["lower"])
    assert "are rounded" in " ".join(found["shown"])
