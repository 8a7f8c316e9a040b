"""A forecast counts the steps to its dates, and labels go on by their calendar in their type."""

import warnings
from datetime import date, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

pd, pl, pa, xr = map(pytest.importorskip, ("pandas", "polars", "pyarrow", "xarray"))

# It knows x after each reading, so h steps on the variance is h.
WALK, PRIOR = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=0), (0, 1)
MONTHS = pd.date_range("2020-01-01", periods=36, freq="MS")


def past(index, step=WALK):
    return kf.scan(step, pd.Series(1.0, index), PRIOR, keep="x")


def steps(track):
    return track.variance[..., 0].round(9).tolist()


def panel(series, library="pandas"):
    table = pd.concat([pd.DataFrame({"id": k, "t": t, "z": 1.0}) for k, t in series.items()])
    table = {"polars": pl.from_pandas, "pyarrow": pa.table}.get(library, lambda t: t)(
        table.reset_index(drop=True)
    )
    return kf.scan_many(WALK, table, PRIOR, by="id", time="t", keep="x")


def days(start, zone, count=9):
    wall = pd.date_range(start, periods=count)
    return wall.tz_localize(zone, ambiguous=[True] * count, nonexistent="shift_forward")


CALENDARS = {
    "months": MONTHS[:9],
    "month ends": pd.date_range("2023-10-31", periods=9, freq="ME"),
    "the 15th": MONTHS[6:15] + pd.Timedelta(days=14),
    "the 30th": pd.DatetimeIndex(
        [pd.Timestamp("2023-07-30") + pd.DateOffset(months=k) for k in range(9)]
    ),
    "quarters": pd.date_range("2020-01-01", periods=9, freq="QS"),
    "years": pd.date_range("2020-12-31", periods=9, freq="YE"),
    "business days": pd.date_range("2024-01-04", periods=9, freq="B"),
    "weeks": pd.date_range("2024-10-07", periods=9, freq="W", tz="Europe/Oslo"),
    "hours": pd.date_range("2024-10-26 22:00", periods=9, freq="h", tz="Europe/Oslo"),
    **{f"midnight {k}": days(f"2024-09-0{k}", "America/Santiago") for k in (2, 4, 5, 6, 8)},
    "half past two": days("2024-03-26 02:30", "Europe/Oslo"),
    "a midnight that comes twice": days("2024-10-29", "America/Havana"),
    "durations": pd.to_timedelta(range(9), "min"),
    "whole numbers": pd.Index(range(1990, 2035, 5)),
    "tenths": pd.Index(np.arange(3, 12) / 8),
}


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("whole", CALENDARS.values(), ids=CALENDARS)
def test_each_calendar_goes_on_and_is_counted(whole, library):
    track = panel({"long": whole[:4], "new": whole[3:4], "holed": whole[[0, 1, 3]]}, library)
    frame = kf.forecast(WALK, 5, track).to_frame(library="pandas")
    for name in "long", "new", "holed":
        assert list(frame.loc[name].index) == list(whole[4:])
    assert list(kf.forecast(WALK, 5, past(pd.Index(list(whole[:4])))).index) == list(whole[4:])
    assert steps(kf.forecast(WALK, whole[[5, 8]], track)) == [[2, 5]] * 3


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_labels_keep_their_unit_and_zone(unit, zone, library):
    index = pd.date_range("2024", periods=4, tz=zone, unit=unit)
    track = panel({"a": index, "b": index[:1]}, library)
    for one in track, kf.forecast(WALK, 2, track), kf.forecast(WALK, 2, past(index)):
        # By name, since pandas 2 takes a zone from pytz, and Arrow from zoneinfo.
        labels = one.to_frame(library="pandas").index.get_level_values(-1)
        assert str(labels.dtype) == str(index.dtype)
        for frame in pl.DataFrame(one.to_frame(library="pyarrow")), one.to_frame(library="polars"):
            assert frame.dtypes[one.ids is not None] == pl.Datetime(unit, zone)


def test_dates_beyond_the_reach_of_nanoseconds():
    index = pd.DatetimeIndex(np.array(["2500", "2501", "2502", "2503"], "M8[s]"))
    assert kf.forecast(WALK, 1, past(index[:3])).index.equals(index[3:])


