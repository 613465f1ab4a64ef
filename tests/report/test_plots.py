from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.text import Text
from report import sample_fits as fits
from scipy import stats

import msid
from msid.estimators.exhibits import Density
from msid.report import figures, plots
from msid.report.charts import draw_chart, draw_density


@pytest.fixture
def ax():
    return pyplot.subplot()


def drawn(ax, label):
    return next(line.get_xydata() for line in ax.lines if label in line.get_label())


def squared_distances(points, fit, names):
    shift = points - fit.params[names].to_numpy()
    return np.einsum("ij,jk,ik->i", shift, np.linalg.inv(fit.cov.loc[names, names]), shift)


@pytest.mark.parametrize("kind", sorted(plots.KINDS.keys() - {"ellipsoid"}))
def test_a_plot_draws_on_the_axes_that_it_is_given(kind, ax):
    assert fits.studied().plot(kind, ax) is ax
    assert ax.has_data()
    assert len(pyplot.get_fignums()) == 1


def test_the_fit_shows_the_data_a_smooth_mean_and_the_bands(ax):
    fit = fits.studied()
    fit.plot("fit", ax, level=0.9)
    np.testing.assert_allclose(drawn(ax, "data"), fits.decay_table())
    (t, mean), p = drawn(ax, "fitted mean").T, fit.params
    assert len(t) > 100
    np.testing.assert_allclose(mean, p.a * np.exp(-p.k * t) + p.c, rtol=1e-8)
    for shaded, kind in zip(ax.collections, ("confidence", "prediction"), strict=True):
        corners = shaded.get_paths()[0].vertices
        for time, ends in fit.bands(0.9, kind)["y"].iterrows():
            heights = corners[np.isclose(corners[:, 0], time), 1]
            np.testing.assert_allclose([heights.min(), heights.max()], ends, rtol=1e-6)


def test_no_line_runs_through_a_cross_section(ax):
    table = {"t": [0, 0, 1, 1], "size": [1.0, 2, 1, 3], "y": [2.1, 3.9, 2.0, 6.2]}
    model = msid.Curve({"y": lambda t, p, z: p.b * z.size}, inputs=["size"])
    msid.fit(msid.LeastSquares(model, msid.Data(table, time="t"), {"b": 1})).plot("fit", ax)
    assert [line.get_linestyle() for line in ax.lines] == ["None", "None"]


def test_the_ellipse_and_the_contour_over_it(ax):
    fit, names = fits.studied(), ["c", "k"]
    fit.ellipsoid(names).plot(ax)
    distances = squared_distances(drawn(ax, "95 %"), fit, names)
    np.testing.assert_allclose(distances, 2 * stats.f.ppf(0.95, 2, 12), rtol=1e-6)
    np.testing.assert_allclose(drawn(ax, "contour")[:-1], fit.record.contours[0].points[:, ::-1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "k")


def test_a_contour_of_another_level_is_not_drawn(ax):
    fits.studied().ellipsoid(["c", "k"], level=0.5).plot(ax)
    assert not any("contour" in line.get_label() for line in ax.lines)


def test_each_cell_of_the_pairs_reads_as_its_ellipse_on_the_printed_scales(ax):
    fit = fits.studied()
    fit.plot("ellipses", ax)

    def reading(axis, at):
        cell = round(at.mean())
        ticks = zip(axis.get_minorticklocs(), axis.get_minorticklabels(), strict=True)
        own = [(x, float(t.get_text().replace("−", "-"))) for x, t in ticks if round(x) == cell]
        values = np.polyval(np.polyfit(*np.transpose(own), 1), at)
        return axis.get_majorticklabels()[cell].get_text(), values

    cells = ax.collections[1].get_paths()
    assert len(cells) == 3
    for path in cells:
        names, values = zip(*map(reading, (ax.xaxis, ax.yaxis), path.vertices.T), strict=True)
        distances = squared_distances(np.transpose(values), fit, list(names))
        np.testing.assert_allclose(distances, 2 * stats.f.ppf(0.95, 2, 12), rtol=1e-6)


def test_the_shadows_of_the_ellipsoid_have_the_radius_of_three_parameters(ax):
    fit = fits.studied()
    with pytest.raises(msid.InputError, match="3-D"):
        fit.ellipsoid().plot(ax)
    floor = np.transpose(fit.ellipsoid().plot().lines[3].get_data_3d())[:, :2]
    distances = squared_distances(floor, fit, ["a", "k"])
    np.testing.assert_allclose(distances, 3 * stats.f.ppf(0.95, 3, 12), rtol=1e-6)


def test_the_autocorrelation_agrees_with_statsmodels():
    from statsmodels.tsa.stattools import acf

    fit = fits.hostile()
    heights = [bar.get_height() for bar in fit.plot("residuals")[1].containers[0]]
    np.testing.assert_allclose(heights, acf(fit.residuals.iloc[:, 0], nlags=len(heights))[1:])


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (fits.awkward, "fit residuals ellipses iterations"),
        (fits.failed, ""),
        (lambda: fits.experiments(150), "fit residuals ellipses ellipsoid iterations"),
    ],
)
def test_a_fit_has_the_pictures_that_mean_something(make, names):
    pictures = plots.pictures(make().record)
    assert [picture.name for picture in pictures] == names.split()
    assert [picture.failure for picture in pictures if not picture.png] == []


