import sys
from datetime import date
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

pd = pytest.importorskip("pandas")

LEVEL, PRIOR = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=2, offset=10), (0, 1)
NORMAL_90 = 1.644853627  # from tables


def past(index):
    return kf.scan(LEVEL, pd.Series(10.0, index), PRIOR, keep="x")


def unmarked(*arguments, **options):
    return pd.DatetimeIndex(list(pd.date_range(*arguments, **options)), name="t")


@pytest.mark.parametrize(
    "whole",
    [
        pd.date_range("2024-01-01", periods=6, freq="MS", name="month"),
        unmarked("2023-10-31", periods=6, freq="ME"),
        unmarked("2024-01-04", periods=9, freq="B"),
        unmarked("2024-01-06", periods=6, freq="W-SAT"),
        unmarked("2024-03-27", periods=6, tz="Europe/Oslo"),
        unmarked("2024-03-30 22:00", periods=6, freq="h", tz="Europe/Oslo"),
        pd.to_datetime([f"2024-{month}-15" for month in range(1, 7)]),
        pd.period_range("2020Q1", periods=6, freq="Q", name="quarter"),
        pd.period_range("2020-01", periods=3, freq="2M"),
        pd.Index([1990, 1995, 2000, 2005], name="year"),
        pd.Index([1700.0, 1700.25, 1700.5, 1700.75]),
        pd.RangeIndex(3),
        pd.to_timedelta([1, 2, 3, 4], "min"),
        pd.Index([date(2024, 1, day) for day in (1, 8, 15, 22, 29)]),
    ],
    ids=lambda index: str(index[-1]),
)
def test_labels_are_carried_on(whole):
    found = kf.forecast(LEVEL, 2, past(whole[:-2])).to_frame().index
    assert (list(map(str, found)), found.name) == (list(map(str, whole[-2:])), whole.name)


def test_a_time_that_summer_time_skips():
    index = pd.date_range("2024-03-28 02:30", periods=3, tz="Europe/Oslo")
    found = kf.forecast(LEVEL, 2, past(index)).index
    assert list(found.strftime("%d %H:%M")) == ["31 03:00", "01 02:30"]


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-05"]),
        pd.to_datetime(["2024-01-01", "2024-02-01"]),
        pd.Index([1, 2, 4]),
        pd.Index([3, 2, 1]),
        pd.Index(["a", "b"]),
        pd.MultiIndex.from_arrays([[1, 1], [1, 2]]),
    ],
)
def test_none_are_made_up_where_there_is_no_rule(index):
    assert kf.forecast(LEVEL, 2, past(index)).index is None


def test_the_future_may_bring_its_own_labels():
    days, step = pd.to_datetime(["2030-01-01", "2030-05-01"]), kf.kalman_static(1)
    assert kf.forecast(LEVEL, days, past([1, 2])).index.equals(days)
    ahead = kf.forecast(step, kf.columns(pd.DataFrame([2.0, 3.0], days), None), (5, 1))
    assert ahead.to_frame().z0_expected.to_dict() == {days[0]: 10, days[1]: 15}


def test_intervals_are_those_of_the_readings():
    ahead = kf.forecast(LEVEL, 2, (5, 1))
    limits = 15 + NORMAL_90 * np.outer([-1, 1], np.sqrt([4, 5]))
    assert_allclose(np.array(ahead.interval(0.9))[..., 0], limits)
    frame = ahead.to_frame(["level"], coverage=0.9)
    assert_allclose([frame.z0_lower, frame.z0_upper], limits)
    assert_allclose(frame.level_upper, 5 + NORMAL_90 * np.sqrt([2, 3]))


def test_a_track_is_as_good_as_its_last_state():
    track = kf.smooth(LEVEL, pd.Series([11.0, 14, 12], [7, 8, 9]), PRIOR, engine="plain")
    twice, once = (
        kf.forecast(LEVEL, 1, kf.forecast(LEVEL, 2, track)),
        kf.forecast(LEVEL, 3, track.last),
    )
    assert_allclose([twice.expected[0], twice.D[0, 0]], [once.expected[2], once.D[2, 0]])
    assert list(twice.index) == [12]


@pytest.mark.parametrize("source", [list, iter])
def test_readings_in_the_future_packets_are_ignored(source):
    step = kf.gated(kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1)))
    ahead = kf.forecast(step, source([(2.0, 1.0), (3.0, 2.0)]), PRIOR, engine="plain")
    assert_allclose([ahead.x[:, 0], ahead.variance[:, 0]], [[0, 0], [3, 6]])


def test_each_series_of_a_panel_goes_on_from_its_own_end():
    ids, years = pd.Index(["a", "b"], name="firm"), pd.Index([1, 2, 3, 10, 20], name="year")
    last = kf.each([(1.0, 1.0), (2.0, 1.0)])
    panel = kf.Track({"x": np.zeros((5, 1))}, (2, 3), last, "plain", None, years, ids, [3, 2])
    expected = {("a", 4): 11, ("a", 5): 11, ("b", 30): 12, ("b", 40): 12}
    assert kf.forecast(LEVEL, 2, panel).to_frame().z0_expected.to_dict() == expected