@pytest.mark.parametrize(
    "held",
    [
        pd.DatetimeIndex,
        pd.Series,
        list,
        np.asarray,
        pl.Series,
        pa.array,
        xr.DataArray,
        lambda t: t.to_period("M"),
        lambda t: t.date,
        lambda t: pl.Series(t.date.tolist()),
        lambda t: t.tz_localize("Asia/Tokyo"),
        lambda t: t.strftime("%Y-%m-%d").tolist(),
        lambda t: pd.Series(5.0, t),
    ],
)
@pytest.mark.parametrize(
    "before",
    [MONTHS, MONTHS.to_period(), MONTHS.date, MONTHS.tz_localize("Asia/Tokyo"), MONTHS.astype(str)],
    ids=["times", "periods", "dates", "zoned", "text"],
)
def test_a_date_gets_the_steps_to_it(held, before):
    track = past(before[:12])
    ahead = kf.forecast(WALK, held(MONTHS[[12, 23]]), track)
    assert steps(ahead) == [1, 12] and ahead.last.P == 12 and len(ahead.to_frame()) == 2
    for gone in [3], [11], [11, 12]:
        with pytest.raises(kf.KalmanError, match="gone by"):
            kf.forecast(WALK, held(MONTHS[gone]), track)


@pytest.mark.parametrize(
    ("before", "ahead", "cause"),
    [
        (MONTHS[:12], pd.to_datetime(["2021-03-15"]), "not all of ahead lies on"),
        (MONTHS[:12], MONTHS[[14, 13]], "in time order"),
        (MONTHS[:12], pd.to_datetime(["2021-03-01", None]), "none missing"),
        (MONTHS[[0, 1, 3]], MONTHS[[15]], "follow no rule"),
        (MONTHS[[0, 1, 3]], MONTHS[[2]], "gone by"),
        (pd.Index([1990, 1991]), pd.Index([1950]), "gone by"),
        (pd.date_range("2020", periods=3, freq="ms"), MONTHS[[1]], "the first 1000"),
    ],
)
def test_dates_that_cannot_be_counted(before, ahead, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        kf.forecast(WALK, ahead, past(before), limit=1000)


def test_each_date_is_one_step_where_each_row_was():
    trading = pd.bdate_range("2024-01-08", periods=20).delete([5, 15])
    assert steps(kf.forecast(WALK, trading[12:], past(trading[:12]))) == [1, 2, 3, 4, 5, 6]


def test_numbers_that_only_count_rows_are_no_times():
    assert steps(kf.forecast(WALK, pd.Index([2030, 2031]), past(range(5)))) == [1, 2]
    assert steps(kf.forecast(WALK, pd.Series([7.0, 8]), past(range(1990, 1995)))) == [1, 2]


def test_a_duration_counts_from_the_end():
    track = past(pd.date_range("2024", periods=3))
    assert steps(kf.forecast(WALK, pd.to_timedelta([2, 30], "D"), track)) == [2, 30]


@pytest.mark.parametrize(
    ("build", "skipping", "gone"),
    [
        (lambda a: kf.kalman_linear(Phi=1, Xi=1, A=a, Z=1), "a packet for every step", "gone by"),
        (lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1), None, "gone by"),
        (lambda a: kf.kalman_linear(Phi=1, Xi=0, A=a, Z=1), None, None),
    ],
    ids=["a regressor", "a time step", "a state that stands still"],
)
def test_dated_packets_skip_steps_only_if_that_is_harmless(build, skipping, gone):
    step, ones = kf.varying(build), pd.Series(1.0, MONTHS)
    track = kf.scan(step, kf.columns(ones[:12], ones[:12]), PRIOR)
    for rows, cause in ([12, 13], None), ([23], skipping), ([3], gone):
        ahead = kf.columns(ones.iloc[rows], None)
        if cause:
            with pytest.raises(kf.KalmanError, match=cause):
                kf.forecast(step, ahead, track)
        else:
            assert_allclose(
                kf.forecast(step, ahead, track).P, kf.forecast(step, ahead, track.last).P
            )


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_each_series_counts_from_its_own_end(library):
    track = panel({"a": MONTHS[:12], "b": MONTHS[:9]}, library)
    assert steps(kf.forecast(WALK, MONTHS[[12, 14]], track)) == [[1, 3], [4, 6]]
    own = kf.forecast(WALK, kf.each({"b": MONTHS[[10]], "a": 2}), track).to_frame(library="pandas")
    expected = {("a", MONTHS[12]): 1, ("a", MONTHS[13]): 2, ("b", MONTHS[10]): 2}
    assert (own.x0_sigma**2).to_dict() == pytest.approx(expected)
    with pytest.raises(kf.KalmanError, match=r"series 'a': .* gone by"):
        kf.forecast(WALK, MONTHS[[10]], track)
    with pytest.raises(kf.KalmanError, match="long table"):
        kf.forecast(WALK, pd.DataFrame({"id": [*"ab"], "t": MONTHS[12]}), track)