def test_what_is_left_out_or_unconverged_is_said():
    assert "u (not identified)" in fits.awkward().plot("ellipses").figure.get_supxlabel()
    ax = fits.stopped().plot()
    assert "did not converge" in ax.figure.get_supxlabel()
    assert not ax.collections


def test_experiments_get_a_panel_each_or_are_chosen():
    fit = fits.experiments(150)
    assert isinstance(fit.plot(), Axes)
    axes = fit.plot(experiments=["run 140", "run 3"])
    assert [one.get_title() for one in axes] == ["run 140", "run 3"]
    np.testing.assert_allclose(drawn(axes[1], "data")[:, 1], fit.observed.loc["run 3"]["y"])


def test_labels_are_never_read_as_mathematics():
    fit = fits.hostile()
    for kind in ("fit", "ellipses", f"../../{fits.MARKUP}"):
        figure = fit.plot(kind).figure
        figure.draw_without_rendering()
    labels = [text.get_text() for text in figure.legends or figure.axes[0].legend_.findobj(Text)]
    assert fits.FORMULA in [label.replace(r"\$", "$").strip() for label in labels]


def test_a_chart_skips_empty_cells_and_puts_each_column_in_its_role(ax):
    columns = {"line": [1, np.nan, 3], "dots": [2, 2, np.nan], "low": 0, "high": 4, "mass": 9}
    table = pd.DataFrame(columns, index=[0.0, 1.0, 2.0])
    draw_chart(msid.Chart(table, points=["dots"], bands=[("low", "high")], behind=["mass"]), ax)
    assert drawn(ax, "line").tolist() == [[0, 1], [2, 3]]
    assert drawn(ax, "dots").tolist() == [[0, 2], [1, 2]]
    assert ax.get_ylim()[1] < 9 < ax.figure.axes[1].get_ylim()[1]


def test_a_broken_chart_does_not_take_the_other_pictures_with_it():
    chart = msid.Chart(pd.DataFrame({"y": [1.0]}), points=["x"])
    record = replace(fits.failed().record, exhibits={"A": chart, "a": replace(chart, points=())})
    broken, sound = plots.pictures(record)
    assert "no column 'x'" in broken.failure
    assert (sound.name, sound.png[1:4]) == ("exhibit-a-2", b"PNG")


def test_roots_are_not_joined_across_a_bifurcation(ax):
    x = np.linspace(-3, 3, 50)
    roots = np.array([[1, np.nan, np.nan]] * 2 + [[-1, 0, 1]] * 2)
    attracting = np.where(np.isnan(roots), np.nan, [1, 0, 1])
    values = np.tile(np.exp(-(x**2)), (4, 1))
    draw_density(Density("x", pd.RangeIndex(4), x, values, roots, attracting), ax)
    assert np.nanmax(np.abs(np.diff(drawn(ax, "attracting")[:, 1]))) == 0
    repelling = drawn(ax, "repelling")
    assert repelling[~np.isnan(repelling[:, 1])].tolist() == [[2, 0], [3, 0]]


def test_a_thinned_cloud_keeps_its_middle_and_its_outliers(ax):
    y = np.random.default_rng(0).normal(size=300_000)
    figures.points(ax, np.arange(len(y)), y, label="cloud")
    kept = drawn(ax, "cloud")[:, 1]
    assert len(kept) < len(y) / 2
    assert np.sum(np.abs(kept) < 0.5) > np.sum(np.abs(kept - 2) < 0.5)
    assert np.sum(np.abs(kept) > 4) == np.sum(np.abs(y) > 4)


def test_a_pair_that_a_constraint_ties_is_a_segment_as_long_as_the_interval(ax):
    tie = msid.Constraint(lambda p: p.a + p.c, lower=3.5, upper=3.5)
    fit = msid.fit(fits.decay_problem(constraints=[tie]))
    fit.plot("ellipses", ax, names=["a", "c"])
    ticks = ax.xaxis.get_minorticklocs(), [float(t.get_text()) for t in ax.get_xticklabels(True)]
    a = np.polyval(np.polyfit(*ticks, 1), ax.collections[1].get_paths()[0].vertices[:, 0])
    np.testing.assert_allclose([a.min(), a.max()], fit.conf_int().loc["a"], rtol=1e-4)


def test_a_thinned_line_keeps_every_spike():
    y = np.zeros(300_001)
    y[[7, 150_000, 300_000]] = 1, -1, 2
    rows = figures.thinned(y)
    assert len(rows) <= 20_000
    assert {7, 150_000, 300_000} <= set(rows)


@pytest.mark.parametrize(
    ("make", "kind", "options", "message"),
    [
        (fits.studied, "elipses", {}, "Did you mean 'ellipses'"),
        (fits.studied, "fit", {"levl": 0.9}, "Did you mean 'level'"),
        (fits.studied, "fit", {"level": 95}, "between 0 and 1"),
        (fits.studied, "fit", {"outputs": "x"}, "not among the outputs"),
        (fits.studied, "fit", {"ax": "left"}, "Matplotlib Axes"),
        (fits.studied, "density", {}, "SDE"),
        (fits.studied, "ellipse", {"names": ["a"]}, "needs 2 names"),
        (fits.awkward, "ellipse", {"names": ["u", "k"]}, "not determined"),
        (fits.awkward, "waterfall", {}, "one start"),
        (fits.failed, "fit", {}, "no fitted values"),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(make, kind, options, message):
    with pytest.raises(msid.InputError, match=message):
        make().plot(kind, **options)
    assert not pyplot.get_fignums()