def test_no_series():
    table = pd.DataFrame({"firm": [], "year": [], "z": []})
    ahead = kf.forecast(LEVEL, 2, kf.scan_many(LEVEL, table, PRIOR, by="firm", time="year"))
    assert (len(ahead.expected), ahead.to_frame().index.names) == (0, ["firm", "year"])


def test_no_steps_ahead():
    ahead = kf.forecast(LEVEL, 0, past([1, 2]))
    assert (ahead.expected.shape, ahead.interval()[0].shape, len(ahead.to_frame())) == (
        (0, 1),
        (0, 1),
        0,
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: kf.forecast(LEVEL, 10**10, PRIOR), "limit"),
        (lambda: kf.forecast(LEVEL, range(10**10), PRIOR), "limit"),
        (lambda: kf.forecast(LEVEL, count(), PRIOR, limit=5), "limit|end"),
        (lambda: kf.forecast(LEVEL, 6, PRIOR, limit=5), "limit"),
        (lambda: kf.forecast(LEVEL, -1, PRIOR), "negative"),
        (lambda: kf.forecast(LEVEL, 2.5, PRIOR), "a count or the packets"),
        (lambda: kf.forecast(kf.kalman_static(1), 2, PRIOR), "the future packets"),
        (lambda: kf.forecast(LEVEL, 1, past([1, 2])[:1]), "a slice that ends before"),
        (lambda: kf.forecast(LEVEL, 1, PRIOR).interval(95), "coverage"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        call()


@pytest.mark.parametrize(
    "whole",
    [
        pd.date_range("2024-01-01", periods=6, freq="QS").date,
        pd.date_range("2023-11-30", periods=6, freq="ME").date,
        pd.date_range("2024-01-04", periods=9, freq="B").date,
        pd.date_range("2024-01-30", periods=5, freq="W"),
        pd.date_range("2024-03-27", periods=6, tz="Europe/Oslo"),
        pd.date_range("2024-03-30 22:00", periods=6, freq="h", tz="Europe/Oslo"),
        pd.to_timedelta([1, 2, 3, 4], "min"),
        [1990, 1995, 2000, 2005],
    ],
    ids=lambda labels: str(labels[-1]),
)
def test_a_polars_panel_goes_on_without_pandas(whole, monkeypatch):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"t": pl.from_pandas(pd.Series(whole))}).with_columns(
        id=pl.lit("a"), z=10.0
    )
    monkeypatch.setitem(sys.modules, "pandas", None)
    track = kf.scan_many(LEVEL, table[:-2], PRIOR, by="id", time="t", keep="x")
    assert kf.forecast(LEVEL, 2, track).to_frame()["id", "t"].equals(table[-2:]["id", "t"])
    assert kf.forecast(LEVEL, 2, track[0]).to_frame()["t"].equals(table[-2:]["t"])


def test_a_column_of_dates_is_labels_and_not_readings():
    pl, days = pytest.importorskip("polars"), np.array(["2030-01-01", "2030-05-01"], "M8[us]")
    for column in days, pd.Series(days), pl.Series("t", days):
        frame = kf.forecast(LEVEL, column, past([1, 2])).to_frame(library="pandas")
        assert list(frame.index) == list(days)


def test_each_series_may_have_its_own_model_and_future():
    table = pd.DataFrame({"firm": [*"aabb"], "year": [1, 2, 5, 7], "z": 0.0})
    track = kf.scan_many(LEVEL, table, (3, 0), by="firm", time="year", keep="x")
    x = track.x[:, -1, 0]
    steps = {k: kf.kalman_linear(Phi=1, Gamma=g, Xi=0, A=1, Z=1) for k, g in zip("ba", (10, 1))}
    inputs = {"b": [(2, None)], "a": [(1, None), (3, None)]}
    ahead = kf.forecast(kf.each(steps), kf.each(inputs), track)
    expected = {("a", 3): x[0] + 1, ("a", 4): x[0] + 4, ("b", 9): x[1] + 20}
    assert ahead.to_frame().z0_expected.to_dict() == pytest.approx(expected)
    again = kf.forecast(kf.each(steps), [(0, None)], ahead)
    assert_allclose(again.x[:, 0, 0], x + [4, 20])
    with pytest.raises(kf.KalmanError, match="all at hand"):
        kf.forecast(LEVEL, iter([None]), track)


@pytest.mark.parametrize(
    "driver", [lambda *a: kf.forecast(*a).x, lambda *a: kf.simulate(*a, seed=0)[0]]
)
def test_a_stream_may_change_the_model_between_packets(driver):
    robot = SimpleNamespace(dt=0)

    def future():
        for robot.dt in 1.0, 2.0, 4.0:
            yield None

    step = kf.kalman_extended(f=lambda x: x + robot.dt, h=lambda x: x, Xi=0, Z=1)
    assert_allclose(driver(step, future(), (0, 0))[:, 0], [1, 3, 7])
