"""What plots, reports and summaries show of curves. The results are made in memory."""

import tomllib
from functools import cache

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import sitefit
from sitefit import _plots
from sitefit._documents.rendering import environment
from sitefit._manuscript import figures
from sitefit._manuscript.assembly import assemble
from sitefit._saved import SavedAnalysis
from support import fitting, screening
from support.needs import shared
from support.plans import analysis, centres_of, curve, plan

ROWS = fitting.patients(7, 600)
NO_HIDING = ("cell", "events", "rows")


def result_of(definition, frames, waived=(), earlier=None, **more):
    study = plan((earlier or {}) | {"a": definition}, **more)
    saved = SavedAnalysis(
        study_id=study.id,
        run="",
        finished_at=0,
        rounds=1,
        sitefit_version=sitefit.__version__,
        method_revision=1,
        study=study._spec.to_dict(),
        outcome=screening.outcome(study, "a", frames, waived=waived).outcome,
        receipts=[],
        analysis="a",
    )
    return sitefit.Result._of(saved)


def from_shared(folder, definition=None):
    content = tomllib.loads((folder / "plan.toml").read_text())
    definition = definition or content["analyses"]["curve"]
    return result_of(definition, centres_of(folder), variables=content["variables"])


@cache
def example(name):
    if name in ("grid", "weighted"):
        weights = {"propensity": "who"} if name == "weighted" else {}
        grid = analysis("survival-curve", "Surv(time, status) ~ sex", times=[20, 50], **weights)
        who = {"who": analysis("propensity", "treated ~ age")}
        return result_of(grid, fitting.split(ROWS), earlier=who)
    if name == "one group":
        return result_of(curve(), fitting.split(ROWS))
    any_event = "Surv(days, status > 0)"
    pbc3 = {
        "whole": curve("arm", outcome=any_event),
        "by year": curve("arm", outcome=any_event, times=[365, 730, 1096]),
        "deaths": analysis(
            "cumulative-incidence",
            "Surv(days, status) ~ arm",
            cause=2,
            times=[365, 730, 1096, 1461],
        ),
    }
    return from_shared(shared("full-papers") / "pbc3", pbc3[name])


@pytest.fixture(params=["plot", "report"])
def canvas_of(request, monkeypatch):
    """Gives the matplotlib figure that `Result.plot` or the report draws."""

    def painted(paint, *_):
        paint(canvas := Figure())
        return canvas

    def draw(result):
        if request.param == "plot":
            return result.plot(ax=Figure().add_subplot()).figure
        monkeypatch.setattr(_plots, "image", painted)
        (figure,) = assemble(result._saved).figures
        return figures.image(figure, "png")

    return draw


def panels_of(canvas):
    every = [panel for ax in canvas.axes for panel in (ax, *ax.child_axes)]
    return [panel for panel in every if groups_in(panel)]


def groups_in(panel):
    return [line for line in panel.lines if len(line.get_xdata())]


def released(result):
    curves = result.to_dict()["curves"]
    return [
        {
            point
            for point in zip(each["time"], each["survival"], strict=True)
            if point[1] is not None
        }
        for each in (curves.values() if isinstance(curves, dict) else curves)
    ]


@pytest.mark.parametrize("name", ["whole", "by year", "grid", "weighted", "one group"])
def test_only_released_points_are_drawn_and_groups_meet_only_at_common_times(name, canvas_of):
    panels = panels_of(canvas_of(example(name)))
    groups = [line for panel in panels for line in groups_in(panel)]
    for line, points in zip(groups, released(example(name)), strict=True):
        assert line.get_linestyle() == "None"
        assert set(map(tuple, line.get_xydata().tolist())) <= points
    for panel in panels:
        assert len({tuple(line.get_xdata()) for line in groups_in(panel)}) == 1
        for intervals in panel.collections:
            assert isinstance(intervals, LineCollection)  # and so no band
            assert all(low[0] == high[0] for low, high in intervals.get_segments())


def test_groups_with_times_of_their_own_keep_every_point_in_a_panel_each(canvas_of):
    panels = panels_of(canvas_of(example("whole")))
    assert [[len(line.get_xdata()) for line in groups_in(each)] for each in panels] == [[6], [7]]


def test_the_figure_says_that_it_leaves_a_time_out_and_the_table_has_that_time():
    report = assemble(example("by year")._saved)
    assert "leaves out 1 other time" in report.figures[0].notes[0]
    assert ["‡", "77.1 (70.2 to 84.7)"] in [row.cells for row in report.tables[0].rows]


def test_one_point_in_each_arm_gives_the_table_and_the_reason_and_no_figure():
    result, reason = example("deaths"), "There is no figure, because the groups' estimates"
    report = assemble(result._saved)
    assert report.figures == [] and any(reason in note for note in report.tables[0].notes)
    ax = result.plot(ax=Figure().add_subplot())
    assert not ax.lines and reason in ax.texts[0].get_text()
    cells = {cell.get_text().get_text() for cell in ax.tables[0].get_celld().values()}
    assert {"730", "0.097842", "1461", "0.23319"} <= cells
    parts = environment().get_template("parts.html").module  # as on the workbench's page
    assert "There is no figure" in parts.findings(result._saved.task, result._saved.outcome)


