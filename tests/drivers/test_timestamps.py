from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from itertools import count, islice
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

SECONDS = [0, 90, 90, 3690]
NOON = datetime(2024, 5, 1, 12)
TIMES = [NOON + timedelta(seconds=s) for s in SECONDS]
KINDS = {
    "ints": SECONDS,
    "floats": np.array(SECONDS) + 0.5,
    "unsigned": np.array(SECONDS, np.uint16),
    "decimals": [Decimal(s) + Decimal("1e20") for s in SECONDS],
    "datetimes": TIMES,
    "zoned": [t.replace(tzinfo=timezone(timedelta(hours=2))) for t in TIMES],
    "timedeltas": [t - NOON for t in TIMES],
    "numpy s": np.array(TIMES, "datetime64[s]"),
    "numpy 10 ms": np.array(TIMES, "datetime64[10ms]"),
    "numpy durations": np.array(SECONDS, "timedelta64[s]"),
    "index": pd.DatetimeIndex(TIMES),
    "zoned index": pd.DatetimeIndex(TIMES, tz="Asia/Tokyo"),
    "zoned series": pd.Series(pd.DatetimeIndex(TIMES, tz="Asia/Tokyo"), index=[9, 8, 7, 6]),
    "pandas durations": pd.to_timedelta(SECONDS, unit="s"),
    "nullable": pd.Series(SECONDS, dtype="Int64"),
    "polars": pl.Series(TIMES),
    "zoned polars": pl.Series(TIMES).dt.replace_time_zone("Asia/Tokyo"),
    "periods": pd.PeriodIndex(TIMES, freq="s"),
    "series of periods": pd.Series(pd.PeriodIndex(TIMES, freq="s")),
    "Arrow": pa.array(TIMES),
    "zoned Arrow": pa.chunked_array([TIMES], pa.timestamp("ms", "Asia/Tokyo")),
    "pandas on Arrow": pd.Series(TIMES, dtype=pd.ArrowDtype(pa.timestamp("s", "Asia/Tokyo"))),
    "mixed": [TIMES[0], pd.Timestamp(TIMES[1]), np.datetime64(TIMES[2]), TIMES[3]],
}


@pytest.mark.parametrize("times", KINDS.values(), ids=KINDS)
def test_every_kind_of_time_gives_the_same_steps(times):
    assert_array_equal(kf.intervals(times), [0, 90, 0, 3600])
    assert_array_equal(kf.intervals(iter(times)), [0, 90, 0, 3600])
    pairs = kf.with_intervals(kf.columns(times, list("abcd")))
    assert list(pairs) == [(0, "a"), (90, "b"), (0, "c"), (3600, "d")]


@pytest.mark.parametrize("times", KINDS.values(), ids=KINDS)
def test_time_running_backwards_is_an_error(times):
    with pytest.raises(kf.KalmanError, match="time runs backwards: time 1 "):
        kf.intervals(times[::-1])


@pytest.mark.parametrize("convert", [list, pd.DatetimeIndex, pd.Series, pl.Series])
def test_a_change_of_the_clocks_is_no_change_of_time(convert):
    zone = ZoneInfo("Europe/Berlin")
    times = [datetime(2024, 10, 27, 2, m, fold=fold, tzinfo=zone) for m, fold in [(50, 0), (10, 1)]]
    assert_array_equal(kf.intervals(convert(times), unit="min"), [0, 20])


@pytest.mark.parametrize("convert", [list, np.array, pd.to_datetime])
def test_nanoseconds_survive_a_distant_epoch(convert):
    times = convert([1_700_000_000_000_000_000 + k for k in (0, 1, 4)])
    unit = "ns" if convert is pd.to_datetime else None
    assert_array_equal(kf.intervals(times, unit=unit), [0, 1, 3])
    assert_array_equal(kf.intervals(iter(times), unit=unit), [0, 1, 3])


