"""Every driver reads a data frame as the array of its rows, with gaps at its nulls."""

import asyncio
from datetime import date, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._arrays.desktop.table import Table
from kalfold._drivers.sources.tables import as_source

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))

GAPPY, DAYS = [2, None, 4], pd.date_range("2024", periods=3)
ONE_SENSOR = {
    "float": pd.Series(GAPPY, DAYS),
    "Int64": pd.Series(GAPPY, dtype="Int64"),
    "Float32": pd.Series(GAPPY, dtype="Float32"),
    "object": pd.Series([2, pd.NA, 4], dtype=object),
    "labels from 10": pd.DataFrame({7: GAPPY}, [12, 11, 10]),
    "polars series": pl.Series(GAPPY),
    "polars frame": pl.DataFrame({"z": GAPPY}),
    "Arrow array": pa.array(GAPPY),
    "Arrow chunks": pa.chunked_array([[2.0, None], [4.0]]),
    "masked": np.ma.masked_equal([2, 0, 4], 0),
    "list with NA": [2, pd.NA, np.float64(4)],
}
TWO_SENSORS = {
    "mixed": pd.DataFrame({"a": pd.array(GAPPY), "b": [2.0, np.nan, 4.0]}, DAYS),
    "polars": pl.DataFrame({"a": GAPPY, "b": [2.0, None, 4.0]}),
    "pandas on Arrow": pd.DataFrame({"a": GAPPY, "b": GAPPY}, dtype="int32[pyarrow]"),
    "Arrow table": pa.table({"a": GAPPY, "b": [2.0, None, 4.0]}),
    "Arrow lists": pa.array([[2, 2], [None, None], [4, 4]], pa.list_(pa.int8(), 2)),
    "lists": [[2, 2.0], None, [4, 4]],
    "arrays": [np.array([2, 2]), None, np.array([4.0, 4.0])],
    "polars arrays": pl.Series([[2, 2], None, [4, 4]], dtype=pl.Array(pl.Int64, 2)),
}
CASES = [pytest.param(z, 1, id=name) for name, z in ONE_SENSOR.items()]
CASES += [pytest.param(z, 2, id=name) for name, z in TWO_SENSORS.items()]


def model(n):
    return kf.kalman_linear(Phi=np.eye(n), Xi=0, A=np.eye(n), Z=1), (np.zeros(n), 1)


@pytest.mark.costly
@pytest.mark.parametrize(("z", "n"), CASES)
def test_whole_run_drivers(z, n):
    step, prior = model(n)
    filtered = np.outer([1, 1, 2], np.ones(n))
    likelihood = n * -0.5 * (np.log(2 * np.pi * 2) + 2 + np.log(2 * np.pi * 1.5) + 6)
    assert_allclose(kf.fold(step, z, prior).x, filtered[-1])
    assert_allclose(kf.scan(step, z, prior, engine="plain").x, filtered)
    assert_allclose(kf.scan(step, z, prior).x, filtered)
    assert isinstance(as_source(step, z), Table)  # so that it runs as one compiled loop
    assert_allclose(kf.smooth(step, z, prior).x, 2)
    assert_allclose(kf.log_likelihood(step, z, prior), likelihood)
    assert_allclose(kf.scan_many(step, [z, z], prior).x, [filtered] * 2)
    assert_allclose(kf.smooth_many(step, [z, z], prior).x, 2)
    assert_allclose(kf.log_likelihood_many(step, [z, z], prior), likelihood)


@pytest.mark.parametrize(("z", "n"), CASES)
def test_streaming_drivers(z, n):
    step, prior = model(n)
    assert_allclose([state.x[-1] for state in kf.estimates(step, z, prior)], [1, 1, 2])
    assert_allclose([update.nis for update in kf.updates(step, z, prior)], [2 * n, 0, 6 * n])
    assert_allclose([state.x[-1] for state in kf.fixed_lag(step, z, prior, lag=1)], [1, 2, 2])


def test_rows_of_a_frame_as_packets():
    step, prior = model(2)

    async def rows():
        for _, row in TWO_SENSORS["mixed"].iterrows():
            yield row

    async def run():
        return [state.x[0] async for state in kf.aestimates(step, rows(), prior)]

    assert_allclose(asyncio.run(run()), [1, 1, 2])
    assert_allclose(kf.fold(step, TWO_SENSORS["polars"].iter_rows(), prior).x, 2)


@pytest.mark.parametrize("library", [pd, pl])
def test_columns_of_a_frame(library, engine):
    frame = library.DataFrame({"one": [1, 1, 1, 1], "t": [0, 1, 9, 2], "z": [1, 3, None, 5]})
    packets = kf.columns(frame[["one", "t"]], frame["z"])
    assert_allclose(kf.fold(kf.kalman_static(1), packets, kf.diffuse(2), engine=engine).x, [1, 2])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("stray", ["12", date(2024, 1, 1), datetime(2024, 1, 1), timedelta(1)])
@pytest.mark.parametrize("driver", [kf.fold, kf.smooth, lambda *given: list(kf.estimates(*given))])
def test_a_column_that_is_not_numbers_is_refused(library, stray, driver):
    step, prior = model(2)
    frame = library.DataFrame({"when": [stray] * 3, "z": [2.0, 3.0, 4.0]})
    with pytest.raises(kf.KalmanError, match="numbers"):
        driver(step, frame, prior)
    with pytest.raises(kf.KalmanError, match="numbers"):
        kf.least_squares(frame, [1, 2, 3])


