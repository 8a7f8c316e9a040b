"""Where both sides have names they are matched by name, in every driver and on every engine."""

import copy
import pickle
from collections import namedtuple
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

pd, pl, pa, xr = map(pytest.importorskip, ("pandas", "polars", "pyarrow", "xarray"))

PRICE, PROMO = np.random.default_rng(0).uniform(1, 2, (2, 12))
SALES, SWAPPED = 2 * PRICE + 5 * PROMO, {"promo": PROMO, "price": PRICE}
MODEL = kf.regression(["price", "promo"])
REGRESSION = kf.varying(lambda row: kf.kalman_linear(**MODEL(1, regressors=row), Z=1))
STATIC, UNKNOWN = kf.kalman_static(1, form="information"), kf.diffuse(2)
FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "struct": lambda columns: pl.DataFrame(columns).to_struct(),
    "Dataset": lambda columns: xr.Dataset({k: ("t", v) for k, v in columns.items()}),
    "DataArray": lambda columns: xr.DataArray(pd.DataFrame(columns)),
}
ROWS = {
    "dict": dict,
    "Series": pd.Series,
    "named tuple": lambda row: namedtuple("Row", row)(**row),
    "DataArray": lambda row: xr.DataArray(pd.Series(row)),
}
LAST = {
    "fold": lambda *given: kf.fold(*given).x,
    "scan": lambda *given: kf.scan(*given).x[-1],
    "smooth": lambda *given: kf.smooth(*given).x[-1],
    "reduce": lambda *given: reduce(*given).x,
    "estimates": lambda *given: list(kf.estimates(*given))[-1].x,
    "updates": lambda *given: list(kf.updates(*given))[-1].state.x,
    "fixed_lag": lambda *given: list(kf.fixed_lag(*given, lag=1))[-1].x,
    "gated": lambda step, *rest: kf.fold(kf.gated(step), *rest).x,
    "own step": lambda step, *rest: kf.fold(lambda state, packet: step(state, packet), *rest).x,
    "scan_many": lambda step, packets, prior: kf.scan_many(step, [packets] * 2, prior).x[1, -1],
    "smooth_many": lambda step, packets, prior: kf.smooth_many(step, [packets], prior).x[0, -1],
}
drivers = pytest.mark.parametrize("last", LAST.values(), ids=LAST)
frames = pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)


@drivers
def test_regressors_in_every_driver(last):
    assert_allclose(last(REGRESSION, kf.columns(pd.DataFrame(SWAPPED), SALES), UNKNOWN), [2, 5])


@frames
def test_regressors_in_every_frame(frame, engine):
    packets = kf.columns(frame({"other": PRICE**2, **SWAPPED}), SALES)
    track = kf.scan(REGRESSION, packets, UNKNOWN, engine=engine)
    assert_allclose(track.x[-1], [2, 5])
    assert track.engine == engine


def test_rows_keep_their_names_wherever_they_go():
    frame = pd.DataFrame(SWAPPED)
    packets = list(kf.columns(frame, SALES))
    for given in (
        packets,
        iter(packets),
        copy.deepcopy(packets),
        pickle.loads(pickle.dumps(packets)),
        kf.columns(frame.assign(shop="a"), SALES),
        kf.columns(frame.itertuples(), SALES),
        kf.columns(frame.to_dict("records"), SALES),
    ):
        assert_allclose(kf.fold(REGRESSION, given, UNKNOWN).x, [2, 5])
    assert b"_arrays" not in pickle.dumps(packets)


def test_a_row_is_an_ordinary_array():
    ((row, _),) = kf.columns(pd.DataFrame({"b": [1.0], "a": [2.0]}), [0])
    assert (repr(row), row @ row, row.sum(), [*row]) == ("array([1., 2.])", 5, 3, [1, 2])


