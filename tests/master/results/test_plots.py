import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from sitefit._plots import svg
from sitefit_protocol.outcome import Chart, Series


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def words_in(image):
    return [text.text for text in ElementTree.fromstring(image).findall(".//{*}text")]


def test_the_forest_shows_the_ratios_and_their_intervals(fits):
    fit = fits["aliased"]
    ax = fit.plot()
    estimated = fit.params.dropna()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(estimated.index)
    assert_allclose(ax.lines[0].get_xdata(), np.exp(estimated))
    drawn = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(drawn, np.exp(fit.conf_int().dropna()))
    assert ax.get_xscale() == "log"


def test_scree_and_loadings_go_on_the_axes_given(fits):
    fit = fits["svd"]
    _, (left, right) = pyplot.subplots(1, 2)
    assert fit.plot(ax=left) is left and fit.plot("loadings", ax=right) is right
    assert_allclose([bar.get_height() for bar in left.patches], fit.to_dict()["variance_explained"])
    assert_allclose([bar.get_height() for bar in right.patches], np.ravel(fit.to_dict()["v"], "F"))


def test_the_path_has_a_line_for_each_term(fits):
    values = fits["lasso"].to_dict()
    ax = fits["lasso"].plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == values["terms"][1:]
    assert_allclose(ax.lines[0].get_xydata(), np.c_[values["lambdas"], values["path"]][:, [0, 2]])


def test_survival_curves_are_their_points_and_intervals(fits):
    ax, curves = fits["curve"].plot(), fits["curve"].to_dict()["curves"].values()
    for curve, points, bars in zip(curves, ax.lines, ax.collections, strict=True):
        assert points.get_linestyle() == "None"
        assert_allclose(points.get_xydata(), np.c_[curve["time"], curve["survival"]])
        drawn = [segment[:, 1] for segment in bars.get_segments()]
        assert_allclose(drawn, np.c_[curve["lower"], curve["upper"]])


@pytest.mark.parametrize("kind", ["forest", "bars", "lines"])
def test_users_text_is_drawn_as_it_is(kind):
    names = ["$5 to $10", r"$\broken{$", "_first", "<b>&", "男性"]
    x = names if kind in ("forest", "bars") else [1, 2, 3, 4, 5]
    series = [Series(label=f"{name}!", x=x, y=[1, 2, 3, 4, None]) for name in names]
    chart = Chart(kind=kind, title="$a$", x_label="$b$", y_label="$c$", series=series)
    expected = {"$a$", "$b$", "$c$", *(each.label for each in series), *(x if x is names else ())}
    assert expected <= set(words_in(svg(chart)))


@pytest.mark.parametrize(
    ("series", "words"),
    [
        (Series(x=["a", "b"], y=[1e12, 1.0], low=[0.0, 0.5], high=[1e308, None]), {"a", "b"}),
        (Series(x=["a"], y=[None]), {"no estimate"}),
        (Series(x=[], y=[], low=[], high=[]), {"Nothing to plot"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_forest_without_sound_estimates_still_draws(series, words):
    chart = Chart(kind="forest", title="T", log_axis=True, reference=1, series=[series])
    assert words <= set(words_in(svg(chart)))


def test_every_report_holds_its_tables_and_plots_and_loads_nothing(fits, tmp_path):
    for fit in fits.values():
        fit.report(tmp_path / "report.html")
        html = (tmp_path / "report.html").read_text()
        assert fit.study_id in html and fit.receipts[-1]["row_hash"] in html
        assert html.count('<table class="compact grid">') == len(fit.tables)
        assert html.count("<img") == len(fit.plots)
        assert set(re.findall(r'(?:src|href)="(\w*)', html)) == {"data"}
        assert "<script" not in html
