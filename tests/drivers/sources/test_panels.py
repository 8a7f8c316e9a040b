"""A long table of ids, times and readings goes through the drivers of many series."""

import pickle
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import kalfold as kf
from tests.drivers.ways import level

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))

MAKERS = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
}
RNG = np.random.default_rng(3)
START = datetime(2024, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
ROWS = [
    (site, START + timedelta(hours=int(hour)), None if RNG.random() < 0.2 else RNG.normal())
    for site, length in {"a": 9, "b": 1, "c": 7, "d": 3}.items()
    for hour in np.sort(RNG.choice(200, length, replace=False))
]
SHUFFLED = dict(zip(("site", "t", "z"), map(list, zip(*RNG.permutation(np.array(ROWS, object))))))
WALK = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))
LEVEL = level()


def as_dict(table):
    if isinstance(table, pd.DataFrame):
        return table.reset_index().to_dict("list")
    return table.to_pydict() if isinstance(table, pa.Table) else table.to_dict(as_series=False)


def regression(site):
    """A random walk's filtered and smoothed means and likelihood, from its joint normal law."""
    times, z = zip(*[row[1:] for row in ROWS if row[0] == site])
    days, z = np.array([(t - times[0]) / timedelta(1) for t in times]), np.array(z, float)
    K, seen = 2 + np.minimum.outer(days, days), ~np.isnan(z)

    def given(used):
        return K[:, used] @ np.linalg.solve(K[used][:, used] + np.eye(used.sum()), z[used])

    filtered = [given(seen & (days <= day))[t] for t, day in enumerate(days)]
    law = K[seen][:, seen] + np.eye(seen.sum())
    return filtered, given(seen), multivariate_normal(cov=law).logpdf(z[seen]) if seen.any() else 0


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_rows_in_any_order_at_irregular_times(make):
    table, layout = make(SHUFFLED), {"by": "site", "time": "t", "intervals": "D"}
    filtered, smoothed, totals = zip(*map(regression, "abcd"))
    for driver, means in (kf.scan_many, filtered), (kf.smooth_many, smoothed):
        frame = driver(WALK, table, (0, 2), **layout).to_frame(["level"])
        assert type(frame) is type(table)
        found = as_dict(frame)
        assert list(zip(found["site"], found["t"])) == [row[:2] for row in ROWS]
        assert found["t"][0].utcoffset() == timedelta(hours=9)
        assert_allclose(found["level"], np.concatenate(means), atol=1e-14)
    likelihoods = kf.log_likelihood_many(WALK, table, (0, 2), **layout)
    assert (type(likelihoods), as_dict(likelihoods)["site"]) == (type(table), list("abcd"))
    assert_allclose(as_dict(likelihoods)["log_likelihood"], totals)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_several_ids_and_packets_with_fields(make):
    columns = {"shop": [2, 1, 2, 1], "item": list("xxxy"), "one": [1] * 4, "price": [0, 5, 1, 5]}
    table = make(columns | {"sold": [1.0, 7, 3, 8], "note": ["unread"] * 4})
    layout = {"by": ["shop", "item"], "columns": (["one", "price"], "sold")}
    track = kf.scan_many(kf.kalman_static(1e-12), table, ([0, 0], 1), **layout)
    found = as_dict(track.to_frame())
    assert (found["shop"], found["item"]) == ([1, 1, 2, 2], list("xyxx"))
    assert_allclose(track.last[2].x, [1, 2])


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_run_goes_on_by_id(make):
    past = kf.scan_many(LEVEL, make({"id": [7, 3, 5], "z": [2, 4, 6]}), (0, 1), by="id")
    last, steps = pickle.loads(pickle.dumps(past.last)), kf.each({7: LEVEL, 5: level(Z=0.5)})
    track = kf.scan_many(steps, make({"id": [7, 5], "z": [4, 1]}), last, by="id")
    assert_allclose(track.x.ravel(), [2, 2])
    with pytest.raises(kf.KalmanError, match="prior has no entry for series 9"):
        kf.scan_many(LEVEL, make({"id": [9], "z": [4]}), last, by="id")


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_table_with_no_rows(make):
    table = make(SHUFFLED)[:0]
    for driver in kf.scan_many, kf.smooth_many:
        frame = driver(LEVEL, table, (0, 1), by="site", time="t").to_frame(["level"])
        assert as_dict(frame) == {"site": [], "t": [], "level": [], "level_sigma": []}
    assert len(kf.log_likelihood_many(LEVEL, table, (0, 1), by="site", time="t")) == 0


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"id": ["a", None]}, "row 1 has no id"),
        ({"id": [1.0, np.nan]}, "row 1 has no id"),
        ({"t": [date(2024, 1, 1), None]}, "time 1 of column 't' must be a finite"),
        ({"t": ["10:00", "9:00"]}, "parse text first"),
        ({"z": [1.0, np.inf]}, "series 'b', packet 0: z holds infinity"),
        ({"note": ["x", "y"]}, "series 'a', packet 0: z must hold numbers"),
    ],
)
def test_bad_rows(make, changes, cause):
    table = make({"id": ["a", "b"], "t": [0, 1], "z": [1.0, 2.0]} | changes)
    with pytest.raises(kf.KalmanError, match=cause):
        kf.scan_many(LEVEL, table, (0, 1), by="id", time="t")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"by": None}, "name its column of ids with by"),
        ({"by": "ID"}, "no column called 'ID'; its columns are 'id', 'z'"),
        ({"by": pd.Series([1])}, "names of columns"),
        ({"columns": []}, "at least one of readings"),
        ({"intervals": True}, "intervals needs time"),
        ({"packets": np.ones((1, 1))}, "must be a table"),
        ({"prior": kf.each([(0, 1)])}, r"each\(\{id: prior"),
    ],
)
def test_bad_arguments(changes, cause):
    given = {"packets": pd.DataFrame({"id": [1], "z": [2]}), "prior": (0, 1), "by": "id"}
    with pytest.raises(kf.KalmanError, match=cause):
        kf.scan_many(LEVEL, **given | changes)