@pytest.mark.parametrize(
    ("rework", "expected", "compiles"),
    [
        (lambda row: row[:], [2, 5], True),
        (lambda row: row[None], [2, 5], True),
        (lambda row: row[::-1], [2, 5], True),
        (lambda row: row[[1, 0]], [2, 5], True),
        (lambda row: [row[1], row[0]], [2, 5], True),
        (lambda row: list(row), [5, 2], True),
        (lambda row: row / 2, [4, 10], False),
        (lambda row: np.exp(np.log(row)), [2, 5], False),
        (lambda row: np.nan_to_num(row), [2, 5], False),
        (lambda row: np.where(row > 0, row, 0), [2, 5], False),
        (lambda row: row.copy().astype(float).clip(0, 9), [2, 5], False),
        (lambda row: np.asarray(row), [5, 2], False),
        (lambda row: np.array(row), [5, 2], False),
        (lambda row: np.roll(row, 1), [2, 5], False),
    ],
)
def test_a_row_that_is_reworked(rework, expected, compiles):
    step = kf.varying(lambda row: kf.kalman_linear(**MODEL(1, regressors=rework(row)), Z=1))
    for engine in "plain", "python":
        track = kf.scan(step, kf.columns(pd.DataFrame(SWAPPED), SALES), UNKNOWN, engine=engine)
        assert_allclose(track.x[-1], expected)
    assert track.reason == 'engine="python" was asked for' or not compiles


def test_columns_in_the_models_order_compile_however_they_are_reworked():
    step = kf.varying(lambda row: kf.kalman_linear(**MODEL(row[0], regressors=row[1:] / 2), Z=1))
    packets = kf.columns(pd.DataFrame({"dt": 1.0, "price": PRICE, "promo": PROMO}), SALES)
    track = kf.scan(step, packets, UNKNOWN, engine="python")
    assert_allclose(track.x[-1], [4, 10])
    assert track.reason == 'engine="python" was asked for'


def test_one_step_meets_frames_of_other_names(engine):
    def fitted(*names):
        packets = kf.columns(pd.DataFrame(dict(zip(names, [PROMO, PRICE, PRICE]))), SALES)
        return kf.fold(REGRESSION, packets, UNKNOWN, engine=engine).x

    assert_allclose(fitted("a", "b"), [5, 2])
    assert_allclose(fitted("promo", "price"), [2, 5])
    assert_allclose(fitted("price", "promo"), [5, 2])
    with pytest.raises(kf.KalmanError, match="has no promo: it has price, cost"):
        fitted("price", "cost")


def test_a_name_that_comes_twice():
    with pytest.raises(kf.KalmanError, match="twice"):
        MODEL(1, regressors=pd.Series([1, 2, 3], ["price", "promo", "price"]))


@frames
def test_regressors_for_several_readings(frame):
    assert_allclose(MODEL(1, regressors=frame(SWAPPED))["A"], np.c_[PRICE, PROMO])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_regressors_in_a_long_table(frame):
    table = frame({"id": [1] * 5 + [2] * 7, **SWAPPED, "z": SALES})
    layout = {"by": "id", "columns": (["promo", "price"], "z")}
    track = kf.smooth_many(REGRESSION, table, UNKNOWN, **layout)
    assert_allclose(track.x[:, 0], [[2, 5]] * 2)
    future = kf.columns(frame({"price": [1.0], "promo": [10.0]}), None)
    assert_allclose(kf.forecast(REGRESSION, future, track).expected, 52)


def test_regressors_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    table = dd.from_pandas(pd.DataFrame({"id": [1, 2] * 6, **SWAPPED, "z": SALES}), 2)
    tracks = kf.scan_partitions(REGRESSION, table, UNKNOWN, by="id", columns=([*SWAPPED], "z"))
    assert_allclose(tracks.compute().x[:, -1], [[2, 5]] * 2)
    frame = pd.DataFrame(SWAPPED)
    parts = [kf.columns(frame[:6], SALES[:6]), kf.columns(frame[["price", "promo"]][6:], SALES[6:])]
    assert_allclose(kf.fold_partitions(STATIC, parts, UNKNOWN).compute().x, [5, 2])


