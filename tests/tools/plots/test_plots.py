import sys
from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

pytest.importorskip("matplotlib").use("Agg")
plt, dates = pytest.importorskip("matplotlib.pyplot"), pytest.importorskip("matplotlib.dates")
pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")

LEVEL, PRIOR = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), (0, 1)
PAIR = kf.kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=1)
# From tables: the normal's 97.5% point, and the 95% point of chi-square with 2 degrees of freedom.
NORMAL_95, CHI2_95 = 1.959963985, 5.991464547


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def points(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def band(ax, time):
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    return np.unique(corners[corners[:, 0] == time, 1])


def test_the_estimate_in_its_band_over_readings_with_a_gap():
    ax = kf.plot_estimate(kf.scan(LEVEL, [2, None, 4], PRIOR), [2, None, 4])
    assert_allclose(points(ax, "estimate"), [[0, 1], [1, 1], [2, 2]])
    assert_array_equal(points(ax, "readings")[:, 1], [2, np.nan, 4])
    assert_allclose(band(ax, 2), 2 + NORMAL_95 / 3**0.5 * np.array([-1, 1]))


def test_weights_count_the_correlation():
    track = kf.forecast(PAIR, 2, ([1, 2], [[2, 0.5], [0.5, 1]]))
    ax = kf.plot_estimate(track, component=[1, 1], coverage=0.682689492137)
    assert_allclose(band(ax, 0), [1, 5])


@pytest.mark.parametrize("component", [1, [0, 1]])
def test_nothing_is_drawn_of_what_is_unknown(component):
    track = kf.scan(PAIR, [[None, None], [None, 5], [None, 7]], kf.diffuse(2))
    ax = kf.plot_estimate(track, component=component)
    assert_allclose(points(ax, "estimate")[:, 1], [np.nan, 5, 6])
    assert 2 < ax.get_ylim()[0] < ax.get_ylim()[1] < 9
    assert np.isnan(points(kf.plot_path(track), "estimate")).all()


@pytest.mark.parametrize("readings", [True, False])
def test_a_wild_start_does_not_set_the_scale(readings):
    z = np.array([np.nan, np.nan, 101, 99, 100, 102, 98])
    track = kf.scan(LEVEL, z, (0, 1e10), engine="plain")
    low, high = kf.plot_estimate(track, z if readings else None).get_ylim()
    assert 95 < low < 99.1
    assert 102.9 < high < 105


def test_the_smoothed_signal_crosses_a_gap():
    step = kf.kalman_linear(Phi=1, Xi=2, A=1, Z=0, offset=10)
    track = kf.smooth(step, [0, None, 4], kf.diffuse(1), keep=("expected", "D"), engine="plain")
    assert_allclose(band(kf.plot_estimate(track), 1), 2 + NORMAL_95 * np.array([-1, 1]))


@pytest.mark.parametrize("dated", [True, False])
def test_a_forecast_follows_the_dates_of_the_readings(dated):
    z = pd.Series([2.0, 4, 6], pd.period_range("2024-01", periods=3, freq="M"))
    track = kf.scan(LEVEL, z, PRIOR)
    ax = kf.plot_forecast(kf.forecast(LEVEL, 2, track if dated else track.last), z)
    april, may = dates.date2num([date(2024, 4, 1), date(2024, 5, 1)])
    assert_allclose(points(ax, "forecast"), [[april, 3], [may, 3]])
    assert_allclose(band(ax, may), 3 + NORMAL_95 * 1.25**0.5 * np.array([-1, 1]))
    assert_array_equal(points(ax, "readings")[:, 1], z)


def test_a_lone_estimate_is_visible():
    assert kf.plot_estimate(kf.scan(LEVEL, [2], PRIOR)).lines[0].get_marker() == "o"


def test_rejected_readings_are_crosses():
    track = kf.scan(kf.gated(LEVEL), [0, 30, 0], PRIOR)
    ax = kf.plot_estimate(track, [0, 30, 0])
    assert_array_equal(points(ax, "rejected"), [[1, 30]])
    assert_array_equal(points(ax, "readings"), [[0, 0], [2, 0]])
    assert_allclose(points(kf.plot_residuals(track), "rejected"), [[1, 30 / 1.5**0.5]])


NOON = pd.date_range("2024-01-01 12:00", periods=2, tz="Asia/Tokyo")
FIRST = dates.date2num(date(2024, 1, 1))


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2024", periods=2), [FIRST, FIRST + 1]),
        (pd.period_range("2024", periods=2, freq="M"), [FIRST, FIRST + 31]),
        (NOON, [FIRST + 3 / 24, FIRST + 27 / 24]),
        (pd.to_timedelta([1, 2], "min"), [60, 120]),
        (pd.Index([1871, 1872], dtype="Int64"), [1871, 1872]),
        (pd.Index(["$a", "b$"]), [0, 1]),
        (pd.MultiIndex.from_arrays([[5, 6], [7, 8]]), [0, 1]),
    ],
)
def test_the_index_is_the_time_axis(index, expected):
    readings = pd.Series([2, 4], index)
    ax = kf.plot_estimate(kf.scan(LEVEL, readings, PRIOR), readings)
    ax.figure.canvas.draw()
    assert_allclose(points(ax, "readings")[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize("times", [NOON, pd.Series(NOON), list(NOON), pl.Series(NOON)])
def test_ticks_are_in_the_zone_of_the_times(times):
    ax = kf.plot_residuals(kf.scan(LEVEL, [2, 4], PRIOR), times=times)
    assert ax.xaxis.get_major_formatter().format_data_short(FIRST + 3 / 24).endswith("12:00:00")


def test_the_edge_of_an_ellipse_has_the_stated_probability():
    P = np.array([[4, 0, -1.5], [0, 9, 0], [-1.5, 0, 1]])
    track = kf.forecast(kf.kalman_linear(Phi=np.eye(3), Xi=0, A=[1, 0, 0], Z=1), 9, ([1, 2, 3], P))
    ax = kf.plot_path(track, components=(2, 0), ellipses=4)
    edge = ax.patches[0].get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]]) - [3, 1]
    distances = np.sum(edge @ np.linalg.inv([[1, -1.5], [-1.5, 4]]) * edge, axis=1)
    assert_allclose(distances, CHI2_95)
    assert len(ax.patches) == 4
    assert ax.dataLim.y1 == pytest.approx(1 + 2 * CHI2_95**0.5, rel=1e-3)