@pytest.mark.parametrize(
    "times",
    [
        pd.PeriodIndex(["2023-03", "2023-02"], freq="M"),
        pd.Index([date(2023, 3, 1), date(2023, 2, 1)]),
    ],
)
def test_keys_in_the_index_and_calendar_times(times):
    index = pd.MultiIndex.from_arrays(
        [pd.Categorical(["a"] * 2, ["z", "a"]), times], names=["id", "t"]
    )
    table = pd.DataFrame({"z": [None, 0.0]}, index)
    frame = kf.scan_many(WALK, table, (0, 1), by="id", time="t", intervals="D").to_frame()
    assert list(frame.index) == [("a", times[1]), ("a", times[0])]
    assert_allclose(frame.x0_sigma**2, [0.5, 28.5])


def test_one_long_series_among_many_short_ones_is_not_padded():
    ids = np.r_[np.zeros(100_000, int), np.arange(1, 50_000)]  # padded, x alone would take 40 GB
    table = pl.DataFrame({"id": ids, "z": np.ones(len(ids))})
    frame = kf.scan_many(LEVEL, table, (0, 1), by="id", keep="x").to_frame()
    assert_allclose(frame["x0"], np.r_[1 - 1 / np.arange(2, 100_002), np.full(49_999, 0.5)])


def test_a_series_with_ids_and_dates_for_its_index():
    days = pd.to_datetime(["2024-01-01", "2024-01-01", "2024-01-03"])
    readings = pd.Series(
        [6, 2, 4], pd.MultiIndex.from_arrays([list("baa"), days], names=["id", "t"])
    )
    for time in "t", None:
        found = kf.scan_many(LEVEL, readings, (0, 1), by="id", time=time).to_frame(["level"])
        assert_allclose(found.level.loc[readings.index], [3, 1, 2])


@pytest.mark.parametrize("home", ["pyarrow", "batch", "pandas"])
@pytest.mark.parametrize("kind", [pl.String, pl.Binary, pl.Categorical, pl.Enum(["a", "b"])])
def test_ids_that_arrow_holds_as_views(kind, home):
    ids = pl.Series(["b", "a", "b"]).cast(kind)
    table = pl.DataFrame({"id": ids, "z": [2, 4, 4]}).to_arrow(compat_level=pl.CompatLevel.newest())
    assert "view" in str(table.schema)
    table = table.to_batches()[0] if home == "batch" else table
    table = table.to_pandas(types_mapper=pd.ArrowDtype) if home == "pandas" else table
    found = as_dict(kf.scan_many(LEVEL, table, (0, 1), by="id", keep="x").to_frame())
    assert found["id"] == ids.gather([1, 0, 2]).to_list()
    assert_allclose(found["x0"], [2, 1, 2])


def test_ids_that_cannot_be_sorted():
    with pytest.raises(kf.KalmanError, match="ids in column 'id' cannot be sorted"):
        kf.scan_many(LEVEL, pa.table({"id": [{"a": 1}], "z": [1]}), (0, 1), by="id")