@pytest.mark.parametrize("prior", [UNKNOWN, (pd.Series({"promo": 5, "price": 2}), 1e-3)])
def test_fit(prior):
    def build(Z):
        return kf.varying(lambda row: kf.kalman_linear(**MODEL(1, regressors=row), Z=Z))

    z, clean = SALES + np.resize([0.1, -0.1], 12), prior if prior is UNKNOWN else ([2, 5], 1e-3)
    found = kf.fit(build, kf.columns(pd.DataFrame(SWAPPED), z), prior, start={"Z": 1})
    plain = kf.fit(build, kf.columns(np.c_[PRICE, PROMO], z), clean, start={"Z": 1})
    assert found.params == pytest.approx(plain.params, rel=1e-3)
    assert found.reason is None or prior is not UNKNOWN


@frames
@pytest.mark.parametrize("step", [STATIC, REGRESSION], ids=["nameless", "named"])
def test_future_regressors_go_as_the_past_ones_did(step, frame):
    track = kf.scan(step, kf.columns(frame(SWAPPED), SALES), UNKNOWN)
    future = kf.columns(frame({"price": [1.0], "promo": [10.0]}), None)
    many = kf.scan_many(step, [kf.columns(frame(SWAPPED), SALES)], UNKNOWN)
    again = pickle.loads(pickle.dumps(track))
    for past in track, track[3:], again, kf.forecast(step, future, track), many, many[0]:
        assert_allclose(kf.forecast(step, future, past).expected, 52)
    with pytest.raises(kf.KalmanError, match="has no promo"):
        kf.forecast(step, kf.columns(frame({"price": [1.0], "cost": [1.0]}), None), track)


@frames
def test_series_take_the_order_of_the_first(frame):
    other, unrelated = dict(reversed(SWAPPED.items())), {"price": PRICE, "cost": PROMO}
    packets = [kf.columns(frame(columns), SALES) for columns in (SWAPPED, other, unrelated)]
    assert_allclose(kf.scan_many(STATIC, packets, UNKNOWN).x[:, -1], [[5, 2], [5, 2], [2, 5]])


def test_series_whose_names_differ():
    tables = {"a": PRICE, **SWAPPED}, {"price": PRICE, "promo": PROMO, "b": PRICE}
    packets = [kf.columns(pd.DataFrame(table), SALES) for table in tables]
    assert_allclose(kf.scan_many(REGRESSION, packets, UNKNOWN).x[:, -1], [[2, 5]] * 2)

    def build(Z):
        return kf.varying(lambda row: kf.kalman_linear(**MODEL(1, regressors=row), Z=Z))

    errors = np.resize([0.1, -0.1], 12)
    packets = kf.each(kf.columns(pd.DataFrame(table), SALES + errors) for table in tables)
    found = kf.fit(build, packets, ([2, 5], 0), start={"Z": 1})
    assert found.params["Z"] == pytest.approx(0.01, rel=1e-3)


PLANE = kf.local_level(0, axes=["east", "north"])
MATRICES, FIXES = PLANE(1), {"north": [19.0, 21], "east": [1.0, 3]}
TRACKERS = {
    "fixed": kf.kalman_linear(**PLANE(1), Z=1),
    "pickled": pickle.loads(pickle.dumps(kf.kalman_linear(**PLANE(1), Z=1))),
    "of frames": kf.kalman_linear(
        Phi=np.eye(2), Xi=0, A=pd.DataFrame([[0, 1], [1, 0]], ["north", "east"]), Z=1
    ),
}


@drivers
def test_sensors_in_every_driver(last):
    frame = pd.DataFrame(FIXES)
    packets = frame.itertuples() if last is LAST["reduce"] else frame
    assert_allclose(last(TRACKERS["fixed"], packets, UNKNOWN), [2, 20])


@frames
@pytest.mark.parametrize("step", TRACKERS.values(), ids=TRACKERS)
def test_sensors_in_every_frame(step, frame, engine):
    track = kf.scan(step, frame(FIXES | {"height": [0.0, 0]}), ([2, 20], 1), engine=engine)
    assert_allclose(track.x[-1], [2, 20])
    assert track.engine == engine


