"""Every view of a rounded plan's results: printing, intervals, plots, saving and reports."""

import re
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import sitefit
from sitefit import _scores
from sitefit._manuscript import numbers
from sitefit._manuscript.assembly import assemble
from sitefit._manuscript.document import Curves, Forest
from sitefit._shown.captions import IS_ROUNDED
from sitefit._shown.precision import bounds_of_test
from sitefit_methods.reporting import HOW_ROUNDED
from sitefit_policies.withheld import INTERIM
from support import every_method
from support.models import centres
from support.needs import shared
from support.plans import analysis, centres_of, cox, curve, plan, table
from tables.in_memory import results_of

ROWS = every_method.with_columns(centres(1, 600, 2))
INTERACTIONS = {
    "by_grade": cox("treated * grade"),
    "by_sex": analysis("multinomial", "grade ~ treated * sex"),
}
STEP_CURVES = {
    "whole": curve("sex"),
    "whole_incidence": analysis("cumulative-incidence", "Surv(time, cause) ~ sex"),
    "weighted_steps": analysis(
        "survival-curve",
        "Surv(time, status) ~ I(chosen == 1)",
        times=[0.01, *range(2, 60, 2)],
        propensity="each_propensity",
    ),
}
STAYS = {"stays": analysis("glm", "stays ~ treated", family="poisson")}


def results(analyses, rows=ROWS, **more):
    return results_of(plan(analyses, variables=every_method.VARIABLES, version=3, **more), rows)


@cache
def rounded():
    return results(every_method.WITH_ADDITIONS | INTERACTIONS | STEP_CURVES | STAYS)


@cache
def report():
    return assemble(rounded()._saved)


def test_an_interim_report_of_every_method_is_marked_throughout():
    grid = analysis("survival-curve", "Surv(time, status) ~ sex", times=[10, 20, 30])
    analyses = every_method.ANALYSES | STEP_CURVES | {"grid": grid}
    study = plan(analyses, variables=every_method.VARIABLES, version=3, reruns=1)
    found = results_of(study, ROWS, withheld=INTERIM)
    document = assemble(found._saved)
    assert all(each.notes[0].startswith("Interim result.") for each in document.exhibits)
    assert found.summary().count("This is an interim result") == len(analyses)
    assert all("; interim)" in lead for lead, _ in document.findings)
    events = [row.cells[2] for row in document.flow.rows if row.cells[2]]
    assert events and all(each.startswith("about ") for each in events)


def figures_of(document, kind):
    return [each for each in document.figures if isinstance(each.content, kind)]


def test_every_result_prints_plots_and_opens_again(tmp_path):
    rounded().save(tmp_path / "results.json")
    loaded = sitefit.Results.load(tmp_path / "results.json")
    assert loaded.to_dict() == rounded().to_dict()
    for name, result in loaded.items():
        for text in (result.summary(), result._repr_html_()):
            assert text.count(IS_ROUNDED) == (name not in ("each_count", "each_flow")), name
            assert "no finite number" not in text and "covariance" not in text, name
        for plot in result.plots:
            assert result.plot(plot, ax=Figure().subplots()).has_data(), name


def test_every_model_predicts_and_has_intervals_but_no_covariance_matrix():
    models = [each for each in rounded().values() if "se" in each.to_dict()]
    assert len(models) > 15
    for model in models:
        with pytest.raises(sitefit.SetupError, match=r"rounded.*term_tests.*digits = \"all\""):
            model.cov_params()
        assert np.isfinite(model.predict(ROWS.dropna().head())).all(axis=None)
        limits, steps = model.conf_int(0.1), model.to_dict()["rounding"]
        assert_allclose((limits.upper - model.params) / model.bse, 1.645, atol=0.2)
        in_last_places = limits.div(10 ** np.floor(np.log10(steps["coef"]) + 1e-9), axis=0)
        assert_allclose(in_last_places, in_last_places.round(), atol=1e-6)


def test_the_report_tells_of_the_rounding_once_and_withholds_nothing_for_it(tmp_path):
    methods = " ".join(each.text for each in report().methods)
    assert methods.count(HOW_ROUNDED) == 1 and "is its main estimate" in methods
    notes = [note for each in report().exhibits for note in each.notes]
    said = " ".join([*notes, *(each.text for each in report().why_missing)])
    assert "covariance" not in said and IS_ROUNDED not in said
    (stays,) = (row for row in report().flow.rows if row.label == "Stays")
    assert re.fullmatch(r"about [\d,]+", stays.cells[-2])

    rounded().report(tmp_path / "report.xlsx")
    assert openpyxl.load_workbook(tmp_path / "report.xlsx").sheetnames[-1] == "As released"
    for name in ("report.html", "report.docx"):
        rounded()["whole"].report(tmp_path / name)
    assert (tmp_path / "report.html").read_text().count(HOW_ROUNDED) == 1