def test_series_that_share_their_dates():
    track = kf.scan_many(WALK, [pd.Series(1.0, MONTHS[:12])] * 2, PRIOR)
    assert steps(kf.forecast(WALK, MONTHS[[23]], track)) == [[12]] * 2


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_panel_of_several_calendars(library):
    weekdays, odd = pd.bdate_range("2024-01-01", periods=12), [datetime(2024, 1, 6, 7)]
    series = {"long": weekdays[:10], "three": weekdays[2:5], "monthly": MONTHS[:3], "odd": odd}
    frame = kf.forecast(WALK, 1, panel(series, library)).to_frame(library="pandas")
    found = dict(frame.index.tolist())
    assert pd.isna(found.pop("odd"))
    assert found == {"long": weekdays[10], "three": weekdays[5], "monthly": MONTHS[3]}


def test_a_panel_whose_series_are_all_short():
    track = panel({"a": MONTHS[:2], "b": MONTHS[1:3]})
    assert list(kf.forecast(WALK, 1, track).index) == list(MONTHS[2:4])


def cube(z):
    return xr.DataArray([z, z], [("site", [1, 2]), (z.index.name or "t", z.index)])


DRIVERS = {
    **{
        name: getattr(kf, name)
        for name in "fold scan smooth log_likelihood estimates updates".split()
    },
    "fixed_lag": lambda *given: kf.fixed_lag(*given, lag=1),
    "sample": lambda *given: kf.sample(*given, draws=1, seed=0),
    "columns": lambda _, z, prior: kf.scan(kf.kalman_static(1), kf.columns(z, z), prior),
    "list": lambda step, z, prior: kf.log_likelihood_many(step, [z, z], prior),
    "cube": lambda step, z, prior: kf.scan_many(step, cube(z), prior),
    "panel": lambda step, z, prior: kf.scan_many(
        step, pd.concat([z.to_frame().assign(id=k) for k in (1, 2)]), prior, by="id"
    ),
}


@pytest.mark.parametrize("driver", DRIVERS.values(), ids=DRIVERS)
@pytest.mark.parametrize(
    "index",
    [MONTHS, MONTHS.to_period(), MONTHS.date, MONTHS.astype(str), pd.Index(range(9), name="year")],
    ids=["times", "periods", "dates", "text", "years"],
)
def test_rows_that_run_newest_first_get_a_warning(driver, index):
    z = pd.Series(1.0, index)
    with pytest.warns(UserWarning, match="not in time order") as caught:
        driver(WALK, z[::-1], PRIOR)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        driver(WALK, z, PRIOR)


@pytest.mark.filterwarnings("error")
def test_no_warning_where_order_is_no_matter_or_labels_are_no_times():
    z = pd.Series(1.0, MONTHS[::-1])
    assert kf.fold(kf.running_mean, z, (0, 0)) == (36, 1)
    assert_allclose(kf.fold(kf.kalman_static(1), kf.columns(z, z), kf.diffuse(1)).x, 1)
    for index in [2, 1, 0], pd.Index([5, 9, 2], name="id"), [*"cba"], [date(2024, 1, 1)] * 2:
        assert past(index).last.x == 1


def test_no_date_follows_a_past_that_is_out_of_order():
    with pytest.warns(UserWarning, match="2020-02-01 00:00:00 comes after 2020-03-01"):
        track = past(MONTHS[[0, 2, 1]])
    with pytest.raises(kf.KalmanError, match="not in order"):
        kf.forecast(WALK, MONTHS[[3]], track)