@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
def test_a_single_reading_with_names(row):
    z, step = row({"north": 10.0, "east": 1.0}), TRACKERS["fixed"]
    assert_allclose(step(([0, 0], 1), z).x, [0.5, 5])
    assert_allclose(step(([0, 0], 1), row({"east": 1.0, "north": 10.0})).x, [0.5, 5])
    steady = kf.steady_state(**kf.local_level(1, axes=PLANE.names)(1), Z=2)
    assert_allclose(steady([0, 0], z), [0.5, 5])


@pytest.mark.parametrize(
    "build",
    [
        lambda dt: kf.kalman_linear(**PLANE(dt), Z=1),
        lambda dt: kf.kalman_linear(**MATRICES, Z=dt),
        lambda dt: TRACKERS["fixed"],
    ],
)
def test_sensors_of_a_filter_that_varies(build, engine):
    packets = kf.columns([1.0, 1.0], pd.DataFrame(FIXES))
    track = kf.scan(kf.varying(build), packets, ([2, 20], 1), engine=engine)
    assert_allclose(track.x[-1], [2, 20])
    assert track.engine == engine


def test_sensors_in_a_timed_stream_a_long_table_and_a_cube():
    frame = pd.DataFrame(FIXES, pd.date_range("2024", periods=2))
    step = kf.varying(lambda dt: kf.kalman_linear(**PLANE(dt), Z=1))
    assert_allclose(kf.fold(step, kf.with_intervals(frame), UNKNOWN).x, [2, 20])
    table = kf.scan_many(TRACKERS["fixed"], frame.assign(id=1), UNKNOWN, by="id")
    cube = kf.scan_many(TRACKERS["fixed"], xr.DataArray(frame).expand_dims(id=2), UNKNOWN)
    assert_allclose([table.x[0, -1], cube.x[1, -1]], [[2, 20]] * 2)


def test_detections_for_many_tracks():
    step, detections = TRACKERS["fixed"], pd.DataFrame({"north": [10.0], "east": [4.0]})
    tracks = kf.batched(kf.gated(step)), (np.array([[2.0, 10]]), 1)
    assert_allclose(step.expect(([2, 10], 1)).nis(detections), 2)
    assert_allclose(tracks[0].expect(tracks[1]).nis(detections), 2)
    assert_allclose(tracks[0](tracks[1], detections).x, [[3, 10]])


def test_sensors_that_match_in_part_or_not_at_all():
    def fitted(*names):
        return kf.fold(TRACKERS["fixed"], pd.DataFrame([[1, 2]], columns=names), UNKNOWN).x

    assert_allclose([fitted("e", "n"), fitted("east", "northing")], [[1, 2]] * 2)
    with pytest.raises(kf.KalmanError, match="z must be for east, north, but has no east"):
        fitted("north", "easting")


@pytest.mark.parametrize("frame", [pd.DataFrame, xr.DataArray])
def test_matrices_with_names(frame):
    def matrix(values, rows, columns):
        return frame(pd.DataFrame(values, [*rows], [*columns]))

    step = kf.kalman_linear(
        A=matrix([[1, 2], [3, 4]], "pq", "ab"),
        Phi=matrix([[5, 6], [7, 8]], "ba", "ab"),
        Xi=matrix([[2, 1], [1, 3]], "ba", "ba"),
        Z=pd.Series({"q": 2, "p": 1}),
        Gamma=matrix([[1, 2], [3, 4]], "ba", "uv"),
        offset=pd.Series({"q": 9, "p": 8}),
    )
    plain = kf.kalman_linear(
        A=[[1, 2], [3, 4]],
        Phi=[[7, 8], [5, 6]],
        Xi=[[3, 1], [1, 2]],
        Z=[1, 2],
        Gamma=[[3, 4], [1, 2]],
        offset=[8, 9],
    )
    packets = kf.columns(pd.DataFrame({"v": [1.0], "u": [2.0]}), pd.DataFrame({"q": [3], "p": [4]}))
    found, expected = kf.fold(step, packets, ([0, 0], 1)), plain(([0, 0], 1), ([2, 1], [4, 3]))
    assert_allclose([found.x, *found.P], [expected.x, *expected.P])