def test_a_path_needs_no_P_without_ellipses():
    readings = [[2, 4], None, [4, 2]]
    track = kf.scan(PAIR, readings, ([0, 0], 1), keep="x")
    ax = kf.plot_path(track, readings, ellipses=0)
    assert_allclose(points(ax, "estimate"), [[1, 2], [1, 2], [2, 2]])


def test_residuals_of_each_sensor():
    track = kf.scan(PAIR, [[0, 0], [2, None], [1, -4]], kf.diffuse(2))
    ax = kf.plot_residuals(track)
    assert_allclose(points(ax, "sensor 0")[:, 1], [np.nan, 2**0.5, 0], atol=1e-12)
    assert_allclose(points(ax, "sensor 1")[:, 1], [np.nan, np.nan, -(8**0.5)])


def test_the_callers_axes_keep_their_settings():
    ax, track = plt.subplots()[1], kf.scan(LEVEL, [2, 4], PRIOR)
    ax.set_xlabel("mine")
    for label in "first", "second":
        assert kf.plot_estimate(track, [2, 4], label=label, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_legend(), len(plt.get_fignums())) == ("mine", None, 1)
    assert ax.get_legend_handles_labels()[1] == ["first", "readings", "second"]


@pytest.mark.parametrize("label", ["$5 to $10", r"$\nonsense{$", "_private", r"a \$ b $"])
def test_labels_stay_text(label, tmp_path):
    readings = pd.Series([2, 4], pd.Index([1, 2], name=label))
    ax = kf.plot_estimate(kf.scan(LEVEL, readings, PRIOR), label=label)
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(tmp_path / "plot.svg")
    assert (tmp_path / "plot.svg").read_text("utf-8").count(label + "</text>") == 2


def test_bad_arguments_leave_no_figure():
    one, two = kf.scan(LEVEL, [2, 4], PRIOR), kf.scan(PAIR, [[2, 4]], ([0, 0], 1))
    for call, message in [
        (lambda: kf.plot_estimate(one.last), "takes the Track"),
        (lambda: kf.plot_estimate(kf.scan_many(LEVEL, [[2]], PRIOR)), r"track\[0\]"),
        (lambda: kf.plot_estimate(kf.scan(LEVEL, [2j], PRIOR)), "complex"),
        (lambda: kf.plot_estimate(kf.scan(LEVEL, [2], PRIOR, keep="x")), "needs variance"),
        (lambda: kf.plot_estimate(two, [[2, 4]]), r"readings must be real, of shape \(1,\)"),
        (lambda: kf.plot_estimate(one, component=1), "component must be a position from 0 to 0"),
        (lambda: kf.plot_estimate(two, component=[1, 2, 3]), "2 real weights"),
        (lambda: kf.plot_estimate(one, times=[1]), "times must be 2"),
        (lambda: kf.plot_estimate(one, times=["a", "b"]), "times must be 2"),
        (lambda: kf.plot_estimate(one, coverage=95), "coverage"),
        (lambda: kf.plot_estimate(one, ax=[]), "one matplotlib Axes"),
        (lambda: kf.plot_path(one), "components must say"),
        (lambda: kf.plot_path(two, ellipses=-1), "ellipses"),
        (lambda: kf.plot_residuals(kf.smooth(LEVEL, [2], PRIOR)), "needs innovations"),
        (lambda: kf.plot_residuals(two, sensor=2), "sensor must be"),
    ]:
        with pytest.raises(kf.KalmanError, match=message):
            call()
    assert not plt.get_fignums()


def test_an_empty_track_gives_empty_axes():
    track = kf.scan(PAIR, [], ([0, 0], 1))
    for plot in kf.plot_estimate, kf.plot_path, kf.plot_residuals:
        assert not any(line.get_label() == "readings" for line in plot(track).lines)


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(kf.KalmanError, match=r"kalfold\[plot\]"):
        kf.plot_estimate(kf.scan(LEVEL, [2], PRIOR))


def test_components_each_get_axes_under_their_own_names():
    model = kf.combine(kf.Model(["$x^$"], kf.local_level(0)), kf.seasonal(2))
    smoothed = kf.smooth(kf.kalman_linear(**model(1), Z=1), [9, 11, 9], kf.diffuse(3))
    axes = kf.plot_components(parts := model.components(smoothed))
    axes[0].figure.canvas.draw()  # which fails if the name is taken for mathematics
    assert [ax.get_ylabel() for ax in axes] == ["$x^$", "season"]
    assert axes[1].lines[0].get_ydata() == pytest.approx([-1, 1, -1])
    with pytest.raises(kf.KalmanError, match="each of the 2"):
        kf.plot_components(parts, axes=axes[:1])