def test_a_group_that_nobody_followed_that_long_is_not_drawn_as_surviving(canvas_of):
    rows = ROWS.copy()
    rows.loc[rows.sex == "M", ["time", "status"]] = [25, 0]
    result = result_of(curve("sex", times=[10, 20, 40]), [rows])
    (panel,) = panels_of(canvas_of(result))
    assert [list(line.get_xdata()) for line in groups_in(panel)] == [[10, 20]] * 2


def test_a_grids_events_are_labelled_with_the_time_that_they_go_up_to():
    report = assemble(from_shared(shared("reported") / "grid-events-label")._saved)
    assert report.tables[0].rows[1][:2] == ("Events up to time 730", ["163", "82"])
    assert "245 up to time 730" in report.flow.rows[-1].cells


@pytest.mark.parametrize("name", ["late-entry-risk-at-zero", "times-from-zero"])
def test_the_figure_has_the_numbers_at_risk_under_time_zero_once(name):
    (figure,) = assemble(from_shared(shared("reported") / name)._saved).figures
    drawn = figures.image(figure, "svg").decode()
    assert (drawn.count(">142<"), drawn.count(">158<")) == (1, 1)


def test_a_grid_from_zero_has_the_groups_size_under_time_zero():
    rows = ROWS.assign(time=(ROWS.time - 6).clip(0))
    grid = analysis("survival-curve", "Surv(time, status) ~ 1", times=[0, 20])
    (figure,) = assemble(result_of(grid, [rows])._saved).figures
    assert figure.content.ticks == [0, 20]
    assert figure.content.at_risk == [["600", str((rows.time > 20).sum())]]


def incidence(outcome, **options):
    return analysis("cumulative-incidence", f"{outcome} ~ sex", **options)


FEW_AT_RISK = ROWS[:14].assign(time=np.r_[np.ones(10), 2:6], status=[0] * 10 + [1, 1, 1, 0])
FIRST_MAN = (ROWS.sex == "M").idxmax()
MISSING = {
    "The median is not reached": (curve(), [ROWS.assign(status=ROWS.index % 20 == 0)]),
    "A limit of the median's interval is not reached": (
        curve(times=[1]),
        [ROWS[:8].assign(time=np.r_[1:6, [9] * 3], status=[1] * 5 + [0] * 3)],
        NO_HIDING,
    ),
    "very few patients were still at risk": (curve(times=[1]), [FEW_AT_RISK]),
    "made from several variables": (
        curve(outcome="Surv(1000 * time + age, status)", times=[20_000]),
        [ROWS],
    ),
    "no standard error or interval": (curve(times=[20, 99]), [ROWS.assign(status=1)]),
    "nobody was followed that long": (
        analysis("survival-curve", "Surv(time, status) ~ 1", times=[20, 99, 200]),
        [ROWS],
    ),
    "Estimates are withheld": (
        curve(times=[20, 20.5]),
        [ROWS.assign(time=[20.2, *ROWS.time[1:]], status=1)],
    ),
    "because no event happened.": (curve("sex"), [ROWS.assign(status=ROWS.sex == "F")]),
    "The number of events is withheld": (curve(times=[90]), [ROWS.assign(status=ROWS.index < 2)]),
    "wherever they would give a withheld number of events away": (
        curve("sex", times=[10]),
        [ROWS.assign(status=np.where(ROWS.sex == "F", ROWS.status, ROWS.index == FIRST_MAN))],
    ),
    "The tests between the groups are withheld": (
        curve("stage", times=[10]),
        [ROWS.assign(stage=np.repeat(["I", "II", "III"], [400, 198, 2]))],
    ),
    "stratified by site has no result": (
        curve("sex", times=[10]),
        [rows for _, rows in ROWS.groupby("sex")],
    ),
    "Gray's test is not given": (incidence("Surv(start, time, status)", times=[10]), [ROWS]),
}


@pytest.mark.parametrize("reason", MISSING)
def test_each_view_says_why_a_statistic_is_missing(reason):
    result = result_of(*MISSING[reason])
    summary = result.summary()
    assert reason in summary and reason in summary._repr_html_().replace("&#39;", "'")
    assert reason in " ".join(result.to_dict()["why_missing"].values())
    assert reason in " ".join(assemble(result._saved).tables[0].notes)


def test_a_result_of_an_earlier_release_says_why_it_has_no_number_at_risk_at_time_zero():
    saved = result_of(curve(outcome="Surv(start, time, status)", times=[20]), [ROWS])._saved
    del saved.outcome.values["risk_table"]["at_start"]
    reasons = sitefit.Result._of(saved).to_dict()["why_missing"]
    assert "not given, because a site" in reasons["risk_table"]


def test_a_result_that_lacks_nothing_has_no_notes():
    assert "why_missing" not in result_of(curve("sex", times=[10, 30]), [ROWS]).to_dict()