@pytest.mark.parametrize("convert", [pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize(
    "time", [NOON, NOON.replace(tzinfo=ZoneInfo("Europe/Oslo")), NOON.date(), timedelta(1)], ids=str
)
def test_a_time_comes_out_with_its_zone_and_type(convert, time):
    ((found, _),) = kf.merge_by_time(gps=kf.columns(convert([time]), [1.0]))
    assert isinstance(found, type(time))
    assert (found, str(getattr(found, "tzinfo", None))) == (
        time,
        str(getattr(time, "tzinfo", None)),
    )


@pytest.mark.parametrize(
    "index",
    [pd.period_range("2023-01", periods=3, freq="M"), [date(2023, m, 1) for m in (1, 2, 3)]],
)
def test_an_index_of_periods_or_dates_makes_a_stream(index):
    series = pd.Series([1, 2, 3], index)
    assert list(kf.with_intervals(series, unit="D")) == [(0, 1), (31, 2), (28, 3)]
    assert [time for time, _ in kf.in_order(series, buffer=1)] == list(index)


def test_xarray():
    xr = pytest.importorskip("xarray")
    z = xr.DataArray([2, np.nan, 4, 6], {"time": KINDS["zoned index"]})
    level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    for times in z.time, iter(z.time):
        assert_array_equal(kf.intervals(times), [0, 90, 0, 3600])
    assert [dt for dt, _ in kf.with_intervals(z)] == [0, 90, 0, 3600]
    assert str(next(iter(kf.columns(z.time, z)))[0].tzinfo) == "Asia/Tokyo"
    assert kf.scan(level, z, (0, 1)).index.equals(KINDS["zoned index"])
    assert_allclose(kf.scan_many(level, z.expand_dims(site=2), (0, 1)).x[1, :, 0], [1, 1, 2, 3])


def test_small_whole_numbers_do_not_wrap():
    assert_array_equal(kf.intervals(np.array([-100, 100], np.int8)), [0, 200])


def test_start_and_unit():
    assert_array_equal(kf.intervals(np.array([3, 5]), start=2.5), [0.5, 2])
    days = [date(2024, 2, 28), date(2024, 3, 1)]
    assert_array_equal(kf.intervals(days, unit="D", start=datetime(2024, 2, 27, 12)), [0.5, 2])
    half_minutes = kf.intervals(KINDS["index"], start=NOON, unit=pd.Timedelta(30, "s"))
    assert_array_equal(half_minutes, [0, 3, 0, 120])
    assert kf.intervals([]).shape == kf.intervals(np.array([])).shape == (0,)


@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        (np.array([1, np.nan]), {}, "time 1 .* must be a finite"),
        ([1, None], {}, "time 1 .* must be a finite"),
        (np.ma.array([1, 2], mask=[0, 1]), {}, "time 1 .* must be a finite"),
        (pd.DatetimeIndex([NOON, None]), {}, "time 1 .*NaT"),
        (["2024-05-01"], {}, "parse text first"),
        ([NOON, 5], {}, "a number, but the first time was a date"),
        ([NOON, KINDS["zoned"][1]], {}, "with a time zone, but"),
        (KINDS["zoned index"], {"start": NOON}, "with a time zone, but"),
        (np.array([1, 2]), {"start": 1.5}, "before the start, 1.5"),
        ([1, 2], {"unit": "s"}, "plain numbers"),
        (TIMES, {"unit": "m"}, "one of ns, us, ms, s, min"),
        (TIMES, {"unit": timedelta(0)}, "positive duration"),
        (np.array([1, 2], "timedelta64[M]"), {}, "no fixed length"),
        (pd.DataFrame({"t": [1, 2]}), {}, "one column"),
        (5, {}, "one column"),
    ],
)
def test_bad_times(times, options, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        kf.intervals(times, **options)


def test_a_driver_keeps_its_state_when_a_stream_runs_backwards(engine):
    step = kf.varying(lambda dt: kf.kalman_linear(**kf.local_level(0)(dt), Z=1))
    with pytest.raises(kf.KalmanError, match="backwards") as caught:
        kf.fold(step, kf.with_intervals([(0, 2), (2, 4), (1, 9)]), (0, 1), engine=engine)
    assert (caught.value.index, caught.value.state.x) == (2, pytest.approx(2))


def test_endless_streams_merge_lazily_and_ties_keep_their_order():
    merged = kf.merge_by_time(b=zip(count(0, 2), count()), a=zip(count(0, 3), count()), c=[])
    steps = kf.with_intervals(kf.in_order(merged, buffer=2))
    assert list(islice(steps, 7)) == [
        *[(0, ("b", 0)), (0, ("a", 0)), (2, ("b", 1)), (1, ("a", 1))],
        *[(1, ("b", 2)), (2, ("b", 3)), (0, ("a", 2))],
    ]
    assert list(kf.merge_by_time()) == []


def test_a_frame_with_times_for_its_index_is_a_stream():
    frame = pd.DataFrame([[1, 2], [3, 4]], index=TIMES[:2])
    merged = list(kf.merge_by_time(gps=frame, speed=pd.Series([7], index=[TIMES[0]])))
    assert [(t, name, np.sum(z)) for t, (name, z) in merged] == [
        (TIMES[0], "gps", 3),
        (TIMES[0], "speed", 7),
        (TIMES[1], "gps", 7),
    ]


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ([(2, 0), (1, 0)], "time 1 of gps is 1, which is before 2"),
        ([1, 2], r"item 0 of gps must be \(time, packet\)"),
        (pd.DataFrame([[1, 2]]), r"gps must give .* columns\(times, readings\)"),
        ([(0, 0), (NOON, 0)], "time 1 of gps .* but the first time was a number"),
    ],
)
def test_a_bad_stream_is_named(stream, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        list(kf.merge_by_time(speed=[(0, 0)], gps=stream))


def test_a_reused_buffer_is_copied_while_it_is_held():
    shared = np.zeros(1)

    def source(*times):
        for time in times:
            shared[0] = time
            yield time, shared

    assert [z[0] for _, z in kf.in_order(source(2, 1, 3), buffer=2)] == [1, 2, 3]
    assert [z[0] for _, (_, z) in kf.merge_by_time(a=source(1, 3), b=source(2, 4))] == [1, 2, 3, 4]


@given(st.lists(st.integers(0, 9)), st.integers(1, 5))
def test_each_packet_is_put_in_order_or_reported(times, buffer):
    pairs, late = [(time, {"place": place}) for place, time in enumerate(times)], []
    passed = list(kf.in_order(pairs, buffer=buffer, on_late=lambda *pair: late.append(pair)))
    assert passed == sorted((pair for pair in pairs if pair not in late), key=lambda pair: pair[0])
    for time, packet in late:
        assert sum(earlier > time for earlier in times[: packet["place"]]) > buffer


def test_a_packet_that_is_too_late_is_an_error_that_loses_nothing():
    source, passed = iter([(2, "b"), (3, "c"), (1, "a"), (4, "d")]), []
    with pytest.raises(kf.KalmanError, match="time 1 came too late") as caught:
        passed.extend(kf.in_order(source, buffer=1))
    assert (passed, caught.value.late, list(source)) == ([(2, "b"), (3, "c")], (1, "a"), [(4, "d")])


@pytest.mark.costly
def test_two_sensors_are_smoothed_as_a_batch_solution_would(engine):
    rng, model = np.random.default_rng(4), kf.constant_velocity(0.3, axes=2)
    sensors = {
        "gps": {"A": np.eye(4)[[0, 2]], "Z": np.array([[2, 0.5], [0.5, 1]])},
        "speed": {"A": np.eye(4)[[1]], "Z": np.array([[0.1]])},
    }
    step = kf.varying(
        lambda dt: kf.varying(lambda name: kf.kalman_linear(**model(dt) | sensors[name]))
    )
    gps = list(zip([0.0, 2.0, 4.0], rng.normal(size=(3, 2))))
    speed = list(zip(np.arange(0.5, 4.5, 0.5), rng.normal(size=(8, 1))))
    merged = list(kf.merge_by_time(gps=gps, speed=speed))
    track = kf.smooth(step, kf.with_intervals(merged), (np.zeros(4), 5), engine=engine)
    assert track.engine == engine, track.reason

    def between(s, t):
        if s < t:
            return between(t, s).T
        return model(s - t)["Phi"] @ (5 * model(t)["Phi"] @ model(t)["Phi"].T + model(t)["Xi"])

    block_diag = pytest.importorskip("scipy.linalg").block_diag
    P = np.block([[between(s, t) for t, _ in merged] for s, _ in merged])
    A, Z = (block_diag(*[sensors[name][M] for _, (name, _) in merged]) for M in "AZ")
    z = np.concatenate([z for _, (_, z) in merged])
    assert_allclose(track.x.ravel(), P @ A.T @ np.linalg.solve(A @ P @ A.T + Z, z), rtol=1e-9)