def test_subgroups_and_their_test_are_those_of_a_plan_with_every_digit():
    found, exact = (
        [e for each in figures_of(assemble(saved), Forest) for e in each.content.effects]
        for saved in (results(INTERACTIONS, **more)._saved for more in ({}, {"digits": "all"}))
    )
    assert sum(bool(each.interval) for each in exact) >= 7
    for ours, true in zip(found, exact, strict=True):
        assert_allclose(ours.interval or 0, true.interval or 0, rtol=0.04)
        assert float(ours.p.lstrip(">") or -1) == pytest.approx(float(true.p or -1), abs=0.15)


@pytest.mark.parametrize("name", STEP_CURVES)
def test_a_step_curve_is_drawn_as_released_and_ends_where_it_ends(name):
    result = rounded()[name]
    curves, ax = result.to_dict()["curves"], result.plot(ax=Figure().subplots())
    key, start = ("incidence", 0) if "incidence" in name else ("survival", 1)
    groups = curves.values() if isinstance(curves, dict) else curves
    for line, tail, group in zip(ax.lines[::2], ax.lines[1::2], groups, strict=True):
        points = [[t, y] for t, y in zip(group["time"], group[key], strict=True) if y is not None]
        assert line.get_xydata().tolist() + tail.get_xydata().tolist()[1:] == [[0, start], *points]
        assert line.get_drawstyle() == "steps-post"
    assert len(ax.collections) == len(groups)  # the bands

    own = assemble(result._saved)
    ((figure,), (estimates,)) = figures_of(own, Curves), own.tables
    assert "within 2 events' worth" in figure.notes[0]
    assert not re.search("not joined|Estimates.* withheld|fallen to 0", str(own.exhibits))
    tabled = [float(row.label.split()[-1]) for row in estimates.rows if row.kind == "indented"]
    assert tabled == figure.content.ticks[1:]


def test_a_tail_with_few_at_risk_is_marked_and_does_not_contradict_the_median():
    """At 2,000 days, R has 51% and 56% with five patients at risk in each arm."""
    folder = shared("full-papers") / "pbc3"
    whole = {"whole": curve("arm", outcome="Surv(days, status > 0)")}
    arm = {"arm": {"levels": ["placebo", "ciclosporin"]}}
    found = results_of(plan(whole, variables=arm, version=3), pd.concat(centres_of(folder)))
    figure, estimates = assemble(found._saved).exhibits
    assert figure.content.plot.rough_after == (1500, 1500)
    assert "after time 1500" in figure.notes[0]
    assert estimates.rows[-3].cells == ["About 50", "About 60"]
    assert "“placebo” gets there only through its rounding" in estimates.notes[-1]


def test_a_model_warns_that_rounding_can_erase_an_infinite_estimate():
    rows = ROWS.assign(status=ROWS.status.where(ROWS.grade != "worst", 0))
    fit = results({"a": cox("age + grade")}, rows)["a"]
    assert fit.params["gradeworst"] == 0 and "can be shown as 0" in fit.warnings[-1]


def test_a_small_table_loses_the_digits_that_its_steps_leave_open():
    small = {"baseline": table("age", by="sex")}
    ours, true = (
        assemble(results(small, ROWS[:50], **more)._saved).tables[0].rows
        for more in ({}, {"digits": "all"})
    )
    assert re.fullmatch(r"\d+\.\d \(\d+\.\d\)", true[1].cells[1])
    assert re.fullmatch(r"\d+ \(\d+\)", ours[1].cells[1])
    assert re.fullmatch(r"\d\.\d\d", true[0].cells[-1]) and re.fullmatch(
        r"\d\.\d", ours[0].cells[-1]
    )


@pytest.mark.parametrize(
    ("statistic", "p", "text"),
    [(0.0, 1.0, ">0.8"), (0.1, 0.75, "0.8"), (2.0, 0.16, "0.16"), (3.9, 0.048, "0.048"),
     (8.0, 0.0047, "0.005"), (20.0, 7.7e-6, "<0.001")],
)  # fmt: skip
def test_a_p_value_claims_no_more_than_its_rounded_statistic_shows(statistic, p, text):
    values = {"test": {"statistic": statistic, "df": 1}, "rounding": {"test": {"statistic": 0.1}}}
    assert numbers.p_value(p, bounds_of_test(values, "test")) == text


@pytest.mark.parametrize("rows", [150, 200, 250, 300])
def test_rounding_does_not_make_a_yes_no_score_look_like_a_probability(rows):
    saved = results({"score": analysis("validation", "response ~ treated")}, ROWS[:rows])._saved
    task, outcome = saved.spec.task("score"), saved.analyses["score"].outcome
    assert _scores.refusal_after_run(task, outcome) is None
    assert "may lie between 0 and 1" in _scores.warning_for(task, outcome)