@pytest.mark.parametrize(
    "q",
    [
        {"b": 2, "a": 1},
        pd.Series({"b": 2, "a": 1}),
        pd.DataFrame(np.diag([2, 1]), [*"ba"], [*"ba"]),
        pl.DataFrame({"b": [2, 0], "a": [0, 1]}),
    ],
)
def test_the_noise_of_a_ready_model(q):
    assert_allclose(kf.local_level(q, axes=[*"ab"])(1)["Xi"], np.diag([1, 2]))
    assert_allclose(kf.seasonal(4, q, axes=[*"ab"])(1)["Xi"], np.diag([1, 1, 2, 2]))
    assert_allclose(kf.regression([*"ab"], q)(1, regressors=[0, 0])["Xi"], np.diag([1, 2]))


def test_combined_models_add_the_same_axes():
    model = kf.combine(kf.local_level(1, axes=[*"ab"]), kf.local_level(1, axes=[*"ba"]))
    assert_allclose(model(1)["A"], [[1, 0, 0, 1], [0, 1, 1, 0]])


@drivers
def test_a_prior_goes_by_the_models_names(last):
    x, P = pd.Series({"promo": 5.0, "price": 0}), pd.Series({"price": 1e9, "promo": 0})
    for prior in (x, P), kf.at_first_reading((x, P)), (x.to_dict(), P.to_dict()):
        packets = kf.columns(np.array([[1.0, 1]]), [7.0])
        assert_allclose(last(REGRESSION, packets, prior), [2, 5])


def test_a_priors_covariance_goes_by_its_mean():
    prior = pd.Series({"a": 0, "b": 0}), pd.DataFrame(np.diag([3, 1]), [*"ba"], [*"ba"])
    assert_allclose(kf.kalman_static(1)(prior, (np.eye(2), [4, 4])).x, [2, 3])


@drivers
def test_a_nameless_filter_cannot_choose_between_two_orders(last):
    packets = kf.columns(pd.DataFrame(SWAPPED), SALES)
    assert_allclose(last(STATIC, packets, (pd.Series({"promo": 5, "price": 2}), 1)), [5, 2])
    if last is not LAST["own step"]:
        with pytest.raises(kf.KalmanError, match="order of x is in doubt"):
            last(STATIC, packets, (pd.Series({"price": 2, "promo": 5}), 1))


def test_rows_of_A_and_z_with_names():
    A = pd.DataFrame([[1, 0], [0, 1]], [*"pq"], [*"ab"])
    z = pd.Series({"q": 4.0, "p": 2.0})
    for engine in "plain", None:
        assert_allclose(kf.fold(STATIC, [(A, z)], UNKNOWN, engine=engine).x, [2, 4])
    prior = pd.Series({"b": 4, "a": 2}), 1
    assert_allclose(kf.minimum_variance(A, [2, 4], 1, prior).x, [2, 4])


def level(Z=1):
    return kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z)


@pytest.mark.parametrize("held", [dict, pd.Series])
@pytest.mark.parametrize(
    "series",
    [
        kf.each({"a": [4.0], "b": [4.0]}),
        [pd.Series([4.0], name="a"), pd.Series([4.0], name="b")],
        xr.DataArray([[4.0], [4.0]], {"site": [*"ab"]}, ("site", "t")),
    ],
    ids=["each", "columns", "cube"],
)
def test_each_goes_by_whatever_the_series_are_called(series, held):
    steps, priors = held({"b": level(3), "a": level(1)}), held({"b": (0, 1), "a": (2, 1)})
    track = kf.scan_many(kf.each(steps), series, kf.each(priors))
    assert_allclose(track.x[:, 0, 0], [3, 1])
    assert_allclose(kf.forecast(kf.each(steps), 1, track).D.ravel(), [1.5, 3.75])
    assert_allclose(kf.scan_many(kf.each([level(1), level(3)]), series, (0, 1)).x.ravel(), [2, 1])


