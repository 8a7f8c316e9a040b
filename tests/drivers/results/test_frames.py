import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.support import ROOT

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")

LEVEL, PRIOR = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), (0, 1)
PAIR = kf.kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=[1, 3])
DAYS = pd.date_range("2024-03-30", periods=3, name="day", tz="Europe/Oslo")


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_hold_the_closed_form(library):
    track = kf.scan(LEVEL, [2, None, 4], PRIOR)
    frame = track.to_frame(["level"], sensors=["gauge"], library=library)
    D, nis = np.array([2, 1.5, 1.5]), np.array([2, 0, 6])
    expected = {
        "level": [1, 1, 2],
        "level_sigma": np.sqrt([1 / 2, 1 / 2, 1 / 3]),
        "gauge_innovation": [2, np.nan, 3],
        "gauge_sigma": np.sqrt(D),
        "nis": nis,
        "log_likelihood": -0.5 * (np.log(2 * np.pi * D) + nis) * [1, 0, 1],
    }
    assert list(frame.columns) == ["step"] * (library == "polars") + list(expected)
    for name, values in expected.items():
        assert_allclose(frame[name].to_numpy(), values)


def test_each_name_goes_with_its_component():
    track = kf.scan(PAIR, [[2, 8]], ([0, 0], 1), keep=("x", "variance", "predicted_x"))
    assert track.to_frame(("a", "b")).iloc[0].to_dict() == pytest.approx(
        {"a": 1, "a_sigma": 0.5**0.5, "a_predicted": 0}
        | {"b": 2, "b_sigma": 0.75**0.5, "b_predicted": 0}
    )


def test_a_forecast_has_its_readings():
    frame = kf.forecast(LEVEL, 1, (5, 3)).to_frame()
    assert (frame.z0_expected[0], frame.z0_sigma[0]) == (5, 2)


def test_rejections_are_a_column():
    frame = kf.scan(kf.gated(LEVEL), [0, 100, 0], PRIOR).to_frame()
    assert frame.rejected.tolist() == [False, True, False]


@pytest.mark.parametrize("driver", [kf.scan, kf.smooth])
@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        pd.period_range("2024", periods=3, freq="M"),
        pd.Index(["c", "a", "a"]),
        pd.MultiIndex.from_arrays([[1, 1, 2], list("abc")], names=["run", None]),
    ],
)
def test_the_index_is_kept(driver, index):
    track = driver(LEVEL, pd.Series([2, 4, 6], index), PRIOR)
    pd.testing.assert_index_equal(track.to_frame().index, index)
    pd.testing.assert_index_equal(track[1:].to_frame().index, index[1:])
    assert track.to_frame(library="polars").shape == (3, track.to_frame().shape[1] + index.nlevels)


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("times", [DAYS, pd.Series(DAYS), pl.Series("day", DAYS)])
def test_times_keep_their_name_and_zone(times, library):
    frame = kf.scan(LEVEL, [2, 4, 6], PRIOR).to_frame(index=times, library=library)
    found = (frame.reset_index() if library == "pandas" else frame)["day"].to_list()
    assert [time.isoformat() for time in found] == [day.isoformat() for day in DAYS]


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_convert("+02:00"),
        pd.Index([*"abc"], name="day"),
        pd.CategoricalIndex([*"aba"], name="day"),
    ],
    ids=["zone", "offset", "text", "category"],
)
def test_labels_survive_the_trip_to_polars(index):
    frame = kf.scan(LEVEL, pd.Series(1.0, index), PRIOR).to_frame(library="polars")
    assert list(map(str, frame["day"])) == list(map(str, index))


def test_a_mixture_has_its_weights():
    models = [kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z) for Z in (1, 4)]
    track = kf.scan(kf.interacting(models, np.eye(2)), [0], (0, 0), engine="plain")
    assert_allclose(track.weights, [[2 / 3, 1 / 3]])  # densities of 1 / sigma
    assert_allclose(track.to_frame()[["model0_weight", "model1_weight"]], track.weights)


def test_batched_tracks_have_a_row_each():
    z, prior = np.array([[[2.0], [4]], [[4], [np.nan]]]), (np.zeros((2, 1)), np.ones((2, 1, 1)))
    track = kf.scan(kf.batched(LEVEL), z, prior, engine="plain")
    assert track.to_frame().x0.to_dict() == {(0, 0): 1, (0, 1): 2, (1, 0): 2, (1, 1): 2}
    with pytest.raises(kf.KalmanError, match="one filter"):
        kf.diagnose(track)


def test_many_series_are_stacked():
    track = kf.scan_many(LEVEL, [[2, 4, 6], [4, 2, 2]], PRIOR)
    frame = track.to_frame(["level"], index=DAYS)
    assert frame.index.names == ["series", "day"]
    assert_allclose(frame.level.unstack("series"), [[1, 2], [2, 2], [3, 2]])
    rows = track.to_frame(library="polars").select("series", "step", "x0").rows()
    assert_allclose(rows[2:4], [(0, 2, 3), (1, 0, 2)])


def test_the_frame_is_a_copy():
    track = kf.scan(LEVEL, [2, 4], PRIOR, keep="x")
    frames = [track.to_frame(library=library) for library in ("pandas", "polars")]
    track.x[:] = 0
    assert [frame["x0"][0] for frame in frames] == [1, 1]


def test_an_empty_track_has_its_columns():
    frame = kf.scan(LEVEL, [], PRIOR).to_frame("level", sensors="gauge")
    assert (len(frame), list(frame.columns[:2])) == (0, ["level", "level_sigma"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a"]}, "names must name each entry of x, of which there are 2"),
        ({"names": "ab"}, "names must name each"),
        ({"names": {"a", "b"}}, "list of strings"),
        ({"names": ["a", "a_sigma"]}, "two columns would be called 'a_sigma'"),
        ({"names": ["step", "b"], "library": "polars"}, "two columns would be called 'step'"),
        ({"sensors": ["a", "b", "c"]}, "sensors must name each entry of z"),
        ({"index": [1, 2]}, "each of 1 steps, but has 2"),
        ({"index": "t"}, "but is 't'"),
        ({"library": "arrow"}, '"pandas" or "polars"'),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.scan(PAIR, [[2, 8]], ([0, 0], 1)).to_frame(**options)


def test_complex_states_need_pandas():
    track = kf.scan(LEVEL, [2j], PRIOR)
    assert track.to_frame().x0[0] == 1j
    with pytest.raises(kf.KalmanError, match="complex"):
        track.to_frame(library="polars")


@pytest.mark.sweep
def test_neither_library_is_required(monkeypatch):
    script = (
        "import sys, kalfold as kf\n"
        "track = kf.scan(kf.kalman_static(1), [(1, 2)], (0, 1), engine='plain')\n"
        "repr(track), track._repr_html_()\n"
        "assert not {'pandas', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    monkeypatch.setitem(sys.modules, "pandas", None)
    track = kf.scan(LEVEL, [2], PRIOR)
    assert track.to_frame(index=[7], library="polars")["index"][0] == 7
    with pytest.raises(kf.KalmanError, match="pip install pandas"):
        track.to_frame()