def test_columns_whose_indexes_differ_are_refused():
    frame = pd.DataFrame({"t": [1, 2, 3], "z": [2, 4, 6]})
    with pytest.raises(kf.KalmanError, match="index"):
        kf.fold(kf.kalman_static(1), kf.columns(frame.t, frame.z[::-1]), (0, 1))


def test_regressions_and_nees_refuse_them_too():
    A, z = pd.DataFrame({"c": 1, "t": [0, 1, 2]}), pd.Series([1.0, 3, 5])
    assert_allclose(kf.least_squares(A, z).x, [1, 2])
    level = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), z, (0, 1))
    for call in (
        lambda: kf.least_squares(A, z[::-1]),
        lambda: kf.minimum_variance(A, z[::-1], 1, ([0, 0], 1)),
        lambda: kf.nees(level, z[::-1]),
    ):
        with pytest.raises(kf.KalmanError, match="different indexes"):
            call()


@pytest.mark.costly
def test_an_array_with_a_unit_is_refused(engine):
    z = np.array([2.0, 4.0]) * pytest.importorskip("pint").UnitRegistry().km
    level, static = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), kf.kalman_static(1)
    for driver, step, packets in (
        (kf.fold, level, z),
        (kf.smooth, level, z),
        (kf.scan, static, kf.columns([1, 1], z)),
        (kf.scan_many, level, [z, z]),
        (kf.scan_many, level, z[None]),
    ):
        with pytest.raises(kf.KalmanError, match="unit"):
            driver(step, packets, (0, 1), engine=engine)


def test_frames_are_not_taken_for_many_series(engine):
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]])
    for packets in frame, kf.columns(frame, frame):
        with pytest.raises(kf.KalmanError, match="axis 0"):
            kf.scan_many(kf.kalman_static(1), packets, (0, 1), engine=engine)


def test_a_lazy_frame_is_refused():
    step, prior = model(1)
    with pytest.raises(kf.KalmanError, match="collect"):
        kf.fold(step, pl.DataFrame({"z": GAPPY}).lazy(), prior)


def test_many_series_keep_a_shared_index():
    step, prior = model(1)
    assert kf.scan_many(step, [ONE_SENSOR["float"]] * 2, prior)[1].to_frame().index.equals(DAYS)


def test_a_step_may_write_to_a_row_of_a_frame():
    def centred(total, z):
        z -= 1
        return total + z

    frame = pd.DataFrame({"z": [2.0, 4.0]})
    assert kf.fold(centred, frame, 0.0) == list(kf.estimates(centred, frame, 0.0))[-1] == 4
    assert frame.z.tolist() == [2, 4]


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_polars_keeps_its_nanoseconds(zone):
    times = pl.Series([1, 3]).cast(pl.Datetime("ns", zone))
    assert list(kf.with_intervals(kf.columns(times, [0, 0]), unit="ns")) == [(0, 0), (2, 0)]
    assert str(getattr(next(iter(kf.columns(times)))[0], "tz", None)) == str(zone)


def test_xarray_keeps_its_times_for_a_dataset_and_for_many_series():
    xr, step = pytest.importorskip("xarray"), kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    cube = xr.DataArray([[2, np.nan, 4]] * 2, {"site": ["a", "b"], "day": DAYS})
    for track in (
        kf.scan(step, cube[0].to_dataset(name="z"), (0, 1)),
        kf.scan_many(step, cube, (0, 1))[1],
    ):
        assert_allclose(track.x[:, 0], [1, 1, 2])
        assert track.index.equals(DAYS)
    with pytest.raises(kf.KalmanError, match="not over time alone"):
        kf.scan(step, cube.to_dataset(name="z"), (0, 1))


@pytest.mark.parametrize("kind", [pl.Int8, pl.UInt8, pl.Int16, pl.UInt16, pl.Int128])
def test_a_null_among_whole_numbers_has_no_say_in_precision(kind):
    column = pl.Series("z", [1, None, 1, 2], kind)
    frame = pl.DataFrame({"z": column, "w": column})
    arrays = pl.Series([[1, 1], None, [1, 1], [2, 2]], dtype=pl.Array(kind, 2))
    for z in column, frame, frame.to_struct(), arrays, frame.with_columns(w=None):
        assert_allclose(np.ravel(kf.fold(kf.running_mean, z, (0, 0))[1])[0], 4 / 3, rtol=1e-15)


@pytest.mark.parametrize("text", [b"12", bytearray(b"1.5\r\n"), memoryview(b"12")])
def test_bytes_are_text(text):
    step, prior = model(1)
    for call in (
        lambda: kf.fold(step, text, prior),
        lambda: list(kf.estimates(step, text, prior)),
        lambda: kf.scan_many(step, [text], prior),
        lambda: kf.fold(kf.kalman_static(1), kf.columns(np.ones(len(text)), text), prior),
        lambda: kf.forecast(step, text, prior),
        lambda: kf.intervals(text),
    ):
        with pytest.raises(kf.KalmanError, match="is text"):
            call()


def test_a_buffer_of_samples_is_not():
    assert kf.fold(kf.running_mean, bytearray([49, 201]), (0, 0))[1] == 125