def test_steps_priors_and_columns_agree_on_their_ids():
    steps, priors = kf.each({"a": level(1), "b": level(3)}), kf.each({"b": (0, 1), "a": (2, 1)})
    assert_allclose(kf.scan_many(steps, [[4], [4]], priors).x.ravel(), [3, 1])
    lazy = kf.scan_partitions(
        steps, pytest.importorskip("dask.array").full((2, 1), 4, chunks=1), priors
    )
    assert_allclose(lazy.compute().x.ravel(), [3, 1])
    packets = kf.columns(kf.each({"b": [2], "a": [1]}), kf.each({"a": [3], "b": [8]}))
    assert_allclose(kf.scan_many(STATIC, packets, kf.diffuse(1)).x.ravel(), [3, 4])


def test_fit_finds_each_prior_by_id():
    series, priors = {"a": [1.0, -1], "b": [11.0, 9]}, {"b": (10, 0), "a": (0, 0)}
    found = kf.fit(level, kf.each(series), kf.each(priors), start={"Z": 3})
    assert found.params["Z"] == pytest.approx(1, rel=1e-4)


def test_cubes_whose_times_differ_are_refused():
    cube = xr.DataArray(np.ones((1, 2)), {"site": [0], "t": [1, 2]})
    with pytest.raises(kf.KalmanError, match="different indexes"):
        kf.scan_many(STATIC, kf.columns(cube, cube.assign_coords(t=[2, 3])), (0, 1))


def _plane():
    return kf.kalman_linear(**kf.local_level(0.1, axes=["east", "north"])(1), Z=[1, 2])


@pytest.mark.parametrize("holder", [dict, pd.Series])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda step, pair: kf.constrained(step, low=pair),
        lambda step, pair: kf.constrained(step, equal=(pair, 1)),
        lambda step, pair: kf.with_noise(step, pair),
        lambda step, pair: kf.with_noise(step, kf.binomial(pair)),
    ],
    ids=["low", "equal", "Z", "trials"],
)
def test_a_wrappers_arguments_follow_the_models_names(wrap, holder):
    pair, z, prior = holder({"north": 9, "east": 3}), np.array([[1.0, 2], [3, 0]]), ([0, 0], 1)
    expected = kf.fold(wrap(_plane(), [3, 9]), z, prior).x
    step = wrap(_plane(), pair)
    inside = kf.varying(lambda _: wrap(_plane(), pair))
    for one, packets in (
        (step, z),
        (pickle.loads(pickle.dumps(step)), z),
        (inside, [(1, k) for k in z]),
    ):
        np.testing.assert_allclose(kf.fold(one, packets, prior).x, expected)
    with pytest.raises(kf.KalmanError, match="put it inside varying"):
        wrap(kf.varying(lambda _: _plane()), pair)


@pytest.mark.parametrize("holder", [dict, pd.Series])
def test_candidates_in_a_list_follow_the_sensors_names(holder):
    step, prior = kf.associating(_plane(), clutter=0.01), ([0, 0], 1)
    rows = [holder({"north": 2, "east": 0}), holder({"east": 1, "north": 3})]
    np.testing.assert_allclose(step(prior, rows).x, step(prior, [[0, 2], [1, 3]]).x)
    np.testing.assert_allclose(_plane().expect(prior).nis(rows), [4 / 3, 1 / 2 + 3])


def test_interacting_refuses_states_in_two_orders():
    A = pd.DataFrame([[1, 0]], columns=["p", "v"])
    steps = [kf.kalman_linear(Phi=np.eye(2), Xi=1, A=one, Z=1) for one in (A, A[["v", "p"]])]
    with pytest.raises(kf.KalmanError, match="different orders"):
        kf.interacting(steps, np.eye(2))
